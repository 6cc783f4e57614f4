"""A multivariate Gaussian's missing cells, given the others of their row.

With precision Λ, the missing cells have precision G = Λ[missing, missing]. Rows with fewer than M
missing cells are padded with cells of a spare column D, which is independent and standard normal.
So one elimination serves all rows at once, and costs M³ a row where factorising anew would cost D³.
In NumPy, rows that lack the same cells go through `missing_patterns` instead.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ...core.prior import Params
from ...numerics.backend import add_at, control, is_on_host, random, xp
from ...numerics.batching import mapped
from ..missing import with_presence
from .missing_patterns import Completion, Patterns
from .normal import packed_products

_CELLS_AT_ONCE = 2**19


def encode(x: Array, width: int) -> Array:
    """Put 0 in the missing cells of each row, and append the columns of at most `width` of them."""
    present, filled = with_presence(x)
    size = x.shape[1]
    places = xp.sort(xp.where(present > 0, size, xp.arange(size)), axis=1)[:, :width]
    return xp.concatenate([filled, places.astype(x.dtype)], axis=1)


def split(rows: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the cells and which are there (D by N), and the missing columns (M by N)."""
    places: Any = rows.T[size:].astype(xp.int32)
    if is_on_host():
        columns = np.arange(size, dtype=np.int16)[:, None]
        present = reduce(operator.and_, (line != columns for line in places.astype(np.int16)))
        return rows.T[:size], present, places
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
        gap_pull = xp.pad(pull, ((0, 0), (0, 1), (0, 0)))[:, places, xp.arange(len(rows))]
        gap_pull = (roots * gap_pull[:, None]).sum(axis=2)
        distances = (offsets * pull).sum(axis=1) - (gap_pull**2).sum(axis=1)
        return cls(distances, log_dets, means[:, :, None] + offsets, places, roots, gap_pull)

    def completed(self, rng_key: Array | None, scales: Array | None = None) -> Array:
        """Draw each missing cell or, without a key, put it at its mean: K by D by N."""
        noise = 0 if rng_key is None else random.normal(rng_key, self.places.shape)
        if scales is not None:
            noise = noise / xp.sqrt(scales)[:, None]
        moves = (self.whiteners * (noise - self.pull)[:, :, None]).sum(axis=1)
        chosen = self.places[:, None] == xp.arange(self.filled.shape[1])[:, None]
        return self.filled + (chosen * moves[:, :, None]).sum(axis=1)

    def statistics(self, rng_key: Array | None, shares: Array, scales: Array | None) -> Array:
        """Sum the `products` of the completed rows or, without a key, their expectation.

        `scales` multiply the rows' precisions, and so their products.
        """
        cells = self.completed(rng_key, scales)
        weights = shares if scales is None else shares * scales
        padded = xp.concatenate([xp.ones_like(cells[:, :1]), cells], axis=1)
        moments = (padded * weights[:, None]) @ padded.mT
        if rng_key is not None:
            return packed_products(moments)
        spread = (self.whiteners[:, :, :, None] * self.whiteners[:, :, None]).sum(axis=1)
        places = (slice(None), 1 + self.places[:, None], 1 + self.places)
        moments = xp.pad(moments, ((0, 0), (0, 1), (0, 1)))
        moments = add_at(moments, places, spread * shares[:, None, None])
        return packed_products(moments[:, :-1, :-1])


def _whitened(matrices: Array) -> tuple[Array, Array]:
    """Find inverse Cholesky factors and log determinants by eliminating on (matrix | identity).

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


def measured(params: Params, rows: Array) -> tuple[Array, Array]:
    """Return the `distances` and the `log_dets` of `Conditional`."""

    def row_by_row(rows: Array) -> tuple[Array, Array]:
        both = _joined(_by_group(lambda one, _: xp.stack(one[:2], axis=1), params, rows, None))
        return both[:, 0], both[:, 1]

    if not is_on_host():
        return row_by_row(rows)
    means, whiteners = _of_each(params)
    both: Any = np.empty((2, len(means), len(rows)))
    completion, others = _by_pattern(params, rows)
    if completion:
        completion.measure(whiteners, rows.T[: means.shape[1]], *both)
    if len(others):
        both[:, :, others] = row_by_row(rows[others])
    return both[0], both[1]


def completed(params: Params, rows: Array, rng_key: Array | None) -> Array:
    return _joined(_by_group(Conditional.completed, params, rows, rng_key))


def statistics(
    params: Params, rows: Array, shares: Array, scales: Array | None, rng_key: Array | None
) -> Array:
    """The components may share their noise, since a drawn row belongs to only one."""
    parts: list[Any] = []
    if is_on_host() and rng_key is None:
        means = params["means"]
        completion, others = _by_pattern(params, rows)
        if completion:
            parts.append(completion.statistics(means, rows.T[: means.shape[1]], shares, scales))
        rows = rows[others]
        shares, scales = jax.tree.map(lambda table: table[:, others], (shares, scales))
    groups = _by_group(Conditional.statistics, params, rows, rng_key, shares, scales)
    return reduce(operator.add, parts + [stats for _, stats in groups])


def _of_each(params: Params) -> tuple[Array, Array]:
    """Return each component's mean and whitener, even if they share one."""
    means = params["means"]
    return means, xp.broadcast_to(params["whiteners"], (*means.shape, means.shape[1]))


def _by_pattern(params: Params, rows: Any) -> tuple[Completion | None, np.ndarray]:
    """Complete the rows whose pattern is common, and give the positions of the others."""
    common, others = Patterns.of(rows.T[params["means"].shape[1] :]).common()
    return Completion.of(*_of_each(params), common) if common.members else None, others


def _by_group(
    function: Callable, params: Params, rows: Array, rng_key: Array | None, *tables: Array | None
) -> list[tuple[Any, Array]]:
    """List positions of rows, each with ``function(their conditional, a key, *their tables)``.

    The `tables` are K by N. NumPy needs no fixed shapes, so it takes rows that lack about as many
    cells together, a few at a time. One row that is nearly empty then does not slow the others.
    """
    means, whiteners = _of_each(params)
    size = means.shape[1]
    if not is_on_host():
        return [(slice(None), _by_component(function, (means, whiteners, *tables), rows, rng_key))]
    counts = np.maximum((rows[:, size:] < size).sum(axis=1), 1)
    widths = 2 ** np.ceil(np.log2(counts)).astype(int)
    groups: list = []
    for width in np.unique(widths):
        members = np.flatnonzero(widths == width)
        step = max(_CELLS_AT_ONCE // (len(means) * width * max(width**2, size)), 1)
        for first in range(0, len(members), step):
            places = members[first : first + step]
            key = None if rng_key is None else random.fold_in(rng_key, len(groups))
            conditional = Conditional.of(means, whiteners, rows[places, : size + width])
            columns = (None if table is None else table[:, places] for table in tables)
            groups.append((places, function(conditional, key, *columns)))
    return groups


def _by_component(function: Callable, arrays: tuple, rows: Array, rng_key: Array | None) -> Array:
    """Take a few components at a time if all are too many. `arrays` start with their parameters."""

    def of_some(some: tuple) -> Array:
        return function(Conditional.of(some[0], some[1], rows), rng_key, *some[2:])

    def of_one(one: tuple) -> Array:
        return of_some(jax.tree.map(lambda array: array[None], one))[0]

    if arrays[0].size * rows.size <= _CELLS_AT_ONCE:
        return of_some(arrays)
    most_missing = rows.shape[1] - arrays[0].shape[1]
    return mapped(of_one, arrays, rows.size + 2 * len(rows) * most_missing**2)


def _joined(groups: list[tuple[Any, Array]]) -> Array:
    """Join the groups' results, with the rows on the last axis and in their order."""
    if len(groups) == 1:
        return groups[0][1]
    places, results = zip(*groups, strict=True)
    return xp.concatenate(results, axis=-1)[..., np.concatenate(places).argsort()]
