"""Which components to merge, judged by the marginal likelihood of their statistics."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from ...models.joint import Joint, JointStatistics
from ..engine.pytrees import select

LEAST_SIZE = 0.01
"""The rows below which a component counts as empty."""


def merge(stats: JointStatistics, kept: Array, other: Array) -> JointStatistics:
    """The statistics, with those of component `other` moved into `kept`."""
    return jax.tree.map(lambda a: a.at[kept].add(a[other]).at[other].set(0), stats)


def by_size(stats: JointStatistics) -> JointStatistics:
    order = jnp.argsort(-stats.counts)
    return jax.tree.map(lambda leaf: leaf[order], stats)


def merge_gains(joint: Joint, stats: JointStatistics) -> Array:
    """K by K: what merging each pair of occupied components gains, and -inf elsewhere.

    It is only a guide: the weights are taken as a Dirichlet process of concentration 1, and
    parameters that all components share as the pair's own.
    """
    single = joint.family.first()
    size = joint.size
    occupied = stats.counts > LEAST_SIZE

    def evidence(first: Array, second: Array) -> Array:
        pooled = jax.tree.map(lambda a: (a[first] + (first != second) * a[second])[None], stats)
        return single.log_marginal_bound(pooled.family) + gammaln(jnp.maximum(pooled.counts[0], 1))

    def entry(index: Array) -> Array:
        first, second = jnp.divmod(index, size)
        wanted = (first <= second) & occupied[first] & occupied[second]
        return lax.cond(wanted, evidence, lambda *_: jnp.full((), -jnp.inf, float), first, second)

    table = lax.map(entry, jnp.arange(size**2)).reshape(size, size)
    gains = table - jnp.diagonal(table) - jnp.diagonal(table)[:, None]
    return jnp.where(jnp.triu(jnp.isfinite(gains), 1), gains, -jnp.inf)


def agglomerate(joint: Joint, stats: JointStatistics) -> JointStatistics:
    """Merge the best pair until one cluster is left, and return the best level on the way.

    Stopping at the first loss would not do: pieces of a cluster may gain only once all are joined.
    Any hyperparameters are tuned to each level.
    """

    def step(carry: tuple) -> tuple:
        family, stats, level, best, best_level = carry
        family, gain = family.tuned(stats.family)
        level += gain
        best, best_level = select(level > best_level, (stats, level), (best, best_level))
        gains = merge_gains(joint.replace(family=family), stats)
        merged = merge(stats, *jnp.divmod(gains.argmax(), joint.size))
        return family, merged, level + gains.max(), best, best_level

    start = (
        joint.family.like(joint.family),
        stats,
        jnp.zeros(()),
        stats,
        jnp.full((), -jnp.inf, float),
    )
    return lax.while_loop(lambda carry: jnp.isfinite(carry[2]), step, start)[3]
