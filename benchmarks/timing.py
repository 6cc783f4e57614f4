"""What the benchmarks share. Import it before NumPy."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from importlib.metadata import version

# These pin OpenBLAS to an old processor, which would slow the peers down.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)


def seconds(run: Callable[[int], object], count: int) -> float:
    start = time.perf_counter()
    run(count)
    return time.perf_counter() - start


def time_a_step(run: Callable[[int], object], few: int, many: int) -> float:
    """Seconds a step, as the slope between a short and a long run, so that set-up cancels."""
    return (seconds(run, many) - seconds(run, few)) / (many - few)


def spread(values: list[float], unit: float = 1.0, decimals: int = 1) -> str:
    """The median, and the range in brackets."""
    low, middle, high = (f(values) * unit for f in (min, statistics.median, max))
    return f"{middle:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"


def machine(*packages: str) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    return f"Python {platform.python_version()}, {versions}, {os.cpu_count()} cores"
