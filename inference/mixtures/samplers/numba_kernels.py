"""The collapsed samplers in Numba, for families that have a Numba posterior. All is in float64.

`sweep` makes the same draws as `collapsed_sweep` from the same uniforms. Whole steps run here,
since returning to JAX between scans would cost more than a scan over some thousand rows.
"""

import math
from typing import NamedTuple

import numpy as np

# The cache of compiled code follows what this file imports.
from ....models.families.numba_posteriors import gaussian, multinomial, poisson  # noqa: F401
from ....models.families.numba_posteriors.protocol import (
    NumbaRows,
    clear,
    score,
    score_without,
    update,
)
from ...runtime.numba_cache import compiled, helper
from .numba_hyperprior import NumbaHyperprior, resample_hyperparameters
from .split_merge import PAIRED_SHARE

_RECOUNT = 32  # steps after which the posterior is rebuilt, so that rounding never builds up


class Partition(NamedTuple):
    """The state of a chain. `rule` is an urn's slope, opening and discount."""

    labels: np.ndarray
    counts: np.ndarray
    offsets: np.ndarray
    rule: np.ndarray


@compiled
def recount(posterior: tuple, rows: NumbaRows, partition: Partition) -> None:
    labels = partition.labels
    counts = partition.counts
    for k in range(len(counts)):
        clear(posterior, k)
    counts.fill(0)
    for i in range(len(labels)):
        update(posterior, labels[i], rows, i, 1.0)
        counts[labels[i]] += 1


@helper
def _num_clusters(counts: np.ndarray) -> int:
    total = 0
    for count in counts:
        total += count > 0
    return total


@compiled
def sweep(posterior: tuple, rows: NumbaRows, partition: Partition, uniforms: np.ndarray) -> bool:
    """Reassign every row. Returns whether the components were ever all taken."""
    labels, counts, offsets, (slope, opening, discount) = partition
    size = len(counts)
    clusters = _num_clusters(counts)
    was_full = False
    candidates = np.empty(size, np.int64)
    mass = np.empty(size)
    scores = np.empty(size)
    for i in range(len(labels)):
        old = labels[i]
        counts[old] -= 1
        was_alone = counts[old] == 0
        if was_alone:  # under a vague prior, nothing of that would survive a subtraction
            clusters -= 1
            clear(posterior, old)

        # Only components with mass are scored, so that empty ones cost next to nothing.
        new_cluster = opening + discount * clusters if clusters else abs(opening) + discount
        found = 0
        top = -np.inf
        for k in range(size):
            if counts[k] > 0:
                prior = offsets[k] + slope * counts[k] - discount
            else:
                prior = offsets[k] + new_cluster
                new_cluster = 0.0
            if prior > 0:
                value = (
                    score_without(posterior, k, rows, i)
                    if k == old and not was_alone
                    else score(posterior, k, rows, i)
                )
                candidates[found] = k
                mass[found] = prior
                scores[found] = value
                found += 1
                top = max(top, value)
        total = 0.0
        for j in range(found):
            far = scores[j] < top - 70  # beyond the reach of a uniform draw
            mass[j] *= 0.0 if far else 1.0 if scores[j] == top else math.exp(scores[j] - top)
            total += mass[j]

        new = old
        before = 0.0
        for j in range(found):
            if mass[j] > 0 and before <= uniforms[i] * total:
                new = candidates[j]
            before += mass[j]
        clusters += counts[new] == 0
        counts[new] += 1
        was_full |= clusters == size
        if new != old and not was_alone:
            update(posterior, old, rows, i, -1.0)
        if new != old or was_alone:
            update(posterior, new, rows, i, 1.0)
            labels[i] = new
    return was_full


@helper
def _anchors(labels: np.ndarray) -> tuple[int, int]:
    first = np.random.randint(len(labels))
    return first, (first + 1 + np.random.randint(len(labels) - 1)) % len(labels)


@helper
def _propose(
    posterior: tuple, rows: NumbaRows, partition: Partition, first: int, second: int
) -> float:
    """Split or merge the clusters of two rows in `partition`, and return the move's log odds.

    The posterior's trial components take the two parts and their union. By the chain rule, the
    odds of the split over its proposal probability are a product of one factor a row.
    """
    labels, counts, offsets, (slope, opening, discount) = partition
    kept = labels[first]
    other = labels[second]
    splits = kept == other
    num_merged = _num_clusters(counts) - 1 + splits
    num_empty = len(counts) - num_merged
    if num_empty == 0:
        return -np.inf
    order = np.empty(len(labels), np.int64)
    size = 2
    order[0] = first
    order[1] = second
    for i in range(len(labels)):
        if (labels[i] == kept or labels[i] == other) and i != first and i != second:
            place = 2 + int(np.random.random() * (size - 1))
            order[size] = order[place]
            order[place] = i
            size += 1
    if splits:
        other = np.nonzero(counts == 0)[0][np.random.randint(num_empty) if offsets.any() else 0]

    trials = len(counts)
    for k in range(3):
        clear(posterior, trials + k)
    num_second = 0
    log_odds = 0.0
    scores = np.empty(3)
    for turn in range(size):
        i = order[turn]
        for k in range(3):
            scores[k] = score(posterior, trials + k, rows, i)
        together = offsets[kept] + slope * turn - discount
        side = turn
        if turn == 1:
            opens = offsets[other] * num_empty + opening + discount * num_merged
            log_odds += scores[1] - scores[2] + math.log(opens / together)
        elif turn > 1:
            top = max(scores[0], scores[1])
            one = (together - slope * num_second) * math.exp(scores[0] - top)
            two = (offsets[other] + slope * num_second - discount) * math.exp(scores[1] - top)
            log_odds += top - scores[2] + math.log((one + two) / together)
            side = np.random.random() * (one + two) >= one if splits else labels[i] == other
        num_second += side
        labels[i] = other if splits and side else kept
        for k in (side, 2):
            update(posterior, trials + k, rows, i, 1.0)
    counts[other] = num_second * splits
    counts[kept] = size - counts[other]
    return log_odds if splits else -log_odds


@helper
def _move(posterior: tuple, rows: NumbaRows, partition: Partition) -> bool:
    """One move of `split_merge`, on the labels alone. Returns whether it was accepted."""
    labels, counts, offsets, rule = partition
    first, second = _anchors(labels)
    third, fourth = _anchors(labels)
    is_pair = offsets.any() and np.random.random() < PAIRED_SHARE
    if is_pair:
        kept = labels[first]
        other = labels[second]
        one = kept if labels[third] == other else labels[third]
        if kept == other or one != (kept if labels[fourth] == other else labels[fourth]):
            return False
    proposal = Partition(labels.copy(), counts.copy(), offsets, rule)
    log_odds = _propose(posterior, rows, proposal, first, second)
    if is_pair:
        log_odds += _propose(posterior, rows, proposal, third, fourth)
    if not -np.random.exponential() < log_odds:
        return False
    for i in range(len(labels)):
        labels[i] = proposal.labels[i]
    return True


@helper
def _resample_opening(partition: Partition, shape: float, rate: float) -> None:
    """The update of the processes' `resample_urn`."""
    _, opening, discount = partition.rule
    num_rows = float(len(partition.labels))
    for k in range(_num_clusters(partition.counts)):
        constant = k * discount if k else num_rows
        shape += np.random.random() * (opening + constant) <= opening
    rate -= math.log(np.random.beta(opening + 1, num_rows))
    partition.rule[1] = max(np.random.gamma(shape, 1 / rate), 1e-18)


class Plan(NamedTuple):
    num_moves: int
    sweeps: bool
    grows: bool
    shape: float  # of the concentration's Gamma prior; 0 if it is fixed
    rate: float


@compiled
def steps(
    plan: Plan,
    posterior: tuple,
    hyperprior: NumbaHyperprior | None,
    rows: NumbaRows,
    partition: Partition,
    seeds: np.ndarray,
    labels: np.ndarray,
    numbers: np.ndarray,
) -> int:
    """Take a step for each seed, and list the labels and the `numbers` after each.

    Those are the concentration, and then the hyperprior's values.

    Returns how many were completed before one filled the components. Given more of those and the
    same seed, that step retraces its draws and goes on, so the chain is that of the untruncated
    model.
    """
    num_rows = len(partition.labels)
    uniforms = np.empty(num_rows)
    for step in range(len(seeds)):
        np.random.seed(seeds[step])
        if step % _RECOUNT == 0:
            recount(posterior, rows, partition)
        for _ in range(plan.num_moves if num_rows > 1 else 0):
            if _move(posterior, rows, partition):
                recount(posterior, rows, partition)
                if plan.grows and _num_clusters(partition.counts) == len(partition.counts):
                    return step
        if plan.sweeps:
            for i in range(num_rows):
                uniforms[i] = np.random.random()
            if sweep(posterior, rows, partition, uniforms) and plan.grows:
                return step
        if plan.shape > 0:
            _resample_opening(partition, plan.shape, plan.rate)
        for i in range(num_rows):
            labels[step, i] = partition.labels[i]
        numbers[step, 0] = partition.rule[1]
        if hyperprior is not None:
            # Its draws would show the rounding of earlier updates, and so where a run had paused.
            recount(posterior, rows, partition)
            resample_hyperparameters(posterior, partition.counts, hyperprior)
            for j in range(len(hyperprior.values)):
                numbers[step, 1 + j] = hyperprior.values[j]
    return len(seeds)
