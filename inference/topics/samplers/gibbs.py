"""The Gibbs samplers of topic models. Each hands the recorder the counts of its tokens' topics."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....models.admixture import Admixture, Sides, TopicParams
from ....models.numerics.draws import log_dirichlet
from ...engine.problem import Start
from ...engine.run import Record, Settings
from ...engine.scheme import Sampler, Steps, internal
from ...runtime.compiling import jit
from .. import sweeps
from ..initialisation import GivenLabels
from ..prepared import TopicData
from ..problem import TokenState, TopicProblem

_count = jit(static=(2,))(sweeps.count)


@dataclass(frozen=True)
class TopicGibbs(Sampler[TopicProblem, TokenState]):
    """Draw the proportions and topics given the tokens' topics, and then all of the latter."""

    defaults: ClassVar[Settings] = Sampler.defaults | {
        "num_warmup": 300,
        "num_samples": 300,
        "thinning": None,
    }
    draws: ClassVar[Sides] = Sides(proportions=True, topics=True)
    shardable: ClassVar[bool] = True
    is_alone: bool = internal(False)  # whether the chain has all the cores to itself

    def specialised(self, data: TopicData, settings: Settings) -> Self:
        return replace(self, is_alone=settings["num_chains"] == 1)

    def init(
        self, problem: TopicProblem, params: TopicParams, rng_key: Array, num_warmup: int
    ) -> TokenState:
        return problem.draw_labels(params, rng_key)

    def step(self, problem: TopicProblem, state: TokenState, rng_key: Array) -> TokenState:
        redraw_key, label_key, draw_key = jax.random.split(rng_key, 3)
        concentrations, probs = self.redraw(
            problem.joint, state.counts, state.concentrations, redraw_key, problem.num_tokens
        )
        if self.draws.proportions:
            return problem.drawn_at_once(probs, concentrations, label_key, draw_key)
        uniforms = jax.random.uniform(label_key, state.labels.shape)
        state = state._replace(concentrations=concentrations)
        labels = sweeps.draw_in_turn(problem.tokens, problem.joint, state, probs.topics, uniforms)
        return problem.counted(labels, concentrations, draw_key)

    def redraw(
        self, joint: Admixture, counts: Sides, current: Any, rng_key: Array, num_tokens: int
    ) -> tuple[Any, Sides]:
        """Draw the concentrations given the counts, and then the sides that are not collapsed."""
        prior_key, *keys = jax.random.split(rng_key, 3)
        concentrations = current
        if any(joint.learns):
            concentrations = joint.resample(prior_key, counts, current, num_tokens)
        sides = zip(self.draws, keys, joint.conditioned(concentrations, counts), strict=True)
        probs = (jnp.exp(log_dirichlet(key, side)) if drawn else None for drawn, key, side in sides)
        return concentrations, Sides(*probs)

    def current(self, problem: TopicProblem, state: TokenState) -> TopicParams:
        return problem.joint.draw(state.draw_key, state.concentrations, state.counts)

    def record(self, problem: TopicProblem, state: TokenState, rng_key: Array) -> Record:
        return problem.record_of(state, self.keeps_labels)

    def compacted(self, state: TokenState) -> TokenState:
        return state if state.labels is None else state._replace(counts=None)

    def restored(self, problem: TopicProblem, state: TokenState) -> tuple[TopicProblem, TokenState]:
        if state.labels is None:
            return problem, state
        counts = _count(problem.tokens, state.labels, problem.joint.shapes)
        return problem, state._replace(counts=jax.device_get(counts))

    def cpu_steps(self, problem: TopicProblem) -> Steps | None:
        from .numba_steps import StepsGivenTopics  # Numba takes a while to load

        return StepsGivenTopics(partial(_redraw, self), self.keeps_labels, self.is_alone)


_redraw = jit(static=(0, 5))(TopicGibbs.redraw)


@dataclass(frozen=True)
class PartiallyCollapsedTopicGibbs(TopicGibbs):
    """A sampler that integrates the proportions out, and draws topics (Magnusson et al. 2018)."""

    draws: ClassVar[Sides] = Sides(proportions=False, topics=True)
    shardable: ClassVar[bool] = False


@dataclass(frozen=True)
class CollapsedTopicGibbs(TopicGibbs):
    """A sampler that integrates proportions and topics out. It may start from `GivenLabels`."""

    draws: ClassVar[Sides] = Sides(proportions=False, topics=False)
    shardable: ClassVar[bool] = False

    def first_state(
        self,
        problem: TopicProblem,
        start: Start | GivenLabels,
        rng_key: np.ndarray,
        num_warmup: int,
    ) -> TokenState:
        if not isinstance(start, GivenLabels):
            return super().first_state(problem, start, rng_key, num_warmup)
        state = TokenState(start.labels, None, start.concentrations, rng_key)
        # The Numba kernel counts for itself.
        return state if start.on_cpu else self.restored(problem, state)[1]

    def cpu_steps(self, problem: TopicProblem) -> Steps | None:
        from .numba_steps import CollapsedSteps  # Numba takes a while to load

        return CollapsedSteps(self.keeps_labels)
