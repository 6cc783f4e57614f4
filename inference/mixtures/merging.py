"""Which components to merge, judged by the marginal likelihood of their statistics."""

from collections.abc import Callable

import jax
from jax import Array, lax

from ...models.core.components import along_components, by_component, masked
from ...models.families import steps
from ...models.families.gaussian.normal import untied
from ...models.families.hierarchical.prior import ROUGHLY, at_estimates_of, tuned
from ...models.joint import Joint, JointStatistics
from ...models.numerics.backend import control, is_on_host, set_at, special, xp
from ...models.numerics.batching import mapped
from ..engine.pytrees import select
from ..engine.scheme import no_objective

LEAST_SIZE = 0.01
"""The rows below which a component counts as empty."""
_ALL_TUNED = 6
_TUNED_EVERY = 4


def merge(stats: JointStatistics, kept: Array, other: Array) -> JointStatistics:
    """Move the statistics of component `other` into those of `kept`."""
    return along_components(lambda a: set_at(set_at(a, kept, a[kept] + a[other]), other, 0), stats)


def by_size(stats: JointStatistics) -> JointStatistics:
    order = xp.argsort(-stats.counts, stable=True)
    return by_component(stats, order, len(order))


def padded_with_empty(stats: JointStatistics, size: int) -> JointStatistics:
    places = xp.arange(size)
    held = len(stats.counts)
    return masked(by_component(stats, places % held, held), places < held)


def merge_gains(joint: Joint, stats: JointStatistics) -> Array:
    """Tabulate what merging each pair of occupied components gains, with -inf elsewhere.

    It is only a guide: the weights are taken as a Dirichlet process of concentration 1, and
    parameters that all components share as the pair's own.
    """
    single = steps.first(untied(joint.family) if is_on_host() else joint.family)
    size = joint.size
    occupied = stats.counts > LEAST_SIZE
    wanted = xp.triu(occupied[:, None] & occupied)

    def evidence(first: Array, second: Array, marginal: Callable) -> Array:
        """Score the pairs in two vectors. A component with itself stands for itself alone."""
        counts, family = jax.tree.map(
            lambda a: a[first] + ((first != second) * a[second].T).T, (stats.counts, stats.family)
        )
        return marginal(single, family) + special.gammaln(xp.maximum(counts, 1))

    def entry(index: Array) -> Array:
        return lax.cond(
            wanted.ravel()[index],
            lambda: evidence(*xp.divmod(index[None], size), steps.log_marginal_bound)[0],
            no_objective,
        )

    if is_on_host():
        firsts, seconds = xp.nonzero(wanted)
        entries = evidence(firsts, seconds, steps.component_marginals)
        table = set_at(xp.full((size, size), -xp.inf), wanted, entries)
    else:
        each = sum(leaf[0].size for leaf in jax.tree.leaves(stats))
        table = mapped(entry, xp.arange(size**2), 2 * each).reshape(size, size)
    gains = table - xp.diagonal(table) - xp.diagonal(table)[:, None]
    return xp.where(xp.triu(xp.isfinite(gains), 1), gains, -xp.inf)


def agglomerate(joint: Joint, stats: JointStatistics, size: int | None = None) -> JointStatistics:
    """Merge the best pair until one cluster is left, and return the best level on the way.

    Given a `size`, it returns the level that has so many clusters.

    Stopping at the first loss would not do: pieces of a cluster may gain only once all are joined.
    Any hyperparameters are tuned to each of the last levels, and to some of the others.
    """

    def step(carry: tuple) -> tuple:
        family, stats, level, best, best_level = carry
        count = (stats.counts > LEAST_SIZE).sum()
        is_due = (count <= _ALL_TUNED) | (count % _TUNED_EVERY == 0)
        family, gain = control.cond(
            is_due, lambda: tuned(family, stats.family, ROUGHLY), lambda: (family, xp.zeros(()))
        )
        level = level + gain
        is_better = level > best_level if size is None else count >= size
        best, best_level = select(is_better, (stats, level), (best, best_level))
        gains = merge_gains(joint.replace(family=family), stats)
        merged = merge(stats, *xp.divmod(gains.argmax(), joint.size))
        return family, merged, level + gains.max(), best, best_level

    family = at_estimates_of(joint.family, joint.family)
    start = (family, stats, xp.zeros(()), stats, no_objective())
    return control.while_loop(lambda carry: xp.isfinite(carry[2]), step, start)[3]
