"""The row-by-row sweep: a walk over the rows that seats each in turn, given all the others.

Gibbs sweeps and the proposals of split-merge are both such walks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..models.draws import categorical
from ..models.family import Family
from ..models.prior import Params
from ..models.urn import Urn
from .problem import one_hot


class Collapsed(NamedTuple):
    """Components with their parameters integrated out."""

    posterior: Family

    def without(self, row: Array, slot: Array) -> "Collapsed":
        return Collapsed(self.posterior.update(row, -slot))

    def scores(self, row: Array, empty: Array) -> Array:
        return self.posterior.log_predictive(row[None])[:, 0]

    def joined(self, row: Array, slot: Array, opens: Array, index: Array) -> "Collapsed":
        return Collapsed(self.posterior.update(row, slot))


class Drawn(NamedTuple):
    """Components at drawn parameters. With a `base` measure, an empty slot has none yet."""

    family: Family
    params: Params
    base: Family | None
    rng_key: Array

    def without(self, row: Array, slot: Array) -> "Drawn":
        return self

    def scores(self, row: Array, empty: Array) -> Array:
        scores = self.family.log_likelihood(self.params, row[None])[:, 0]
        if self.base is None:
            return scores
        return jnp.where(empty, self.base.first().log_predictive(row[None])[0, 0], scores)

    def joined(self, row: Array, slot: Array, opens: Array, index: Array) -> "Drawn":
        """A new cluster takes its parameters from the posterior given its one row."""
        if (base := self.base) is None:
            return self

        def opened() -> Params:
            drawn = (
                base.first().update(row, jnp.ones(1)).draw(jax.random.fold_in(self.rng_key, index))
            )
            # The index is clamped for a shared parameter, which `base` draws as it already is.
            place = jnp.argmax(slot)
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, place, 0), self.params, drawn
            )

        return self._replace(params=lax.cond(opens, opened, lambda: self.params))


class Walk(NamedTuple):
    """Visit `length` positions: `first`, and then every `stride`-th, modulo `period`."""

    components: Any
    urn: Urn
    labels: Array  # -1 for a row that has no seat
    counts: Array
    uniforms: Array
    orders: Array  # for each row: SKIP, DRAW, or the slot that it must take
    allowed: Array  # for each slot
    first: Array
    stride: Array
    period: Array
    length: Array
    stop_if_full: Array


SKIP, DRAW = -2, -1


class Seated(NamedTuple):
    labels: Array
    counts: Array
    log_prob: Array  # of the choices that were made
    length: Array  # the positions that were visited
    was_full: Array  # whether a row found no empty slot
    components: Any = None


def seat(rows: Any, walk: Walk) -> Seated:
    size = len(walk.counts)

    def reseat(i: Array, old: Array, seated: Seated) -> tuple[Array, Seated]:
        row, left = rows[i], one_hot(old, size)
        components, counts = seated.components.without(row, left), seated.counts - left
        mass = walk.urn.mass(counts) * walk.allowed
        scores = jnp.where(mass > 0, components.scores(row, counts == 0), -jnp.inf)
        mass *= jnp.exp(scores - scores.max())
        new = jnp.where(walk.orders[i] == DRAW, categorical(mass, walk.uniforms[i]), walk.orders[i])
        taken = one_hot(new, size)
        return new, seated._replace(
            counts=counts + taken,
            log_prob=seated.log_prob + jnp.log(mass[new] / mass.sum()),
            was_full=seated.was_full | (counts > 0).all(),
            components=components.joined(row, taken, counts[new] == 0, i),
        )

    def visit(carry: tuple[Array, Array, Seated]) -> tuple[Array, Array, Seated]:
        position, labels, seated = carry
        i = jnp.minimum(position, len(labels) - 1)
        due = (position == i) & (walk.orders[i] != SKIP)
        # The labels stay outside the branches, which would copy them for every row.
        new, seated = lax.cond(due, reseat, lambda i, old, same: (old, same), i, labels[i], seated)
        following = (position + walk.stride) % walk.period
        return following, labels.at[i].set(new), seated._replace(length=seated.length + 1)

    def going(carry: tuple[Array, Array, Seated]) -> Array:
        seated = carry[2]
        return (seated.length < walk.length) & ~(walk.stop_if_full & (seated.counts > 0).all())

    start = Seated(
        jnp.zeros(0), walk.counts, jnp.zeros(()), jnp.int32(0), jnp.asarray(False), walk.components
    )
    _, labels, seated = lax.while_loop(going, visit, (walk.first, walk.labels, start))
    return seated._replace(labels=labels)
