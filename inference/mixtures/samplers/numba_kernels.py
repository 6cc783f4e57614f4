"""The collapsed samplers in Numba, for families that have a Numba posterior. All is in float64.

`sweep` makes the same draws as `collapsed_sweep` from the same uniforms. Whole steps run here,
since returning to JAX between scans would cost more than a scan over some thousand rows.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models.families.numba_posteriors import NumbaRows, refresh, score, score_without, update
from ...runtime.numba_cache import compiled

_RECOUNT = 32  # steps after which the posterior is rebuilt, so that rounding never builds up


class Components(NamedTuple):
    """A posterior whose arrays are views of `memory`, so that one copy resets it all."""

    posterior: tuple
    memory: np.ndarray
    blank: np.ndarray

    @classmethod
    def of(cls, posterior: tuple) -> "Components":
        blank = np.concatenate([np.ravel(array) for array in posterior], dtype=np.float64)
        memory = blank.copy()
        parts = np.split(memory, np.cumsum([array.size for array in posterior])[:-1])
        views = (part.reshape(array.shape) for part, array in zip(parts, posterior, strict=True))
        return cls(type(posterior)(*views), memory, blank)


class Partition(NamedTuple):
    """The state of a chain. `rule` is an urn's slope, opening and discount."""

    labels: np.ndarray
    counts: np.ndarray
    offsets: np.ndarray
    rule: np.ndarray


@compiled
def recount(components: Components, rows: NumbaRows, partition: Partition) -> None:
    posterior = components.posterior
    labels = partition.labels
    counts = partition.counts
    for j in range(len(components.memory)):
        components.memory[j] = components.blank[j]
    counts.fill(0)
    for i in range(len(labels)):
        update(posterior, labels[i], rows, i, 1.0)
        counts[labels[i]] += 1
    for k in range(len(counts)):
        refresh(posterior, k)


@compiled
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
        clusters -= counts[old] == 0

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
                    if k == old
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
        if new != old:
            labels[i] = new
            for component, sign in ((np.int64(old), -1.0), (np.int64(new), 1.0)):
                update(posterior, component, rows, i, sign)
                refresh(posterior, component)
    return was_full


@compiled
def _split_or_merge(trial: Components, rows: NumbaRows, partition: Partition) -> bool:
    """One move of `split_merge`, on the labels alone. Returns whether it was accepted.

    Components 0 and 1 of `trial` take the two parts and component 2 their union. By the chain
    rule, the odds of the split over its proposal probability are a product of one factor a row.
    """
    labels, counts, _, (_, opening, discount) = partition
    first = np.random.randint(len(labels))
    second = (first + 1 + np.random.randint(len(labels) - 1)) % len(labels)
    kept = labels[first]
    other = labels[second]
    splits = kept == other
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

    posterior = trial.posterior
    sides = np.zeros(size, np.int64)
    num_second = 0
    for j in range(len(trial.memory)):
        trial.memory[j] = trial.blank[j]
    for k in range(3):
        refresh(posterior, k)
    log_odds = 0.0
    scores = np.empty(3)
    for turn in range(size):
        i = order[turn]
        for k in range(3):
            scores[k] = score(posterior, k, rows, i)
        if turn == 1:
            opens = opening + discount * (_num_clusters(counts) - 1 + splits)
            log_odds += scores[1] - scores[2] + math.log(opens / (1 - discount))
            sides[turn] = 1
        elif turn > 1:
            top = max(scores[0], scores[1])
            one = (turn - num_second - discount) * math.exp(scores[0] - top)
            two = (num_second - discount) * math.exp(scores[1] - top)
            log_odds += top - scores[2] + math.log((one + two) / (turn - discount))
            drawn = np.random.random() * (one + two) >= one
            sides[turn] = drawn if splits else labels[i] == other
        num_second += sides[turn]
        for component in (sides[turn], np.int64(2)):
            update(posterior, component, rows, i, 1.0)
            refresh(posterior, component)

    if not -np.random.exponential() < (log_odds if splits else -log_odds):
        return False
    spare = 0
    while counts[spare] > 0:
        spare += 1
    for turn in range(size):
        labels[order[turn]] = spare if splits and sides[turn] else kept
    return True


@compiled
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
    components: Components,
    trial: Components,
    rows: NumbaRows,
    partition: Partition,
    seeds: np.ndarray,
    labels: np.ndarray,
    openings: np.ndarray,
) -> int:
    """Take a step for each seed, and list the labels and the concentration after each.

    Returns how many were completed before one filled the components. Given more of those and the
    same seed, that step retraces its draws and goes on, so the chain is that of the untruncated
    model.
    """
    num_rows = len(partition.labels)
    uniforms = np.empty(num_rows)
    for step in range(len(seeds)):
        np.random.seed(seeds[step])
        if step % _RECOUNT == 0:
            recount(components, rows, partition)
        for _ in range(plan.num_moves if num_rows > 1 else 0):
            if _split_or_merge(trial, rows, partition):
                recount(components, rows, partition)
                if _num_clusters(partition.counts) == len(partition.counts):
                    return step
        if plan.sweeps:
            for i in range(num_rows):
                uniforms[i] = np.random.random()
            if sweep(components.posterior, rows, partition, uniforms) and plan.grows:
                return step
        if plan.shape > 0:
            _resample_opening(partition, plan.shape, plan.rate)
        for i in range(num_rows):
            labels[step, i] = partition.labels[i]
        openings[step] = partition.rule[1]
    return len(seeds)
