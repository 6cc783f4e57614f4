"""The M-step of all 14 shapes in Numba. `models/families/gaussian/constrained.py` defines it.

Here Jacobi's rotations find every kind of axes. From the last step's they need a sweep or two.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models.families.numba_posteriors.numerics import folded
from ....models.numerics.numba_options import Numbers, called

IDENTITY, EQUAL, VARYING = range(3)
_STILL = 1e-4  # the sine of a rotation, below which the axes have settled


class Constraints(NamedTuple):
    volume: int
    shape: int
    orientation: int
    floor: float
    most_elongation: float
    stretch: Numbers  # from working units to those in which the constraints hold
    first: Numbers  # of the two factors in each product of (1, x) that the statistics sum
    second: Numbers


class Ellipses(NamedTuple):
    """The estimates. Axes are the rows of their matrices, in stretched units like the variances."""

    means: Numbers  # K, D
    axes: Numbers  # K, D, D
    variances: Numbers  # K, D
    scatters: Numbers  # K + 1, D, D: along the axes, and then scratch
    pooled: Numbers  # D: scratch too


@called
def m_step(stats: Numbers, rules: Constraints, ellipses: Ellipses, most_turns: int) -> None:
    size = len(stats)
    _take_scatters(stats, rules, ellipses)
    for turn in range(most_turns):
        moved = 0.0
        if rules.orientation != IDENTITY and (turn > 0 or ellipses.variances[0, 0] > 0):
            step = size if rules.orientation == EQUAL else 1
            for first in range(0, size, step):
                moved = max(moved, _rotate(ellipses, first, first + step))
        else:
            moved = 1.0 * (rules.orientation != IDENTITY)
        if max(moved, _fit_variances(stats, rules, ellipses)) < _STILL:
            break


@called
def _take_scatters(stats: Numbers, rules: Constraints, ellipses: Ellipses) -> None:
    size, width = ellipses.means.shape
    half = ellipses.scatters[size]
    for k in range(size):
        scatter = ellipses.scatters[k]
        axes = ellipses.axes[k]
        for a in range(width):
            ellipses.means[k, a] = stats[k, 1 + a] / stats[k, 0]
        for place in range(1 + width, stats.shape[1]):
            a = rules.first[place] - 1
            b = rules.second[place] - 1
            value = stats[k, place] - stats[k, 1 + a] * ellipses.means[k, b]
            value += (a == b) * stats[k, 0] * rules.floor
            scatter[a, b] = scatter[b, a] = value * rules.stretch[a] * rules.stretch[b]
        if rules.orientation != IDENTITY:
            _times_transposed(axes, scatter, half)
            _times_transposed(half, axes, scatter)


@called
def _times_transposed(left: Numbers, right: Numbers, product: Numbers) -> None:
    width = np.uint64(len(left))
    for a in range(width):
        for b in range(width):
            total = 0.0
            for c in range(width):
                total += left[a, c] * right[b, c]
            product[a, b] = total


@called
def _rotate(ellipses: Ellipses, first: int, last: int) -> float:
    """Turn each pair of these components' common axes to its best angle. It returns the largest."""
    width = np.uint64(ellipses.means.shape[1])
    largest = 0.0
    for a in range(width):
        for b in range(a + np.uint64(1), width):
            along = 0.0
            across = 0.0
            for k in range(first, last):
                gap = 1 / ellipses.variances[k, b] - 1 / ellipses.variances[k, a]
                along += gap * (ellipses.scatters[k, a, a] - ellipses.scatters[k, b, b]) / 2
                across += gap * ellipses.scatters[k, a, b]
            length = math.sqrt(along * along + across * across)
            if not length > 0 or (along > 0 and abs(across) < 1e-7 * along):
                continue
            larger = math.sqrt((1 + abs(along) / length) / 2)
            cos = larger if along > 0 else abs(across) / (2 * length * larger)
            sin = across / (2 * length * larger) if along > 0 else math.copysign(larger, across)
            largest = max(largest, abs(sin))
            for k in range(first, last):
                scatter = ellipses.scatters[k]
                axes = ellipses.axes[k]
                for c in range(width):
                    axes[a, c], axes[b, c] = _turned(axes[a, c], axes[b, c], cos, sin)
                    scatter[a, c], scatter[b, c] = _turned(scatter[a, c], scatter[b, c], cos, sin)
                for c in range(width):
                    scatter[c, a], scatter[c, b] = _turned(scatter[c, a], scatter[c, b], cos, sin)
    return largest


@called
def _turned(x: float, y: float, cos: float, sin: float) -> tuple[float, float]:
    return cos * x + sin * y, cos * y - sin * x


@called
def _fit_variances(stats: Numbers, rules: Constraints, ellipses: Ellipses) -> float:
    """Fit shapes given the last volumes, and then volumes. Return how far another turn may go."""
    size, width = ellipses.means.shape
    pooled = ellipses.pooled
    before = ellipses.variances[0, 0]
    is_coupled = rules.shape == EQUAL and rules.volume == VARYING
    pooled.fill(1.0 * (rules.shape == IDENTITY))
    for k in range(size if rules.shape == EQUAL else 0):
        # Their shapes are equal, so their first variances are in proportion to their volumes.
        volume = ellipses.variances[k, 0] if is_coupled and before > 0 else 1.0
        for a in range(width):
            pooled[a] += ellipses.scatters[k, a, a] / volume
    rows = 0.0
    total = 0.0
    for k in range(size):
        variances = ellipses.variances[k]
        for a in range(width):
            variances[a] = ellipses.scatters[k, a, a] if rules.shape == VARYING else pooled[a]
        volume = math.exp(_log_product(variances) / width)
        spread = 0.0
        for a in range(width):
            variances[a] /= volume
            spread += ellipses.scatters[k, a, a] / variances[a] / width
        rows += stats[k, 0]
        total += spread
        for a in range(width if rules.volume == VARYING else 0):
            variances[a] *= spread / stats[k, 0]
    for k in range(size if rules.volume == EQUAL else 0):
        for a in range(width):
            ellipses.variances[k, a] *= total / rows
    return abs(before / ellipses.variances[0, 0] - 1) * is_coupled


@called
def _log_product(numbers: Numbers) -> float:
    """Return the logarithm of the numbers' product, or NaN unless all are positive."""
    logs = 0.0
    product = 1.0
    for number in numbers:
        logs, product = folded(logs, product * (number if number > 0 else np.nan))
    return logs + math.log(product)


@called
def set_factors(stats: Numbers, rules: Constraints, ellipses: Ellipses, factors: Numbers) -> bool:
    """Set what multiplies each product in a row's log joint density. Return False on a collapse."""
    size, width = ellipses.means.shape
    factors.fill(0.0)
    rows = 0.0
    for k in range(size):
        rows += stats[k, 0]
    for k in range(size):
        spread = 0.0
        tightness = 0.0
        for place in range(1 + width, stats.shape[1]):
            a = rules.first[place] - 1
            b = rules.second[place] - 1
            entry = 0.0
            for c in range(a, a + 1) if rules.orientation == IDENTITY else range(width):
                product = ellipses.axes[k, c, a] * ellipses.axes[k, c, b]
                entry += product / ellipses.variances[k, c]
                if a == b:
                    spread += product * ellipses.variances[k, c] / rules.stretch[a] ** 2
            entry *= rules.stretch[a] * rules.stretch[b]
            tightness += (a == b) * entry
            factors[k, place] = -entry / (1 + (a == b))
            factors[k, 1 + a] += entry * ellipses.means[k, b]
            factors[k, 1 + b] += (a != b) * entry * ellipses.means[k, a]
        constant = width * math.log(2 * math.pi) + _log_product(ellipses.variances[k])
        for a in range(width):
            constant += factors[k, 1 + a] * ellipses.means[k, a]
        factors[k, 0] = math.log(stats[k, 0] / rows) - constant / 2
        is_sound = tightness < 0.5 / rules.floor and spread * tightness < rules.most_elongation
        if not (is_sound and math.isfinite(factors[k, 0])):
            return False
    return True
