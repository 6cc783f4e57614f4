"""The collapsed Gibbs sweep: a scan over the rows that draws each label given all the others.

The proposals of split-merge are such scans too, over fewer rows and in another order.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....models.core.labels import one_hot
from ....models.core.prior import Params
from ....models.families.family import EncodedRows, Family
from ....models.families.steps import first, update
from ....models.numerics.draws import categorical
from ....models.weights.urn import Urn


class CollapsedComponents(NamedTuple):
    """Components with their parameters integrated out."""

    posterior: Family

    def without(self, row: Array, member: Array) -> Self:
        return self._replace(posterior=update(self.posterior, row, -member))

    def scores(self, row: Array, empty: Array) -> Array:
        return self.posterior.log_predictive(row[None])[:, 0]

    def joined(self, row: Array, member: Array, opens: Array, index: Array) -> Self:
        return self._replace(posterior=update(self.posterior, row, member))


class DrawnComponents(NamedTuple):
    """Components at drawn parameters. With a `base` measure, an empty component has none yet."""

    family: Family
    params: Params
    base: Family | None
    rng_key: Array

    def without(self, row: Array, member: Array) -> Self:
        return self

    def scores(self, row: Array, empty: Array) -> Array:
        scores = self.family.log_likelihood(self.params, row[None])[:, 0]
        if self.base is None:
            return scores
        return jnp.where(empty, first(self.base).log_predictive(row[None])[0, 0], scores)

    def joined(self, row: Array, member: Array, opens: Array, index: Array) -> Self:
        """A new cluster takes its parameters from the posterior given its one row."""
        if (base := self.base) is None:
            return self

        def opened() -> Params:
            posterior = update(first(base), row, jnp.ones(1))
            drawn = posterior.draw(jax.random.fold_in(self.rng_key, index))
            # The index is clamped for a shared parameter, which `base` draws as it already is.
            place = jnp.argmax(member)
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, place, 0), self.params, drawn
            )

        return self._replace(params=lax.cond(opens, opened, lambda: self.params))


class Scan(NamedTuple):
    """It visits `length` positions: `first`, and then every `stride`-th, modulo `period`."""

    components: Any  # `CollapsedComponents` or `DrawnComponents`, once they are filled in
    urn: Urn
    labels: Array  # -1 for a row that has no label yet
    counts: Array
    uniforms: Array
    instructions: Array  # for each row: SKIP, DRAW, or the component that it must take
    allowed: Array  # for each component
    first: Array
    stride: Array
    period: Array
    length: Array
    stop_if_full: Array


SKIP = -2
DRAW = -1


class Scanned(NamedTuple):
    labels: Array
    counts: Array
    log_prob: Array  # of the choices that were made
    length: Array  # the positions that were visited
    was_full: Array  # whether a row found no empty component
    components: Any = None  # as in the scan


def collapsed_sweep(rows: EncodedRows, scan: Scan) -> Scanned:
    size = len(scan.counts)

    def reassign(i: Array, old: Array, scanned: Scanned) -> tuple[Array, Scanned]:
        row = rows[i]
        left = one_hot(old, size)
        components = scanned.components.without(row, left)
        counts = scanned.counts - left
        mass = scan.urn.mass(counts) * scan.allowed
        scores = jnp.where(mass > 0, components.scores(row, counts == 0), -jnp.inf)
        mass *= jnp.exp(scores - scores.max())
        told = scan.instructions[i]
        new = jnp.where(told == DRAW, categorical(mass, scan.uniforms[i]), told)
        taken = one_hot(new, size)
        return new, scanned._replace(
            counts=counts + taken,
            log_prob=scanned.log_prob + jnp.log(mass[new] / mass.sum()),
            was_full=scanned.was_full | (counts > 0).all(),
            components=components.joined(row, taken, counts[new] == 0, i),
        )

    def visit(carry: tuple[Array, Array, Scanned]) -> tuple[Array, Array, Scanned]:
        position, labels, scanned = carry
        i = jnp.minimum(position, len(labels) - 1)
        due = (position == i) & (scan.instructions[i] != SKIP)
        # The labels stay outside the branches, which would copy them for every row.
        new, scanned = lax.cond(
            due, reassign, lambda i, old, same: (old, same), i, labels[i], scanned
        )
        following = (position + scan.stride) % scan.period
        return following, labels.at[i].set(new), scanned._replace(length=scanned.length + 1)

    def going(carry: tuple[Array, Array, Scanned]) -> Array:
        scanned = carry[2]
        return (scanned.length < scan.length) & ~(scan.stop_if_full & (scanned.counts > 0).all())

    start = Scanned(
        jnp.zeros(0), scan.counts, jnp.zeros(()), jnp.int32(0), jnp.asarray(False), scan.components
    )
    _, labels, scanned = lax.while_loop(going, visit, (scan.first, scan.labels, start))
    return scanned._replace(labels=labels)
