"""Mean-field variational Bayes by coordinate ascent, with soft or hard labels."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from ....models.families.steps import is_tied
from ....models.joint import Joint, JointStatistics
from ....models.mixture import Mixture
from ...engine.run import Settings
from ...engine.scheme import Scheme
from ..assignments import Assignment, hard
from ..problem import BlockSummary, Score
from .coordinate_ascent import AscentState, CoordinateAscent, Point
from .factor import FactorSearch, imputing_from_factor
from .stick_vb import StickVB


@dataclass(frozen=True)
class VB(CoordinateAscent[Joint], FactorSearch[AscentState[Joint]]):
    """Mean-field variational Bayes (Attias 2000)."""

    takes_spare_components: ClassVar[bool] = True

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture] | None:
        return (StickVB(self), model) if model.weights.infinite else None

    def runs_on_host(self, joint: Joint) -> bool:
        """NumPy tries hyperparameters and merges as further components of one mixture."""
        return not is_tied(joint.family)

    def m_step(self, joint: Joint, stats: JointStatistics, current: Joint | None) -> Joint:
        return joint.variational_update(stats, current)

    def score(self, joint: Joint, estimate: Joint) -> Score:
        return estimate.expected_scores

    def summary(self, joint: Joint, estimate: Joint) -> BlockSummary:
        return imputing_from_factor(estimate)

    def penalty(self, joint: Joint, point: Point[Joint]) -> Array:
        return -joint.kl_divergence(*point)

    def point_of(self, state: AscentState[Joint]) -> Point[Joint]:
        return state.best


@dataclass(frozen=True)
class BayesianKMeans(VB):
    """Variational Bayes with hard labels (Kurihara and Welling 2009)."""

    accelerate: bool = False
    defaults: ClassVar[Settings] = VB.defaults | {"tol": 1e-14}

    @property
    def assign(self) -> Assignment:
        return hard
