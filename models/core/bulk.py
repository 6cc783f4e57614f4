"""The bulk of each column: its location, scale and resolution, which wild values do not move."""

from typing import Any, NamedTuple, Self

import numpy as np

from .resolution import resolution_of

_TAIL = 0.05  # the share of the rows at each end that may be wild
_FENCE = 2.0  # lengths of the range between the tails; for a Gaussian, 8 standard deviations in all
_MOST_CELLS = 2**20
_LEAST_ROWS = 4096


class Bulk(NamedTuple):
    """Measures of the bulk of the columns. Each field has an entry for each column."""

    mean: Any
    variance: Any
    resolution: Any
    centre: Any  # the mean of the half of the cells that are nearest to the median
    deviation: Any  # the median distance from the median

    @classmethod
    def of(cls, x: np.ndarray, weight: np.ndarray, moments: tuple[Any, Any]) -> Self:
        """Measure all the rows, or a sample. A column with no wild cell keeps its `moments`."""
        bulk = cls(*np.array([*moments, *np.zeros((3, x.shape[1]))]))
        for place, column in enumerate(x.T):
            present = ~np.isnan(column)
            cells = column[present].astype(float)
            counts = weight[present]
            if not len(cells):
                continue
            tame = ~is_wild(cells, counts)
            if not tame.all():
                bulk.mean[place] = mean = np.average(cells[tame], weights=counts[tame])
                bulk.variance[place] = np.average((cells[tame] - mean) ** 2, weights=counts[tame])
            bulk.resolution[place] = resolution_of(cells[tame], counts[tame])
            distances = abs(cells - _quantile(cells, 0.5, counts))
            bulk.deviation[place] = deviation = _quantile(distances, 0.5, counts)
            bulk.centre[place] = np.average(cells, weights=counts * (distances <= deviation))
        return bulk


def is_wild(cells: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Mark the cells that lie far beyond nine tenths of their column."""
    # Each end is measured from its own side, so that a change of sign changes nothing.
    high, low = (sign * _quantile(sign * cells, 1 - _TAIL, weight) for sign in (1, -1))
    reach = _FENCE * (high - low) or np.inf
    return (cells < low - reach) | (cells > high + reach)


def _quantile(cells: np.ndarray, level: float, weight: np.ndarray) -> float:
    return np.quantile(cells, level, method="inverted_cdf", weights=weight)


def rows_to_measure(num_rows: int, num_columns: int) -> np.ndarray:
    """The positions of the rows that `Bulk` is worked out from: all, or a fixed sample."""
    limit = max(_MOST_CELLS // max(num_columns, 32), _LEAST_ROWS)
    if num_rows <= limit:
        return np.arange(num_rows)
    return np.sort(np.random.default_rng(0).choice(num_rows, limit, replace=False))
