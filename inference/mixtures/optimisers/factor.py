"""What the variational schemes share: a mean-field factor's bound, its means and its draws."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ....models.core.prior import Variables
from ....models.families.steps import expected_statistics
from ....models.joint import Joint, JointStatistics
from ....models.mixture import Mixture
from ....models.numerics.backend import random
from ....models.numerics.batching import mapped
from ....models.weights.logit import over
from ....models.weights.processes import loaded_factor
from ...engine.factor_draws import DRAWS_IN_BATCH, draw_from_factor
from ...engine.keys import quick_key
from ...engine.run import Outcome, Settings
from ...engine.scheme import Optimiser, Search
from ...runtime import memory
from ...runtime.compiling import jit
from ..demands import Demands
from ..posterior.ensemble import PredictiveFactor
from ..problem import BlockSummary, MixtureProblem, blocked_pass
from .coordinate_ascent import Point

_TOPICS_IN_BATCH = 10  # draws


@dataclass(frozen=True)
class FactorSearch(Demands, Optimiser[MixtureProblem, Search]):
    """A search for a variational factor."""

    defaults: ClassVar[Settings] = Optimiser.defaults | {"num_samples": None}
    objective_name: ClassVar[str] = "ELBO"

    def point_of(self, state: Search) -> Point[Joint]:
        """The factor that a state stands for."""
        raise NotImplementedError

    def _whole_point(self, problem: MixtureProblem, state: Search) -> Point[Joint]:
        """With the population over which its weights are averaged."""
        stats, factor = self.point_of(state)
        return Point(stats, over(factor, getattr(problem.joint.weights, "population", None)))

    def family_needs(self, model: Mixture) -> tuple[str, ...]:
        return (
            "statistics",
            "variational_update",
            "expected_log_likelihood",
            "kl_divergence",
            "draw",
        )

    def restored(self, problem: MixtureProblem, state: Search) -> tuple[MixtureProblem, Search]:
        def loaded(node: Any) -> Any:
            if not isinstance(node, Point):
                return node
            weights = loaded_factor(problem.joint.weights, node.stats.counts, node.estimate.weights)
            return node._replace(estimate=node.estimate.replace(weights=weights))

        return problem, jax.tree.map(loaded, state, is_leaf=lambda node: isinstance(node, Point))

    def means(self, problem: MixtureProblem, state: Search, num_draws: int | None) -> Variables:
        return jax.device_get(_means(self._whole_point(problem, state).estimate))

    def finalise(
        self,
        problem: MixtureProblem,
        state: Search,
        trace: np.ndarray,
        rng_key: np.ndarray,
        num_draws: int | None,
    ) -> Outcome:
        return factor_outcome(self._whole_point(problem, state), trace, rng_key, num_draws)


def updated(joint: Joint, stats: JointStatistics, current: Joint | None) -> Point[Joint]:
    return Point(stats, joint.variational_update(stats, current))


def imputing_from_factor(factor: Joint) -> BlockSummary:
    return lambda block: partial(expected_statistics, factor.family)


def elbo(problem: MixtureProblem, point: Point[Joint]) -> Array:
    """The bound at a variational factor, from a pass of its own."""
    level = blocked_pass(problem, point.estimate.expected_scores).log_density
    return level - problem.joint.kl_divergence(*point)


def factor_outcome(
    point: Point[Joint], trace: np.ndarray, rng_key: np.ndarray, num_draws: int | None
) -> Outcome:
    """Draws from a variational factor, and its exact means where the family has them."""
    factor = point.estimate
    means: Variables = jax.device_get(_means(factor))
    predictive = jax.tree.leaves(PredictiveFactor(means["weights"], point.stats.family))
    budget = memory.DOCUMENTS_BUDGET if factor.family.inputs.textual else None
    return Outcome(
        draw_from_factor(partial(_draw_batch, factor), rng_key, num_draws, budget),
        trace,
        point=means if factor.family.offers("mean") else None,
        stats=point.stats,
        factor=tuple(predictive) if factor.family.offers("log_predictive") else (),
    )


@jit()
def _means(factor: Joint) -> dict[str, Array]:
    return factor.weights.mean() | (factor.family.mean() if factor.family.offers("mean") else {})


@jit()
def _draw_batch(factor: Joint, rng_key: Array) -> dict[str, Array]:
    keys = random.split(
        quick_key(rng_key), _TOPICS_IN_BATCH if factor.family.inputs.textual else DRAWS_IN_BATCH
    )
    return mapped(lambda key: factor.variables(factor.draw(key)), keys)
