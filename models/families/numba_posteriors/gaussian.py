"""The normal-inverse-Wishart posterior in Numba. Symmetric matrices keep their upper triangle.

Statistics are sums about the component's first row, so a far cluster loses no digits to them.
A missing cell cannot be integrated out with the parameters, and is imputed.
"""

import math
from typing import Any

import numpy as np

from ...numerics.matrices import whiten
from ...numerics.numba_options import Numbers, called, inlined
from ...numerics.simd import LANES, filled, if_below, load, log, starts, store
from ..gaussian import missing_values
from .layout import Cells, Component, Part, grids_of, prior_of
from .numerics import (
    ONE,
    add_square,
    draw_whitener,
    factorise,
    log_multigamma,
    solve_upper,
    student_gammas,
    student_terms,
    whitened_norm,
)

_NEGLIGIBLE = 1e-10  # a cell's variance over a pivot of the scatter, too small to factorise for
_LOG_2PI = math.log(2 * math.pi)

# Every grid has a line of numbers, up to three vectors, and a matrix.
_NUMBERS = 0
_MATRIX = 4
_CENTRE, _ROUNDING = range(1, 3)  # of a prior, whose matrix is the scatter
_COUNT, _DOF, _LOG_NORMALISER = range(3)
_ORIGIN, _SUMS, _DRAWN = range(1, 4)  # of statistics, which also count rows and imputed cells
_MEAN = 1  # of parameters, whose number is log det Σ and whose matrix is a lower whitener
_OFFSET, _PULL, _PLACES = range(1, 4)  # of scratch, which may hold a centre in the first


def prior_grids(family: Any) -> np.ndarray:
    size = family.centre.shape[1]
    numbers = np.stack([family.count, family.dof, 0 * family.dof], axis=1)
    rounding = 0.0 if family.rounding is None else family.cell_variances
    vectors = np.stack(np.broadcast_arrays(family.centre, rounding, np.zeros(size)), axis=1)
    return grids_of(numbers[:, None], vectors, family.scatter)


def cells_of(family: Any, rows: Numbers) -> tuple[np.ndarray, float]:
    if not family.max_missing:
        return rows, 0.0
    x, present, _ = missing_values.split(rows, family.centre.shape[1])
    return np.where(present, x, np.nan).T, 0.0


def params_grids(family: Any, params: dict) -> np.ndarray:
    if np.triu(params["whiteners"], 1).any():
        params = params | whiten(family.variables(params)["covariances"])
    vectors = np.pad(params["means"][:, None], ((0, 0), (0, 2), (0, 0)))
    return grids_of(params["log_dets"][:, None, None], vectors, params["whiteners"])


def params_of(family: Any, grids: np.ndarray) -> dict:
    size = family.centre.shape[1]
    return {
        "means": grids[:, _MEAN, :size],
        "whiteners": grids[:, _MATRIX : _MATRIX + size, :size],
        "log_dets": grids[:, _NUMBERS, 0],
    }


@inlined
def _is_missing(part: Part, cells: Cells, i: int, column: np.uint64) -> bool:
    return cells.is_imputed[i] and math.isnan(cells.columns[part.facts.first + column, i])


@inlined
def add_rows(part: Part, cells: Cells, rows: Numbers, labels: Numbers, sign: float) -> None:
    for n, i in enumerate(rows):
        size = part.facts.size
        stats = part.stats[labels[n]]
        squares = stats[_MATRIX:]
        row = cells.rows[i, part.facts.first :]
        is_first = stats[_NUMBERS, 0] == 0
        stats[_NUMBERS, 0] += sign
        for first in starts(np.uint64(0), size):
            if is_first:
                store(stats[_ORIGIN], first, load(row, first))
            offsets = (load(row, first) - load(stats[_ORIGIN], first)) * sign
            store(stats[_SUMS], first, load(stats[_SUMS], first) + offsets)
            for a in range(min(first + LANES, size)):
                store(
                    squares[a],
                    first,
                    load(squares[a], first) + offsets * (row[a] - stats[_ORIGIN, a]),
                )
        if cells.is_imputed[i]:
            for a in range(size):
                stats[_DRAWN, a] += sign * _is_missing(part, cells, i, a)


@called
def _factorise_scatter(part: Part, k: Component, more: float) -> float:
    """Put the posterior's centre and a root of its scatter in scratch, and return its log det.

    The scatter gains `more` times the variances that lie in the line `_PLACES` there.
    """
    size = part.facts.size
    prior = part.priors[prior_of(part, k)]
    stats = part.stats[k]
    work = part.scratch[0]
    rows = stats[_NUMBERS, 0]
    share = 1 / max(rows, 1.0)
    pull = prior[_NUMBERS, _COUNT] / (prior[_NUMBERS, _COUNT] + rows)
    root = work[_MATRIX:]
    for first in starts(np.uint64(0), size):
        sums = load(stats[_SUMS], first)
        means = load(stats[_ORIGIN], first) + sums * share
        gaps = load(prior[_CENTRE], first) - means
        store(work[_CENTRE], first, means + gaps * pull)
        store(work[_PULL], first, gaps * (rows * pull))
        for a in range(min(first + LANES, size)):
            spread = load(stats[_MATRIX:][a], first) - sums * (share * stats[_SUMS, a])
            store(root[a], first, load(prior[_MATRIX:][a], first) + spread + gaps * work[_PULL, a])
    for a in range(size):
        rounding = (rows - stats[_DRAWN, a]) * prior[_ROUNDING, a]
        root[a, a] += rounding + more * work[_PLACES, a] if more else rounding
    return factorise(root, size)


@called
def _predictive(part: Part, k: Component, cells: Cells, i: int, side: int) -> tuple[float, ...]:
    """Return `student_terms` for rows that lack the cells that row i does, and fill scratch."""
    size = part.facts.size
    prior = part.priors[prior_of(part, k)]
    work = part.scratch[0]
    now = then = _factorise_scatter(part, k, 0.0)
    matters = False
    for a in range(size):  # a drawn cell has no error of rounding
        work[_PLACES, a] = 0.0 if _is_missing(part, cells, i, a) else prior[_ROUNDING, a]
        matters |= work[_PLACES, a] * work[_MATRIX:][a, a] ** 2 > _NEGLIGIBLE
    if matters:
        then = _factorise_scatter(part, k, 1.0 - 2 * side)
    rows = part.stats[k, _NUMBERS, 0] - side
    dof = prior[_NUMBERS, _DOF] + rows
    count = prior[_NUMBERS, _COUNT] + rows
    if math.isnan(part.by_size[int(rows)]):
        part.by_size[int(rows)] = student_gammas(dof, count, float(size))
    return student_terms(part.by_size[int(rows)], dof, count, side, (now, then))


@called
def _refresh(part: Part, k: Component, cells: Cells, i: int, side: int) -> None:
    """Fill a lane with the three terms, and then each column's centre and part of the root."""
    group, place = divmod(np.uint64(2 * k + side), LANES)
    lane = part.vectors[group]
    work = part.scratch[0]
    for term in _predictive(part, k, cells, i, side):
        lane[place] = term
        place += LANES
    for a in range(part.facts.size):
        lane[place] = work[_CENTRE, a]
        place += LANES
        for b in range(a + ONE):
            lane[place] = work[_MATRIX:][b, a]
            place += LANES
    part.is_fresh[k, side] = True


@called
def _score_imputed(part: Part, k: Component, cells: Cells, i: int, side: int) -> float:
    constant, power, factor = _predictive(part, k, cells, i, side)
    work = part.scratch[0]
    for a in range(part.facts.size):
        work[_PULL, a] = cells.rows[i, part.facts.first + a] - work[_CENTRE, a]
    ratio = 1 + factor * whitened_norm(work[_MATRIX:], part.facts.size, work[_PULL])
    return constant + power * math.log(max(ratio, 1e-300))


@inlined
def add_scores(
    part: Part, cells: Cells, i: int, label: int, candidates: Numbers, scores: Numbers
) -> None:
    """Score four components at a time. The `candidates` must be in rising order."""
    if cells.is_imputed[i]:
        for n, k in enumerate(candidates):
            scores[n] += _score_imputed(part, k, cells, i, np.int64(k == label))
        return
    is_fresh = part.is_fresh
    for k in candidates:
        if not is_fresh[k, np.uint64(k == label)]:
            _refresh(part, k, cells, i, np.int64(k == label))
    size = part.facts.size
    row = cells.rows[i, part.facts.first :]
    lane_scores = part.vectors[-1]
    whitened = part.vectors[-2]
    for first in starts(np.uint64(2 * candidates[0]), np.uint64(2 * candidates[-1] + 2)):
        lanes = part.vectors[first // LANES]
        place = np.uint64(3) * LANES
        distances = filled(0.0)
        for a in range(size):
            entries = row[a] - load(lanes, place)
            place += LANES
            for b in range(a):
                entries -= load(lanes, place) * load(whitened, b * LANES)
                place += LANES
            entries *= load(lanes, place)
            place += LANES
            store(whitened, a * LANES, entries)
            distances += entries * entries
        ratios = 1.0 + load(lanes, 2 * LANES) * distances
        logs = log(if_below(ratios, 1e-300, 1e-300, ratios))
        store(lane_scores, first, load(lanes, 0) + load(lanes, LANES) * logs)
    for n, k in enumerate(candidates):
        scores[n] += lane_scores[np.uint64(2 * k + (k == label))]


@called
def evidence(part: Part, k: Component) -> float:
    size = part.facts.size
    prior = part.priors[prior_of(part, k)]
    rows = part.stats[k, _NUMBERS, 0]
    half = (prior[_NUMBERS, _DOF] + rows) / 2
    total = log_multigamma(half, size) - half * _factorise_scatter(part, k, 0.0)
    total -= size / 2 * math.log(prior[_NUMBERS, _COUNT] + rows)
    return total - prior[_NUMBERS, _LOG_NORMALISER]


@called
def set_prior(part: Part, dof: float, count: float, scale: Numbers) -> None:
    """All components have one dof and one count, on which `by_size` relies too."""
    size = part.facts.size
    root = part.scratch[0, _MATRIX:]
    for k in range(len(part.priors)):
        prior = part.priors[k]
        dof = prior[_NUMBERS, _DOF] = dof or prior[_NUMBERS, _DOF]
        count = prior[_NUMBERS, _COUNT] = count or prior[_NUMBERS, _COUNT]
        scatter = prior[_MATRIX:]
        for a in range(size):
            for first in starts(a, size):
                if part.facts.num_scales:
                    store(scatter[a], first, load(scale[a], first) * dof)
                store(root[a], first, load(scatter[a], first))
        wishart = log_multigamma(dof / 2, size) - dof / 2 * factorise(root, size)
        prior[_NUMBERS, _LOG_NORMALISER] = wishart - size / 2 * math.log(count)


@called
def draw(part: Part, k: Component) -> None:
    size = part.facts.size
    prior = part.priors[prior_of(part, k)]
    params = part.params[k]
    work = part.scratch[0]
    rows = part.stats[k, _NUMBERS, 0]
    whitener = params[_MATRIX:]
    _factorise_scatter(part, k, 0.0)
    dof = prior[_NUMBERS, _DOF] + rows
    params[_NUMBERS, 0] = -draw_whitener(work[_MATRIX:], size, dof, whitener)
    spread = 1 / math.sqrt(prior[_NUMBERS, _COUNT] + rows)
    for a in range(size):  # W⁻¹ times standard normal noise
        entry = np.random.standard_normal()
        for b in range(a):
            entry -= whitener[a, b] * work[_PULL, b]
        work[_PULL, a] = entry / whitener[a, a]
        params[_MEAN, a] = work[_CENTRE, a] + spread * work[_PULL, a]


@called
def add_precision(part: Part, k: Component, shapes: Numbers, rates: Numbers) -> float:
    params = part.params[k]
    shape = part.priors[prior_of(part, k)][_NUMBERS, _DOF] / 2
    shapes[0] += shape
    add_square(rates, params[_MATRIX:], part.facts.size, shape)
    return -params[_NUMBERS, 0]


@called
def _given_present(part: Part, k: Component, cells: Cells, i: int, imputes: bool) -> float:
    """Return the log likelihood of the cells that are there, as in `missing_values`."""
    size = part.facts.size
    params = part.params[k]
    whitener = params[_MATRIX:]
    work = part.scratch[0]
    block = work[_MATRIX:]
    row = cells.rows[i, part.facts.first :]
    num_missing = np.uint64(0)
    total = params[_NUMBERS, 0]
    for a in range(size):
        is_missing = _is_missing(part, cells, i, a)
        work[_NUMBERS, a] = 0.0 if is_missing else row[a] - params[_MEAN, a]
        work[_PLACES, num_missing] = a
        num_missing += np.uint64(is_missing)
        work[_OFFSET, a] = 0.0
        for b in range(a + ONE):
            work[_OFFSET, a] += whitener[a, b] * work[_NUMBERS, b]
        total += work[_OFFSET, a] ** 2 + (0.0 if is_missing else _cell_cost(part, whitener, a))
    for first in range(num_missing):
        column = np.uint64(work[_PLACES, first])
        work[_PULL, first] = 0.0
        for line in range(column, size):
            work[_PULL, first] += whitener[line, column] * work[_OFFSET, line]
        for second in range(first, num_missing):
            other = np.uint64(work[_PLACES, second])
            block[first, second] = 0.0
            for line in range(other, size):
                block[first, second] += whitener[line, column] * whitener[line, other]
    total += factorise(block, num_missing)
    total -= whitened_norm(block, num_missing, work[_PULL])
    if imputes:
        for first in range(num_missing):
            work[_PULL, first] = np.random.standard_normal() - work[_PULL, first]
        solve_upper(block, num_missing, work[_PULL])
        for first in range(num_missing):
            column = np.uint64(work[_PLACES, first])
            row[column] = params[_MEAN, column] + work[_PULL, first]
    return -total / 2


@inlined
def _cell_cost(part: Part, whitener: Numbers, column: np.uint64) -> float:
    """Return what any cell adds to -2 log likelihood: a constant, and its rounding."""
    precision = 0.0
    for line in range(column, part.facts.size):
        precision += whitener[line, column] ** 2
    return _LOG_2PI + precision * part.priors[0, _ROUNDING, column]


@inlined
def impute(part: Part, k: Component, cells: Cells, i: int) -> None:
    _given_present(part, k, cells, i, np.bool_(True))


@called
def add_log_likelihoods(
    part: Part, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    size = part.facts.size
    params = part.params[k]
    whitener = params[_MATRIX:]
    entries = work[0]
    totals = work[1]
    num_rows = np.uint64(len(scores))
    constant = params[_NUMBERS, 0]
    for a in range(size):
        constant += _cell_cost(part, whitener, a)
    for a in range(size):
        for b in range(a + ONE):
            column = cells.columns[part.facts.first + b, first:]
            factor = whitener[a, b]
            mean = params[_MEAN, b]
            for n in range(num_rows):
                entries[n] = (entries[n] if b else 0.0) + factor * (column[n] - mean)
        for n in range(num_rows):
            totals[n] = (totals[n] if a else constant) + entries[n] * entries[n]
    num_incomplete = 0
    for n in range(num_rows):
        num_incomplete += math.isnan(totals[n])
        scores[n] -= 0.0 if math.isnan(totals[n]) else totals[n] / 2
    for n in range(len(scores) if num_incomplete else 0):
        if math.isnan(totals[n]):
            scores[n] += _given_present(part, k, cells, first + n, np.bool_(False))
