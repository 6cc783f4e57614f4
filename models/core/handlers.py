"""Sharing NumPyro's one stack of effect handlers, among threads and with a user's own model."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpyro

from ..numerics.private_names import active_handlers

_lock = threading.RLock()


@contextmanager
def exclusive_handlers() -> Iterator[None]:
    """Keep other threads' handlers away from the NumPyro sites that run in this context.

    It also serves as a decorator. Compiled code holds the lock only while it is traced.
    """
    with _lock:
        yield


def refuse_plates(model: object) -> None:
    """Raise an error inside a plate. A site covers all components, and has no axis to expand."""
    if plates := [one.name for one in active_handlers() if isinstance(one, numpyro.plate)]:
        raise ValueError(
            f"{type(model).__name__} cannot be called inside the plate {plates[-1]!r}. It makes "
            "its own plate for the rows. For one model a group, call it in a loop, each time under "
            "numpyro.handlers.scope(prefix=...)."
        )
