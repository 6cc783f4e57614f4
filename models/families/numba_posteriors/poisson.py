"""The Gamma posterior of Poisson rates in Numba. A row's counts follow its leading 1."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .protocol import (
    NUM_TRIALS,
    Component,
    NumbaRows,
    Numbers,
    add_precision,
    clear,
    evidence,
    implements,
    inlined,
    place,
    score,
    score_without,
    set_prior,
    shared_if_equal,
    update,
)


class PoissonPosterior(NamedTuple):
    prior_shapes: Numbers
    prior_rates: Numbers
    sizes: Numbers
    sums: Numbers

    @classmethod
    def of(cls, shape: Any, rate: Any) -> Self:
        total = len(shape) + NUM_TRIALS
        empty = np.zeros(total), np.zeros((total, shape.shape[1]))
        return cls(shared_if_equal(shape), shared_if_equal(rate), *empty)


@inlined
def _prior(posterior: PoissonPosterior, k: Component, column: int) -> tuple[float, float]:
    shape = posterior.prior_shapes[place(posterior.prior_shapes, k), column]
    return shape, posterior.prior_rates[place(posterior.prior_rates, k), column]


@inlined
def _negative_binomial(
    posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int, fewer: float
) -> float:
    total = 0.0
    for column in range(posterior.sums.shape[1]):
        count = rows[i, column + 1]
        shape, rate = _prior(posterior, k, column)
        shape += posterior.sums[k, column] - fewer * count
        rate += posterior.sizes[k] - fewer
        total -= shape * math.log1p(1 / rate)
        if count > 0:
            total += math.lgamma(shape + count) - math.lgamma(shape) - count * math.log1p(rate)
    return total


@implements(score, PoissonPosterior)
def _score(posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    return _negative_binomial(posterior, k, rows, i, 0.0)


@implements(score_without, PoissonPosterior)
def _score_without(posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    return _negative_binomial(posterior, k, rows, i, 1.0)


@implements(clear, PoissonPosterior)
def _clear(posterior: PoissonPosterior, k: Component) -> None:
    posterior.sizes[k] = 0
    for column in range(posterior.sums.shape[1]):
        posterior.sums[k, column] = 0


@implements(update, PoissonPosterior)
def _update(
    posterior: PoissonPosterior, k: Component, rows: NumbaRows, i: int, sign: float
) -> None:
    posterior.sizes[k] += sign
    for column in range(posterior.sums.shape[1]):
        posterior.sums[k, column] += sign * rows[i, column + 1]


@implements(set_prior, PoissonPosterior)
def _set_prior(posterior: PoissonPosterior, scale: Numbers, dof: float, count: float) -> None:
    for column in range(posterior.sums.shape[1] if dof else 0):
        posterior.prior_shapes[0, column] = dof
    for k in range(len(posterior.prior_rates)):  # shapes that are set may differ by component
        for column in range(len(scale)):
            posterior.prior_rates[k, column] = _prior(posterior, k, column)[0] * scale[column, 0, 0]


@implements(evidence, PoissonPosterior)
def _evidence(posterior: PoissonPosterior, k: Component) -> float:
    total = 0.0
    for column in range(posterior.sums.shape[1]):
        shape, rate = _prior(posterior, k, column)
        after = shape + posterior.sums[k, column]
        total += math.lgamma(after) - after * math.log(rate + posterior.sizes[k])
        total -= math.lgamma(shape) - shape * math.log(rate)
    return total


@implements(add_precision, PoissonPosterior)
def _add_precision(
    posterior: PoissonPosterior, k: Component, shapes: Numbers, rates: Numbers
) -> float:
    log_det = 0.0
    for column in range(len(shapes)):
        shape, rate = _prior(posterior, k, column)
        drawn = np.random.standard_gamma(shape + posterior.sums[k, column])
        drawn = max(drawn / (rate + posterior.sizes[k]), 1e-150)
        shapes[column] += shape
        rates[column, 0, 0] += shape * drawn
        log_det += math.log(drawn)
    return log_det
