"""The Dirichlet posterior of word probabilities in Numba.

A grid is one line: an entry for each word, and then their total.
"""

import math
from typing import Any

import numpy as np

from ...numerics.numba_options import Numbers, called
from .layout import Cells, Component, Part, prior_of
from .numerics import ONE, log_gamma, normalise_logs, times_rising


def prior_grids(family: Any) -> np.ndarray:
    return np.column_stack([family.counts, family.totals])[:, None]


def cells_of(family: Any, rows: Any) -> tuple[np.ndarray, float]:
    return np.zeros((len(rows), 0)), rows.log_orders.sum()


def params_grids(family: Any, params: dict) -> np.ndarray:
    return params["log_topics"][:, None]


def params_of(family: Any, grids: np.ndarray) -> dict:
    return {"log_topics": grids[:, 0, : family.counts.shape[1]]}


@called
def add_rows(part: Part, cells: Cells, rows: Numbers, labels: Numbers, sign: float) -> None:
    for n, i in enumerate(rows):
        k = labels[n]
        for entry in range(cells.offsets[i], cells.offsets[i + 1]):
            part.stats[k, 0, cells.words[entry]] += sign * cells.counts[entry]
            part.stats[k, 0, part.facts.width - ONE] += sign * cells.counts[entry]


@called
def add_scores(
    part: Part, cells: Cells, i: int, label: int, candidates: Numbers, scores: Numbers
) -> None:
    last = part.facts.width - ONE
    for n, k in enumerate(candidates):
        side = np.int64(k == label)
        prior = part.priors[prior_of(part, k)][0]
        stats = part.stats[k, 0]
        logs = length = 0.0
        product = 1.0
        for entry in range(cells.offsets[i], cells.offsets[i + 1]):
            word = cells.words[entry]
            count = cells.counts[entry]
            length += count
            logs, product = times_rising(
                logs, product, prior[word] + (stats[word] - side * count), count
            )
        base = prior[last] + (stats[last] - side * length)
        scores[n] += logs + math.log(product) - math.lgamma(base + length) + math.lgamma(base)


@called
def evidence(part: Part, k: Component) -> float:
    prior = part.priors[prior_of(part, k)][0]
    stats = part.stats[k, 0]
    last = part.facts.width - ONE
    logs = math.lgamma(prior[last]) - math.lgamma(prior[last] + stats[last])
    product = 1.0
    for word in range(last):
        logs, product = times_rising(logs, product, prior[word], stats[word])
    return logs + math.log(product)


@called
def draw(part: Part, k: Component) -> None:
    logs = part.params[k][0, : part.facts.width - ONE]
    for word in range(len(logs)):
        logs[word] = log_gamma(part.priors[prior_of(part, k)][0, word] + part.stats[k, 0, word])
    normalise_logs(logs)


@called
def add_log_likelihoods(
    part: Part, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    logs = part.params[k][0]
    for n in range(len(scores)):
        for entry in range(cells.offsets[first + n], cells.offsets[first + n + 1]):
            scores[n] += cells.counts[entry] * logs[cells.words[entry]]
