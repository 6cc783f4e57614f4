"""The Gamma posterior of Poisson rates in Numba. An exposure is one more cell than the rates."""

import math
from typing import Any

import numpy as np

from ...numerics.numba_options import Numbers, called, inlined
from .layout import Cells, Component, Part, prior_of
from .numerics import ONE, TINY, gamma, times_rising

_SHAPE, _RATE = range(2)  # the lines of a prior, and of what the statistics add to each


def prior_grids(family: Any) -> np.ndarray:
    return np.stack([family.prior_shape, family.prior_rate], axis=1)


def cells_of(family: Any, rows: np.ndarray) -> tuple[np.ndarray, float]:
    exposures, counts = family.split(rows)
    cells = np.where(exposures, counts, np.nan)
    if family.exposure is not None:
        cells = np.hstack([cells, exposures.max(axis=1, keepdims=True)])
    return cells, rows[:, -1].sum()


def params_grids(family: Any, params: dict) -> np.ndarray:
    return params["rates"][:, None]


def params_of(family: Any, grids: np.ndarray) -> dict:
    return {"rates": grids[:, 0, : family.prior_shape.shape[1]]}


@inlined
def _exposure(part: Part, row: Numbers) -> float:
    return row[part.facts.width] if part.facts.size > part.facts.width else 1.0


@inlined
def add_rows(part: Part, cells: Cells, rows: Numbers, labels: Numbers, sign: float) -> None:
    for n, i in enumerate(rows):
        k = labels[n]
        row = cells.rows[i, part.facts.first :]
        for a in range(part.facts.width):
            if not math.isnan(row[a]):
                part.stats[k, _SHAPE, a] += sign * row[a]
                part.stats[k, _RATE, a] += sign * _exposure(part, row)


@called
def add_scores(
    part: Part, cells: Cells, i: int, label: int, candidates: Numbers, scores: Numbers
) -> None:
    """Score the negative binomial predictive, two of whose logarithms a cache holds."""
    row = cells.rows[i, part.facts.first :]
    exposure = _exposure(part, row)
    for n, k in enumerate(candidates):
        side = np.int64(k == label)
        prior = part.priors[prior_of(part, k)]
        stats = part.stats[k]
        cache = part.caches[k, side]
        logs = 0.0
        product = 1.0
        for a in range(part.facts.width):
            if math.isnan(row[a]):
                continue
            rate = prior[_RATE, a] + max(stats[_RATE, a] - side * exposure, 0.0)
            if cache[0, a] != rate or part.facts.size > part.facts.width:
                cache[0, a] = rate
                cache[1, a] = math.log1p(exposure / rate)
                cache[2, a] = math.log(rate + exposure)
            shape = prior[_SHAPE, a] + (stats[_SHAPE, a] - side * row[a])
            logs -= shape * cache[1, a] + row[a] * cache[2, a]
            logs, product = times_rising(logs, product, shape, row[a])
        scores[n] += logs + math.log(product)


@called
def evidence(part: Part, k: Component) -> float:
    prior = part.priors[prior_of(part, k)]
    total = 0.0
    for a in range(part.facts.width):
        shape = prior[_SHAPE, a] + part.stats[k, _SHAPE, a]
        total += math.lgamma(shape) - shape * math.log(prior[_RATE, a] + part.stats[k, _RATE, a])
        total -= math.lgamma(prior[_SHAPE, a]) - prior[_SHAPE, a] * math.log(prior[_RATE, a])
    return total


@called
def set_prior(part: Part, dof: float, count: float, scale: Numbers) -> None:
    for k in range(len(part.priors)):  # shapes that are set may differ by component
        prior = part.priors[k]
        for a in range(part.facts.width):
            prior[_SHAPE, a] = dof or prior[_SHAPE, a]
            if part.facts.num_scales:
                prior[_RATE, a] = prior[_SHAPE, a] * scale[a, 0]


@called
def draw(part: Part, k: Component) -> None:
    prior = part.priors[prior_of(part, k)]
    for a in range(part.facts.width):
        drawn = gamma(prior[_SHAPE, a] + part.stats[k, _SHAPE, a])
        part.params[k][0, a] = max(drawn / (prior[_RATE, a] + part.stats[k, _RATE, a]), TINY)


@called
def add_precision(part: Part, k: Component, shapes: Numbers, rates: Numbers) -> float:
    log_det = 0.0
    for a in range(part.facts.width):
        shape = part.priors[prior_of(part, k)][_SHAPE, a]
        rate = part.params[k][0, a]
        shapes[a] += shape
        rates[a, 0] += shape * rate
        log_det += math.log(rate)
    return log_det


@called
def add_log_likelihoods(
    part: Part, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    is_exposed = part.facts.size > part.facts.width
    exposures = cells.columns[part.facts.first + part.facts.size - ONE, first:]
    for a in range(part.facts.width):
        column = cells.columns[part.facts.first + a, first:]
        rate = part.params[k][0, a]
        log_rate = math.log(rate)
        for n in range(np.uint64(len(scores))):
            mean = rate * exposures[n] if is_exposed else rate
            scores[n] += 0.0 if math.isnan(column[n]) else column[n] * log_rate - mean
