"""A multivariate Gaussian's missing cells, given the others of their row.

With precision Λ, the missing cells have precision G = Λ[missing, missing]. Rows with fewer than M
missing cells are padded with cells of a spare column D, which is independent and standard normal.
So one elimination serves all rows at once, and costs M³ a row where factorising anew would cost D³.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax import Array, lax

from ...numerics.backend import add_at, control, is_on_host, random, xp
from ..family import with_presence
from .normal import packed_products

_CELLS_AT_ONCE = 2**19


def encode(x: Array, width: int) -> Array:
    """Each row with 0 in its missing cells, and then the columns of at most `width` of those."""
    present, filled = with_presence(x)
    size = x.shape[1]
    places = xp.sort(xp.where(present > 0, size, xp.arange(size)), axis=1)[:, :width]
    return xp.concatenate([filled, places.astype(x.dtype)], axis=1)


def split(rows: Array, size: int) -> tuple[Array, Array, Array]:
    """Of encoded rows: the cells and which are there (D by N), and the missing columns (M by N)."""
    places = rows.T[size:].astype(xp.int32)
    return rows.T[:size], (places[:, None] != xp.arange(size)[:, None]).all(axis=0), places


class Conditional(NamedTuple):
    """Components are on the first axis of all but `places`, and rows on the last."""

    distances: Array  # of the cells that are there, under their own covariance
    log_dets: Array  # what the log determinant of that covariance has over the whole one's
    filled: Array  # D: the rows, with the component's mean in their missing cells
    places: Array  # M
    whiteners: Array  # M, M: W with WᵀW = G⁻¹
    pull: Array  # M: the conditional mean is the component's less Wᵀ pull

    @classmethod
    def of(cls, means: Array, whiteners: Array, rows: Array) -> Self:
        size = means.shape[1]
        x, present, places = split(rows, size)
        offsets = present * (x - means[:, :, None])
        precisions = whiteners.mT @ whiteners
        pull = precisions @ offsets
        spare = xp.eye(len(places))[:, :, None] * (places == size)
        blocks = xp.pad(precisions, ((0, 0), (0, 1), (0, 1)))[:, places[:, None], places] + spare
        roots, log_dets = _whitened(blocks)
        own = xp.pad(pull, ((0, 0), (0, 1), (0, 0)))[:, places, xp.arange(len(rows))]
        own = (roots * own[:, None]).sum(axis=2)
        distances = (offsets * pull).sum(axis=1) - (own**2).sum(axis=1)
        return cls(distances, log_dets, means[:, :, None] + offsets, places, roots, own)

    def completed(self, rng_key: Array | None) -> Array:
        """K by D by N: the rows, with each missing cell drawn or, without a key, at its mean."""
        noise = 0 if rng_key is None else random.normal(rng_key, self.places.shape)
        moves = (self.whiteners * (noise - self.pull)[:, :, None]).sum(axis=1)
        chosen = self.places[:, None] == xp.arange(self.filled.shape[1])[:, None]
        return self.filled + (chosen * moves[:, :, None]).sum(axis=1)

    def statistics(self, shares: Array, rng_key: Array | None) -> Array:
        """Sums of `products`: of the completed rows or, without a key, their expectation."""
        cells = self.completed(rng_key)
        padded = xp.concatenate([xp.ones_like(cells[:, :1]), cells], axis=1)
        moments = (padded * shares[:, None]) @ padded.mT
        if rng_key is not None:
            return packed_products(moments)
        spread = (self.whiteners[:, :, :, None] * self.whiteners[:, :, None]).sum(axis=1)
        places = (slice(None), 1 + self.places[:, None], 1 + self.places)
        moments = xp.pad(moments, ((0, 0), (0, 1), (0, 1)))
        moments = add_at(moments, places, spread * shares[:, None, None])
        return packed_products(moments[:, :-1, :-1])


def _whitened(matrices: Array) -> tuple[Array, Array]:
    """Inverse Cholesky factors and log determinants, by eliminating on (matrix | identity).

    LAPACK would take the rows one at a time; see also `matrices`.
    """
    size = matrices.shape[1]
    ranks = xp.arange(size)[:, None, None]

    def eliminate(table: Array, step: Array) -> tuple[Array, Array]:
        pivot = table[:, step, step]
        line = (table[:, step] / xp.sqrt(pivot)[:, None])[:, None]
        below = xp.where(ranks > step, line[:, 0, :size, None] * line, 0)
        return xp.where(ranks == step, line, table - below), xp.log(pivot)

    identity = xp.broadcast_to(xp.eye(size)[:, :, None], matrices.shape)
    table, logs = control.scan(eliminate, xp.concatenate([matrices, identity], 2), xp.arange(size))
    return table[:, :, size:], logs.sum(axis=0)


def by_component(
    function: Callable, means: Array, whiteners: Array, rows: Array, *others: Any
) -> Any:
    """``function(conditional, *others)``; for the components in turn if all would be too much."""

    def of_some(own: tuple) -> Any:
        return function(Conditional.of(own[0], own[1], rows), *own[2:])

    each = (means, xp.broadcast_to(whiteners, (*means.shape, means.shape[1])), *others)
    if means.size * rows.size <= _CELLS_AT_ONCE or is_on_host():
        return of_some(each)

    def in_turn(each: tuple) -> Any:
        found = lax.map(of_some, tuple(array[:, None] for array in each))
        return jax.tree.map(lambda leaf: leaf[:, 0], found)

    return lax.platform_dependent(each, cpu=in_turn, default=of_some)
