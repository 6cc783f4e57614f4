"""Some families' one-row predictives and updates in Numba, for collapsed sweeps on a CPU.

The JAX methods define the families, and tests hold these to the same draws. A posterior is a named
tuple of arrays, and compiled code reaches it through the four functions below.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload, register_jitable

# With no exception paths, Numba can drop the reference counting around each call.
_OPTIONS: Any = {"error_model": "numpy", "forceinline": True}
Component: TypeAlias = int | np.integer
Numbers: TypeAlias = Any
"""An array: a family's own at first, and then a view of the memory that a kernel works in."""

NumbaRows: TypeAlias = Any
"""A matrix of encoded rows, or the three arrays of sparse documents."""


def refresh(posterior: tuple, k: Component) -> None:
    """Recompute what component k caches."""


def score(posterior: tuple, k: Component, rows: NumbaRows, i: int) -> Any:
    """The log predictive of row i in component k, up to a term that all components share."""


def score_without(posterior: tuple, k: Component, rows: NumbaRows, i: int) -> Any:
    """The same, if row i were to leave component k. Most rows stay, which saves two updates."""


def update(posterior: tuple, k: Component, rows: NumbaRows, i: int, sign: float) -> None:
    """Add row i to component k, or take it out. It must be refreshed before it is scored."""


def _implements(function: Callable, kind: type) -> Callable:
    def register(implementation: Callable) -> Callable:
        def choose(posterior: Any, *others: Any) -> Callable | None:
            return implementation if posterior.instance_class is kind else None

        overload(function, jit_options=_OPTIONS, strict=False)(choose)
        return implementation

    return register


class GaussianPosterior(NamedTuple):
    centre: Numbers
    counts: Numbers
    dof: Numbers
    whiteners: Numbers
    log_dets: Numbers
    constants: Numbers  # K by 2: of the predictive, and of the predictive without one row
    whitened: Numbers  # scratch for the last row's whitened offset


@register_jitable(**_OPTIONS)
def _distance(posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    total = 0.0
    for a in range(rows.shape[1]):
        entry = 0.0
        for b in range(rows.shape[1]):
            entry += posterior.whiteners[k, a, b] * (rows[i, b] - posterior.centre[k, b])
        posterior.whitened[a] = entry
        total += entry * entry
    return total


@_implements(refresh, GaussianPosterior)
def _refresh_gaussian(posterior: GaussianPosterior, k: Component) -> None:
    size = posterior.centre.shape[1]
    for fewer in range(2):
        power = (posterior.dof[k] + 1 - fewer) / 2
        count = posterior.counts[k] - fewer
        gammas = math.lgamma(power) - math.lgamma(power - size / 2)
        posterior.constants[k, fewer] = (
            gammas - (size * math.log(1 + 1 / count) + posterior.log_dets[k]) / 2
        )


@_implements(score, GaussianPosterior)
def _score_gaussian(posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    ratio = 1 + _distance(posterior, k, rows, i) * posterior.counts[k] / (posterior.counts[k] + 1)
    return posterior.constants[k, 0] - (posterior.dof[k] + 1) / 2 * math.log(ratio)


@_implements(score_without, GaussianPosterior)
def _score_gaussian_without(
    posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int
) -> float:
    ratio = 1 - _distance(posterior, k, rows, i) * posterior.counts[k] / (posterior.counts[k] - 1)
    return posterior.constants[k, 1] + (posterior.dof[k] - 1) / 2 * math.log(ratio)


@_implements(update, GaussianPosterior)
def _update_gaussian(
    posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int, sign: float
) -> None:
    count = posterior.counts[k] + sign
    gain = sign * posterior.counts[k] / count
    root = math.sqrt(1 + gain * _distance(posterior, k, rows, i))
    for b in range(rows.shape[1]):
        along = 0.0
        for a in range(rows.shape[1]):
            along += posterior.whitened[a] * posterior.whiteners[k, a, b]
        along *= gain / (root * (root + 1))
        for a in range(rows.shape[1]):
            posterior.whiteners[k, a, b] -= along * posterior.whitened[a]
        posterior.centre[k, b] += sign * (rows[i, b] - posterior.centre[k, b]) / count
    posterior.counts[k] = count
    posterior.dof[k] += sign
    posterior.log_dets[k] += 2 * math.log(root)


class PoissonPosterior(NamedTuple):
    shapes: Numbers
    rates: Numbers


@register_jitable(**_OPTIONS)
def _negative_binomial(
    posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int, fewer: float
) -> float:
    total = 0.0
    for column in range(posterior.shapes.shape[1]):
        count = rows[i, column + 1]
        shape = posterior.shapes[k, column] - fewer * count
        rate = posterior.rates[k, column] - fewer
        total -= shape * math.log1p(1 / rate)
        if count > 0:
            total += math.lgamma(shape + count) - math.lgamma(shape) - count * math.log1p(rate)
    return total


@_implements(refresh, PoissonPosterior)
def _refresh_poisson(posterior: PoissonPosterior, k: Component) -> None:
    """It caches nothing."""


@_implements(score, PoissonPosterior)
def _score_poisson(posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    return _negative_binomial(posterior, k, rows, i, 0.0)


@_implements(score_without, PoissonPosterior)
def _score_poisson_without(
    posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int
) -> float:
    return _negative_binomial(posterior, k, rows, i, 1.0)


@_implements(update, PoissonPosterior)
def _update_poisson(
    posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int, sign: float
) -> None:
    for column in range(posterior.shapes.shape[1]):
        posterior.shapes[k, column] += sign * rows[i, column + 1]
        posterior.rates[k, column] += sign


class MultinomialPosterior(NamedTuple):
    """Its rows are the offsets, words and counts of sparse documents."""

    counts: Numbers  # V by K, so that a document's words are fetched once for all components
    totals: Numbers


@register_jitable(**_OPTIONS)
def _dirichlet_multinomial(
    posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int, fewer: float
) -> float:
    offsets, words, counts = rows
    total = 0.0
    product = 1.0
    length = 0.0
    for entry in range(offsets[i], offsets[i + 1]):
        count = counts[entry]
        base = posterior.counts[words[entry], k] - fewer * count
        length += count
        if count > 8:
            total += math.lgamma(base + count) - math.lgamma(base)
        else:  # one logarithm serves many factors
            for step in range(int(count)):
                product *= base + step
            if not 1e-100 < product < 1e100:
                total = total + math.log(product)
                product = 1.0
    base = posterior.totals[k] - fewer * length
    return total + math.log(product) - math.lgamma(base + length) + math.lgamma(base)


@_implements(refresh, MultinomialPosterior)
def _refresh_multinomial(posterior: MultinomialPosterior, k: Component) -> None:
    """It caches nothing."""


@_implements(score, MultinomialPosterior)
def _score_multinomial(
    posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int
) -> float:
    return _dirichlet_multinomial(posterior, k, rows, i, 0.0)


@_implements(score_without, MultinomialPosterior)
def _score_multinomial_without(
    posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int
) -> float:
    return _dirichlet_multinomial(posterior, k, rows, i, 1.0)


@_implements(update, MultinomialPosterior)
def _update_multinomial(
    posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int, sign: float
) -> None:
    offsets, words, counts = rows
    for entry in range(offsets[i], offsets[i + 1]):
        posterior.counts[words[entry], k] += sign * counts[entry]
        posterior.totals[k] += sign * counts[entry]
