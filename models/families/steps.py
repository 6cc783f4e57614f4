"""The steps that the schemes take with a family, as they follow from its sufficient statistics."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from ..core.components import by_component
from ..core.immutable import parts_of, with_parts
from ..core.prior import Params, Statistics, derived
from ..numerics.backend import xp
from .family import Declaration, EncodedRows, Family

Revisit: TypeAlias = Callable[[Params], Statistics]
"""It returns `statistics_at` other parameters, for the labels that a chain now has."""


class LocalStatistics:
    """This marks a family, and its declaration, that has no sufficient statistics.

    Its `statistics_at` describes the likelihood near some parameters, each update is a step from
    those, and its `statistics` serves only starts. For ``gibbs`` it may add a `metropolis` step.
    `NegativeBinomial` is the shortest example.
    """


def has_local_statistics(family: Declaration) -> bool:
    return bool(parts_of(family, LocalStatistics))


@derived
def coordinates(family: Family, x: Array) -> Array:
    """Return the rows as points among which k-means looks for a start."""
    return x


@derived
def statistics_at(
    family: Family,
    params: Params,
    rows: EncodedRows,
    responsibilities: Array,
    rng_key: Array | None = None,
) -> Statistics:
    """Sum the statistics, with what the rows hide averaged under `params` or, by a key, drawn."""
    return family.statistics(rows, responsibilities)


@derived
def expected_statistics(family: Family, rows: EncodedRows, responsibilities: Array) -> Statistics:
    """Sum the statistics, with what the rows hide averaged under a variational factor."""
    return family.statistics(rows, responsibilities)


@derived
def held_inside(family: Family, extrapolated: Statistics, plain: Statistics) -> Statistics:
    """Keep the statistics that an optimiser has jumped to off boundaries that EM cannot leave."""
    return extrapolated


def kept_positive(extrapolated: Array, plain: Array) -> Array:
    """Hold counts inside, since a probability or a rate of 0 would stay 0."""
    return xp.where(plain > 0, xp.maximum(extrapolated, plain / 4), extrapolated)


class CountStatistics:
    """This mixin serves conjugate families whose log likelihood is linear in rows of counts."""

    def statistics(self, rows: EncodedRows, responsibilities: Array) -> Statistics:
        return responsibilities @ rows

    def held_inside(self, extrapolated: Statistics, plain: Statistics) -> Statistics:
        return kept_positive(extrapolated, plain)

    def expected_log_density(self: Any, stats: Array) -> Array:
        return self.expected_log_likelihood(stats).trace()

    def log_marginal(self: Any, stats: Array) -> Array:
        return self.component_marginals(stats).sum()


@derived
def degenerate(family: Family, params: Params) -> Array:
    """Mark the components that `estimate` had to hold back from an infinite likelihood."""
    return xp.asarray(False)


@derived
def metropolis(
    family: Family, rng_key: Array, stats: Statistics, current: Params, revisit: Revisit
) -> tuple[Params, Statistics]:
    """Move the parameters that `resample` cannot draw, and return their statistics too."""
    return current, stats


@derived
def update(family: Family, row: EncodedRows, weights: Array) -> Any:
    """Add one encoded row to the components with these weights. Negative ones take it out."""
    return family.condition(family.statistics(row[None], weights[:, None]))


@derived
def log_marginal_bound(family: Family, stats: Statistics) -> Array:
    """Return `log_marginal` or, where there is none, a lower bound that can rank merges."""
    return family.log_marginal(stats)


@derived
def component_marginals(family: Family, stats: Statistics) -> Array:
    """Return each component's term of that bound. A prior of one may stand for any number.

    NumPy has no cheap loop over components, so a `host_ready` class must define it.
    """
    raise NotImplementedError


@derived
def given_shared(family: Family, params: Params) -> Family:
    """Return the prior of the components' own parameters, given those that they share."""
    return family


def is_tied(family: Family) -> bool:
    """Say whether some parameter is held once for all components, and not once for each."""
    return any(getattr(part, "is_tied", False) for part in parts_of(family, Family))


def is_exchangeable(family: Family) -> bool:
    """Say whether all components have one prior. Its arrays must not be traced."""
    return not any(np.ptp(np.asarray(leaf), axis=0).any() for leaf in jax.tree.leaves(family))


def first(family: Family) -> Any:
    """Return the first component alone, which speaks for all where they have one prior."""
    return jax.tree.map(lambda leaf: leaf[:1], family)


class Pooling:
    """A family with this mixin has a parameter that all its components share."""

    def for_chains(self, num_chains: int) -> Any:
        """Hold that parameter once for each chain. The chains' components come in turn."""
        raise NotImplementedError


def for_chains(family: Family, num_chains: int, size: int) -> Any:
    """Return the prior of the components of several chains, as those of one mixture."""
    copies = by_component(family, np.tile(np.arange(size), num_chains), size)
    return with_parts(copies, Pooling, lambda part: part.for_chains(num_chains))


def by_chain(terms: Array, num_chains: int) -> Array:
    """Sum the components' terms within each chain."""
    return terms.reshape(num_chains, -1, *terms.shape[1:]).sum(axis=1)
