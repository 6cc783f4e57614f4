"""The moves of `split_merge`, with two savings that leave their target as it is.

A split's parts are looked at anew only when they have grown by a share. And a merge is judged
first as if its reverse were certain, which nearly always rejects it without a scan.
"""

import math

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.layout import Cells, Posterior
from .....models.families.numba_posteriors.numerics import copy_into, folded, num_clusters
from .....models.numerics.numba_options import Numbers, called, inlined
from ..split_merge import PAIRED_SHARE
from .partition import SLOPE, Partition, Scratch, mass, new_cluster

_GROWTH = 1.25


@inlined
def _below(limit: int) -> int:
    return int(np.random.random() * limit)


@inlined
def _anchors(num_rows: int) -> tuple[int, int]:
    first = _below(num_rows)
    return first, (first + 1 + _below(num_rows - 1)) % num_rows


@called
def _log_joining(partition: Partition, k: int, count: float) -> float:
    """Return the log of the urn's factors for all of a cluster's rows but the first."""
    base = mass(partition, k, 0.0)
    if partition.rule[SLOPE]:
        return math.lgamma(base + count) - math.lgamma(base + 1)
    return (count - 1) * math.log(base)


@called
def _log_split(
    partition: Partition, kept: int, other: int, sizes: tuple[float, float], num_merged: int
) -> float:
    """Return the log prior odds of a split, as `Urn.log_split` does."""
    opens = partition.offsets[other] * (len(partition.counts) - num_merged)
    total = math.log(opens + new_cluster(partition, num_merged))
    total += _log_joining(partition, kept, sizes[0]) + _log_joining(partition, other, sizes[1])
    return total - _log_joining(partition, kept, sizes[0] + sizes[1])


@called
def _shuffled_members(labels: Numbers, first: int, second: int, order: Numbers) -> int:
    """List two rows, and then the others of their clusters at random. Returns their number."""
    order[0] = first
    order[1] = second
    size = 2
    for i in range(len(labels)):
        if (labels[i] == labels[first] or labels[i] == labels[second]) and first != i != second:
            place = 2 + _below(size - 1)
            order[size] = order[place]
            order[place] = i
            size += 1
    return size


@called
def _allocate(
    posterior: Posterior,
    cells: Cells,
    partition: Partition,
    names: tuple[int, int],
    splits: bool,
    rows: Numbers,
    scratch: Scratch,
) -> tuple[float, float]:
    """Deal rows to the first two trial components: at random if it `splits`, or else as labelled.

    Returns the log probability of the choices, and the size of the second part.
    """
    places = scratch.by_row[1]
    trials = scratch.by_component[:2]
    scores = scratch.scores
    for side in range(2):
        parts.clear(posterior, trials[side])
    num_second = logs = 0.0
    product = 1.0
    seen = (0.0, 0.0)
    for turn, i in enumerate(rows):
        side = turn
        if turn > 1:
            scores[0] = scores[1] = 0.0
            parts.add_scores(posterior, cells, i, np.int64(-1), trials, scores)
            odds = mass(partition, names[1], num_second) * math.exp(min(scores[1] - scores[0], 200))
            chance = odds / (odds + mass(partition, names[0], turn - num_second))
            side = np.random.random() < chance if splits else partition.labels[i] == names[1]
            rest = chance * mass(partition, names[0], turn - num_second) / odds if odds else 1.0
            logs, product = folded(logs, product * (chance if side else rest))
        places[turn] = trials[side]
        parts.add_rows(posterior, cells, rows[turn : turn + 1], places[turn : turn + 1], 1.0)
        num_second += side
        size = num_second if side else turn + 1 - num_second
        if size >= _GROWTH * seen[side]:
            seen = (seen[0], size) if side else (size, seen[1])
            parts.expire(posterior, trials[side])
    return logs + math.log(product), num_second


@called
def _evidence_with(
    posterior: Posterior, cells: Cells, source: int, rows: Numbers, places: Numbers
) -> float:
    """Return the evidence of a component with further rows. `places` is scratch."""
    union = len(posterior.first.stats) - 1
    parts.copy(posterior, union, source)
    places[: len(rows)].fill(union)
    parts.add_rows(posterior, cells, rows, places, 1.0)
    return parts.evidence(posterior, union)


@inlined
def _gain_of_merge(
    posterior: Posterior, cells: Cells, partition: Partition, kept: int, other: int, work: Numbers
) -> float:
    """Return the log posterior odds of the two clusters as one."""
    counts = partition.counts
    smaller, larger = (kept, other) if counts[kept] < counts[other] else (other, kept)
    size = 0
    for i, label in enumerate(partition.labels):
        work[0, size] = i
        size += label == smaller
    gain = _evidence_with(posterior, cells, larger, work[0, :size], work[1])
    gain -= parts.evidence(posterior, kept) + parts.evidence(posterior, other)
    sizes = (counts[kept], counts[other])
    return gain - _log_split(partition, kept, other, sizes, num_clusters(counts) - 1)


@inlined
def _empty_component(partition: Partition, freed: int, num_empty: int) -> int:
    """Pick an empty component for a split. A finite mixture's need not be exchangeable."""
    rank = _below(num_empty)
    for k, count in enumerate(partition.counts):
        if count == 0 or k == freed:
            if rank == 0 or partition.offsets[k] == 0 < partition.rule[SLOPE]:
                return k
            rank -= 1
    return -1


@called
def move(posterior: Posterior, cells: Cells, partition: Partition, scratch: Scratch) -> bool:
    """Try a merge, a split, or under a finite prior perhaps both. It changes only the labels.

    Returns whether it was accepted.
    """
    labels = partition.labels
    order = scratch.by_row[0]
    places = scratch.by_row[1]
    proposal = scratch.by_row[2, : len(labels)]
    trials = scratch.by_component
    trials[0] = len(partition.counts)
    trials[1] = trials[0] + 1
    first, second = third, fourth = _anchors(len(labels))
    kept = labels[first]
    other = labels[second]
    merges = kept != other
    splits = not merges
    is_finite = partition.offsets[kept] > 0
    if is_finite and np.random.random() < PAIRED_SHARE:
        third, fourth = _anchors(len(labels))
        splits = True
        one = kept if labels[third] == other else labels[third]
        if not merges or one != (kept if labels[fourth] == other else labels[fourth]):
            return False
    num_merged = num_clusters(partition.counts) - merges
    if num_merged == len(partition.counts):
        return False

    margin = -math.log(1 - np.random.random())  # the move is accepted if this stays positive
    if merges:
        margin += _gain_of_merge(posterior, cells, partition, kept, other, scratch.by_row)
    for i, label in enumerate(labels):
        proposal[i] = kept if label == other else label
    if splits:
        spare = _empty_component(
            partition, other if merges else -1, len(partition.counts) - num_merged
        )
        names = (proposal[third], spare)
        rows = order[: _shuffled_members(proposal, third, fourth, order)]
        if merges:
            margin -= _evidence_with(posterior, cells, np.int64(-1), rows, places)
        else:
            margin -= parts.evidence(posterior, kept)
        log_prob, size = _allocate(posterior, cells, partition, names, splits, rows, scratch)
        margin += parts.evidence(posterior, trials[0]) + parts.evidence(posterior, trials[1])
        margin += _log_split(partition, names[0], spare, (len(rows) - size, size), num_merged)
        margin -= log_prob
        for turn, i in enumerate(rows):
            proposal[i] = names[places[turn] - trials[0]]
    if merges and margin > 0:
        rows = order[: _shuffled_members(labels, first, second, order)]
        reverse = _allocate(posterior, cells, partition, (kept, other), not merges, rows, scratch)
        margin += reverse[0]
    if not margin > 0:
        return False
    copy_into(labels, proposal)
    return True
