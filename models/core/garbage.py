"""Pausing Python's garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many lasting objects, which it would go over again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # or else the caller's frozen objects would thaw
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, without a pass over them for each
        if was_enabled:
            gc.enable()
