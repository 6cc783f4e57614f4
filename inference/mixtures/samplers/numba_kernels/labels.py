"""Drawing labels and missing cells given the parameters, and the log likelihood of those.

Rows go in blocks, with the loop over a block innermost, so that it vectorises.
"""

import math

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.layout import Cells, Posterior
from .....models.families.numba_posteriors.numerics import folded
from .....models.numerics.numba_options import Numbers, called
from .....models.numerics.simd import exp, filled, if_below, load, starts, store
from ....engine.numba_keys import uniform_at
from ..collapsed_imputation import MOVABLE_SHARE
from .partition import Partition, Scratch
from .sweep import choose

BLOCK = 256


@called
def fill_uniformly(uniforms: Numbers) -> None:
    """Fill an array by SplitMix64, which vectorises, from one draw of Numba's generator."""
    seed = np.uint64(np.random.random() * 2.0**53)
    for n in range(np.uint64(len(uniforms))):
        uniforms[n] = uniform_at(seed, n)


@called
def _block_masses(
    posterior: Posterior,
    cells: Cells,
    log_weights: Numbers,
    first: int,
    masses: Numbers,
    work: Numbers,
) -> np.int64:
    """Leave each row's probabilities in `masses`, over a factor whose log is in ``work[0]``.

    Their total is in ``work[1]``. Returns the number of rows.
    """
    num_rows = np.uint64(min(BLOCK, len(cells.rows) - first))
    for k, log_weight in enumerate(log_weights):
        for n in range(num_rows):
            masses[k, n] = log_weight
        parts.add_log_likelihoods(posterior, k, cells, first, masses[k, :num_rows], work)
    for start in starts(np.uint64(0), num_rows):
        top = filled(-np.inf)
        for k in range(len(log_weights)):
            top = if_below(top, load(masses[k], start), load(masses[k], start), top)
        total = filled(0.0)
        for k in range(len(log_weights)):
            mass = exp(load(masses[k], start) - top)
            store(masses[k], start, mass)
            total += mass
        store(work[0], start, top)
        store(work[1], start, total)
    return np.int64(num_rows)


@called
def blocked_pass(
    posterior: Posterior,
    cells: Cells,
    log_weights: Numbers,
    labels: Numbers,
    draws: bool,
    measures: bool,
    work: Numbers,
) -> float:
    """If it `draws`, draw the labels and the missing cells. If it `measures`, return the log
    likelihood. `work` has `BLOCK` columns, and three lines more than there are components."""
    masses = work[3:]
    logs = 0.0
    product = 1.0
    for first in range(0, len(labels), BLOCK):
        num_rows = _block_masses(posterior, cells, log_weights, first, masses, work)
        for n in range(num_rows * measures):
            logs, product = folded(logs + work[0, n], product * work[1, n])
        if not draws:
            continue
        fill_uniformly(work[2, :num_rows])
        for start in starts(np.uint64(0), np.uint64(num_rows)):
            left = load(work[2], start) * load(work[1], start)
            chosen = filled(0.0)
            for k in range(len(log_weights)):  # the last with mass that starts below the threshold
                mass = load(masses[k], start)
                chosen = if_below(left, 0.0, chosen, if_below(0.0, mass, k, chosen))
                left -= mass
            store(work[2], start, chosen)
        for i in range(first, first + num_rows):
            labels[i] = work[2, i - first]
            if cells.is_imputed[i]:
                parts.impute(posterior, labels[i], cells, i)
    return logs + math.log(product)


@called
def impute_again(
    posterior: Posterior, cells: Cells, partition: Partition, log_weights: Numbers, scratch: Scratch
) -> None:
    """Redraw incomplete rows' labels and cells, as `collapsed_imputation.imputed_again` does."""
    labels = partition.labels
    size = len(log_weights)
    is_movable = scratch.by_row[0]
    is_anchored = scratch.by_component
    masses = scratch.masses[:size]
    scores = scratch.scores[:size]
    for k in range(size):
        is_anchored[k] = False
    for i in range(len(labels)):
        is_movable[i] = cells.is_imputed[i] and np.random.random() < MOVABLE_SHARE
        is_anchored[labels[i]] |= not is_movable[i]
    for i in range(len(labels)):
        if is_movable[i] and is_anchored[labels[i]]:
            for k in range(size):
                masses[k] = 1.0
                scores[k] = log_weights[k] if is_anchored[k] else -np.inf
                if is_anchored[k]:
                    parts.add_log_likelihoods(
                        posterior, k, cells, i, scores[k : k + 1], scratch.blocks
                    )
            labels[i] = choose(masses, scores, size, np.random.random())
        if cells.is_imputed[i]:
            parts.impute(posterior, labels[i], cells, i)
