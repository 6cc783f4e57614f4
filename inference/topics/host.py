"""Driving `twin` for the runner: the sweeps in Numba, and every other draw in JAX."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from ...models.lda import Sides
from ..cores import num_cores
from ..problem import label_dtype
from ..starts import new_key
from ..steps import Keep, Record, Run, is_kept
from . import twin
from .problem import TopicProblem
from .samplers import Assigned, TopicGibbs

_TOKENS_A_SPAN = 50_000  # each span has its own generator, so the number of cores changes no draw


def seating_of(problem: TopicProblem, labels: np.ndarray) -> twin.Seating:
    tokens = problem.tokens
    return twin.Seating.of(
        np.asarray(tokens.offsets), np.asarray(tokens.words), labels, problem.joint.size
    )


def _counts(problem: TopicProblem, seating: twin.Seating) -> Sides:
    by_document, by_word = twin.count(seating, problem.documents.num_words)
    return Sides(by_document, by_word.T)


def random_state(problem: TopicProblem, rng: np.random.Generator, counted: bool = True) -> Assigned:
    size = problem.joint.size
    labels = rng.integers(size, size=len(problem.tokens.words), dtype=label_dtype(size))
    counts = _counts(problem, seating_of(problem, labels)) if counted else None
    return Assigned(
        labels, counts, jax.device_get(problem.joint.first_concentrations), new_key(rng)
    )


def twin_steps(
    scheme: TopicGibbs, alone: bool, problem: TopicProblem, run: Run, last: int, keep: Keep
) -> tuple[Run, Record | None]:
    """A stand-in for the runner's compiled steps. It stops at the first step that is kept.

    The state that it returns has no counts, which are large and follow from the labels.
    """
    state, step = run.state, int(run.num_steps)
    seating, priors = seating_of(problem, state.labels), state.concentrations
    counts = _counts(problem, seating)
    redraws, tables, kept = problem.joint.learns or any(scheme.draws), None, False
    while step < last and not kept:
        rng, probs = np.random.default_rng([*run.rng_key, step]), Sides(None, None)
        if redraws:
            drawn = _redraw(scheme, problem.joint, counts, priors, new_key(rng), len(state.labels))
            priors, probs = jax.device_get(drawn)
        if probs.topics is None:
            tables = tables or collapsed_tables(seating, counts)
            twin.collapsed_sweep(seating, *tables, *(np.array(one, float) for one in priors), rng)
        else:
            sweep_given(seating, priors, probs, rng, num_cores() if alone else 1)
        step += 1
        kept = is_kept(step, keep)
        if kept or (redraws and step < last):
            counts = _counts(problem, seating)
    state = Assigned(seating.labels.view(state.labels.dtype), counts, priors, state.draw_key)
    record = scheme.record_of(problem, state) if kept else None
    run = Run(run.rng_key, np.int32(step), state._replace(counts=None))
    return run, jax.tree.map(lambda leaf: np.asarray(leaf)[None], record)


def collapsed_tables(seating: twin.Seating, counts: Sides) -> tuple[np.ndarray, ...]:
    """Where no word is too common for them, short counts keep more of the table in the cache."""
    dtype = np.int16 if counts.topics.sum(axis=0).max() < 2**15 else np.int32
    totals = counts.topics.sum(axis=1, dtype=float)
    return seating.scratch(), seating.in_lanes(counts.topics, dtype), totals


def sweep_given(seating: twin.Seating, priors: Sides, probs: Sides, rng: Any, cores: int) -> None:
    """Documents are independent given the topics, so sharing them among cores is exact."""
    offsets, collapsed = seating.offsets, probs.proportions is None
    masses = np.empty((len(offsets) - 1, len(seating.layout.places)))
    masses[:] = priors.proportions if collapsed else probs.proportions
    topics = seating.in_lanes(probs.topics, float)

    def sweep(span: tuple[int, int], rng: Any) -> None:
        twin.sweep_given_topics(seating, seating.scratch(), topics, masses, collapsed, span, rng)

    edges = np.searchsorted(offsets, np.arange(0, offsets[-1], _TOKENS_A_SPAN))
    spans = list(pairwise([*map(int, edges), len(masses)]))
    if len(spans) == 1:
        return sweep(spans[0], rng)
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(sweep, spans, rng.spawn(len(spans))))


_redraw = jax.jit(TopicGibbs.redraw, static_argnums=(0, 5))
