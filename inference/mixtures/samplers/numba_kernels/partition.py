"""The labels of a chain, and the urn that is their prior."""

import math
from typing import NamedTuple

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.layout import Cells, Posterior
from .....models.families.numba_posteriors.numerics import (
    gamma,
    log_gamma,
    normalise_logs,
    num_clusters,
)
from .....models.numerics.numba_options import Numbers, called, inlined

SLOPE, OPENING, DISCOUNT = range(3)


class Partition(NamedTuple):
    """`offsets` and the three numbers of `rule` are those of an `Urn`."""

    labels: Numbers
    counts: Numbers
    offsets: Numbers
    rule: Numbers
    rows: Numbers  # 0 to N - 1


class Scratch(NamedTuple):
    """The kernel's working space, since compiled code allocates nothing."""

    by_row: Numbers  # integers: three lines of N + 1
    by_component: Numbers  # integers
    uniforms: Numbers  # N
    masses: Numbers  # K, and at least two
    scores: Numbers
    blocks: Numbers  # K + 3 lines of a block of rows


@called
def recount(posterior: Posterior, cells: Cells, partition: Partition) -> None:
    """Work the statistics out anew, so that neither rounding nor a pause leaves a trace."""
    counts = partition.counts
    for k in range(len(counts)):
        if counts[k]:
            parts.clear(posterior, k)
        parts.expire(posterior, k)
        counts[k] = 0
    for label in partition.labels:
        counts[label] += 1
    parts.add_rows(posterior, cells, partition.rows, partition.labels, 1.0)


@inlined
def new_cluster(partition: Partition, clusters: int) -> float:
    """Return the urn's mass for a new cluster, as `Urn.new_cluster` does."""
    opening = partition.rule[OPENING]
    discount = partition.rule[DISCOUNT]
    return opening + discount * clusters if clusters else abs(opening) + discount


@inlined
def mass(partition: Partition, k: int, count: float) -> float:
    """Return the urn's mass for component k, if it has `count` rows and is not empty."""
    return partition.offsets[k] + partition.rule[SLOPE] * count - partition.rule[DISCOUNT]


@called
def resample_opening(partition: Partition, shape: float, rate: float) -> None:
    """Draw the concentration, as the processes' `resample_urn` does."""
    opening = partition.rule[OPENING]
    num_rows = float(len(partition.labels))
    for k in range(num_clusters(partition.counts)):
        constant = k * partition.rule[DISCOUNT] if k else num_rows
        shape += np.random.random() * (opening + constant) <= opening
    rate += math.log1p(gamma(num_rows) / gamma(opening + 1))  # minus the log of a Beta draw
    partition.rule[OPENING] = max(gamma(shape) / rate, 1e-18)


@called
def close_gaps(partition: Partition) -> None:
    """Renumber an infinite mixture's last clusters, so that all come before any empty component."""
    clusters = num_clusters(partition.counts)
    gap = 0
    for k in range(clusters, len(partition.counts)):
        if partition.counts[k]:
            while partition.counts[gap]:
                gap += 1
            for i in range(len(partition.labels)):
                if partition.labels[i] == k:
                    partition.labels[i] = gap
            gap += 1


@called
def draw_log_weights(partition: Partition, is_infinite: bool, log_weights: Numbers) -> int:
    """Draw the weights given the labels, and return how many are in use.

    An infinite mixture has one for each cluster, and one for all that is left.
    """
    clusters = num_clusters(partition.counts)
    size = clusters + 1 if is_infinite else len(log_weights)
    for k in range(size):
        shape = mass(partition, k, partition.counts[k])
        if is_infinite and k == clusters:
            shape = new_cluster(partition, clusters)
        log_weights[k] = log_gamma(shape) if partition.rule[SLOPE] else math.log(shape)
    normalise_logs(log_weights[:size])
    return size
