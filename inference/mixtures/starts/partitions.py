"""The partitions from which the search of ``auto`` climbs, as the statistics of their clusters."""

from functools import cached_property
from typing import Any

import numpy as np

from ....models.core.components import by_component
from ....models.core.labels import Labelling, LabelStatistics
from ....models.families.steps import coordinates
from ....models.joint import Joint, JointStatistics
from ....models.numerics.backend import on_host, xp
from ....models.weights.finite import DirichletWeights
from ...engine.keys import new_key
from ..merging import LEAST_SIZE, agglomerate, by_size, padded_with_empty
from ..prepared import MixtureData
from . import kmeans, refining
from .initialisation import case_points
from .start import sample_rows

_FLAT = 1e-6  # of the largest variance
_FEWEST_TO_SPLIT = 4  # rows


class Partitions:
    """The ways to partition the cases of a problem that NumPy runs."""

    @on_host()
    def __init__(self, data: MixtureData, rng: np.random.Generator) -> None:
        self._joint = joint = data.problem.joint
        self._rng = rng
        cases = data.cases[np.arange(len(data.cases))]
        self._raw, self._weight = sample_rows(joint, data.resolved.units, cases, data.weight, False)
        self._rows = self._raw._replace(cells=joint.family.encode(self._raw.cells))

    @cached_property
    def _points(self) -> Any:
        cells = coordinates(self._joint.family, self._raw.cells)
        return case_points(self._raw.labels, cells, xp.asarray(self._weight))

    @on_host()
    def shares(self, factor: Joint) -> np.ndarray:
        """Return each component's share of each case's weight."""
        scores = factor.expected_scores(self._rows)
        return np.asarray(self._rows.labels.smooth(scores).responsibilities * self._weight)

    @on_host()
    def by_kmeans(self, size: int, recipe: kmeans.Recipe) -> JointStatistics:
        return self._on_sticks(self._members(self._weight, size, recipe) * self._weight)

    @on_host()
    def merged_down(self, size: int) -> JointStatistics:
        """Merge `size` clusters into a finite mixture's, since in many columns few rows move."""
        return self._merged(self._members(self._weight, size, kmeans.CAREFUL) * self._weight)

    @on_host()
    def crossed(self, first: Joint, second: Joint, most: int) -> JointStatistics:
        """Keep together only the cases that both factors do, in the `most` largest such pieces.

        Merging the pieces can then take from each optimum what it got right.
        """
        one, other = (self.shares(factor).argmax(axis=0) for factor in (first, second))
        pieces = one * self._joint.size + other
        sizes = np.bincount(pieces, self._weight)
        largest = np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]
        shares = (pieces == largest[:, None]) * self._weight
        return self._on_sticks(shares) if self._joint.weights.infinite else self._merged(shares)

    @on_host()
    def halved(self, factor: Joint, counts: Any, recipe: kmeans.Recipe | None) -> JointStatistics:
        """Cut each cluster in two: by k-means, or without a `recipe` where it is least Gaussian."""
        shares = list(self.shares(factor)[counts > LEAST_SIZE])
        for share in shares[: self._joint.size - len(shares)]:
            if (share > self._weight / 2).sum() >= _FEWEST_TO_SPLIT:
                if recipe is None:
                    half = _least_gaussian_half(self._points, share)
                else:
                    half = self._members(share, 2, recipe)[0]
                shares.append(share * half)
                share *= 1 - half
        return self._on_sticks(np.array(shares))

    def _members(self, weight: Any, size: int, recipe: kmeans.Recipe) -> Any:
        rng_key: Any = new_key(self._rng)
        return kmeans.partition(rng_key, self._points, weight, size, recipe, True)

    def _merged(self, shares: Any) -> JointStatistics:
        joint = self._joint
        size = max(len(shares), joint.size)
        shares = xp.pad(shares, ((0, size - len(shares)), (0, 0)))
        family = by_component(joint.family, np.zeros(size, int), joint.size)
        many = Joint(DirichletWeights(size).expand(), family)
        rows = self._rows._replace(labels=self._rows.labels.replace(covariates=None))
        stats = by_size(agglomerate(many, many.statistics(rows, Labelling(shares)), joint.size))
        stats = by_component(stats, slice(joint.size), size)
        covariates = joint.weights.statistics(LabelStatistics(stats.counts, None))
        return stats._replace(covariates=covariates)

    def _on_sticks(self, shares: Any) -> JointStatistics:
        """Sum the statistics of an infinite mixture's first components alone."""
        joint = self._joint
        size = max(len(shares), 2)
        first = joint.replace(family=by_component(joint.family, slice(size), joint.size))
        shares = xp.pad(shares, ((0, size - len(shares)), (0, 0)))
        return by_size(padded_with_empty(refining.settled(first, self._rows, shares), joint.size))


def _least_gaussian_half(points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Mark the points on one side, in the direction of most skew or of least kurtosis.

    That is after Peña and Prieto (2001). k-means cuts across the longest axis, which says little
    about where two clusters overlap.
    """
    share = weight / weight.sum()
    is_missing = np.isnan(points)
    centre = share @ np.where(is_missing, 0, points) / np.maximum(share @ ~is_missing, 1e-300)
    offsets = np.where(is_missing, 0, points - centre)
    variances, axes = np.linalg.eigh(offsets.T * share @ offsets)
    varies = variances > _FLAT * variances.max()
    if not varies.any():
        return np.zeros(len(points), bool)
    white = offsets @ (axes[:, varies] / variances[varies] ** 0.5)
    tilted = share * (white**2).sum(axis=1)
    directions = np.array([tilted @ white, np.linalg.eigh(white.T * tilted @ white)[1][:, 0]])
    lines = directions @ white.T / np.linalg.norm(directions, axis=1)[:, None]
    jarque_bera = (lines**3 @ share) ** 2 + np.minimum(lines**4 @ share - 3, 0) ** 2 / 4
    return lines[np.nan_to_num(jarque_bera).argmax()] > 0
