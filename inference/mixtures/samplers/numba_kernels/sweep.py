"""The collapsed Gibbs sweep. It makes the draws of `collapsed_sweep` from the same uniforms."""

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.layout import Cells, Posterior
from .....models.families.numba_posteriors.numerics import num_clusters
from .....models.numerics.numba_options import Numbers, called, inlined
from .....models.numerics.simd import exp, load, starts, store
from .partition import SLOPE, Partition, Scratch, mass, new_cluster


@inlined
def choose(masses: Numbers, scores: Numbers, size: int, uniform: float) -> int:
    """Draw one of the first `size` places, by its mass times the exponential of its score."""
    top = -np.inf
    for value in scores[:size]:
        top = value if value > top else top
    for first in starts(np.uint64(0), np.uint64(size)):
        store(masses, first, load(masses, first) * exp(load(scores, first) - top))
    total = 0.0
    for place in range(np.uint64(size)):
        total += masses[place]
        masses[place] = total
    chosen = 0
    for reached in masses[: size - 1]:
        chosen += reached <= uniform * total
    return chosen


@inlined
def _count(posterior: Posterior, cells: Cells, partition: Partition, i: int, sign: float) -> None:
    parts.add_rows(posterior, cells, partition.rows[i : i + 1], partition.labels[i : i + 1], sign)
    parts.expire(posterior, partition.labels[i])


@called
def sweep(posterior: Posterior, cells: Cells, partition: Partition, scratch: Scratch) -> bool:
    """Reassign every row, by the `uniforms`. Returns whether the components were ever all taken."""
    candidates = scratch.by_component
    masses = scratch.masses
    scores = scratch.scores
    counts = partition.counts
    clusters = num_clusters(counts)
    is_infinite = partition.offsets[0] == 0 and partition.rule[SLOPE] > 0
    was_full = False
    for i in range(len(partition.labels)):
        old = partition.labels[i]
        counts[old] -= 1
        was_alone = counts[old] == 0
        if was_alone:  # under a vague prior, nothing of that would survive a subtraction
            clusters -= 1
            parts.clear(posterior, old)

        # Only components with mass are scored, so that empty ones cost next to nothing.
        opens = new_cluster(partition, clusters)
        size = num_seen = 0
        for k in range(len(counts)):
            if counts[k] > 0:
                masses[size] = mass(partition, k, counts[k])
                num_seen += 1
            else:
                masses[size] = partition.offsets[k] + opens
                opens = 0.0
            candidates[size] = k
            scores[size] = 0.0
            size += masses[size] > 0
            if num_seen == clusters and opens == 0 and is_infinite:
                break
        label = -1 if was_alone else old
        parts.add_scores(posterior, cells, i, label, candidates[:size], scores[:size])
        new = candidates[choose(masses, scores, size, scratch.uniforms[i])]

        clusters += counts[new] == 0
        counts[new] += 1
        was_full |= clusters == len(counts)
        if new != old and not was_alone:
            _count(posterior, cells, partition, i, -1.0)
        if new != old or was_alone:
            partition.labels[i] = new
            _count(posterior, cells, partition, i, 1.0)
    return was_full
