"""Drawing labels and missing cells given the parameters, and the log likelihood of those.

Rows go in blocks, with the loop over a block innermost, so that it vectorises.
"""

import math

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.layout import Cells, Numbers, Posterior, called, inlined
from .....models.families.numba_posteriors.numerics import folded
from ....engine.keys import GOLDEN, MULTIPLIERS
from ..collapsed_imputation import MOVABLE_SHARE
from .partition import Partition, Scratch
from .sweep import choose

BLOCK = 256
_LOG_2 = math.log(2)
_TERMS = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the last bits


@called
def fill_uniformly(uniforms: Numbers) -> None:
    """From one of Numba's draws by SplitMix64, which unlike that generator vectorises."""
    seed = np.uint64(np.random.random() * 2.0**53)
    for n in range(np.uint64(len(uniforms))):
        z = seed + n * GOLDEN
        z = (z ^ z >> np.uint64(30)) * MULTIPLIERS[0]
        z = (z ^ z >> np.uint64(27)) * MULTIPLIERS[1]
        uniforms[n] = np.int64((z ^ z >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53


@inlined
def _exp(x: float) -> float:
    """Of a number from 0 down, to 14 digits. The library's own does not vectorise."""
    shifted = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (shifted - _ROUNDER) * _LOG_2
    series = 0.0
    for term in _TERMS:
        series = series * rest + term
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < -700 else series * power


@called
def _block_masses(
    posterior: Posterior,
    cells: Cells,
    log_weights: Numbers,
    first: int,
    masses: Numbers,
    work: Numbers,
) -> int:
    """Leave each row's probabilities in `masses`, over a factor whose log is in ``work[0]``.

    Their total is in ``work[1]``. Returns the number of rows.
    """
    num_rows = np.uint64(min(BLOCK, len(cells.rows) - first))
    tops = work[0]
    totals = work[1]
    for k, log_weight in enumerate(log_weights):
        for n in range(num_rows):
            masses[k, n] = log_weight
        parts.add_log_likelihoods(posterior, k, cells, first, masses[k, :num_rows], work)
    for n in range(num_rows):
        tops[n] = -np.inf
        totals[n] = 0.0
    for own in masses[: len(log_weights)]:
        for n in range(num_rows):
            tops[n] = own[n] if own[n] > tops[n] else tops[n]
    for k in range(len(log_weights)):
        own = masses[k]
        for n in range(num_rows):
            own[n] = _exp(own[n] - tops[n])
            totals[n] += own[n]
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
        own = labels[first:]
        left = work[2, :num_rows]
        fill_uniformly(left)
        for n in range(np.uint64(num_rows)):
            left[n] *= work[1, n]
            own[n] = 0
        for k in range(len(log_weights)):  # the last with mass that starts below the threshold
            line = masses[k]
            for n in range(np.uint64(num_rows)):
                own[n] = k if (left[n] >= 0) & (line[n] > 0) else own[n]
                left[n] -= line[n]
        for i in range(first, first + num_rows):
            if cells.is_imputed[i]:
                parts.impute(posterior, labels[i], cells, i)
    return logs + math.log(product)


@called
def impute_again(
    posterior: Posterior, cells: Cells, partition: Partition, log_weights: Numbers, scratch: Scratch
) -> None:
    """As `collapsed_imputation.imputed_again`, given the parameters that the posterior holds."""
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
            labels[i] = choose(masses, scores, np.random.random())
        if cells.is_imputed[i]:
            parts.impute(posterior, labels[i], cells, i)
