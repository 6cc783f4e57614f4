"""Ctrl-C during a long run: the first asks it to stop and keep its work, and the second aborts."""

import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

_LEAST_SECONDS = 1.0  # of work worth keeping; a loop over quick fits should stop as any loop does
_keeps_work = ContextVar("keeps_work", default=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Mark a fit as part of a larger job, which Ctrl-C should stop as a whole."""
    token = _keeps_work.set(False)
    try:
        yield
    finally:
        _keeps_work.reset(token)


class Interruption:
    """A context in which `poll` takes over the default handler, until the context ends."""

    def __enter__(self) -> Self:
        self._heard = False
        self._listening = False
        self._began = time.monotonic()
        return self

    def poll(self) -> bool:
        """Say whether a stop has been asked for."""
        ours = (
            _keeps_work.get()
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours and not self._heard and time.monotonic() - self._began >= _LEAST_SECONDS:
            signal.signal(signal.SIGINT, self._hear)
            self._listening = True
        return self._heard

    def warn_if_too_late(self) -> None:
        if self._heard:
            message = "Ctrl-C came in the run's last steps, so the fit is whole."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _hear(self, *_: Any) -> None:
        self._heard = True
        self.__exit__()

    def __exit__(self, *_: Any) -> None:
        if self._listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._listening = False
