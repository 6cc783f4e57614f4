"""Sparse documents in JAX. Shapes: N documents, K topics, V words, E entries (distinct words)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy import special

from ...data import Corpus
from ..numerics.batching import by_device
from .immutable import Immutable, static

CHUNK = 2048
"""The entries that a CPU handles at once, so that nothing of size E K exists."""


class Documents(Immutable):
    """The entries of a count matrix, document by document. Padding entries have count zero."""

    owners: Any
    words: Any
    counts: Any
    offsets: Any  # N + 1: where each document's entries begin
    lengths: Any
    log_orders: Any  # the log multinomial coefficient: in how many orders the tokens can come
    num_words: int = static()
    width: int = static()  # the most entries in a document

    @classmethod
    def of(cls, values: Any, size: int | None = None, entries: int | None = None) -> "Documents":
        """Gather the entries of a corpus, or of a traced matrix.

        With `size`, there are that many documents and room for `entries`. That is by default one
        of a few numbers, so that batches share compiled code.
        """
        if not isinstance(values, Corpus):
            return cls._of_matrix(values)
        matrix = values.counts
        offsets = np.pad(matrix.indptr, (0, (size or len(values)) - len(values)), mode="edge")
        sizes = np.diff(offsets)
        counts = matrix.data.astype(float)
        owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        lengths = np.bincount(owners, counts, len(sizes))
        repeats = np.bincount(owners, special.gammaln(counts + 1), len(sizes))
        padded = max(2 ** int(matrix.nnz).bit_length(), CHUNK) if size else max(matrix.nnz, 1)
        padded = entries or padded
        owners, words, counts = (
            np.pad(one, (0, chunked(padded) - matrix.nnz))
            for one in (owners, matrix.indices, counts)
        )
        width = 0 if size else int(max(sizes.max(), 1))
        log_orders = special.gammaln(lengths + 1) - repeats
        return cls(owners, words, counts, offsets, lengths, log_orders, matrix.shape[1], width)

    @classmethod
    def _of_matrix(cls, x: Array) -> "Documents":
        lengths = x.sum(axis=1)
        padding = (0, chunked(x.size) - x.size)
        owners, words = (np.pad(index.ravel(), padding) for index in np.indices(x.shape, np.int32))
        log_orders = gammaln(lengths + 1) - gammaln(x + 1).sum(axis=1)
        offsets = np.arange(len(x) + 1) * x.shape[1]
        counts = jnp.pad(x.ravel(), padding)
        return cls(owners, words, counts, offsets, lengths, log_orders, x.shape[1], x.shape[1])

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Array | None) -> "Documents":
        """Take one document. It stays a batch of one, so that ``row[None]`` is the row itself."""
        return self if index is None else self.window(index, index + 1, 1, self.width)

    def window(self, first: Array, last: Array, size: int, width: int) -> "Documents":
        """The documents from `first` up to `last`, padded to `size` of them and `width` entries."""
        entries = self.offsets[first] + jnp.arange(chunked(width))
        rows = first + jnp.arange(size)
        inside = entries < self.offsets[last]
        present = rows < last
        return self.replace(
            owners=jnp.where(inside, self.owners[entries] - first, 0),
            words=jnp.where(inside, self.words[entries], 0),
            counts=jnp.where(inside, self.counts[entries], 0),
            offsets=None,
            lengths=present * self.lengths[rows],
            log_orders=present * self.log_orders[rows],
        )

    def fold(self, add: Callable, carry: Any, *extras: Array, most: int = CHUNK) -> tuple[Any, Any]:
        """Scan ``add(carry, owners, words, counts, *extras)`` over equal chunks of the entries."""
        entries = [jnp.asarray(one) for one in (self.owners, self.words, self.counts, *extras)]
        num_chunks = -(-len(self.words) // most)
        if num_chunks == 1:
            return add(carry, *entries)
        padding = [(0, -len(self.words) % num_chunks)]
        entries = [jnp.pad(one, padding + [(0, 0)] * (one.ndim - 1)) for one in entries]
        chunks = [one.reshape(num_chunks, -1, *one.shape[1:]) for one in entries]
        carry, outputs = lax.scan(lambda carry, chunk: add(carry, *chunk), carry, chunks)
        return carry, None if outputs is None else outputs.reshape(-1, *outputs.shape[2:])

    def summed(self, add: Callable, sums: Any, num_topics: int) -> Any:
        """Apply ``add(sums, owners, words, counts)`` to chunks whose size suits the device."""

        def in_chunks(most: int) -> Any:
            return self.fold(lambda *chunk: (add(*chunk), None), sums, most=most)[0]

        if len(self.words) <= CHUNK:
            return in_chunks(CHUNK)
        return by_device(in_chunks, CHUNK, num_topics)

    def total(self, term: Callable[[Array, Array], Array], table: Array) -> Array:
        """Sum ``term(table[k, word], count)`` over each document: K by N, from a K by V table."""
        if len(self) == 1:
            return term(table.ravel()[self._cells(table)], self.counts).sum(axis=1, keepdims=True)
        by_word = jnp.asarray(table).T

        def add(sums: Array, owners: Array, words: Array, counts: Array) -> Array:
            return sums.at[owners].add(term(by_word[words], counts[:, None]))

        return self.summed(add, jnp.zeros((len(self), len(table))), len(table)).T

    def project(self, table: Array) -> Array:
        """Multiply a K by V table by the counts, which gives K by N."""
        return self.total(jnp.multiply, table)

    def added_to(self, table: Array, responsibilities: Array) -> Array:
        """A K by V table, plus the counts shared out by K by N responsibilities."""
        table = jnp.asarray(table)
        if len(self) == 1:
            flat = table.ravel().at[self._cells(table)].add(responsibilities * self.counts)
            return flat.reshape(table.shape)
        by_document = jnp.asarray(responsibilities).T

        def add(sums: Array, owners: Array, words: Array, counts: Array) -> Array:
            return sums.at[words].add(by_document[owners] * counts[:, None])

        return self.summed(add, table.T, len(table)).T

    def _cells(self, table: Array) -> Array:
        """The words' positions in the flat table. To transpose it for one document costs K V."""
        return jnp.arange(len(table))[:, None] * self.num_words + self.words


def chunked(num_entries: int) -> int:
    """The least number from `num_entries` up that is one chunk at most, or whole chunks."""
    return num_entries if num_entries <= CHUNK else -(-num_entries // CHUNK) * CHUNK
