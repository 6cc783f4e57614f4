"""Where the fit so far goes, now and then, while a run lasts."""

import os
import warnings
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ...data.files import require_replaceable
from ...models.core.arguments import argument_or_flag
from ..runtime.hosts import Hosts
from .fit_data import AnyFit, FitData


class Checkpoints(NamedTuple):
    keep: Callable[[Any], object] | None = None
    interval: float = 0.0  # seconds

    @classmethod
    def of(cls, checkpoint: Any, interval: float, hosts: Hosts) -> "Checkpoints":
        """Check `fit`'s arguments `checkpoint` and `checkpoint_interval`."""
        if not (isinstance(interval, Real) and float(interval) >= 0):
            name = argument_or_flag("checkpoint_interval")
            raise ValueError(f"{name} must be seconds, from 0 up, not {interval!r}.")
        hosts.require_same("whether they keep a checkpoint", checkpoint is not None)
        if checkpoint is None or callable(checkpoint):
            return cls(checkpoint, interval)
        if not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(
                f"checkpoint must be a path or a function of a fit, not {checkpoint!r}."
            )
        if hosts.rank > 0:
            return cls(lambda _: None, interval)
        require_replaceable(Path(checkpoint))
        return cls(lambda fit: fit.save(checkpoint, data=not hosts.several), interval)

    def attempt(self, make: Callable[[], FitData]) -> None:
        """No failure may end the run that the checkpoint was to protect."""
        try:
            if self.keep:
                self.keep(make())
        except Exception as error:
            message = (
                f"A checkpoint could not be kept ({type(error).__name__}: {error}). The fit is not "
                "affected, but a crash would lose it. Mend the cause, or save the result yourself."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def kept(self, result: AnyFit) -> AnyFit:
        self.attempt(lambda: result)
        return result
