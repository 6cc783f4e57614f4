"""One call of `fit`, checked and ready to run."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import jax

from ...data.advice import argument
from ..runtime.cores import serial_blas
from ..runtime.devices import Placement
from ..runtime.precision import precision
from .run import Schedule, Settings
from .scheme import Sampler, Scheme

Approach = Literal["sampler", "variational", "point"]

# XLA's errors begin with a status in capitals, and ours never do.
_LOST_PROCESS = re.compile(r"[A-Z_]{4,}: .*(Gloo|NCCL|[Cc]onnection)", re.DOTALL)


@dataclass(frozen=True)
class Job:
    """How to fit: the scheme, its lengths, and where it computes."""

    method: str
    scheme: Scheme
    settings: Settings
    options: dict[str, Any]  # the method's own, as the user gave them
    seed: int
    dtype: str
    progress: bool
    placement: Placement = field(default_factory=Placement)

    @property
    def is_sampler(self) -> bool:
        return isinstance(self.scheme, Sampler)

    @property
    def has_budget(self) -> bool:
        """Whether it is a stage of a default fit, which has searched first."""
        return "budget" in self.settings

    @property
    def approach(self) -> Approach:
        if self.is_sampler:
            return "sampler"
        return "variational" if "num_samples" in self.settings else "point"

    @property
    def schedule(self) -> Schedule:
        return Schedule.of(self.settings)

    @property
    def recorded_settings(self) -> Settings:
        shards = {"shards": len(self.placement.devices)} if self.placement.sharded else {}
        platform = {} if self.placement.is_cpu else {"platform": self.placement.platform}
        return self.settings | {"seed": self.seed, "dtype": self.dtype} | shards | platform


@contextmanager
def computing(job: Job) -> Iterator[None]:
    """Set a job's precision and device. They hold for one thread, so each worker sets them."""
    with precision(job.dtype), jax.default_device(job.placement.first):
        yield


@contextmanager
def scope(job: Job) -> Iterator[None]:
    """Compute as a job asks, with BLAS on one thread, and put XLA's failures in plain words."""
    try:
        with computing(job), serial_blas():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if str(error).startswith("RESOURCE_EXHAUSTED"):
            remedy = argument(
                "dtype='float32', more devices or devices='cpu', or stream the data with "
                "method='online-vb'",
                "--dtype float32, more --devices or --device cpu, or stream the data with "
                "--method online-vb",
            )
            platform = job.placement.platform.upper()
            raise MemoryError(f"The {platform} ran out of memory. Use {remedy}.") from error
        if not job.placement.hosts.several or not _LOST_PROCESS.match(str(error)):
            raise
        raise ConnectionError(
            "Another process has stopped or cannot be reached. Start them all again, and resume "
            "from the checkpoint."
        ) from error
