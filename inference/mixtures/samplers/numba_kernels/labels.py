"""Drawing labels and missing cells given the parameters, and the log likelihood of those.

Rows go in blocks, with the loop over a block innermost, so that it vectorises.
"""

import math

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.layout import Cells, Posterior
from .....models.families.numba_posteriors.numerics import folded
from .....models.numerics.numba_options import Numbers, called
from .....models.numerics.simd import exponentiate, filled, if_below, load, starts, store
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
def blocked_pass(
    posterior: Posterior,
    cells: Cells,
    partition: Partition,
    log_weights: Numbers,
    scratch: Scratch,
    draws: bool,
    measures: bool,
) -> float:
    """Draw labels and missing cells if it `draws`. Return the log likelihood if it `measures`."""
    labels = partition.labels
    work = scratch.blocks  # each row's top score, its total mass, and its draw
    masses = work[3:]
    logs = 0.0
    product = 1.0
    for first in range(0, len(labels), BLOCK):
        num_rows = min(BLOCK, len(labels) - first)
        for k, log_weight in enumerate(log_weights):
            masses[k, :num_rows].fill(log_weight)
            parts.add_log_likelihoods(posterior, k, cells, first, masses[k, :num_rows], work)
        for start in starts(np.uint64(0), np.uint64(num_rows)):
            top, total = exponentiate(masses, len(log_weights), start, -np.inf)
            store(work[0], start, top)
            store(work[1], start, total)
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
    is_anchored.fill(0)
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
