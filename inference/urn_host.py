"""Driving `urn_twin` for the runner: many steps in Numba, and then their records in JAX."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.family import Family
from ..models.urn import Urn
from . import urn_twin
from .problem import Problem, tally_labels, zeros_like
from .steps import Keep, Record, Run, chunk_capacity, is_kept, record_shapes, step_keys

_MAX_LABELS = 2**21  # held between the two halves


def twin_steps(scheme: Any, problem: Problem, run: Run, last: int, keep: Keep) -> tuple[Run, Any]:
    """A stand-in for the runner's compiled steps."""
    state, first = run.state, int(run.num_steps)
    capacity = min(chunk_capacity(scheme, problem, run), max(_MAX_LABELS // len(state.labels), 1))
    prior, urn = jax.device_get(prior_and_urn(problem, state.params.weights))
    num_rows = int((state.labels >= 0).sum())
    labels = np.full((capacity, len(state.labels)), -1, np.int32)
    openings = np.zeros(capacity)
    # A step's seed comes from its number. Numba's generator belongs to the worker thread.
    seeds = np.random.PCG64(run.rng_key).advance(first).random_raw(min(last - first, capacity))
    done = urn_twin.steps(
        urn_twin.Plan(*scheme.twin_plan, *map(float, problem.joint.weights.opening_prior())),
        urn_twin.Slots.of(prior.twin()),
        urn_twin.Slots.of(problem.joint.by_component(prior, np.zeros(3, int)).twin()),
        rows_of(problem, num_rows),
        seats_of(state.labels[:num_rows], urn),
        seeds.astype(np.uint32),
        labels,
        openings,
    )
    kept = np.flatnonzero(is_kept(first + 1 + np.arange(done), keep)).astype(np.int32)
    places = np.pad(kept, (0, capacity - len(kept)))
    run, records = jax.device_get(
        _recorded(scheme, problem, run, labels, openings, done, places, len(kept))
    )
    run = run._replace(state=run.state._replace(paused=np.bool_(done < len(seeds))))
    return run, jax.tree.map(lambda rows: rows[: len(kept)].copy(), records) if len(kept) else None


def rows_of(problem: Problem, num_rows: int) -> Any:
    blocks = jax.device_get(problem.blocks)
    if problem.is_sparse:
        return (
            np.array(blocks.offsets, np.int64),
            np.array(blocks.words),
            np.array(blocks.counts, float),
        )
    return np.array(blocks.mT.reshape(problem.weight.size, -1)[:num_rows], np.float64, order="C")


def seats_of(labels: np.ndarray, urn: Urn) -> urn_twin.Seats:
    offsets = np.array(urn.offsets, np.float64)
    rule = np.array(urn[1:], np.float64)
    return urn_twin.Seats(np.array(labels, np.int64), np.zeros_like(offsets), offsets, rule)


@jax.jit
def prior_and_urn(problem: Problem, weights: dict) -> tuple[Family, Urn]:
    nothing = zeros_like(jax.eval_shape(tally_labels, problem, problem.weight.astype(jnp.int32)))
    prior = problem.joint.family.condition(nothing.family)
    return prior, problem.joint.weights.urn(weights)


@partial(jax.jit, static_argnums=0)
def _recorded(
    scheme: Any,
    problem: Problem,
    run: Run,
    labels: Array,
    openings: Array,
    done: Array,
    places: Array,
    num_kept: Array,
) -> tuple[Run, Record]:
    """The run after `done` more steps, and the records of the steps at `places`."""

    def after(index: Array) -> Run:
        params = run.state.params
        if problem.joint.weights.infinite:
            params = params._replace(weights=params.weights | {"concentration": openings[index]})
        moved = run._replace(num_steps=(run.num_steps + index + 1).astype(jnp.int32))
        state = run.state._replace(
            labels=labels[index],
            counts=tally_labels(problem, labels[index]).weights,
            params=params,
            draw_key=jax.random.key_data(step_keys(moved)[1]),
        )
        return moved._replace(state=state)

    def add(count: Array, records: Record) -> Record:
        record = scheme.record(problem, after(places[count]).state, None)
        return jax.tree.map(lambda rows, row: rows.at[count].set(row), records, record)

    records = zeros_like(record_shapes(scheme, problem, run), len(places))
    records = lax.fori_loop(0, num_kept, add, records)
    return lax.cond(done > 0, lambda: after(done - 1), lambda: run), records
