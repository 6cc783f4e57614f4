"""XLA's compiled code on disk, where later processes find it.

JAX's own cache cannot be set for our calls alone. It is one setting of the whole process, which
catches what the user's other threads compile, and the library changes no such setting. Ours holds
only our programs, and stands back if the user has turned JAX's on.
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
from platformdirs import user_cache_path

FOLDER_VARIABLE = "MIXZOO_CACHE_DIR"
MOST_BYTES = 256 * 2**20
_SUFFIX = ".xla"


def folder() -> Path | None:
    """Return the cache's folder, unless it is turned off or others could write to it."""
    given = os.environ.get(FOLDER_VARIABLE, "")
    if given == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return None
    try:
        path = Path(given).expanduser() if given else user_cache_path("mixzoo", appauthor=False)
        path /= "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    # What it holds will be run.
    is_open = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return None if os.name == "posix" and (is_open or status.st_uid != os.geteuid()) else path


def kept(
    lowered: Lowered, device: Any, options: dict[str, Any], compile: Callable[[], Compiled]
) -> Compiled:
    """Load the program from the cache, or else `compile` it and add it to the cache."""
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
    """Hash the program's text and all else that its code depends on."""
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
    """Name the processor's instructions, since different machines may share a home folder."""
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
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
