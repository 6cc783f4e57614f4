"""Coordinate ascent: EM, MAP-EM, hard EM, variational Bayes and Bayesian k-means.

All five alternate a pass, which turns an estimate into statistics, with an update, which turns
statistics into an estimate. The objective is the pass's log density plus a penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.joint import Joint, Pair
from ..models.mixture import Mixture
from . import squarem
from .optimiser import Optimiser, draw_from_factor
from .problem import Problem, Span, Tally, filled_from, hard, select, sweep
from .runner import Lane
from .scheme import Job, Outcome, Scheme
from .starts import Start
from .steps import Sweeping

_REVIEW_PASSES, _REVIEWS_TO_CATCH_UP = 4, 4
_NEAR = 10.0  # a gap in the objective at which a restart may be in the leader's own optimum


class Point(NamedTuple):
    stats: Pair
    estimate: Any  # parameters or a variational factor, updated from `stats`


class AscentState(NamedTuple):
    best: Point  # the last accepted point
    objective: Array  # its objective
    trial: Point  # the point that the next pass evaluates
    cycle: squarem.Cycle
    milestone: Array  # the objective when the stopping rule was last applied
    threshold: Array
    converged: Array


@dataclass(frozen=True)
class Ascent(Sweeping, Optimiser):
    """`accelerate` turns SQUAREM on. Without it, each pass is one textbook iteration."""

    accelerate: bool = True
    shardable: ClassVar[bool] = True

    def update(self, joint: Joint, stats: Pair, current: Any) -> Any:
        raise NotImplementedError

    def score(self, joint: Joint, estimate: Any, rows: Array) -> Array:
        return joint.log_joint(estimate, rows)

    def summary(self, joint: Joint, estimate: Any) -> Callable:
        return filled_from(joint, estimate)

    def penalty(self, joint: Joint, point: Point) -> Any:
        return 0.0

    def begin(
        self, problem: Problem, start: Start, rng_key: Array, threshold: Array
    ) -> AscentState:
        point = Point(start.stats, self.update(problem.joint, start.stats, None))
        lowest = jnp.full_like(threshold, -jnp.inf)
        cycle = squarem.begin(start.stats)
        return AscentState(point, lowest, point, cycle, lowest, threshold, jnp.asarray(False))

    def visit(self, problem: Problem, state: AscentState, rng_key: Array, span: Span) -> Tally:
        score = partial(self.score, problem.joint, state.trial.estimate)
        summarise = self.summary(problem.joint, state.trial.estimate)
        return sweep(problem, score, self.assign, span, summarise=summarise)

    def is_judged(self, cycle: squarem.Cycle) -> Array:
        """Whether the stopping rule applies: once a cycle, or after every plain step."""
        return (cycle.phase == squarem.SECOND) | (not self.accelerate)

    def after(self, problem: Problem, state: AscentState, tally: Tally) -> AscentState:
        objective = tally.log_density + self.penalty(problem.joint, state.trial)
        cycle, stats, accepted = state.cycle, tally.stats, jnp.asarray(True)
        if self.accelerate:
            gain = objective - state.objective
            cycle, stats, accepted = squarem.turn(cycle, state.trial.stats, stats, gain)
        judged = self.is_judged(cycle)
        best, objective = select(accepted, (state.trial, objective), (state.best, state.objective))
        settled = ~(objective - state.milestone > state.threshold) & (state.threshold > 0)
        return AscentState(
            best=best,
            objective=objective,
            trial=Point(stats, self.update(problem.joint, stats, best.estimate)),
            cycle=cycle,
            milestone=jnp.where(judged, objective, state.milestone),
            threshold=state.threshold,
            converged=judged & settled,
        )

    def review_interval(self, problem: Problem) -> int:
        return _REVIEW_PASSES * problem.is_large

    def review(self, job: Job, lanes: list[Lane], step: int) -> None:
        """On large data, give up restarts that are far behind and crawling (Biernacki et al. 2003).

        In a poor optimum two components share one cluster, and take hundreds of passes to settle.
        """
        if not job.problem.is_large or step % _REVIEW_PASSES or not job.settings["tol"]:
            return
        states = [lane.run.state for lane in lanes if np.isfinite(lane.run.state.objective)]
        leader = max(states or [lanes[0].run.state], key=partial(self.merit, job.problem))
        for lane in lanes:
            state, trace = lane.run.state, np.concatenate([chunk.objective for chunk in lane.sink])
            gain = trace[-1] - trace[max(len(trace) - 1 - _REVIEW_PASSES, 0)]
            if leader.objective - state.objective > max(_REVIEWS_TO_CATCH_UP * gain, _NEAR):
                lane.run = lane.run._replace(state=state._replace(converged=np.True_))

    def conclude(self, job: Job, state: AscentState, trace: np.ndarray, rng_key: Any) -> Outcome:
        point = jax.device_get(_variables(job.problem.joint, state.best.estimate))
        return Outcome(jax.tree.map(lambda value: value[None, None], point), trace, point=point)


@dataclass(frozen=True)
class EM(Ascent):
    """Maximum likelihood (Dempster, Laird and Rubin 1977)."""

    weights_need: ClassVar[tuple[str, ...]] = ("estimate",)

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "estimate"

    def update(self, joint: Joint, stats: Pair, current: Any) -> Pair:
        return joint.estimate(stats)

    def merit(self, problem: Problem, state: AscentState) -> tuple:
        # A component that has shrunk onto a few rows wins any contest of likelihoods.
        return not np.any(_collapsed(problem.joint, state.best.estimate)), state.objective

    def conclude(self, job: Job, state: AscentState, trace: np.ndarray, rng_key: Any) -> Outcome:
        outcome = super().conclude(job, state, trace, rng_key)
        outcome.collapsed = np.asarray(_collapsed(job.problem.joint, state.best.estimate))
        return outcome


@dataclass(frozen=True)
class HardEM(EM):
    """Classification EM (Celeux and Govaert 1992). It stops when no label changes."""

    accelerate: bool = False
    assign: ClassVar[Any] = staticmethod(hard)
    defaults: ClassVar[dict[str, Any]] = EM.defaults | {"tol": 1e-14}
    objective_name: ClassVar[str] = "classification log likelihood"


@dataclass(frozen=True)
class MAP(Ascent):
    """The mode of the density of the program's sites."""

    objective_name: ClassVar[str] = "log posterior"
    weights_need: ClassVar[tuple[str, ...]] = ("maximise",)

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "maximise"

    def refusal(self, model: Mixture) -> str | None:
        unbounded = model.weights.why_no_mode() or model.family.why_no_mode()
        return super().refusal(model) or (unbounded and f"the prior has no mode: {unbounded}")

    def update(self, joint: Joint, stats: Pair, current: Any) -> Pair:
        return joint.maximise(stats, current)

    def penalty(self, joint: Joint, point: Point) -> Array:
        return joint.log_prior(point.estimate)

    def conclude(self, job: Job, state: AscentState, trace: np.ndarray, rng_key: Any) -> Outcome:
        offset = float(_prior_log_jacobian(job.problem, state.best.estimate))
        return super().conclude(job, state, trace + offset, rng_key)


@dataclass(frozen=True)
class VB(Ascent):
    """Mean-field variational Bayes (Attias 2000)."""

    defaults: ClassVar[dict[str, Any]] = Ascent.defaults | {"num_samples": None}
    objective_name: ClassVar[str] = "ELBO"

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "refine", "expected_log_likelihood", "divergence", "draw"

    def prepare(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture]:
        from .stick_ascent import StickAscent

        return StickAscent(self) if model.weights.infinite else self, model

    def update(self, joint: Joint, stats: Pair, current: Any) -> Joint:
        return joint.refine(stats, current)

    def score(self, joint: Joint, estimate: Joint, rows: Array) -> Array:
        return estimate.expected_log_joint(rows)

    def summary(self, joint: Joint, estimate: Joint) -> Callable:
        return lambda rows, responsibilities, _: estimate.expected_statistics(
            rows, responsibilities
        )

    def penalty(self, joint: Joint, point: Point) -> Array:
        return -joint.divergence(point.stats, point.estimate)

    def means(self, job: Job, state: AscentState) -> dict[str, Any]:
        return jax.device_get(factor_means(state.best.estimate))

    def conclude(self, job: Job, state: AscentState, trace: np.ndarray, rng_key: Any) -> Outcome:
        return factor_outcome(job, state.best, trace, rng_key)


@dataclass(frozen=True)
class BayesianKMeans(VB):
    """Variational Bayes with hard labels (Kurihara and Welling 2009)."""

    accelerate: bool = False
    assign: ClassVar[Any] = staticmethod(hard)
    defaults: ClassVar[dict[str, Any]] = VB.defaults | {"tol": 1e-14}


@dataclass(frozen=True)
class Factored(Optimiser):
    """A search whose state holds its variational factor in the field ``point``."""

    objective_name: ClassVar[str] = "ELBO"

    def means(self, job: Job, state: Any) -> dict[str, Any]:
        return jax.device_get(factor_means(state.point.estimate))

    def conclude(self, job: Job, state: Any, trace: np.ndarray, rng_key: Any) -> Outcome:
        return factor_outcome(job, state.point, trace, rng_key)


def elbo(problem: Problem, point: Point) -> Array:
    """The bound at a variational factor, from a pass of its own."""
    level = sweep(problem, point.estimate.expected_log_joint).log_density
    return level - problem.joint.divergence(*point)


def factor_outcome(job: Job, point: Point, trace: np.ndarray, rng_key: Any) -> Outcome:
    """Draws from a variational factor, and its exact means where the family has them."""
    factor = point.estimate
    draws = draw_from_factor(job, partial(_draw_batch, factor), rng_key)
    means = jax.device_get(factor_means(factor))
    predictive = Pair(means["weights"], point.stats.family)
    return Outcome(
        draws,
        trace,
        point=means if factor.family.offers("mean") else None,
        stats=point.stats,
        factor=predictive if factor.family.offers("log_predictive") else None,
    )


@jax.jit
def _variables(joint: Joint, params: Pair) -> dict[str, Array]:
    return joint.variables(params)


@jax.jit
def _collapsed(joint: Joint, params: Pair) -> Array:
    return jnp.broadcast_to(joint.family.collapsed(params.family), joint.size)


@jax.jit
def factor_means(factor: Joint) -> dict[str, Array]:
    return factor.weights.mean() | (factor.family.mean() if factor.family.offers("mean") else {})


@jax.jit
def _draw_batch(factor: Joint, rng_key: Array) -> dict[str, Array]:
    return lax.map(lambda key: factor.variables(factor.draw(key)), jax.random.split(rng_key, 50))


@jax.jit
def _prior_log_jacobian(problem: Problem, params: Pair) -> Array:
    """The log prior in the data's units less that in working units: the same everywhere."""
    # Only the scale matters, and a large shift would cost digits.
    joint, back = problem.joint, problem.units._replace(shift=0 * problem.units.shift).inverse
    return joint.in_units(back).log_prior(joint.params_in(params, back)) - joint.log_prior(params)
