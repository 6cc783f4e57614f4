"""Coordinate ascent: what EM, MAP-EM, hard EM, variational Bayes and Bayesian k-means share.

All five alternate an E-step, which turns an estimate into statistics, with an M-step, which turns
statistics into an estimate. The objective is the E-step's log density plus a penalty.

Where a family's statistics are local, the M-step is one of Newton's and may overshoot. It is then
halved until the objective does not fall.
"""

from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
from jax import Array

from ....models.core.arguments import true_or_false
from ....models.families.steps import has_local_statistics, held_inside
from ....models.joint import Joint, JointStatistics
from ....models.numerics.backend import xp
from ...engine.pytrees import select
from ...engine.scheme import Optimiser, SinglePass, no_objective
from ..demands import Demands
from ..problem import MixtureProblem, PassTotals
from ..starts.start import MixtureStart
from . import squarem

Estimate = TypeVar("Estimate")

_ROUNDING = 100  # units in the last place, by which an objective may seem to fall


class Point(NamedTuple, Generic[Estimate]):
    stats: JointStatistics
    estimate: Estimate  # parameters or a variational factor, updated from `stats`


class AscentState(NamedTuple, Generic[Estimate]):
    best: Point[Estimate]  # the last accepted point
    objective: Array  # its objective
    trial: Point[Estimate]  # the point that the next pass evaluates
    cycle: squarem.Cycle
    milestone: Array  # the objective when the stopping rule was last applied

    @property
    def point(self) -> Point[Estimate]:
        return self.best


@dataclass(frozen=True)
class CoordinateAscent(
    Demands,
    SinglePass[MixtureProblem, AscentState[Estimate]],
    Optimiser[MixtureProblem, AscentState[Estimate]],
):
    """`accelerate` turns SQUAREM on. Without it, each pass is one textbook iteration."""

    accelerate: bool = True
    shardable: ClassVar[bool] = True
    drops_laggards: ClassVar[bool] = True

    def __post_init__(self) -> None:
        true_or_false("accelerate", self.accelerate)

    def m_step(self, joint: Joint, stats: JointStatistics, current: Estimate | None) -> Estimate:
        raise NotImplementedError

    def first_estimate(self, joint: Joint, start: MixtureStart) -> Estimate:
        return self.m_step(joint, start.stats, None)

    def penalty(self, joint: Joint, point: Point[Estimate]) -> Array | float:
        return 0.0

    def init(
        self, problem: MixtureProblem, start: MixtureStart, rng_key: Array, threshold: Array
    ) -> AscentState[Estimate]:
        point = Point(start.stats, self.first_estimate(problem.joint, start))
        cycle = squarem.first_cycle(start.stats)
        return AscentState(point, no_objective(), point, cycle, no_objective())

    def after_pass(
        self, problem: MixtureProblem, state: AscentState[Estimate], totals: PassTotals
    ) -> AscentState[Estimate]:
        objective = totals.log_density + self.penalty(problem.joint, state.trial)
        cycle = state.cycle
        stats = totals.stats
        accepted = xp.asarray(True)
        if self.accelerate:
            gain = objective - state.objective
            cycle, stats, accepted = squarem.turn(cycle, state.trial.stats, stats, gain)
            inside = held_inside(problem.joint.family, stats.family, totals.stats.family)
            stats = select(cycle.phase == squarem.JUMPED, stats._replace(family=inside), stats)
        if has_local_statistics(problem.joint.family):
            went_on = (cycle if self.accelerate else squarem.first_cycle(stats), stats, accepted)
            cycle, stats, accepted = select(_overshot(state, objective), _halved(state), went_on)
        best, objective = select(accepted, (state.trial, objective), (state.best, state.objective))
        return AscentState(
            best=best,
            objective=objective,
            trial=Point(stats, self.m_step(problem.joint, stats, best.estimate)),
            cycle=cycle,
            milestone=xp.where(self.is_judged(cycle), objective, state.milestone),
        )

    def is_judged(self, cycle: squarem.Cycle) -> Array:
        """Say whether the stopping rule applies: once a cycle, or after every plain step."""
        return cycle.phase == (squarem.SECOND if self.accelerate else squarem.FIRST)

    def gain(self, problem: MixtureProblem, previous: AscentState, state: AscentState) -> Array:
        return xp.where(self.is_judged(state.cycle), state.objective - previous.milestone, xp.inf)


def _overshot(state: AscentState, objective: Array) -> Array:
    """Say whether a plain step has lost. SQUAREM judges its own jumps."""
    is_plain = (state.cycle.phase != squarem.JUMPED) & (state.cycle.phase != squarem.ON_TRIAL)
    slack = _ROUNDING * xp.finfo(objective.dtype).eps * xp.abs(state.objective)
    return is_plain & xp.isfinite(state.objective) & ~(objective >= state.objective - slack)


def _halved(state: AscentState) -> tuple[squarem.Cycle, JointStatistics, Array]:
    stats = jax.tree.map(lambda old, new: (old + new) / 2, state.best.stats, state.trial.stats)
    return state.cycle._replace(phase=xp.int32(squarem.HALVED)), stats, xp.asarray(False)
