"""The Dirichlet posteriors of categories in Numba. A cell holds its level's place among all."""

import math
from typing import Any

import numpy as np

from ...numerics.dirichlet import floored_exp, floored_log
from ...numerics.numba_options import Numbers, called, inlined
from .layout import Cells, Component, Part, grids_of, prior_of
from .numerics import folded, log_gamma, normalise_logs

_LEVELS, _COLUMNS = range(2)  # the lines of a prior and of statistics: counts, and their totals
_ENDS = 2  # of each column's levels, in a prior


def prior_grids(family: Any) -> np.ndarray:
    totals = family.by_column(family.counts)
    ends = np.broadcast_to(np.cumsum(family.sizes), totals.shape)
    return grids_of(family.counts[:, None], np.stack([totals, ends], axis=1))


def cells_of(family: Any, rows: np.ndarray) -> tuple[np.ndarray, float]:
    places = family.by_column(rows * np.arange(rows.shape[1]))
    return np.where(family.by_column(rows), places, np.nan), 0.0


def params_grids(family: Any, params: dict) -> np.ndarray:
    return np.asarray(floored_log(params["level_probs"]))[:, None]


def params_of(family: Any, grids: Any) -> dict:
    return {"level_probs": floored_exp(grids[:, 0, : sum(family.sizes)])}


@inlined
def add_rows(part: Part, cells: Cells, rows: Numbers, labels: Numbers, sign: float) -> None:
    for n, i in enumerate(rows):
        k = labels[n]
        row = cells.rows[i, part.facts.first :]
        for a in range(part.facts.size):
            if not math.isnan(row[a]):
                part.stats[k, _LEVELS, np.uint64(row[a])] += sign
                part.stats[k, _COLUMNS, a] += sign


@called
def add_scores(
    part: Part, cells: Cells, i: int, label: int, candidates: Numbers, scores: Numbers
) -> None:
    row = cells.rows[i, part.facts.first :]
    for n, k in enumerate(candidates):
        side = np.int64(k == label)
        prior = part.priors[prior_of(part, k)]
        stats = part.stats[k]
        logs = 0.0
        product = 1.0
        for a in range(part.facts.size):
            if not math.isnan(row[a]):
                level = np.uint64(row[a])
                share = prior[_LEVELS, level] + (stats[_LEVELS, level] - side)
                share /= prior[_COLUMNS, a] + (stats[_COLUMNS, a] - side)
                logs, product = folded(logs, product * share)
        scores[n] += logs + math.log(product)


@called
def evidence(part: Part, k: Component) -> float:
    prior = part.priors[prior_of(part, k)]
    total = 0.0
    for line in range(2):
        sign = 1.0 if line == _LEVELS else -1.0
        for a in range(part.facts.width):
            count = part.stats[k, line, a]
            if count:
                total += sign * (math.lgamma(prior[line, a] + count) - math.lgamma(prior[line, a]))
    return total


@called
def draw(part: Part, k: Component) -> None:
    prior = part.priors[prior_of(part, k)]
    logs = part.params[k][0]
    first = 0
    for a in range(part.facts.size):
        last = int(prior[_ENDS, a])
        for level in range(first, last):
            logs[level] = log_gamma(prior[_LEVELS, level] + part.stats[k, _LEVELS, level])
        normalise_logs(logs[first:last])
        first = last


@called
def add_log_likelihoods(
    part: Part, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    logs = part.params[k][0]
    for a in range(part.facts.size):
        column = cells.columns[part.facts.first + a, first:]
        for n in range(np.uint64(len(scores))):
            if not math.isnan(column[n]):
                scores[n] += logs[np.uint64(column[n])]
