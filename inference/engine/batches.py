"""Minibatches of consecutive rows, for the schemes that update after each."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Corpus
from ...data.table import Values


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
