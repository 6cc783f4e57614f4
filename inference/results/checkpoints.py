"""Where the fit so far goes, now and then, while a run lasts."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ...data.files import require_writable
from ..runtime.hosts import Hosts
from .result import AnyResult, Result
from .storage import save


class Checkpoints(NamedTuple):
    keep: Callable[[Result], object] | None = None
    interval: float = 0.0  # seconds

    @classmethod
    def of(cls, checkpoint: Any, interval: float, hosts: Hosts) -> "Checkpoints":
        """From the arguments of `fit`."""
        if not (isinstance(interval, Real) and float(interval) >= 0):
            raise ValueError(f"checkpoint_interval must be seconds, from 0 up, not {interval!r}.")
        hosts.require_same("whether they keep a checkpoint", checkpoint is not None)
        if checkpoint is None or callable(checkpoint):
            return cls(checkpoint, interval)
        if not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(
                f"checkpoint must be a path or a function of a fit, not {checkpoint!r}."
            )
        if hosts.rank > 0:
            return cls(lambda _: None, interval)
        require_writable(Path(checkpoint))
        return cls(partial(save_or_warn, path=checkpoint, data=not hosts.several), interval)

    def kept(self, result: AnyResult) -> AnyResult:
        if self.keep:
            self.keep(result)
        return result


def save_or_warn(result: Result, path: str | os.PathLike[str], data: bool = True) -> None:
    """A full disk should not end the run that the checkpoint was to protect."""
    try:
        save(result, path, data)
    except OSError as error:
        message = f"The checkpoint {path} could not be written ({error.strerror}). Make room."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
