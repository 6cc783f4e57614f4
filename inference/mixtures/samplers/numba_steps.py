"""Driving `numba_kernels` for the runner: many steps in Numba, and then their records in JAX."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....models.families.family import Family
from ....models.families.hierarchical.prior import Hierarchical
from ....models.families.numba_posteriors.protocol import NumbaRows
from ....models.joint import JointParams
from ....models.weights.urn import Urn
from ...engine.pytrees import zeros_like
from ...engine.run import Record, Run, Schedule
from ...engine.scheme import Sampler
from ...engine.steps import chunk_capacity, first_records, record_shapes, step_keys
from ..problem import MixtureProblem, label_statistics
from . import numba_kernels
from .numba_hyperprior import NumbaHyperprior, hyperparameters_in

_MAX_LABELS = 2**21  # held between the two halves


def numba_steps(
    scheme: Sampler,
    moves: tuple[int, bool, bool],
    problem: MixtureProblem,
    run: Run,
    last: int,
    schedule: Schedule,
) -> tuple[Run, Record | None]:
    """The `Steps` of a collapsed sampler. `moves` are the first fields of the kernel's `Plan`."""
    state = run.state
    first = int(run.num_steps)
    capacity = min(chunk_capacity(scheme, problem, run), max(_MAX_LABELS // len(state.labels), 1))
    prior, urn = jax.device_get(prior_and_urn(problem, state.params))
    hyperprior = NumbaHyperprior.of(prior) if isinstance(prior, Hierarchical) else None
    num_rows = int((state.labels >= 0).sum())
    labels = np.full((capacity, len(state.labels)), -1, np.int32)
    numbers = np.zeros((capacity, 1 + (len(hyperprior.values) if hyperprior else 0)))
    # A step's seed comes from its number. Numba's generator belongs to the worker thread.
    seeds = np.random.PCG64(run.rng_key).advance(first).random_raw(min(last - first, capacity))
    done = numba_kernels.steps(
        numba_kernels.Plan(*moves, *map(float, problem.joint.weights.opening_prior())),
        prior.for_numba(),
        hyperprior,
        rows_of(problem, num_rows),
        partition_of(state.labels[:num_rows], urn),
        seeds.astype(np.uint32),
        labels,
        numbers,
    )
    kept = np.flatnonzero(schedule.is_kept(first + 1 + np.arange(done))).astype(np.int32)
    places = np.pad(kept, (0, capacity - len(kept)))
    run, records = jax.device_get(
        _recorded(scheme, problem, run, labels, numbers, done, places, len(kept))
    )
    run = run._replace(state=run.state._replace(paused=np.bool_(done < len(seeds))))
    return run, first_records(records, len(kept))


def rows_of(problem: MixtureProblem, num_rows: int) -> NumbaRows:
    blocks = jax.device_get(problem.blocks)
    if problem.is_sparse:
        return (
            np.array(blocks.offsets, np.int64),
            np.array(blocks.words),
            np.array(blocks.counts, float),
        )
    return np.array(blocks.mT.reshape(problem.weight.size, -1)[:num_rows], np.float64, order="C")


def partition_of(labels: np.ndarray, urn: Urn) -> numba_kernels.Partition:
    offsets = np.array(urn.offsets, np.float64)
    rule = np.array(urn[1:], np.float64)
    return numba_kernels.Partition(
        np.array(labels, np.int64), np.zeros_like(offsets), offsets, rule
    )


@jax.jit
def prior_and_urn(problem: MixtureProblem, params: JointParams) -> tuple[Family, Urn]:
    joint = problem.joint.given_hyperparameters(params)
    return joint.family, joint.weights.urn(params.weights)


@partial(jax.jit, static_argnums=0)
def _recorded(
    scheme: Sampler,
    problem: MixtureProblem,
    run: Run,
    labels: Array,
    numbers: Array,
    done: Array,
    places: Array,
    num_kept: Array,
) -> tuple[Run, Record]:
    """The run after `done` more steps, and the records of the steps at `places`."""

    def after(index: Array) -> Run:
        params = run.state.params
        if problem.joint.weights.infinite:
            params = params._replace(weights=params.weights | {"concentration": numbers[index, 0]})
        if isinstance(family := problem.joint.family, Hierarchical):
            values = hyperparameters_in(family, numbers[index, 1:])
            params = params._replace(family=family.with_values(params.family, values))
        moved = run._replace(num_steps=(run.num_steps + index + 1).astype(jnp.int32))
        state = run.state._replace(
            labels=labels[index],
            counts=label_statistics(problem, labels[index]).counts,
            params=params,
            draw_key=jax.random.key_data(step_keys(moved)[1]),
        )
        return moved._replace(state=state)

    def add(count: Array, records: Record) -> Record:
        state = after(places[count]).state
        record = scheme.record(problem, state, state.draw_key)
        return jax.tree.map(lambda rows, row: rows.at[count].set(row), records, record)

    records = zeros_like(record_shapes(scheme, problem, run), len(places))
    records = lax.fori_loop(0, num_kept, add, records)
    return lax.cond(done > 0, lambda: after(done - 1), lambda: run), records
