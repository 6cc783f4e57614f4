"""The normal-inverse-Gamma posterior in Numba: the formulas of `gaussian` for each column alone."""

import math
from typing import Any

import numpy as np

from ...numerics.numba_options import Numbers, called, inlined
from .layout import Cells, Component, Part, prior_of
from .numerics import folded, gamma, student_gammas, student_terms

_CENTRE, _COUNT, _DOF, _SCATTER, _ROUNDING = range(5)  # the lines of a prior
_CELLS, _ORIGIN, _SUMS, _SQUARES = range(4)  # of statistics
_CONSTANT, _POWER, _FACTOR = range(1, 4)  # of a cache, after the centre
_MEAN, _VARIANCE = range(2)  # of parameters


def prior_grids(family: Any) -> np.ndarray:
    rounding = 0.0 if family.rounding is None else family.cell_variances
    lines = (family.centre, family.count, family.dof, family.scatter, rounding)
    return np.stack(np.broadcast_arrays(*lines), axis=1)


def cells_of(family: Any, rows: np.ndarray) -> tuple[np.ndarray, float]:
    present, x = family.cells(rows)
    return np.where(present, x, np.nan).T, 0.0


def params_grids(family: Any, params: dict) -> np.ndarray:
    return np.stack([params["means"], params["variances"]], axis=1)


def params_of(family: Any, grids: np.ndarray) -> dict:
    size = family.centre.shape[1]
    return {"means": grids[:, _MEAN, :size], "variances": grids[:, _VARIANCE, :size]}


@inlined
def add_rows(part: Part, cells: Cells, rows: Numbers, labels: Numbers, sign: float) -> None:
    for n, i in enumerate(rows):
        stats = part.stats[labels[n]]
        row = cells.rows[i, part.facts.first :]
        for a in range(part.facts.size):
            if math.isnan(row[a]):
                continue
            if stats[_CELLS, a] == 0:
                stats[_ORIGIN, a] = row[a]
                stats[_SUMS, a] = stats[_SQUARES, a] = 0.0
            offset = row[a] - stats[_ORIGIN, a]
            stats[_CELLS, a] += sign
            stats[_SUMS, a] += sign * offset
            stats[_SQUARES, a] += sign * offset * offset


@inlined
def _posterior(part: Part, k: Component, a: np.uint64) -> tuple[float, float, float, float]:
    """Return a column's centre, count, dof and scatter."""
    prior = part.priors[prior_of(part, k)]
    stats = part.stats[k]
    rows = stats[_CELLS, a]
    if rows == 0:
        return prior[_CENTRE, a], prior[_COUNT, a], prior[_DOF, a], prior[_SCATTER, a]
    count = prior[_COUNT, a] + rows
    mean = stats[_SUMS, a] / rows
    gap = prior[_CENTRE, a] - (stats[_ORIGIN, a] + mean)
    pull = prior[_COUNT, a] / count
    gained = max(stats[_SQUARES, a] - mean * stats[_SUMS, a], 0.0)
    gained += rows * (pull * gap * gap + prior[_ROUNDING, a])
    centre = stats[_ORIGIN, a] + mean + pull * gap
    return centre, count, prior[_DOF, a] + rows, prior[_SCATTER, a] + gained


@called
def _refresh(part: Part, k: Component, side: int) -> None:
    cache = part.caches[k, side]
    for a in range(part.facts.size):
        rows = int(part.stats[k, _CELLS, a]) - side
        if rows < 0:  # no member has this cell
            continue
        cache[_CENTRE, a], count, dof, scatter = _posterior(part, k, a)
        if math.isnan(part.by_size[rows]):
            part.by_size[rows] = student_gammas(dof - side, count - side, 1.0)
        changed = scatter + (1 - 2 * side) * part.priors[0, _ROUNDING, a]
        log_dets = (math.log(scatter), math.log(changed))
        terms = student_terms(part.by_size[rows], dof - side, count - side, side, log_dets)
        cache[_CONSTANT, a] = terms[0]
        cache[_POWER, a] = terms[1]
        cache[_FACTOR, a] = terms[2] / changed
    part.is_fresh[k, side] = True


@called
def add_scores(
    part: Part, cells: Cells, i: int, label: int, candidates: Numbers, scores: Numbers
) -> None:
    """Score Student's t for each column. Neighbours that have the same power share a logarithm."""
    row = cells.rows[i, part.facts.first :]
    for n, k in enumerate(candidates):
        side = np.int64(k == label)
        if not part.is_fresh[k, side]:
            _refresh(part, k, side)
        cache = part.caches[k, side]
        total = power = logs = 0.0
        product = 1.0
        for a in range(part.facts.size):
            if math.isnan(row[a]):
                continue
            if cache[_POWER, a] != power:
                total += power * (logs + math.log(product))
                power = cache[_POWER, a]
                logs = 0.0
                product = 1.0
            ratio = 1 + cache[_FACTOR, a] * (row[a] - cache[_CENTRE, a]) ** 2
            logs, product = folded(logs, product * max(ratio, 1e-200))
            total += cache[_CONSTANT, a]
        scores[n] += total + power * (logs + math.log(product))


@called
def evidence(part: Part, k: Component) -> float:
    prior = part.priors[prior_of(part, k)]
    total = shared = 0.0
    rows = -1.0
    for a in range(part.facts.size):
        _, count, dof, scatter = _posterior(part, k, a)
        if part.stats[k, _CELLS, a] != rows:
            rows = part.stats[k, _CELLS, a]
            shared = math.lgamma(dof / 2) - math.lgamma(prior[_DOF, a] / 2)
            shared += math.log(prior[_COUNT, a] / count) / 2
        total += (
            shared + (prior[_DOF, a] * math.log(prior[_SCATTER, a]) - dof * math.log(scatter)) / 2
        )
    return total


@called
def set_prior(part: Part, dof: float, count: float, scale: Numbers) -> None:
    for k in range(len(part.priors)):
        prior = part.priors[k]
        for a in range(part.facts.size):
            prior[_DOF, a] = dof or prior[_DOF, a]
            prior[_COUNT, a] = count or prior[_COUNT, a]
            if part.facts.num_scales:
                prior[_SCATTER, a] = prior[_DOF, a] * scale[a, 0]


@called
def draw(part: Part, k: Component) -> None:
    params = part.params[k]
    for a in range(part.facts.size):
        centre, count, dof, scatter = _posterior(part, k, a)
        variance = params[_VARIANCE, a] = scatter / (2 * gamma(dof / 2))
        params[_MEAN, a] = centre + math.sqrt(variance / count) * np.random.standard_normal()


@called
def add_precision(part: Part, k: Component, shapes: Numbers, rates: Numbers) -> float:
    log_det = 0.0
    for a in range(part.facts.size):
        shape = part.priors[prior_of(part, k)][_DOF, a] / 2
        variance = part.params[k][_VARIANCE, a]
        shapes[a] += shape
        rates[a, 0] += shape / variance
        log_det -= math.log(variance)
    return log_det


@called
def add_log_likelihoods(
    part: Part, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    params = part.params[k]
    for a in range(part.facts.size):
        column = cells.columns[part.facts.first + a, first:]
        mean = params[_MEAN, a]
        half = 0.5 / params[_VARIANCE, a]
        constant = math.log(math.pi / half) / 2 + half * part.priors[0, _ROUNDING, a]
        for n in range(np.uint64(len(scores))):
            scores[n] -= 0.0 if math.isnan(column[n]) else constant + half * (column[n] - mean) ** 2
