"""The normal-inverse-Wishart posterior in Numba. Symmetric matrices keep their upper triangle.

Statistics are sums about the component's first row, so a far cluster loses no digits to them.
A missing cell cannot be integrated out with the parameters, and is imputed.
"""

import math
from typing import Any

import numpy as np

from ...numerics.matrices import whiten
from ..gaussian import missing_values
from .layout import (
    Cells,
    Component,
    Numbers,
    Part,
    called,
    inlined,
    prior_of,
    sheets_of,
)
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

# Every sheet has a line of numbers, up to three vectors, and a matrix.
_NUMBERS = 0
_MATRIX = 4
_CENTRE, _ROUNDING = range(
    1, 3
)  # of a prior, whose matrix is the scatter; a cache has a centre too
_COUNT, _DOF, _LOG_NORMALISER = range(3)
_ORIGIN, _SUMS, _CELLS = range(1, 4)  # of statistics, whose number is the rows
_CONSTANT, _POWER, _FACTOR = range(3)  # of a cache, whose matrix is a root of the scatter
_MEAN = 1  # of parameters, whose number is log det Σ and whose matrix is a lower whitener
_OFFSET, _PULL, _PLACES = range(1, 4)  # of scratch


def prior_sheets(family: Any) -> np.ndarray:
    size = family.centre.shape[1]
    numbers = np.stack([family.count, family.dof, 0 * family.dof], axis=1)
    rounding = 0.0 if family.rounding is None else family.cell_variances
    vectors = np.stack(np.broadcast_arrays(family.centre, rounding, np.zeros(size)), axis=1)
    return sheets_of(numbers[:, None], vectors, family.scatter)


def cells_of(family: Any, rows: np.ndarray) -> tuple[np.ndarray, float]:
    if not family.max_missing:
        return rows, 0.0
    x, present, _ = missing_values.split(rows, family.centre.shape[1])
    return np.where(present, x, np.nan).T, 0.0


def params_sheets(family: Any, params: dict) -> np.ndarray:
    if np.triu(params["whiteners"], 1).any():
        params = params | whiten(family.variables(params)["covariances"])
    vectors = np.pad(params["means"][:, None], ((0, 0), (0, 2), (0, 0)))
    return sheets_of(params["log_dets"][:, None, None], vectors, params["whiteners"])


def params_of(family: Any, sheets: np.ndarray) -> dict:
    size = family.centre.shape[1]
    return {
        "means": sheets[:, _MEAN, :size],
        "whiteners": sheets[:, _MATRIX : _MATRIX + size, :size],
        "log_dets": sheets[:, _NUMBERS, 0],
    }


@inlined
def _is_missing(part: Part, cells: Cells, i: int, column: np.uint64) -> bool:
    return cells.is_imputed[i] and math.isnan(cells.columns[part.facts.first + column, i])


@inlined
def add(part: Part, k: Component, cells: Cells, i: int, sign: float) -> None:
    size = part.facts.size
    stats = part.stats[k]
    squares = stats[_MATRIX:]
    row = cells.rows[i, part.facts.first :]
    offset = part.scratch[0, _OFFSET]
    if stats[_NUMBERS, 0] == 0:
        for a in range(size):
            stats[_ORIGIN, a] = row[a]
    stats[_NUMBERS, 0] += sign
    for a in range(size):
        offset[a] = row[a] - stats[_ORIGIN, a]
        stats[_SUMS, a] += sign * offset[a]
        stats[_CELLS, a] += 0.0 if _is_missing(part, cells, i, a) else sign
    for a in range(size):
        entry = sign * offset[a]
        for b in range(a, size):
            squares[a, b] += entry * offset[b]


@called
def _factorise_scatter(part: Part, k: Component, cache: Numbers, more: float) -> float:
    """Put the posterior's centre and a root of its scatter in `cache`, and return its log det.

    The scatter gains `more` times the variances of rounding that lie in the cache's own line.
    """
    size = part.facts.size
    prior = part.priors[prior_of(part, k)]
    stats = part.stats[k]
    gap = part.scratch[0, _PULL]
    rows = stats[_NUMBERS, 0]
    share = 1 / max(rows, 1.0)
    pull = prior[_NUMBERS, _COUNT] / (prior[_NUMBERS, _COUNT] + rows)
    for a in range(size):
        mean = stats[_ORIGIN, a] + share * stats[_SUMS, a]
        gap[a] = prior[_CENTRE, a] - mean
        cache[_CENTRE, a] = mean + pull * gap[a]
    root = cache[_MATRIX:]
    scatter = prior[_MATRIX:]
    squares = stats[_MATRIX:]
    for a in range(size):
        mean = share * stats[_SUMS, a]
        drawn = rows * pull * gap[a]
        for b in range(a, size):
            root[a, b] = scatter[a, b] + (squares[a, b] - mean * stats[_SUMS, b]) + drawn * gap[b]
        root[a, a] += stats[_CELLS, a] * prior[_ROUNDING, a] + more * cache[_ROUNDING, a]
    return factorise(root, size)


@called
def _refresh(part: Part, k: Component, side: int, cache: Numbers) -> None:
    size = part.facts.size
    now = then = _factorise_scatter(part, k, cache, 0.0)
    matters = False
    for a in range(size):
        matters |= cache[_ROUNDING, a] * cache[_MATRIX:][a, a] ** 2 > _NEGLIGIBLE
    if matters:
        then = _factorise_scatter(part, k, cache, 1.0 - 2 * side)
    prior = part.priors[prior_of(part, k)]
    rows = part.stats[k, _NUMBERS, 0] - side
    dof = prior[_NUMBERS, _DOF] + rows
    count = prior[_NUMBERS, _COUNT] + rows
    if math.isnan(part.by_size[int(rows)]):
        part.by_size[int(rows)] = student_gammas(dof, count, float(size))
    terms = student_terms(part.by_size[int(rows)], dof, count, side, (now, then))
    cache[_NUMBERS, _CONSTANT], cache[_NUMBERS, _POWER], cache[_NUMBERS, _FACTOR] = terms


@inlined
def score(part: Part, k: Component, cells: Cells, i: int, side: int) -> float:
    size = part.facts.size
    is_imputed = cells.is_imputed[i]
    cache = part.caches[k, side + 2 * is_imputed]
    if is_imputed or not part.is_fresh[k, side]:
        for a in range(size):  # a drawn cell has no error of rounding
            is_drawn = _is_missing(part, cells, i, a)
            cache[_ROUNDING, a] = 0.0 if is_drawn else part.priors[0, _ROUNDING, a]
        _refresh(part, k, side, cache)
        part.is_fresh[k, side] |= not is_imputed
    row = cells.rows[i, part.facts.first :]
    offset = part.scratch[0, _OFFSET]
    for a in range(size):
        offset[a] = row[a] - cache[_CENTRE, a]
    ratio = 1 + cache[_NUMBERS, _FACTOR] * whitened_norm(cache[_MATRIX:], size, offset)
    return cache[_NUMBERS, _CONSTANT] + cache[_NUMBERS, _POWER] * math.log(max(ratio, 1e-300))


@called
def evidence(part: Part, k: Component) -> float:
    size = part.facts.size
    prior = part.priors[prior_of(part, k)]
    rows = part.stats[k, _NUMBERS, 0]
    half = (prior[_NUMBERS, _DOF] + rows) / 2
    total = log_multigamma(half, size) - half * _factorise_scatter(part, k, part.scratch[0], 0.0)
    total -= size / 2 * math.log(prior[_NUMBERS, _COUNT] + rows)
    return total - prior[_NUMBERS, _LOG_NORMALISER]


@called
def set_prior(part: Part, dof: float, count: float, scale: Numbers) -> None:
    size = part.facts.size
    root = part.scratch[0, _MATRIX:]
    for prior in part.priors:
        dof = prior[_NUMBERS, _DOF] = dof or prior[_NUMBERS, _DOF]
        count = prior[_NUMBERS, _COUNT] = count or prior[_NUMBERS, _COUNT]
        scatter = prior[_MATRIX:]
        for a in range(size):
            for b in range(a, size):
                if part.facts.num_scales:
                    scatter[a, b] = dof * scale[a, b]
                root[a, b] = scatter[a, b]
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
    _factorise_scatter(part, k, work, 0.0)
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
    """The log likelihood of the cells that are there, as in `missing_values`."""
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
        a = np.uint64(work[_PLACES, first])
        work[_PULL, first] = 0.0
        for line in range(a, size):
            work[_PULL, first] += whitener[line, a] * work[_OFFSET, line]
        for second in range(first, num_missing):
            b = np.uint64(work[_PLACES, second])
            block[first, second] = 0.0
            for line in range(b, size):
                block[first, second] += whitener[line, a] * whitener[line, b]
    total += factorise(block, num_missing)
    total -= whitened_norm(block, num_missing, work[_PULL])
    if imputes:
        for first in range(num_missing):
            work[_PULL, first] = np.random.standard_normal() - work[_PULL, first]
        solve_upper(block, num_missing, work[_PULL])
        for first in range(num_missing):
            a = np.uint64(work[_PLACES, first])
            row[a] = params[_MEAN, a] + work[_PULL, first]
    return -total / 2


@inlined
def _cell_cost(part: Part, whitener: Numbers, column: np.uint64) -> float:
    """What a cell adds to -2 log likelihood wherever it lies: a constant, and its rounding."""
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
