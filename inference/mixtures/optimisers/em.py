"""Point estimates by EM: maximum likelihood, with soft or hard labels, and the posterior mode."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from ....models.core.prior import Variables
from ....models.core.updates import why_no_mode
from ....models.families import steps
from ....models.families.hierarchical.declaration import without_learning
from ....models.joint import Joint, JointParams, JointStatistics
from ....models.mixture import Mixture
from ....models.numerics.backend import xp
from ...engine.run import Outcome, Settings
from ...engine.scheme import Scheme
from ...runtime.compiling import jit
from ..assignments import Assignment, hard
from ..problem import BlockSummary, MixtureProblem, Score, imputing_from
from ..starts.start import MixtureStart
from .coordinate_ascent import AscentState, CoordinateAscent, Point


@dataclass(frozen=True)
class PointEstimation(CoordinateAscent[JointParams]):
    def score(self, joint: Joint, estimate: JointParams) -> Score:
        return partial(joint.scores, estimate)

    def summary(self, joint: Joint, estimate: JointParams) -> BlockSummary:
        return imputing_from(joint, estimate)

    def finalise(
        self,
        problem: MixtureProblem,
        state: AscentState,
        trace: np.ndarray,
        rng_key: np.ndarray,
        num_draws: int | None,
    ) -> Outcome:
        point: Variables = jax.device_get(_variables(problem.joint, state.best.estimate))
        return Outcome(jax.tree.map(lambda value: value[None, None], point), trace, point=point)


@dataclass(frozen=True)
class EM(PointEstimation):
    """Maximum likelihood (Dempster, Laird and Rubin 1977)."""

    weights_need: ClassVar[tuple[str, ...]] = ("estimate",)
    takes_spare_components: ClassVar[bool] = True

    def family_needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "estimate"

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture]:
        return self, without_learning(model)

    def runs_on_host(self, joint: Joint) -> bool:
        return True

    def m_step(
        self, joint: Joint, stats: JointStatistics, current: JointParams | None
    ) -> JointParams:
        return joint.estimate(stats, current)

    def first_estimate(self, joint: Joint, start: MixtureStart) -> JointParams:
        return joint.estimate(start.stats, start.params)

    def merit(self, problem: MixtureProblem, state: AscentState) -> tuple:
        # A component that has shrunk onto a few rows wins any contest of likelihoods.
        degenerate = np.asarray(_degenerate(problem.joint, state.best.estimate))
        return not degenerate.any(), state.objective

    def finalise(
        self,
        problem: MixtureProblem,
        state: AscentState,
        trace: np.ndarray,
        rng_key: np.ndarray,
        num_draws: int | None,
    ) -> Outcome:
        outcome = super().finalise(problem, state, trace, rng_key, num_draws)
        outcome.degenerate = np.asarray(_degenerate(problem.joint, state.best.estimate))
        return outcome


@dataclass(frozen=True)
class HardEM(EM):
    """Classification EM (Celeux and Govaert 1992). It stops when no label changes."""

    accelerate: bool = False
    defaults: ClassVar[Settings] = EM.defaults | {"tol": 1e-14}
    objective_name: ClassVar[str] = "classification log likelihood"

    @property
    def assign(self) -> Assignment:
        return hard


@dataclass(frozen=True)
class MAP(PointEstimation):
    """The mode of the density of the program's sites."""

    objective_name: ClassVar[str] = "log posterior"
    weights_need: ClassVar[tuple[str, ...]] = ("maximise",)

    def family_needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "maximise"

    def refusal(self, model: Mixture) -> str | None:
        unbounded = why_no_mode(model.weights) or why_no_mode(model.family)
        return super().refusal(model) or (unbounded and f"the prior has no mode: {unbounded}")

    def m_step(
        self, joint: Joint, stats: JointStatistics, current: JointParams | None
    ) -> JointParams:
        return joint.maximise(stats, current)

    def penalty(self, joint: Joint, point: Point[JointParams]) -> Array:
        return joint.log_prior(point.estimate)

    def finalise(
        self,
        problem: MixtureProblem,
        state: AscentState,
        trace: np.ndarray,
        rng_key: np.ndarray,
        num_draws: int | None,
    ) -> Outcome:
        offset = float(_prior_log_jacobian(problem, state.best.estimate))
        return super().finalise(problem, state, trace + offset, rng_key, num_draws)


@jit()
def _variables(joint: Joint, params: JointParams) -> dict[str, Array]:
    return joint.variables(params)


@jit()
def _degenerate(joint: Joint, params: JointParams) -> Array:
    return xp.broadcast_to(steps.degenerate(joint.family, params.family), joint.size)


@jit()
def _prior_log_jacobian(problem: MixtureProblem, params: JointParams) -> Array:
    """The log prior in the data's units less that in working units: the same everywhere."""
    joint = problem.joint
    # Only the scale matters, and a large shift would cost digits.
    back = problem.units._replace(shift=0 * problem.units.shift).inverse
    return joint.in_units(back).log_prior(joint.params_in(params, back)) - joint.log_prior(params)
