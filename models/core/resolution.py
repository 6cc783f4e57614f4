"""How finely a column was recorded, as far as that could mislead a continuous model."""

import numpy as np

_MANY_TIES = 20  # rows on one value, onto which a component could shrink
_FEW_TIES = 3  # which suffice in a small table, if they are a tenth of its rows
_HEAP_ROWS = 15
_MOST_HEAPS = 20
_LEAST_VALUES = 8  # among fewer, two heaps are more likely two groups
_UNEVENNESS = 0.25  # of the rows a step, beyond chance, in a column that is still even


def resolution_of(cells: np.ndarray, weight: np.ndarray) -> float:
    """The step between a column's values, or 0 if too few rows share a value for that to matter.

    Where some rows were rounded more coarsely than the rest, it is the width of their heaps.
    For an `is_even` column it is at least the standard deviation. That is about the least at which
    one Gaussian fits such a column as well as several side by side do.
    """
    values, counts = distinct_values(cells, weight)
    if is_even(values, counts):
        variance = np.cov(values, aweights=counts, ddof=0)
        return float(max(np.diff(values).min(), variance**0.5))
    if len(values) < 2 or counts.max() < np.clip(counts.sum() / 10, _FEW_TIES, _MANY_TIES):
        return 0.0
    # A gap counts by the rows on its thinner side, so those in the sparse tails count little.
    support = np.minimum(counts[:-1], counts[1:])
    step = np.quantile(np.diff(values), 0.5, method="inverted_cdf", weights=support)
    if len(values) < _LEAST_VALUES:
        return float(step)
    fullest = np.argsort(-counts, kind="stable")[:_MOST_HEAPS]
    widths = sorted(_heap_width(values, counts, place) for place in fullest)
    return float(max(step, widths[-2]))  # a lone heap, such as many zeros, is no rounding


def distinct_values(cells: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values and their counts. Values that differ only by rounding error are one."""
    values, places = np.unique(cells, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > 4 * np.spacing(np.abs(values))
    return values[is_new], np.bincount(is_new.cumsum()[places] - 1, weight)


def is_even(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the rows fill equal steps from end to end, as a study's design fills its years.

    The rows of a step may follow a trend. A measurement thins out towards its ends, or between
    its groups. That takes some seven rows a step to recognise.
    """
    if len(values) < 3 or (usual := counts.mean()) < _FEW_TIES:
        return False
    steps = np.diff(values)
    places = np.linspace(-1, 1, len(values))
    trend = usual + places * (places @ counts) / (places @ places)
    if steps.max() > 1.5 * steps.min() or trend.min() < usual / 4:
        return False
    ends_are_full = (counts >= np.maximum(0.6 * trend, _FEW_TIES))[[0, -1]].all()
    dof = len(values) - 2
    chi_squared = ((counts - trend) ** 2 / trend).sum()
    by_chance = dof + 2.5 * (2 * dof) ** 0.5
    return bool(ends_are_full and chi_squared <= by_chance + _UNEVENNESS**2 * counts.sum())


def is_heap(counts: np.ndarray, place: int) -> bool:
    """Whether a value has far more rows than both of its neighbours."""
    neighbours = [counts[other] for other in (place - 1, place + 1) if 0 <= other < len(counts)]
    most = max(neighbours, default=np.inf)
    return counts[place] >= _HEAP_ROWS and counts[place] - most > 2 * (counts[place] + most) ** 0.5


def _heap_width(values: np.ndarray, counts: np.ndarray, place: int) -> float:
    """How far to one side of a heap there are half as many rows again; 0 if it is no heap."""
    if not is_heap(counts, place):
        return 0.0
    widths = []
    for side in (slice(place, None), slice(place, None, -1)):
        reached = np.flatnonzero(counts[side][1:].cumsum() >= counts[place] / 2)
        if reached.size:
            gaps = np.abs(np.diff(values[side][: reached[0] + 2]))
            if gaps.max() < 0.6 * gaps.sum():  # across empty space lies another cluster
                widths.append(gaps.sum())
    return min(widths, default=0.0)
