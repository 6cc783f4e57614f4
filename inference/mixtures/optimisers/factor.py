"""What the variational schemes share: a mean-field factor's bound, its means and its draws."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ....models.core.components import by_component, masked
from ....models.core.labels import Scores
from ....models.core.prior import Variables
from ....models.families.steps import expected_statistics, is_tied
from ....models.joint import Joint, JointStatistics, Rows
from ....models.numerics.backend import is_on_host, random, xp
from ....models.numerics.batching import mapped
from ....models.weights.logit import over
from ....models.weights.processes import loaded_factor
from ...engine.factor_draws import DRAWS_IN_BATCH, draw_from_factor
from ...engine.keys import quick_key
from ...engine.problem import Span
from ...engine.run import Outcome, Settings
from ...engine.scheme import Optimiser, Search
from ...runtime import memory
from ...runtime.compiling import jit
from ..demands import Demands
from ..posterior.ensemble import PredictiveFactor
from ..problem import Assignment, MixtureProblem, PassTotals, blocked_pass, soft
from .coordinate_ascent import Point

_TOPICS_IN_BATCH = 10  # draws


@dataclass(frozen=True)
class FactorSearch(Demands, Optimiser[MixtureProblem, Search]):
    """A search for a variational factor, which its state holds as the `Point` ``point``."""

    defaults: ClassVar[Settings] = Optimiser.defaults | {"num_samples": None}
    objective_name: ClassVar[str] = "ELBO"
    family_needs: ClassVar[tuple[str, ...]] = (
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
        return jax.device_get(factor_means(_with_population(problem, state).estimate))

    def finalise(
        self, problem: MixtureProblem, state: Search, rng_key: np.ndarray, num_draws: int | None
    ) -> Outcome:
        return factor_outcome(_with_population(problem, state), rng_key, num_draws)


def _with_population(problem: MixtureProblem, state: Any) -> Point[Joint]:
    """Return a state's factor, with the cases over which its weights are averaged."""
    return over(state.point, getattr(problem.joint.weights, "population", None))


def updated(joint: Joint, stats: JointStatistics, current: Joint | None) -> Point[Joint]:
    return Point(stats, joint.variational_update(stats, current))


def factor_pass(
    problem: MixtureProblem, factor: Joint, assign: Assignment = soft, span: Span | None = None
) -> PassTotals:
    """Make the E-step under a factor, in which a missing cell takes its expectation."""
    summary = partial(expected_statistics, factor.family)
    return blocked_pass(problem, factor.expected_scores, assign, span, False, lambda _: summary)


def pass_among(
    problem: MixtureProblem, factor: Joint, is_scored: Any, assign: Assignment, span: Span
) -> PassTotals:
    """Make that E-step with no rows for the components that are not marked.

    NumPy needs no fixed shapes, and so does not score those at all.
    """
    log_weights = xp.where(is_scored[:, None], factor.weights.expected_log_weights(None), -xp.inf)
    family = factor.family
    if problem.on_host:
        family = by_component(family, is_scored, factor.size)
        log_weights = log_weights[is_scored]

    def score(rows: Rows) -> Scores:
        return Scores(log_weights, family.expected_log_likelihood(rows.cells))

    summary = partial(expected_statistics, family)
    totals = blocked_pass(problem, score, assign, span, False, lambda _: summary)
    if not problem.on_host:
        return totals
    stats = by_component(totals.stats, is_scored.cumsum() - 1, is_scored.sum())
    return totals._replace(stats=masked(stats, is_scored))


def elbo(problem: MixtureProblem, point: Point[Joint]) -> Array:
    """Compute the bound at a variational factor, in a pass of its own."""
    level = blocked_pass(problem, point.estimate.expected_scores).log_density
    return level - problem.joint.kl_divergence(*point)


def factor_outcome(point: Point[Joint], rng_key: np.ndarray, num_draws: int | None) -> Outcome:
    """Draw from a variational factor, and give its exact means where the family has them."""
    factor = point.estimate
    means: Variables = jax.device_get(factor_means(factor))
    predictive = jax.tree.leaves(PredictiveFactor(means["weights"], point.stats.family))
    budget = memory.DOCUMENTS_BUDGET if factor.family.inputs.textual else None
    return Outcome(
        draw_from_factor(partial(_draw_batch, factor), rng_key, num_draws, budget),
        point=means if factor.family.offers("mean") else None,
        stats=point.stats,
        factor=tuple(predictive) if factor.family.offers("log_predictive") else (),
    )


@jit()
def factor_means(factor: Joint) -> dict[str, Array]:
    return factor.weights.mean() | (factor.family.mean() if factor.family.offers("mean") else {})


@jit()
def _draw_batch(factor: Joint, rng_key: Array) -> dict[str, Array]:
    count = _TOPICS_IN_BATCH if factor.family.inputs.textual else DRAWS_IN_BATCH
    keys = random.split(quick_key(rng_key), count)
    if not is_on_host() or is_tied(factor.family):
        return mapped(lambda key: factor.variables(factor.draw(key)), keys)
    # NumPy has no cheap loop over draws, so their components are taken as one mixture's.
    size = factor.size
    copies = by_component(factor.family, np.tile(np.arange(size), count), size)
    drawn = copies.variables(copies.draw(random.fold_in(rng_key, 0)))
    by_draw = {
        name: value.reshape(count, size, *value.shape[1:])
        if "component" in copies.dims[name]
        else np.broadcast_to(value, (count, *np.shape(value)))
        for name, value in drawn.items()
    }
    return mapped(lambda key: factor.weights.variables(factor.weights.draw(key)), keys) | by_draw
