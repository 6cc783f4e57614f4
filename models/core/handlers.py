"""Sharing NumPyro's one stack of effect handlers, among threads and with a user's own model."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpyro
from numpyro.primitives import _PYRO_STACK

_lock = threading.RLock()


@contextmanager
def exclusive_handlers() -> Iterator[None]:
    """Around code that runs NumPyro sites, which would else meet another thread's handlers.

    It also serves as a decorator. Compiled code holds the lock only while it is traced.
    """
    with _lock:
        yield


def refuse_plates(model: object) -> None:
    """Each site covers all components at once, and has no axis for a plate to expand."""
    if plates := [one.name for one in _PYRO_STACK if isinstance(one, numpyro.plate)]:
        raise ValueError(
            f"{type(model).__name__} cannot be called inside the plate {plates[-1]!r}. It makes "
            "its own plate for the rows. For one model a group, call it in a loop, each time under "
            "numpyro.handlers.scope(prefix=...)."
        )
