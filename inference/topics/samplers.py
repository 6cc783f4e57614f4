"""LDA's Markov chains. Each hands over the counts of its tokens' topics, for `chains`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.draws import log_dirichlet
from ...models.lda import Sides, TopicParams, draw_params
from .. import memory
from ..problem import label_dtype
from ..runner import Record, Run, Runner
from ..scheme import Job, Outcome, Sampler, begin_chain, first_run
from ..starts import new_key
from . import sweeps
from .chains import ChainSummary, Plan, outcome_of
from .problem import TopicProblem


class Assigned(NamedTuple):
    """The state of a Gibbs sampler."""

    labels: Any
    counts: Any
    concentrations: Sides
    draw_key: Any  # from which a NumPyro kernel draws the parameters that it reports


def assigned(problem: TopicProblem, params: TopicParams, rng_key: Array) -> Assigned:
    """Draw the tokens' topics given the parameters."""
    label_key, draw_key = jax.random.split(rng_key)
    uniforms = jax.random.uniform(label_key, problem.tokens.words.shape)
    labels = sweeps.draw_all(problem.tokens, Sides(*map(jnp.exp, params.logs)), uniforms)
    return _counted(problem, labels, params.concentrations, draw_key)


def _counted(
    problem: TopicProblem, labels: Array, concentrations: Sides, rng_key: Array
) -> Assigned:
    counts = sweeps.count(problem.tokens, labels, problem.joint.shapes)
    labels = labels.astype(label_dtype(problem.joint.size))
    return Assigned(labels, counts, concentrations, jax.random.key_data(rng_key))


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

    def first_runs(self, job: Job, rng: np.random.Generator) -> list[Run]:
        begin = partial(first_run, rng, begin_chain, self, job.problem)
        starts = job.starts.for_chains(rng, job.settings["num_chains"])
        return [begin(start, job.settings["num_warmup"]) for start in starts]

    def run(self, job: Job) -> Outcome:
        settings, rng = job.settings, np.random.default_rng(job.seed)
        plan = Plan.of(
            job.problem, settings["num_chains"], settings["num_samples"] // settings["thinning"]
        )
        self = replace(self.configured(job), _keep_labels=plan.keeps_labels)
        # A chain holds its counts, and the running sums of its means.
        needed = 24 * sum(map(np.prod, job.problem.joint.shapes)) * settings["num_chains"]
        memory.require(
            needed, 2 * memory.draws_budget(), "The chains", "Use fewer topics or chains."
        )

        runs, num_steps = (
            self.first_runs(job, rng),
            settings["num_warmup"] + settings["num_samples"],
        )
        summaries = [
            ChainSummary(jax.device_get(job.problem.joint), plan, new_key(rng)) for _ in runs
        ]
        runner = Runner(
            self, job.problem, job.dtype, num_steps, settings["num_warmup"], settings["thinning"]
        )
        results = runner.run(runs, partial(self.progress, job, num_steps * len(runs)), summaries)
        return outcome_of(summaries, [run for run, _ in results])


@dataclass(frozen=True)
class TopicGibbs(TopicSampler):
    """Proportions and topics given the tokens' topics, and then all of those at once."""

    draws: ClassVar[Sides] = Sides(proportions=True, topics=True)
    _alone: bool = field(default=False, kw_only=True, repr=False)

    def configured(self, job: Job) -> Self:
        return replace(self, _alone=job.settings["num_chains"] == 1)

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
            problem.joint, state.counts, state.concentrations, redraw_key, len(state.labels)
        )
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


@dataclass(frozen=True)
class CollapsedTopicGibbs(TopicGibbs):
    """Proportions and topics integrated out."""

    draws: ClassVar[Sides] = Sides(proportions=False, topics=False)

    def first_runs(self, job: Job, rng: np.random.Generator) -> list[Run]:
        """This sampler soon forgets a random assignment, so it needs no warm start."""
        if job.starts.init is not None:
            return super().first_runs(job, rng)
        from .host import random_state

        states = (
            random_state(job.problem, rng, jax.default_backend() != "cpu")
            for _ in range(job.settings["num_chains"])
        )
        return [Run(new_key(rng), np.int32(0), state) for state in states]
