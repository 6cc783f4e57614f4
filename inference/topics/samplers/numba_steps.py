"""Driving the Numba sweeps for the runner. They stop at the first step that is kept.

The states that they return have no counts, which are large and follow from the labels.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from ....models.admixture import Admixture, Sides
from ....models.numerics.backend import on_host
from ....models.numerics.simd import aligned_zeros
from ...engine.keys import new_key
from ...engine.numba_keys import new_seed
from ...engine.run import Record, Run, Schedule
from ...engine.steps import as_chunk
from ...runtime.cores import num_cores
from ..problem import TokenState, TopicProblem
from ..seeding import order_by_seeds
from ..sweeps import FEW_TOPICS
from . import numba_collapsed, numba_few_topics, numba_kernels
from .numba_kernels import LabelledTokens
from .numba_lanes import Layout

_SEEKING_INTERVAL = 50
_TOKENS_A_SPAN = 50_000  # each span has its own generator, so the number of cores changes no draw


def labelled_tokens(
    problem: TopicProblem, labels: np.ndarray, size: int | None = None
) -> LabelledTokens:
    # Unsigned indices spare Numba its test for negative ones.
    return LabelledTokens(
        np.asarray(problem.tokens.offsets, np.uint64),
        np.asarray(problem.tokens.words).view(np.uint32),
        np.array(labels).view(f"u{labels.dtype.itemsize}"),
        Layout.of(size or problem.joint.size),
    )


def counts_of(joint: Admixture, labelled: LabelledTokens) -> Sides:
    by_document, by_word = numba_kernels.count(labelled, len(joint.eta.value))
    return Sides(by_document, by_word.T)


class CollapsedChain:
    """A collapsed Gibbs chain on the host, which its steps change in place."""

    def __init__(self, joint: Admixture, labelled: LabelledTokens, concentrations: Any) -> None:
        self.joint = jax.device_get(joint)
        self.labelled = labelled
        self.concentrations = concentrations
        seeds = self.joint.eta.seeds
        if joint.size <= FEW_TOPICS:
            self.lists = numba_few_topics.whole_rows(labelled, self.counts().topics.T, seeds)
            self._sweep = numba_few_topics.collapsed_sweep
        else:
            self.lists = numba_collapsed.WordLists.of(self.counts().topics.T, seeds)
            self._sweep = numba_collapsed.collapsed_sweep
        self._seeds = np.broadcast_to(0.0 if seeds is None else seeds, joint.shapes.topics)
        self._seed_sums = self._seeds.sum(axis=1, dtype=float)

    def counts(self) -> Sides:
        return counts_of(self.joint, self.labelled)

    def step(self, rng: np.random.Generator) -> "CollapsedChain":
        if any(self.joint.learns):
            self.resample(rng)
        self.sweep(rng)
        return self

    @on_host()
    def priors(self) -> tuple[np.ndarray, np.ndarray]:
        alpha = self.joint.alpha_of(self.concentrations)
        return np.array(alpha, float), np.array(self.concentrations.topics, float)

    def sweep(self, rng: np.random.Generator) -> None:
        alpha, eta = self.priors()
        sums = eta.sum() + self._seed_sums
        self._sweep(self.labelled, self.lists, alpha, eta, sums, new_seed(rng))

    @on_host()
    def resample(self, rng: np.random.Generator) -> None:
        """Draw the tables, and given those the concentrations that are learnt."""
        rng_key = new_key(rng)
        alpha, eta = self.priors()
        by_topic = by_word = None
        if self.joint.learns.proportions:
            by_topic = numba_collapsed.document_tables(self.labelled, alpha, new_seed(rng))
        if self.joint.learns.topics:
            by_word = numba_collapsed.word_tables(self.lists, eta, self._seeds, new_seed(rng))
        totals = Sides(self.joint.lengths, self.lists.totals)
        current = self.concentrations
        drawn = self.joint.given_tables(rng_key, Sides(by_topic, by_word), totals, current)
        self.concentrations = jax.tree.map(lambda new, old: new.astype(old.dtype), drawn, current)


def seeking_step(
    chain: CollapsedChain, rng: np.random.Generator, step: int, num_warmup: int
) -> CollapsedChain:
    """Now and then in the warm-up, a seeded topic changes places with one that suits it better."""
    is_due = step % _SEEKING_INTERVAL == 0 and 0 < step <= num_warmup - _SEEKING_INTERVAL
    if is_due and chain.joint.eta.seeds is not None:
        order = order_by_seeds(chain.joint, chain.counts().topics, chain.priors()[1])
        if order is not None:
            labelled = chain.labelled.renamed(order.argsort())
            chain = CollapsedChain(chain.joint, labelled, chain.concentrations)
    return chain.step(rng)


@dataclass(frozen=True)
class CollapsedSteps:
    """The `Steps` of the collapsed sampler. It holds on to each chain between its turns."""

    keeps_labels: bool
    # From a chain, a generator, the step's number and the length of the warm-up, to the next.
    advance: Callable[..., CollapsedChain] = seeking_step
    chains: dict[tuple[bytes, int], CollapsedChain] = field(default_factory=dict)

    def __call__(
        self, problem: TopicProblem, run: Run, last: int, schedule: Schedule
    ) -> tuple[Run, Record | None]:
        state = run.state
        step = int(run.num_steps)
        chain = self.chains.pop((run.rng_key.tobytes(), step), None) or CollapsedChain(
            problem.joint, labelled_tokens(problem, state.labels), state.concentrations
        )
        kept = False
        while step < last and not kept:
            rng = np.random.default_rng([*run.rng_key, step])
            chain = self.advance(chain, rng, step, schedule.num_warmup)
            step += 1
            kept = schedule.is_kept(step)
        self.chains[run.rng_key.tobytes(), step] = chain
        labels = chain.labelled.labels.view(state.labels.dtype).copy()
        state = TokenState(labels, None, chain.concentrations, state.draw_key)
        records = None
        if kept:
            with on_host():
                counted = state._replace(counts=chain.counts())
                record = problem.replace(joint=chain.joint).record_of(counted, self.keeps_labels)
            records = as_chunk(record)
        return Run(run.rng_key, np.int32(step), state), records


@dataclass(frozen=True)
class StepsGivenTopics:
    """The `Steps` of a sampler that draws the topics: those in JAX, and the sweep in Numba."""

    redraw: Callable[..., tuple[Sides, Sides]]
    keeps_labels: bool
    is_alone: bool

    def __call__(
        self, problem: TopicProblem, run: Run, last: int, schedule: Schedule
    ) -> tuple[Run, Record | None]:
        state = run.state
        step = int(run.num_steps)
        labelled = labelled_tokens(problem, state.labels)
        priors = state.concentrations
        counts = counts_of(problem.joint, labelled)
        cores = num_cores() if self.is_alone else 1
        kept = False
        while step < last and not kept:
            rng = np.random.default_rng([*run.rng_key, step])
            drawn = self.redraw(problem.joint, counts, priors, new_key(rng), len(state.labels))
            priors, probs = jax.device_get(drawn)
            sweep_given(labelled, priors, probs, rng, cores)
            step += 1
            kept = schedule.is_kept(step)
            if kept or step < last:
                counts = counts_of(problem.joint, labelled)
        state = TokenState(labelled.labels.view(state.labels.dtype), counts, priors, state.draw_key)
        records = as_chunk(problem.record_of(state, self.keeps_labels)) if kept else None
        return Run(run.rng_key, np.int32(step), state._replace(counts=None)), records


def sweep_given(
    labelled: LabelledTokens, priors: Sides, probs: Sides, rng: np.random.Generator, cores: int
) -> None:
    """Sweep given the topics. Documents are then independent, so cores can share them."""
    offsets = labelled.offsets
    collapsed = probs.proportions is None
    masses = np.empty((len(offsets) - 1, len(labelled.layout.places)))
    masses[:] = priors.proportions if collapsed else probs.proportions
    topics = labelled.in_simd_order(probs.topics)

    def sweep(span: tuple[int, int], rng: np.random.Generator) -> None:
        scratch = aligned_zeros(2, labelled.layout.width)
        numba_kernels.sweep_given_topics(labelled, scratch, topics, masses, collapsed, span, rng)

    edges = np.searchsorted(offsets, np.arange(0, offsets[-1], _TOKENS_A_SPAN))
    spans = list(pairwise([*map(int, edges), len(masses)]))
    if len(spans) == 1:
        return sweep(spans[0], rng)
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(sweep, spans, rng.spawn(len(spans))))
