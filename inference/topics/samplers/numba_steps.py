"""Driving `numba_kernels` for the runner: the sweeps in Numba, and every other draw in JAX."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import jax
import numpy as np

from ....models.lda import Sides
from ...engine.keys import new_key
from ...engine.run import Record, Run, Schedule
from ...engine.steps import as_chunk
from ...runtime.cores import num_cores
from ..problem import TokenState, TopicProblem
from . import numba_kernels

_TOKENS_A_SPAN = 50_000  # each span has its own generator, so the number of cores changes no draw


def labelled_tokens(problem: TopicProblem, labels: np.ndarray) -> numba_kernels.LabelledTokens:
    tokens = problem.tokens
    return numba_kernels.LabelledTokens.of(
        np.asarray(tokens.offsets), np.asarray(tokens.words), labels, problem.joint.size
    )


def counts_of(problem: TopicProblem, labelled: numba_kernels.LabelledTokens) -> Sides:
    by_document, by_word = numba_kernels.count(labelled, problem.documents.num_words)
    return Sides(by_document, by_word.T)


@dataclass(frozen=True)
class NumbaSteps:
    """The `Steps` of a Gibbs sampler. They stop at the first step that is kept.

    The state that they return has no counts, which are large and follow from the labels.
    """

    redraw: Callable[..., tuple[Sides, Sides]] | None  # a sampler's, unless it would draw nothing
    keeps_labels: bool
    is_alone: bool

    def __call__(
        self, problem: TopicProblem, run: Run, last: int, schedule: Schedule
    ) -> tuple[Run, Record | None]:
        state = run.state
        step = int(run.num_steps)
        labelled = labelled_tokens(problem, state.labels)
        priors = state.concentrations
        counts = counts_of(problem, labelled)
        tables: tuple[np.ndarray, ...] = ()
        cores = num_cores() if self.redraw and self.is_alone else 1
        kept = False
        while step < last and not kept:
            rng = np.random.default_rng([*run.rng_key, step])
            probs = Sides(None, None)
            if self.redraw:
                drawn = self.redraw(problem.joint, counts, priors, new_key(rng), len(state.labels))
                priors, probs = jax.device_get(drawn)
            if probs.topics is None:
                tables = tables or collapsed_tables(labelled, counts)
                alpha, eta = (np.array(one, float) for one in priors)
                numba_kernels.collapsed_sweep(labelled, *tables, alpha, eta, rng)
            else:
                sweep_given(labelled, priors, probs, rng, cores)
            step += 1
            kept = schedule.is_kept(step)
            if kept or (self.redraw and step < last):
                counts = counts_of(problem, labelled)
        state = TokenState(labelled.labels.view(state.labels.dtype), counts, priors, state.draw_key)
        records = as_chunk(problem.record_of(state, self.keeps_labels)) if kept else None
        return Run(run.rng_key, np.int32(step), state._replace(counts=None)), records


def collapsed_tables(
    labelled: numba_kernels.LabelledTokens, counts: Sides
) -> tuple[np.ndarray, ...]:
    """Where no word is too common for them, short counts keep more of the table in the cache."""
    dtype = np.int16 if counts.topics.sum(axis=0).max() < 2**15 else np.int32
    totals = counts.topics.sum(axis=1, dtype=float)
    return labelled.scratch(), labelled.in_simd_order(counts.topics, dtype), totals


def sweep_given(
    labelled: numba_kernels.LabelledTokens,
    priors: Sides,
    probs: Sides,
    rng: np.random.Generator,
    cores: int,
) -> None:
    """Documents are independent given the topics, so sharing them among cores is exact."""
    offsets = labelled.offsets
    collapsed = probs.proportions is None
    masses = np.empty((len(offsets) - 1, len(labelled.layout.places)))
    masses[:] = priors.proportions if collapsed else probs.proportions
    topics = labelled.in_simd_order(probs.topics, float)

    def sweep(span: tuple[int, int], rng: np.random.Generator) -> None:
        numba_kernels.sweep_given_topics(
            labelled, labelled.scratch(), topics, masses, collapsed, span, rng
        )

    edges = np.searchsorted(offsets, np.arange(0, offsets[-1], _TOKENS_A_SPAN))
    spans = list(pairwise([*map(int, edges), len(masses)]))
    if len(spans) == 1:
        return sweep(spans[0], rng)
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(sweep, spans, rng.spawn(len(spans))))
