"""What the command sets for the process that it owns, before JAX starts."""

import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from .flags import Machines

_SILENCE_SECONDS = 30  # after which a process counts as lost


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return user_cache_path("mixzoo", appauthor=False) / "compiled"


def keep_compiled_code() -> None:
    """Unless the user has a cache of their own, or ours cannot be written."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mended_cache(warning: str) -> bool:
    """Whether JAX warns of an entry in our cache, which is then removed.

    JAX never overwrites an entry, so one that was cut short would be warned of at every run.
    """
    found = re.match(r"Error \w+ persistent compilation cache entry for '([\w.<>-]+)'", warning)
    if not found or os.environ.get("JAX_COMPILATION_CACHE_DIR") != str(cache_folder()):
        return False
    for entry in cache_folder().glob(f"{found[1]}-*"):
        with suppress(OSError):
            entry.unlink()
    return True


def devices_of(machines: Machines) -> Any:
    """Start JAX as the flags ask, and return the `devices` of `fit`."""
    import jax

    from ..inference.inspection import Placement

    platform = machines.device and machines.device.value
    together = (machines.coordinator, machines.num_processes, machines.rank)
    if machines.devices and platform in (None, "cpu"):
        with suppress(RuntimeError):  # JAX has started, and `fit` will say if it has too few
            jax.config.update("jax_num_cpu_devices", machines.devices)
    if together == (None, None, None):
        found = Placement.of(platform).devices if platform else ()
        if machines.devices and len(found) >= machines.devices:
            return found[: machines.devices]
        return machines.devices or found[:1] or None
    if None in together or machines.rank not in range(machines.num_processes or 0):
        raise ValueError(
            "Several hosts need --coordinator, --num-processes, and a --rank from 0 to one less."
        )
    address = str(machines.coordinator)
    if not re.fullmatch(r".+:\d{1,5}", address):
        raise ValueError(f"--coordinator is {address!r}. Give HOST:PORT, the same to each process.")
    jax.distributed.initialize(
        *together,
        heartbeat_timeout_seconds=_SILENCE_SECONDS,
        coordinator_bind_address=address if address.startswith(("127.", "localhost:")) else None,
    )
    return platform or "all"


def leave(code: int) -> None:
    """At an ordinary exit JAX waits for the other processes, which may be gone or waiting too."""
    jax = sys.modules.get("jax")
    if code not in (0, 130) and jax and jax.distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)
