"""Numba twins of some families' one-row predictives and updates, for row-by-row sweeps on a CPU.

The JAX methods define the families; tests hold the twins to the same draws. A twin is a named
tuple of the posterior's arrays, and compiled code reaches it through the four functions below.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload, register_jitable

# With no exception paths, Numba can drop the reference counting around each call.
_OPTIONS: Any = {"error_model": "numpy", "forceinline": True}
Slot: TypeAlias = int | np.integer
Vector: TypeAlias = Any
Matrix: TypeAlias = Any


def refresh(twin: Any, k: Slot) -> None:
    """Recompute what slot k caches."""


def score(twin: Any, k: Slot, rows: Matrix, i: int) -> Any:
    """The log predictive of row i in slot k, up to a term that all slots share."""


def score_without(twin: Any, k: Slot, rows: Matrix, i: int) -> Any:
    """The same, as it would be if row i left slot k. Most rows stay, which saves two updates."""


def update(twin: Any, k: Slot, rows: Matrix, i: int, sign: float) -> None:
    """Add row i to slot k, or take it out. The slot must be refreshed before it is scored."""


def _implements(function: Callable, kind: type) -> Callable:
    def register(implementation: Callable) -> Callable:
        def choose(twin: Any, *others: Any) -> Callable | None:
            return implementation if twin.instance_class is kind else None

        overload(function, jit_options=_OPTIONS, strict=False)(choose)
        return implementation

    return register


class GaussianTwin(NamedTuple):
    centre: Matrix
    counts: Vector
    dof: Vector
    whiteners: Any
    log_dets: Vector
    constants: Matrix  # K by 2: of the predictive, and of the predictive without one row
    whitened: Vector  # scratch for the last row's whitened offset


@register_jitable(**_OPTIONS)
def _distance(twin: GaussianTwin, k: Slot, rows: Matrix, i: int) -> float:
    total = 0.0
    for a in range(rows.shape[1]):
        entry = 0.0
        for b in range(rows.shape[1]):
            entry += twin.whiteners[k, a, b] * (rows[i, b] - twin.centre[k, b])
        twin.whitened[a] = entry
        total += entry * entry
    return total


@_implements(refresh, GaussianTwin)
def _refresh_gaussian(twin: GaussianTwin, k: Slot) -> None:
    size = twin.centre.shape[1]
    for fewer in range(2):
        power, count = (twin.dof[k] + 1 - fewer) / 2, twin.counts[k] - fewer
        gammas = math.lgamma(power) - math.lgamma(power - size / 2)
        twin.constants[k, fewer] = gammas - (size * math.log(1 + 1 / count) + twin.log_dets[k]) / 2


@_implements(score, GaussianTwin)
def _score_gaussian(twin: GaussianTwin, k: Slot, rows: Matrix, i: int) -> float:
    ratio = 1 + _distance(twin, k, rows, i) * twin.counts[k] / (twin.counts[k] + 1)
    return twin.constants[k, 0] - (twin.dof[k] + 1) / 2 * math.log(ratio)


@_implements(score_without, GaussianTwin)
def _score_gaussian_without(twin: GaussianTwin, k: Slot, rows: Matrix, i: int) -> float:
    ratio = 1 - _distance(twin, k, rows, i) * twin.counts[k] / (twin.counts[k] - 1)
    return twin.constants[k, 1] + (twin.dof[k] - 1) / 2 * math.log(ratio)


@_implements(update, GaussianTwin)
def _update_gaussian(twin: GaussianTwin, k: Slot, rows: Matrix, i: int, sign: float) -> None:
    count = twin.counts[k] + sign
    gain = sign * twin.counts[k] / count
    root = math.sqrt(1 + gain * _distance(twin, k, rows, i))
    for b in range(rows.shape[1]):
        along = 0.0
        for a in range(rows.shape[1]):
            along += twin.whitened[a] * twin.whiteners[k, a, b]
        along *= gain / (root * (root + 1))
        for a in range(rows.shape[1]):
            twin.whiteners[k, a, b] -= along * twin.whitened[a]
        twin.centre[k, b] += sign * (rows[i, b] - twin.centre[k, b]) / count
    twin.counts[k] = count
    twin.dof[k] += sign
    twin.log_dets[k] += 2 * math.log(root)


class PoissonTwin(NamedTuple):
    shapes: Matrix
    rates: Matrix


@register_jitable(**_OPTIONS)
def _negative_binomial(twin: PoissonTwin, k: Slot, rows: Matrix, i: int, fewer: float) -> float:
    total = 0.0
    for column in range(twin.shapes.shape[1]):
        count = rows[i, column + 1]
        shape, rate = twin.shapes[k, column] - fewer * count, twin.rates[k, column] - fewer
        total -= shape * math.log1p(1 / rate)
        if count > 0:
            total += math.lgamma(shape + count) - math.lgamma(shape) - count * math.log1p(rate)
    return total


@_implements(refresh, PoissonTwin)
def _refresh_poisson(twin: PoissonTwin, k: Slot) -> None:
    """It caches nothing."""


@_implements(score, PoissonTwin)
def _score_poisson(twin: PoissonTwin, k: Slot, rows: Matrix, i: int) -> float:
    return _negative_binomial(twin, k, rows, i, 0.0)


@_implements(score_without, PoissonTwin)
def _score_poisson_without(twin: PoissonTwin, k: Slot, rows: Matrix, i: int) -> float:
    return _negative_binomial(twin, k, rows, i, 1.0)


@_implements(update, PoissonTwin)
def _update_poisson(twin: PoissonTwin, k: Slot, rows: Matrix, i: int, sign: float) -> None:
    for column in range(twin.shapes.shape[1]):
        twin.shapes[k, column] += sign * rows[i, column + 1]
        twin.rates[k, column] += sign


class MultinomialTwin(NamedTuple):
    """Its rows are the offsets, words and counts of sparse documents."""

    counts: Matrix  # V by K, so that a document's words are fetched once for all slots
    totals: Vector


@register_jitable(**_OPTIONS)
def _dirichlet_multinomial(
    twin: MultinomialTwin, k: Slot, rows: Any, i: int, fewer: float
) -> float:
    offsets, words, counts = rows
    total, product, length = 0.0, 1.0, 0.0
    for entry in range(offsets[i], offsets[i + 1]):
        count = counts[entry]
        base = twin.counts[words[entry], k] - fewer * count
        length += count
        if count > 8:
            total += math.lgamma(base + count) - math.lgamma(base)
        else:  # one logarithm serves many factors
            for step in range(int(count)):
                product *= base + step
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    base = twin.totals[k] - fewer * length
    return total + math.log(product) - math.lgamma(base + length) + math.lgamma(base)


@_implements(refresh, MultinomialTwin)
def _refresh_multinomial(twin: MultinomialTwin, k: Slot) -> None:
    """It caches nothing."""


@_implements(score, MultinomialTwin)
def _score_multinomial(twin: MultinomialTwin, k: Slot, rows: Any, i: int) -> float:
    return _dirichlet_multinomial(twin, k, rows, i, 0.0)


@_implements(score_without, MultinomialTwin)
def _score_multinomial_without(twin: MultinomialTwin, k: Slot, rows: Any, i: int) -> float:
    return _dirichlet_multinomial(twin, k, rows, i, 1.0)


@_implements(update, MultinomialTwin)
def _update_multinomial(twin: MultinomialTwin, k: Slot, rows: Any, i: int, sign: float) -> None:
    offsets, words, counts = rows
    for entry in range(offsets[i], offsets[i + 1]):
        twin.counts[words[entry], k] += sign * counts[entry]
        twin.totals[k] += sign * counts[entry]
