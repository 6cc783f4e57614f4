"""The device under test, and the processes that share it."""

import multiprocessing
import platform
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from importlib.metadata import version
from typing import Any, NamedTuple
from unittest import mock

import jax
from harness import markdown, processor

from mixzoo.inference import Fit, fit
from mixzoo.inference.runtime import memory
from mixzoo.inference.runtime.cores import num_cores
from mixzoo.inference.runtime.devices import Placement

DTYPES = ("float64", "float32")
SPAWN = multiprocessing.get_context("spawn")


class Report(NamedTuple):
    """What a part found."""

    headings: tuple[str, ...]
    rows: list[list[str]]
    num_failed: int
    profile: str = ""

    @property
    def table(self) -> str:
        return "\n".join(markdown(self.headings, self.rows))


class Failure(NamedTuple):
    """An error that ended one row. The other rows go on, since time on a device is scarce."""

    message: str

    def __str__(self) -> str:
        return f"**failed:** {self.message}"


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def dtypes() -> tuple[str, ...]:
    return DTYPES if Placement().has_float64 else DTYPES[1:]


def description() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro"))
    cores = f"{num_cores()} cores of {processor()}"
    software = f"Python {platform.python_version()}, {packages}"
    if has_accelerator():
        return f"On one {jax.devices()[0].device_kind} and {cores}, with {software}."
    return f"JAX has no accelerator, so {cores} stand in for one at small sizes, with {software}."


@contextmanager
def as_accelerator() -> Iterator[None]:
    """Without an accelerator, the CPU follows an accelerator's plan and stands in for one."""
    with nullcontext() if has_accelerator() else mock.patch.object(Placement, "is_cpu", False):
        yield


def fit_on(side: str, *arguments: Any, **keywords: Any) -> Fit:
    """Fit on the "device" or on the "cpu"."""
    with as_accelerator() if side == "device" else nullcontext():
        device = jax.devices(None if side == "device" else "cpu")[0]
        return fit(*arguments, **keywords, devices=device, progress=False)


def num_workers(bytes_each: float) -> int:
    """The processes for which the cores, the memory and the device's memory all suffice."""
    on_device = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", float("inf"))
    return max(min(num_cores(), int(min(memory.total(), on_device) // bytes_each)), 1)


def workers(count: int, **keywords: Any) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, SPAWN, **keywords)


def attempted(function: Callable, *arguments: Any) -> Any:
    """The function's result, or a `Failure`."""
    warnings.simplefilter("ignore")  # short runs have not converged, and say so
    try:
        return function(*arguments)
    except Exception as error:
        traceback.print_exc(file=sys.stderr)
        return Failure(" ".join(f"{type(error).__name__}: {error}".split())[:200])
