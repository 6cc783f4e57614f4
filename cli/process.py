"""What the command sets for the process that it owns, before JAX starts."""

import atexit
import gc
import os
import re
import sys
from contextlib import suppress
from typing import Any

from .flags import Machines

_SILENCE_SECONDS = 30  # after which a process counts as lost
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def collect_less() -> None:
    """Run the garbage collector less often, and not at exit.

    The imports make a million objects that last, and each full collection goes over them all.
    Without this, the default fit of a small table takes a sixth longer.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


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
        available = Placement.of(platform).devices if platform else ()
        if machines.devices and len(available) >= machines.devices:
            return available[: machines.devices]
        return machines.devices or available[:1] or None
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


def fail() -> None:
    """Exit with the code 1, and do not let JAX wait for other processes, which may be gone."""
    jax = sys.modules.get("jax")
    if jax and jax.distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(1)
    sys.exit(1)
