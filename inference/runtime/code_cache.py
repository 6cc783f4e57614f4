"""XLA's compiled code on disk, where later processes find it.

JAX has such a cache too, but turning it on is a setting of the whole process. Ours holds only our
own programs, and stands back if the user has turned JAX's on.
"""

import hashlib
import os
import platform
import stat
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

FOLDER_VARIABLE = "MIXZOO_CACHE_DIR"
MOST_BYTES = 256 * 2**20
_SUFFIX = ".xla"


def folder() -> Path | None:
    """None if the cache is turned off, or has no folder that only this user can write to."""
    from platformdirs import user_cache_path

    given = os.environ.get(FOLDER_VARIABLE, "")
    if given == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return None
    try:
        path = Path(given).expanduser() if given else user_cache_path("mixzoo", appauthor=False)
        path /= "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
    except (OSError, RuntimeError):
        return None
    # What it holds will be run.
    is_open = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return None if os.name == "posix" and (is_open or found.st_uid != os.geteuid()) else path


def kept(
    lowered: Lowered, device: Any, options: dict[str, Any], compile: Callable[[], Compiled]
) -> Compiled:
    """The program from the cache; or else the result of `compile`, which is then added to it."""
    if (place := folder()) is None:
        return compile()
    path = place / (_name(lowered, device, options) + _SUFFIX)
    with suppress(Exception):  # whatever is wrong with an entry, it is replaced
        code = zlib.decompress(path.read_bytes())
        program = serialize_executable.deserialize_and_load(
            code, lowered.in_tree, lowered.out_tree, device.client, [device]
        )
        with suppress(OSError):
            path.touch()
        return program
    program = compile()
    with suppress(Exception):  # a program that calls Python back fails to pickle in many ways
        _write(path, zlib.compress(serialize_executable.serialize(program)[0], 1))
        _trim(place)
    return program


def _name(lowered: Lowered, device: Any, options: dict[str, Any]) -> str:
    """From the program's text and all else that its code depends on."""
    shapes = [(one.shape, one.dtype) for one in jax.tree.leaves(lowered.args_info)]
    versions = (jax.__version__, jaxlib.version.__version__, device.client.platform_version)
    machine = (device.device_kind, device.id, jax.device_count(), _processor())
    flags = (
        options,
        os.environ.get("XLA_FLAGS"),
        jax.config.read("jax_disable_most_optimizations"),
    )
    facts = repr((shapes, versions, machine, flags))
    return hashlib.sha256((facts + lowered.as_text()).encode()).hexdigest()


@cache
def _processor() -> str:
    """A home folder may be shared by machines that have different instructions."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return repr((platform.node(), platform.machine()))


def _write(path: Path, contents: bytes) -> None:
    handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
    with open(handle, "wb") as file:
        file.write(contents)
    os.replace(draft, path)


def _trim(place: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    entries = [(path.stat(), path) for path in place.glob(f"*{_SUFFIX}")]
    total = 0
    for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += found.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
