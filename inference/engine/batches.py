"""Minibatches of consecutive rows, and the sums of their statistics, on the host in float64."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Corpus
from ...data.table import Values
from ..runtime import memory
from .pytrees import Tree

MAX_BATCHES = 64


class Batches(NamedTuple):
    """The bounds of the batches. They fix shapes, so compiled code is specialised on them."""

    edges: tuple[int, ...] = ()
    num_entries: int = 0  # the most that a batch of sparse documents has

    @classmethod
    def of(cls, values: Values, count: int) -> "Batches":
        edges = np.linspace(0, len(values), count + 1).astype(int)
        entries = np.diff(values.counts.indptr[edges]).max() if isinstance(values, Corpus) else 0
        return cls(tuple(edges.tolist()), max(int(entries), 1))

    @property
    def num_batches(self) -> int:
        return len(self.edges) - 1

    def window(self, number: Array) -> tuple[Array, Array, int, int]:
        """A batch's first row and one past its last, then the rows and entries to pad it to."""
        edges = jnp.array(self.edges)
        return edges[number], edges[number + 1], int(np.diff(self.edges).max()), self.num_entries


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
