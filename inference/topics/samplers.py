"""LDA's Markov chains. Each hands over the counts of its tokens' topics, for `chains`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.draws import log_dirichlet
from ...models.lda import Sides, TopicParams, draw_params
from ..problem import label_dtype
from ..runner import Lane
from ..sampler import Sampler
from ..scheme import Job, Outcome
from ..starts import new_key
from ..steps import Record, Run
from . import sweeps
from .chains import ChainSummary, Plan, outcome_of
from .problem import Tokens, TopicProblem


class Assigned(NamedTuple):
    """The state of a Gibbs sampler."""

    labels: Any
    counts: Any
    concentrations: Sides
    draw_key: Any  # from which a NumPyro kernel draws the parameters that it reports


def assigned(problem: TopicProblem, params: TopicParams, rng_key: Array) -> Assigned:
    """Draw the tokens' topics given the parameters."""
    label_key, draw_key = jax.random.split(rng_key)
    probs = Sides(*map(jnp.exp, params.logs))
    return _drawn_at_once(problem, probs, params.concentrations, label_key, draw_key)


def _drawn_at_once(
    problem: TopicProblem, probs: Sides, concentrations: Sides, label_key: Array, draw_key: Array
) -> Assigned:
    """Sharded tokens hand back their counts alone, which is all that the next step needs."""

    def labels_of(tokens: Tokens, rng_key: Array) -> Array:
        return sweeps.draw_all(tokens, probs, jax.random.uniform(rng_key, tokens.words.shape))

    def of_piece(tokens: Tokens, number: Array) -> tuple[Sides, None]:
        labels = labels_of(tokens, jax.random.fold_in(label_key, number))
        return sweeps.count(tokens, labels, problem.joint.shapes), None

    if problem.shards is None:
        return _counted(problem, labels_of(problem.tokens, label_key), concentrations, draw_key)
    counts = problem.shards.reduce(of_piece, problem.tokens._replace(offsets=None))[0]
    return Assigned(None, counts, concentrations, jax.random.key_data(draw_key))


def _counted(
    problem: TopicProblem, labels: Array, concentrations: Sides, rng_key: Array
) -> Assigned:
    counts = sweeps.count(problem.tokens, labels, problem.joint.shapes)
    labels = labels.astype(label_dtype(problem.joint.size))
    return Assigned(labels, counts, concentrations, jax.random.key_data(rng_key))


_count = jax.jit(sweeps.count, static_argnums=2)


@jax.jit
def _log_joint(joint: Any, concentrations: Sides, counts: Sides) -> Array:
    return joint.log_marginal(concentrations, counts)


@dataclass(frozen=True)
class TopicSampler(Sampler):
    defaults: ClassVar[dict[str, Any]] = Sampler.defaults | {
        "num_warmup": 300,
        "num_samples": 300,
        "thinning": None,
    }
    objective_name: ClassVar[str] = "log joint"

    def refusal(self, model: Any) -> None:
        return None

    def record_of(self, problem: TopicProblem, state: Assigned, drawn: Any = None) -> Record:
        objective = _log_joint(problem.joint, state.concentrations, state.counts)
        variables = (state.concentrations, state.counts, drawn)
        return Record(objective, variables, {}, state.labels if self._keep_labels else None)

    def _plan(self, job: Job) -> Plan:
        num_kept = self.schedule(job.settings).num_kept()
        plan = Plan.of(job.problem, job.settings["num_chains"], num_kept)
        return plan if job.earlier is None else plan.after(job.earlier)

    def configured(self, job: Job) -> Self:
        return replace(super().configured(job), _keep_labels=self._plan(job).keeps_labels)

    def sink(self, job: Job, number: int, run: Run) -> ChainSummary:
        summary = ChainSummary(jax.device_get(job.problem.joint), self._plan(job), run.rng_key)
        if self.schedule(job.settings).num_kept(run.num_steps):
            summary.restore(job.earlier, number)
        return summary

    def outcome(self, job: Job, lanes: list[Lane]) -> Outcome:
        return outcome_of(self.filled(job, lanes), [self.saved(lane.run) for lane in lanes])


@dataclass(frozen=True)
class TopicGibbs(TopicSampler):
    """Proportions and topics given the tokens' topics, and then all of those at once."""

    draws: ClassVar[Sides] = Sides(proportions=True, topics=True)
    shardable: ClassVar[bool] = True
    _alone: bool = field(default=False, kw_only=True, repr=False)

    def configured(self, job: Job) -> Self:
        return replace(super().configured(job), _alone=job.settings["num_chains"] == 1)

    def resting(self, state: Assigned) -> Assigned:
        return state if state.labels is None else state._replace(counts=None)

    def revived(self, problem: Any, state: Assigned) -> tuple[Any, Assigned]:
        if state.labels is None:
            return problem, state
        counts = _count(problem.tokens, state.labels, problem.joint.shapes)
        return problem, state._replace(counts=jax.device_get(counts))

    def begin(self, problem: Any, params: Any, rng_key: Array, num_warmup: Any) -> Assigned:
        return assigned(problem, params, rng_key)

    def redraw(
        self, joint: Any, counts: Sides, current: Sides, rng_key: Array, num_tokens: int
    ) -> tuple[Sides, Sides]:
        """The concentrations given the counts, and then the parameters that are not collapsed."""
        prior_key, *keys = jax.random.split(rng_key, 3)
        concentrations = joint.resample(prior_key, counts, current, num_tokens)
        each = zip(self.draws, keys, concentrations, counts, strict=True)
        probs = (
            jnp.exp(log_dirichlet(key, prior + own)) if wanted else None
            for wanted, key, prior, own in each
        )
        return concentrations, Sides(*probs)

    def sweep(self, problem: TopicProblem, state: Assigned, probs: Sides, uniforms: Array) -> Array:
        if probs.proportions is not None:
            return sweeps.draw_all(problem.tokens, probs, uniforms)
        return sweeps.draw_in_turn(
            problem.tokens, state.labels, state.counts, state.concentrations, probs.topics, uniforms
        )

    def step(self, problem: Any, state: Assigned, rng_key: Array) -> Assigned:
        redraw_key, label_key, draw_key = jax.random.split(rng_key, 3)
        concentrations, probs = self.redraw(
            problem.joint, state.counts, state.concentrations, redraw_key, problem.num_tokens
        )
        if problem.shards is not None:
            return _drawn_at_once(problem, probs, concentrations, label_key, draw_key)
        uniforms = jax.random.uniform(label_key, state.labels.shape)
        labels = self.sweep(problem, state._replace(concentrations=concentrations), probs, uniforms)
        return _counted(problem, labels, concentrations, draw_key)

    def current(self, problem: Any, state: Assigned) -> Any:
        return draw_params(state.draw_key, state.concentrations, state.counts)

    def record(self, problem: Any, state: Assigned, rng_key: Any) -> Record:
        return self.record_of(problem, state)

    def host_steps(self, problem: Any) -> Callable | None:
        from .host import twin_steps

        return partial(twin_steps, self, self._alone)


@dataclass(frozen=True)
class PartiallyCollapsedTopicGibbs(TopicGibbs):
    """Proportions integrated out and topics drawn (Magnusson et al. 2018)."""

    draws: ClassVar[Sides] = Sides(proportions=False, topics=True)
    shardable: ClassVar[bool] = False


@dataclass(frozen=True)
class CollapsedTopicGibbs(TopicGibbs):
    """Proportions and topics integrated out."""

    draws: ClassVar[Sides] = Sides(proportions=False, topics=False)
    shardable: ClassVar[bool] = False

    def first_runs(self, job: Job, rng: np.random.Generator) -> Iterator[Run]:
        """This sampler soon forgets a random assignment, so it needs no warm start."""
        if job.starts.init is not None:
            return super().first_runs(job, rng)
        from .host import random_state

        states = (
            random_state(job.problem, rng, job.placement.platform != "cpu")
            for _ in range(job.settings["num_chains"])
        )
        return (Run(new_key(rng), np.int32(0), state) for state in states)
