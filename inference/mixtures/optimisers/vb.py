"""Mean-field variational Bayes by coordinate ascent, with soft or hard labels."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from ....models.families.steps import is_tied
from ....models.joint import Joint, JointStatistics
from ....models.mixture import Mixture
from ...engine.problem import Span
from ...engine.run import Settings
from ...engine.scheme import Scheme, internal
from ..problem import Assignment, MixtureProblem, PassTotals, hard
from .coordinate_ascent import AscentState, CoordinateAscent, Point
from .factor import FactorSearch, factor_pass
from .stick_vb import StickVB


@dataclass(frozen=True)
class VB(CoordinateAscent[Joint], FactorSearch[AscentState[Joint]]):
    """Mean-field variational Bayes (Attias 2000)."""

    takes_spare_components: ClassVar[bool] = True

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture]:
        return StickVB(self, assign=self.assign) if model.weights.infinite else self, model

    def runs_on_host(self, joint: Joint) -> bool:
        """NumPy tries hyperparameters and merges as further components of one mixture."""
        return not is_tied(joint.family)

    def m_step(self, joint: Joint, stats: JointStatistics, current: Joint | None) -> Joint:
        return joint.variational_update(stats, current)

    def e_step(
        self, problem: MixtureProblem, state: AscentState, rng_key: Array, span: Span
    ) -> PassTotals:
        return factor_pass(problem, state.trial.estimate, self.assign, span)

    def penalty(self, joint: Joint, point: Point[Joint]) -> Array:
        return -joint.kl_divergence(*point)


@dataclass(frozen=True)
class BayesianKMeans(VB):
    """Variational Bayes with hard labels (Kurihara and Welling 2009)."""

    accelerate: bool = False
    assign: Assignment = internal(hard)
    defaults: ClassVar[Settings] = VB.defaults | {"tol": 1e-14}
