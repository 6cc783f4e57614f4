"""Starts for the families whose statistics are local, and so hold only near their parameters.

A partition does not yet give such a family its estimates, and no marginal likelihood says which
clusters to merge. So both are found by EM, on the rows from which the start is made.
"""

from functools import partial

from jax import Array

from ....models.core.components import masked
from ....models.core.labels import Labelling
from ....models.core.prior import num_parameters
from ....models.core.updates import maximise
from ....models.families.hierarchical.prior import without_hyperprior
from ....models.families.steps import has_local_statistics, statistics_at
from ....models.joint import Joint, JointParams, JointStatistics, Rows
from ....models.numerics.backend import control, random, set_at, xp
from ...engine.pytrees import select
from ...engine.scheme import no_objective
from ..merging import LEAST_SIZE
from .kmeans import Recipe

_STEPS_TO_SETTLE = 4
_MOST_STEPS = 60
_MOST_RANDOM = 8  # further runs for a careful start
_RANDOM_ROWS = 4000  # that those may go over in all
_ROWS_A_PARAMETER = 2
_TRACE = 0.01  # of those rows, that all the others count for
_STEPS_A_LEVEL = 25
_ALL_CLIMBED = 6  # components, above which a level takes only two steps
_LEAST_GAIN = 0.02  # of the log likelihood


def suits(joint: Joint) -> bool:
    """Under hyperparameters that are yet to be learnt, EM would blur the clusters."""
    return has_local_statistics(joint.family) and joint.family.offers("maximise")


def _mode(joint: Joint, stats: JointStatistics) -> JointParams:
    family = without_hyperprior(joint.family)
    has_prior = family.offers("maximise")
    params = maximise(family, stats.family, None) if has_prior else joint.estimate(stats).family
    return JointParams({"log_weights": xp.log(stats.counts / stats.counts.sum())}, params)


def settled(joint: Joint, rows: Rows, responsibilities: Array) -> JointStatistics:
    """Sum the statistics of these responsibilities, around the estimates that they give."""
    labelling = Labelling(responsibilities)
    stats = joint.statistics(rows, labelling)
    if not has_local_statistics(joint.family):
        return stats

    def step(_: Array, stats: JointStatistics) -> JointStatistics:
        summary = partial(statistics_at, joint.family, _mode(joint, stats).family)
        return joint.statistics(rows, labelling, summary)

    return control.fori_loop(0, _STEPS_TO_SETTLE, step, stats)


def climbed(
    joint: Joint, rows: Rows, weight: Array, stats: JointStatistics, recipe: Recipe, rng_key: Array
) -> JointStatistics:
    """Keep the best of some short runs of EM: from `stats`, and from a few random rows each.

    k-means says little about which regressions cross, and estimates from few rows vary widely.
    """
    in_use = recipe.in_use(joint.size)[:, None]
    share = _ROWS_A_PARAMETER * (num_parameters(joint.family) / joint.size + 1) / (weight > 0).sum()
    num_random = xp.where(recipe.num_tries > 1, min(_RANDOM_ROWS // len(weight), _MOST_RANDOM), 0)

    def from_random_rows(number: Array) -> JointStatistics:
        uniforms = random.uniform(random.fold_in(rng_key, number), (joint.size, len(weight)))
        chosen = (uniforms < xp.minimum(share, 0.5)) + _TRACE * share
        return settled(joint, rows, in_use * chosen * weight / weight.max())

    def attempt(number: Array, best: tuple[JointStatistics, Array]) -> tuple:
        is_given = (number == 0) & recipe.spread
        start = control.cond(is_given, lambda _: stats, from_random_rows, number)
        end, level, _ = _climbed(joint, rows, weight, start, _MOST_STEPS)
        return select(level > best[1], (end, level), best)

    return control.fori_loop(0, 1 + num_random, attempt, (stats, no_objective()))[0]


def _climbed(
    joint: Joint, rows: Rows, weight: Array, stats: JointStatistics, num_steps: Array | int
) -> tuple[JointStatistics, Array, Array]:
    """Run EM until a step loses. Return the statistics, log likelihood and responsibilities."""
    least_gain = _LEAST_GAIN * weight.max()

    def step(carry: tuple) -> tuple:
        last, count, _ = carry
        params = _mode(joint, last[0])
        labelling = rows.labels.smooth(joint.scores(params, rows))
        level = xp.where(weight > 0, weight * labelling.log_densities, 0).sum()
        summary = partial(statistics_at, joint.family, params.family)
        stats = joint.statistics(rows, labelling.weighted(weight), summary)
        now = (stats, level, labelling.responsibilities)
        return select(level > last[1], now, last), count + 1, level > last[1] + least_gain

    first = (stats, no_objective(), xp.zeros((joint.size, len(weight))))
    start = (first, xp.int32(0), xp.asarray(True))
    return control.while_loop(lambda carry: carry[2] & (carry[1] < num_steps), step, start)[0]


def eliminated(
    joint: Joint, rows: Rows, weight: Array, stats: JointStatistics, drops: Array | bool
) -> JointStatistics:
    """Drop the component that is least missed until one is left, and keep the level of best BIC."""
    each = num_parameters(joint.family) / joint.size + 1
    cost = each * xp.log(xp.maximum(weight.sum(), 3)) / 2

    def step(carry: tuple) -> tuple:
        stats, best, best_score, _ = carry
        count = (stats.counts > LEAST_SIZE).sum()
        num_steps = xp.where(count > _ALL_CLIMBED, 2, _STEPS_A_LEVEL)
        stats, level, shares = _climbed(joint, rows, weight, stats, num_steps)
        held = stats.counts > LEAST_SIZE
        score = level - cost * held.sum()
        best, best_score = select(score > best_score, (stats, score), (best, best_score))
        others = xp.log1p(-xp.minimum(shares, 1 - 1e-6)) @ weight
        losses = weight.sum() * xp.log1p(-stats.counts / weight.sum()) - others
        kept = set_at(held, xp.where(held, losses, xp.inf).argmin(), False)
        return masked(stats, kept), best, best_score, kept.any() & xp.isfinite(level)

    start = (stats, stats, no_objective(), xp.asarray(drops))
    return control.while_loop(lambda carry: carry[3], step, start)[1]
