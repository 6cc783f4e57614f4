"""Sharing the processor's cores among our threads."""

import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import psutil
from threadpoolctl import ThreadpoolController

from . import cgroups

_lock = threading.Lock()
_limit = ExitStack()
_holders = set[object]()
_controller = cache(ThreadpoolController)


def num_cores() -> int:
    """Those that this process may use, and for which its quota of time is enough."""
    process = psutil.Process()
    allowed = (
        len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    )
    return math.ceil(min([allowed or 1, *cgroups.cpu_quotas()]))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, until the last fit that is running ends.

    Its idle workers spin after each small factorisation, which halves the speed of our passes.
    """
    token = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.add(token)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(token)
            if not _holders:
                _limit.close()
