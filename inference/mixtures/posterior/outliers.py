"""Rows that no cluster explains, and components that hold nothing else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ....models.core.prior import Variables
from .ensemble import Ensemble

FALSE_ALARM = 0.01
"""The chance that a table which the model describes has any row named as an outlier."""

FEW_ROWS = 2.5  # below which a component is no cluster, however tight
TINY = 10  # rows
_SMALL_SHARE = 0.05
_DIFFUSE = 10.0  # times as wide as a cluster
_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Components:
    """Aligned draws of a mixture of a table, and how many rows were fitted."""

    draws: Ensemble
    num_rows: float

    @cached_property
    def params(self) -> Variables:
        """The means, in working units. A draw counts by its weight, since empty ones are noise."""
        variables = self.draws.variables
        relevance = variables["weights"] + 1e-300
        relevance /= relevance.sum(axis=0)
        return {
            name: np.einsum("sk,sk...->k...", relevance, variables[name])
            for name, dims in self.draws.joint.family.dims.items()
            if "component" in dims
        }

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.draws.variables["weights"].mean(axis=0) * self.num_rows

    def residuals(self, component: int, values: np.ndarray) -> np.ndarray:
        params = {name: value[component] for name, value in self.params.items()}
        return self.draws.joint.family.critic.residuals(params, self.draws.units.apply(values))

    def cell_distances(self, component: int, values: np.ndarray) -> np.ndarray:
        """Measure each cell by itself, since a residual would blame the cells after it too."""
        size = self.residuals(component, values[:1]).shape[1]
        others = ~np.eye(size, values.shape[1], dtype=bool) & (np.arange(values.shape[1]) < size)
        alone = (np.where(hidden, np.nan, values) for hidden in others)
        distances = [self.residuals(component, x)[:, column] for column, x in enumerate(alone)]
        return np.abs(np.nan_to_num(distances)).T

    def nearest(self, clusters: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the one of `clusters` that explains each row best, and its tail probability."""
        nearest = np.zeros(len(values), int)
        chances = np.zeros(len(values))
        step = max(_CELLS_AT_ONCE // values.shape[1], 1)
        for rows in (slice(first, first + step) for first in range(0, len(values), step)):
            tails, distances = np.swapaxes([self._tails(k, values[rows]) for k in clusters], 0, 1)
            nearest[rows] = clusters[np.lexsort((distances, -tails), axis=0)[0]]
            chances[rows] = tails.max(axis=0)
        return nearest, chances

    def _tails(self, component: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance of a row so far out, in all its cells or its worst; and its distance.

        The F distribution allows for a spread that is estimated from the component's rows.
        """
        size = max(self.sizes[component], 1)
        squares = self.residuals(component, values) ** 2 / (1 + 1 / size)
        judged = np.maximum((~np.isnan(squares)).sum(axis=1), 1)
        squares = np.nan_to_num(squares)
        distances = squares.sum(axis=1)
        overall = special.fdtrc(judged, size, distances / judged)
        worst = judged * special.fdtrc(1, size, squares.max(axis=1))
        return np.minimum(np.minimum(judged, 2) * np.minimum(overall, worst), 1), distances

    def is_outlying(self, chances: np.ndarray) -> np.ndarray:
        return chances < FALSE_ALARM / self.num_rows

    def minor(self, reported: np.ndarray) -> np.ndarray:
        """Mark the `reported` components that are a small share of the rows, and of the largest."""
        few = self.sizes < _SMALL_SHARE * self.num_rows + 1
        return reported & few & (self.sizes < _SMALL_SHARE * 4 * self.sizes[reported].max())

    def small(self, reported: np.ndarray) -> np.ndarray:
        """Mark the `minor` components that have so few rows that these may be outliers."""
        return self.minor(reported) & (self.sizes < max(TINY, self.num_rows / 100))

    def of_outliers(
        self, reported: np.ndarray, values: np.ndarray, labels: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Mark the small components whose rows are outliers, and no group of their own.

        Those are one or two, or widely scattered, or a handful that share a code such as -999.
        """
        small = self.small(reported)
        clusters = np.flatnonzero(reported & ~small)
        marked = np.zeros_like(reported)
        for component in np.flatnonzero(small):
            if not len(rows := values[labels == component]):
                continue
            nearest, chances = self.nearest(clusters, rows)
            residuals = np.nan_to_num(self.residuals(nearest[0], rows))
            size = weight[labels == component].sum()
            farthest = np.abs(residuals).mean(axis=0).argmax()
            is_code = size < TINY and np.ptp(rows[:, farthest]) == 0
            loose = size < FEW_ROWS or is_code or residuals.std(axis=0).max() > _DIFFUSE
            marked[component] = loose and self.is_outlying(chances).mean() > 0.5
        return marked
