"""Point estimates by EM: maximum likelihood, with soft or hard labels, and the posterior mode."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ....models.core.updates import maximise, why_no_mode
from ....models.families import steps
from ....models.families.hierarchical.declaration import without_learning
from ....models.joint import Joint, JointParams, JointStatistics
from ....models.mixture import Mixture
from ....models.numerics.backend import xp
from ...engine.problem import Span
from ...engine.run import Outcome, Settings
from ...engine.scheme import Scheme, internal
from ...runtime.compiling import jit
from ..problem import Assignment, MixtureProblem, PassTotals, hard, pass_at
from ..starts.start import MixtureStart
from .coordinate_ascent import AscentState, CoordinateAscent, Point


@dataclass(frozen=True)
class PointEstimation(CoordinateAscent[JointParams]):
    def e_step(
        self, problem: MixtureProblem, state: AscentState, rng_key: Array, span: Span
    ) -> PassTotals:
        return pass_at(problem, state.trial.estimate, self.assign, span)

    def finalise(
        self, problem: MixtureProblem, state: AscentState, rng_key: Any, num_draws: int | None
    ) -> Outcome:
        point = jax.device_get(_variables(problem.joint, state.best.estimate))
        details = self.details(problem, state.best.estimate)
        return Outcome(jax.tree.map(lambda value: value[None, None], point), point=point, **details)

    def details(self, problem: MixtureProblem, params: JointParams) -> dict[str, Any]:
        """Return the further fields of the `Outcome` at these estimates."""
        raise NotImplementedError


@dataclass(frozen=True)
class EM(PointEstimation):
    """Maximum likelihood (Dempster, Laird and Rubin 1977)."""

    weights_need: ClassVar[tuple[str, ...]] = ("estimate",)
    family_needs: ClassVar[tuple[str, ...]] = ("statistics", "estimate")
    takes_spare_components: ClassVar[bool] = True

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

    def details(self, problem: MixtureProblem, params: JointParams) -> dict[str, Any]:
        return {"degenerate": np.asarray(_degenerate(problem.joint, params))}


@dataclass(frozen=True)
class HardEM(EM):
    """Classification EM (Celeux and Govaert 1992). It stops when no label changes."""

    accelerate: bool = False
    assign: Assignment = internal(hard)
    defaults: ClassVar[Settings] = EM.defaults | {"tol": 1e-14}
    objective_name: ClassVar[str] = "classification log likelihood"


@dataclass(frozen=True)
class MAP(PointEstimation):
    """The mode of the density of the program's sites."""

    objective_name: ClassVar[str] = "log posterior"
    weights_need: ClassVar[tuple[str, ...]] = ("maximise",)
    family_needs: ClassVar[tuple[str, ...]] = ("statistics", "maximise")

    def refusal(self, model: Mixture) -> str | None:
        unbounded = why_no_mode(model.weights) or why_no_mode(model.family)
        return super().refusal(model) or (unbounded and f"the prior has no mode: {unbounded}")

    def m_step(
        self, joint: Joint, stats: JointStatistics, current: JointParams | None
    ) -> JointParams:
        weights, family = current or (None, None)
        return JointParams(
            maximise(joint.weights, stats.of_weights, weights),
            maximise(joint.family, stats.family, family),
        )

    def penalty(self, joint: Joint, point: Point[JointParams]) -> Array:
        return joint.log_prior(point.estimate)

    def details(self, problem: MixtureProblem, params: JointParams) -> dict[str, Any]:
        return {"offset": float(_prior_log_jacobian(problem, params))}


@jit()
def _variables(joint: Joint, params: JointParams) -> dict[str, Array]:
    return joint.variables(params)


@jit()
def _degenerate(joint: Joint, params: JointParams) -> Array:
    return xp.broadcast_to(steps.degenerate(joint.family, params.family), joint.size)


@jit()
def _prior_log_jacobian(problem: MixtureProblem, params: JointParams) -> Array:
    """Return the log prior in the data's units less that in working units, which is a constant."""
    joint = problem.joint
    # Only the scale matters, and a large shift would cost digits.
    back = problem.units._replace(shift=0 * problem.units.shift).inverse
    return joint.in_units(back).log_prior(joint.params_in(params, back)) - joint.log_prior(params)
