"""Missing cells in NumPy, for rows that lack the same columns.

Within such a pattern, the expected row under a component is one affine map of the cells that are
there. So scores and statistics are the matrix products of a complete table, and the maps are
applied once for each pattern.
"""

from itertools import pairwise, starmap
from typing import Any, NamedTuple, Self

import numpy as np

from ...numerics.matrices import whiten
from .normal import packed_products, products, quadratic_forms, unpack_products

_FEWEST_ROWS = 16  # of a pattern, below which its maps cost more than its rows do one by one
_MOST_RUNS = 256  # of equal patterns, that are taken where they lie
_FEW_PATTERNS = 16  # which cost less than any rows do one by one


class Patterns(NamedTuple):
    """Some rows' patterns, of which there are U. A row lacks at most M cells."""

    members: list[Any]  # the positions of each one's rows, or a slice of them
    places: np.ndarray  # U, M: its missing columns, padded with D
    sizes: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray) -> Self:
        """Group the rows by their missing columns, which are M by N."""
        places = places.astype(np.int16)  # which sorts in linear time
        edges = _edges(places)
        if len(edges) <= min(places.shape[1] // _FEWEST_ROWS, _MOST_RUNS):  # as when `in_order`
            members: list = list(starmap(slice, pairwise(edges)))
        else:
            order = np.lexsort(places)
            places = places.take(order, axis=1)
            edges = _edges(places)
            members = np.split(order, edges[1:-1])
        return cls(members, places[:, edges[:-1]].T.astype(int), np.diff(edges))

    def common(self) -> tuple[Self, np.ndarray]:
        """Return the patterns that are worth their maps, and the positions of the other rows."""
        is_rare = self.sizes < _FEWEST_ROWS
        is_rare &= is_rare.sum() > _FEW_PATTERNS
        kept, rare = ([self.members[u] for u in np.flatnonzero(one)] for one in (~is_rare, is_rare))
        common = type(self)(kept, self.places[~is_rare], self.sizes[~is_rare])
        return common, np.r_[(np.zeros(0, int), *rare)]


def _edges(places: np.ndarray) -> np.ndarray:
    """Find where each run of equal patterns begins, and where the last ends."""
    changes = np.flatnonzero((places[:, 1:] != places[:, :-1]).any(axis=0))
    return np.concatenate([[0], changes + 1, [places.shape[1]]])


def in_order(values: np.ndarray) -> np.ndarray:
    """Return the order that puts rows of one pattern together, and so spares gathering them."""
    return np.lexsort(np.packbits(np.isnan(values), axis=1).T)


def patterns_of(missing: np.ndarray) -> list[np.ndarray]:
    """List the positions of each pattern's rows, from marks that are N by D."""
    order = np.lexsort(bits := np.packbits(missing, axis=1).T)
    return np.split(order, _edges(bits[:, order])[1:-1])


class Completion(NamedTuple):
    """Each component's expectation of the rows of each pattern. The first axes are K and U."""

    patterns: Patterns
    offsets: np.ndarray  # D, D + 1: from (1, cells) to the expected row less the mean
    roots: np.ndarray  # M, D: R with RᵀR the covariance of the row, given its cells
    log_dets: np.ndarray  # what the cells' covariance has over the whole one's

    @classmethod
    def of(cls, means: Any, whiteners: Any, patterns: Patterns) -> Self:
        size = means.shape[1]
        places = patterns.places[:, : max((patterns.places < size).sum(axis=1).max(), 1)]
        chosen = 1.0 * (places[:, :, None] == np.arange(size))
        links = chosen @ (whiteners.mT @ whiteners)[:, None]
        blocks = links @ chosen.mT + np.eye(places.shape[1]) * (places == size)[:, None]
        factor: Any = whiten(blocks.reshape(-1, *blocks.shape[2:]))
        inverse_roots = factor["whiteners"].reshape(blocks.shape)
        roots = inverse_roots @ chosen
        slopes = (np.eye(size) - roots.mT @ (inverse_roots @ links)) * (1 - chosen.sum(1))[:, None]
        offsets = np.concatenate([-slopes @ means[:, None, :, None], slopes], axis=3)
        return cls(patterns, offsets, roots, factor["log_dets"].reshape(blocks.shape[:2]))

    def measure(self, whiteners: Any, cells: Any, distances: Any, log_dets: Any) -> None:
        """Fill these rows' places in two K by N arrays. `cells` are D by N, with 0 if missing."""
        forms = quadratic_forms(whiteners[:, None] @ self.offsets)
        for number, rows in enumerate(self.patterns.members):
            distances[:, rows] = forms[:, number] @ products(cells[:, rows].T)
            log_dets[:, rows] = self.log_dets[:, number, None]

    def statistics(self, means: Any, cells: Any, shares: Any, scales: Any) -> np.ndarray:
        """Sum the expected `products` of the rows, whose precisions `scales` multiply."""
        weights = shares if scales is None else shares * scales
        members = self.patterns.members
        sums = np.stack([weights[:, n] @ products(cells[:, n].T).T for n in members], 1)
        counts = sums[..., 0]
        if scales is not None:
            counts = np.stack([shares[:, rows].sum(axis=1) for rows in members], axis=1)
        maps = np.zeros((*sums.shape[:2], len(cells) + 1, len(cells) + 1))
        maps[:, :, 1:] = self.offsets
        maps[:, :, 0, 0] = 1
        maps[:, :, 1:, 0] += means[:, None]
        moments = (maps @ unpack_products(sums) @ maps.mT).sum(axis=1)
        roots = self.roots.reshape(len(means), -1, len(cells))
        moments[:, 1:, 1:] += roots.mT * counts.repeat(self.roots.shape[2], axis=1)[:, None] @ roots
        return packed_products(moments)
