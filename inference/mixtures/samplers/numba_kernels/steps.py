"""Whole steps and their records, since a return to Python would cost more than a step."""

from typing import NamedTuple

import numpy as np

from .....models.families.numba_posteriors import parts
from .....models.families.numba_posteriors.hyperprior import (
    apply_hyperparameters,
    resample_hyperparameters,
)
from .....models.families.numba_posteriors.layout import (
    Cells,
    Posterior,
    PosteriorArrays,
    part_of,
    sliced,
)
from .....models.families.numba_posteriors.numerics import copy_into, num_clusters
from .....models.families.numba_posteriors.references import put, room_for
from .....models.numerics.numba_options import OPTIONS, Numbers
from ....runtime.numba_cache import compiled
from .labels import blocked_pass, fill_uniformly, impute_again
from .moves import move
from .partition import (
    OPENING,
    Partition,
    Scratch,
    close_gaps,
    draw_log_weights,
    recount,
    resample_opening,
)
from .sweep import sweep


class Plan(NamedTuple):
    collapses: bool  # or else it is the plain Gibbs sampler, of a finite mixture
    num_moves: int
    sweeps: bool
    is_infinite: bool
    imputes: bool
    shape: float  # of the concentration's Gamma prior; 0 if it is fixed
    rate: float


class Records(NamedTuple):
    """The kept steps. The first three arrays have the components of all those steps in turn."""

    params: Numbers  # for each part
    log_weights: Numbers
    counts: Numbers
    sizes: Numbers  # how many components each step has there
    hyperparameters: Numbers
    openings: Numbers
    log_likelihoods: Numbers
    labels: Numbers  # with no columns, if they are not kept


@compiled(**OPTIONS)
def steps(
    plan: Plan,
    arrays: tuple[PosteriorArrays, Cells, Partition, Scratch],
    log_weights: Numbers,
    seeds: Numbers,
    is_kept: Numbers,
    records: Records,
) -> bool:
    """Take a step for each seed. Returns False at once if an infinite mixture's components fill.

    Given more of those and the same seeds, the steps retrace their draws and go on, so the chain
    is that of the untruncated model.
    """
    num_parts = len(arrays[0].facts)
    posterior = Posterior(room_for(sliced(arrays[0], np.int64(0)), num_parts), num_parts)
    for number in range(num_parts):
        put(part_of(posterior, number), sliced(arrays[0], number))
    cells = room_for(arrays[1], 1)
    partition = room_for(arrays[2], 1)
    scratch = room_for(arrays[3], 1)

    num_rows = len(partition.labels)
    capacity = size = len(partition.counts)
    num_kept = num_written = 0
    is_unmeasured = np.bool_(False)  # whether the last record lacks its log likelihood
    apply_hyperparameters(posterior)
    if plan.is_infinite:
        close_gaps(partition)
    if plan.collapses:
        recount(posterior, cells, partition)
    for step in range(len(seeds) + 1):
        draws = not plan.collapses and step < len(seeds)
        if step < len(seeds):
            np.random.seed(seeds[step])
        if draws or is_unmeasured:
            level = blocked_pass(
                posterior, cells, partition, log_weights[:size], scratch, draws, is_unmeasured
            )
            if is_unmeasured:
                records.log_likelihoods[num_kept - 1] = level
        if step == len(seeds):
            break

        if plan.collapses and plan.imputes:
            size = draw_log_weights(partition, plan.is_infinite, log_weights)
            parts.draw(posterior, size)
            impute_again(posterior, cells, partition, log_weights[:size], scratch)
            recount(posterior, cells, partition)
        for _ in range(plan.num_moves if num_rows > 1 else 0):
            if move(posterior, cells, partition, scratch):
                recount(posterior, cells, partition)
                if plan.is_infinite and num_clusters(partition.counts) == capacity:
                    return False
        if plan.sweeps:
            fill_uniformly(scratch.uniforms)
            if sweep(posterior, cells, partition, scratch) and plan.is_infinite:
                return False
        if plan.is_infinite:
            close_gaps(partition)
        recount(posterior, cells, partition)
        if plan.shape > 0:
            resample_opening(partition, plan.shape, plan.rate)
        resample_hyperparameters(posterior, partition.counts)

        is_unmeasured = is_kept[step]
        if is_kept[step] or not plan.collapses:
            size = draw_log_weights(partition, plan.is_infinite, log_weights)
            parts.draw(posterior, size)
        if is_kept[step]:
            last = num_written + size
            for part in range(num_parts):
                copy_into(records.params[part, num_written:last], arrays[0].params[part])
            copy_into(records.log_weights[num_written:last], log_weights)
            copy_into(records.counts[num_written:last], partition.counts)
            copy_into(records.hyperparameters[num_kept], arrays[0].hyperparameters)
            copy_into(records.labels[num_kept], partition.labels)
            records.sizes[num_kept] = size
            records.openings[num_kept] = partition.rule[OPENING]
            num_kept += 1
            num_written = last
    return True
