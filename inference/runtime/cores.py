"""Sharing the processor's cores among our threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import joblib
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = set[object]()
_controller = cache(ThreadpoolController)


def num_cores() -> int:
    """Count the cores that this process may use, within a container's quota."""
    return joblib.cpu_count()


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
