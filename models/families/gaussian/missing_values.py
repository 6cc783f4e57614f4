"""A multivariate Gaussian's missing cells, given the others of their row.

With precision Λ, the missing cells have precision G = Λ[missing, missing]. Rows with fewer than M
missing cells are padded with cells of a spare column D, which is independent and standard normal.
So one elimination serves all rows at once, and costs M³ a row where factorising anew would cost D³.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..family import with_presence
from .normal import packed_products, products

_CELLS_AT_ONCE = 2**19


def encode(x: Array, width: int) -> Array:
    """Each row with 0 in its missing cells, and then the columns of at most `width` of those."""
    present, filled = with_presence(x)
    size = x.shape[1]
    places = jnp.sort(jnp.where(present > 0, size, jnp.arange(size)), axis=1)[:, :width]
    return jnp.concatenate([filled, places.astype(x.dtype)], axis=1)


def split(rows: Array, size: int) -> tuple[Array, Array, Array]:
    """Of encoded rows: the cells and which are there (D by N), and the missing columns (M by N)."""
    places = rows.T[size:].astype(jnp.int32)
    return rows.T[:size], (places[:, None] != jnp.arange(size)[:, None]).all(axis=0), places


class Conditional(NamedTuple):
    """For one component. Rows are on the last axis."""

    distances: Array  # of the cells that are there, under their own covariance
    log_dets: Array  # what the log determinant of that covariance has over the whole one's
    filled: Array  # D: the rows, with the component's mean in their missing cells
    places: Array  # M
    whiteners: Array  # M, M: W with WᵀW = G⁻¹
    pull: Array  # M: the conditional mean is the component's less Wᵀ pull

    @classmethod
    def of(cls, mean: Array, whitener: Array, rows: Array) -> Self:
        x, present, places = split(rows, len(mean))
        offsets = present * (x - mean[:, None])
        precision = whitener.T @ whitener
        pull = precision @ offsets
        spare = jnp.eye(len(places))[:, :, None] * (places == len(mean))
        block = jnp.pad(precision, (0, 1))[places[:, None], places] + spare
        whiteners, log_dets = _whitened(block)
        own = jnp.take_along_axis(jnp.pad(pull, ((0, 1), (0, 0))), places, axis=0)
        own = (whiteners * own).sum(axis=1)
        distances = (offsets * pull).sum(axis=0) - (own**2).sum(axis=0)
        return cls(distances, log_dets, mean[:, None] + offsets, places, whiteners, own)

    def completed(self, rng_key: Array | None) -> Array:
        """The rows, N by D, with each missing cell drawn or, without a key, at its mean."""
        noise = 0 if rng_key is None else jax.random.normal(rng_key, self.pull.shape)
        moves = (self.whiteners * (noise - self.pull)[:, None]).sum(axis=0)
        chosen = self.places[:, None] == jnp.arange(len(self.filled))[:, None]
        return (self.filled + (chosen * moves[:, None]).sum(axis=0)).T

    def statistics(self, shares: Array, rng_key: Array | None) -> Array:
        """Sums of `products`: of the completed rows or, without a key, their expectation."""
        stats = products(self.completed(rng_key)) @ shares
        if rng_key is not None:
            return stats
        spread = (self.whiteners[:, :, None] * self.whiteners[:, None]).sum(axis=0) * shares
        size = len(self.filled) + 2
        moments = jnp.zeros((size, size)).at[1 + self.places[:, None], 1 + self.places].add(spread)
        return stats + packed_products(moments[:-1, :-1])


def _whitened(matrices: Array) -> tuple[Array, Array]:
    """Inverse Cholesky factors and log determinants, by eliminating on (matrix | identity).

    LAPACK would take the rows one at a time; see also `matrices`.
    """
    size = len(matrices)
    ranks = jnp.arange(size)[:, None, None]

    def eliminate(table: Array, step: Array) -> tuple[Array, Array]:
        pivot = table[step, step]
        line = table[step] * lax.rsqrt(pivot)
        below = jnp.where(ranks > step, line[:size, None] * line, 0)
        return jnp.where(ranks == step, line, table - below), jnp.log(pivot)

    identity = jnp.broadcast_to(jnp.eye(size)[:, :, None], matrices.shape)
    table, logs = lax.scan(eliminate, jnp.concatenate([matrices, identity], 1), jnp.arange(size))
    return table[:, size:], logs.sum(axis=0)


def by_component(
    function: Callable, means: Array, whiteners: Array, rows: Array, *others: Any
) -> Any:
    """``function(conditional, *others)`` for each component; in turn if all would be too much."""

    def one(own: tuple) -> Any:
        return function(Conditional.of(own[0], own[1], rows), *own[2:])

    size = means.shape[1]
    each = (means, jnp.broadcast_to(whiteners, (*means.shape, size)), *others)
    return jax.vmap(one)(each) if means.size * rows.size <= _CELLS_AT_ONCE else lax.map(one, each)
