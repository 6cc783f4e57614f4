"""Adding up sufficient statistics on the host, in float64."""

from collections.abc import Callable
from functools import reduce

import jax
import numpy as np

from ..engine.pytrees import Tree
from ..runtime import memory

MAX_BATCHES = 64


def added(first: Tree | None, second: Tree) -> Tree:
    """Add two statistics. Where one has a count for each column, as missing cells need, the
    other's single count, which comes first, is repeated."""

    def add(*leaves: np.ndarray) -> np.ndarray:
        narrow, wide = sorted(leaves, key=np.size)
        if narrow.shape != wide.shape:
            narrow = np.pad(narrow, ((0, 0), (wide.shape[1] - narrow.shape[1], 0)), mode="edge")
        return np.add(narrow, wide, dtype=float)

    return second if first is None else jax.tree.map(add, first, second)


def summed_over_parts(function: Callable[[slice], Tree], num_rows: int, size: int) -> Tree:
    """The sum of what compiled code makes of each `size` consecutive rows."""
    parts = (slice(first, first + size) for first in range(0, num_rows, size))
    return reduce(added, (jax.device_get(function(part)) for part in parts))


def num_remembered(num_batches: int, stats: object) -> int:
    """How many batches have their statistics kept apart. Batches grow if there would be more."""
    affordable = memory.VARIATIONAL_BUDGET // memory.size_of(stats)
    return max(min(num_batches, MAX_BATCHES, affordable), 1)
