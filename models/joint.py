"""A family and a weight prior, expanded over K components and used as one prior."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from ..data.table import has_gaps
from .columns import Units
from .family import Family
from .immutable import Immutable
from .weights import WeightPrior


class Pair(NamedTuple):
    """Statistics or parameters: the weight prior's and the family's."""

    weights: Any
    family: Any


_AT_START = Pair(None, None)


class Joint(Immutable):
    """All that a scheme sees of a mixture. The methods pair up those of `Prior` and `Family`."""

    weights: WeightPrior
    family: Family

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.weights.dims | self.family.dims

    def in_units(self, units: Units) -> Self:
        return self.replace(family=self.family.in_units(units))

    def with_gaps(self, values: Any) -> Self:
        """Ready for these rows, if they are on the host and have missing cells."""
        if not has_gaps(values):
            return self
        return self.replace(family=self.family.with_gaps(np.isnan(values)))

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        own = {name: variables[name] for name in self.family.dims}
        return variables | self.family.convert(own, units)

    def params_in(self, params: Pair, units: Units) -> Pair:
        """The same parameters, for data measured in `units`."""
        variables = self.family.convert(self.family.variables(params.family), units)
        return Pair(params.weights, self.family.in_units(units).parameters(variables))

    def resized(self, size: int) -> "Joint":
        """An infinite mixture with another number of slots. Its components have one prior."""
        family = self.by_component(self.family, np.zeros(size, dtype=int))
        return Joint(self.weights.replace(truncation=size), family)

    def by_component(self, tree: Any, index: Any) -> Any:
        """Index the leaves that have an entry for each component, and pass the shared ones."""
        return jax.tree.map(lambda a: a[index] if a.shape[:1] == (self.size,) else a, tree)

    def exchangeable_groups(self) -> np.ndarray:
        """For each component, a number that it shares with those that have the same prior."""
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self)]
        columns = [leaf.reshape(self.size, -1) for leaf in leaves if leaf.shape[:1] == (self.size,)]
        priors = np.concatenate([np.zeros((self.size, 1)), *columns], axis=1)
        return np.unique(priors, axis=0, return_inverse=True)[1].ravel()

    # The NumPyro sites

    def sites(self) -> Pair:
        """Declare the latent sites, and the other posterior variables as deterministic ones."""
        params = Pair(self.weights.sites(), self.family.sites())
        latent = self.site_values(params)
        for name, value in self.variables(params).items():
            if name not in latent:
                numpyro.deterministic(name, value)
        return params

    def num_parameters(self) -> int:
        """The free numbers in the latent sites."""
        sizes = []

        def count() -> None:
            for site in handlers.trace(handlers.seed(self.sites, 0)).get_trace().values():
                if site["type"] == "sample":
                    sizes.append(
                        math.prod(biject_to(site["fn"].support).inverse_shape(site["value"].shape))
                    )

        jax.eval_shape(count)
        return sum(sizes)

    def site_values(self, params: Pair) -> dict[str, Array]:
        return self.weights.site_values(params.weights) | self.family.site_values(params.family)

    def from_sites(self, values: dict[str, Array]) -> Pair:
        with handlers.block(), handlers.substitute(data=values):
            return Pair(self.weights.sites(), self.family.sites())

    def variables(self, params: Pair) -> dict[str, Array]:
        return self.weights.variables(params.weights) | self.family.variables(params.family)

    def posterior_variables(self, params: Pair, counts: Array) -> dict[str, Array]:
        """The variables of a draw. An infinite mixture adds what its labels say of the clusters."""
        if not self.weights.infinite:
            return self.variables(params)
        sizes = counts.round().astype(jnp.int32)
        return self.variables(params) | {"sizes": sizes, "num_clusters": (sizes > 0).sum()}

    def parameters(self, variables: dict[str, Array]) -> Pair:
        own = {name: variables[name] for name in self.family.dims}
        return Pair(self.weights.parameters(variables), self.family.parameters(own))

    def off_boundary(self, params: Pair) -> Pair:
        return Pair(
            self.weights.off_boundary(params.weights), self.family.off_boundary(params.family)
        )

    def log_prior(self, params: Pair) -> Array:
        return self.weights.log_prior(params.weights) + self.family.log_prior(params.family)

    # Scores of rows and labels, K by N

    def log_joint(self, params: Pair, rows: Array) -> Array:
        log_weights = params.weights["log_weights"]
        return log_weights[:, None] + self.family.log_likelihood(params.family, rows)

    def expected_log_joint(self, rows: Array) -> Array:
        log_weights = self.weights.expected_log_weights()
        return log_weights[:, None] + self.family.expected_log_likelihood(rows)

    def log_predictive(self, rows: Array) -> Array:
        return self.weights.log_predictive()[:, None] + self.family.log_predictive(rows)

    # Updates from statistics

    def statistics(self, rows: Array, responsibilities: Array) -> Pair:
        own = (
            self.family.statistics(rows, responsibilities)
            if self.family.offers("statistics")
            else None
        )
        return Pair(responsibilities.sum(axis=1), own)

    def statistics_at(
        self, params: Pair, rows: Array, responsibilities: Array, rng_key: Array | None = None
    ) -> Pair:
        own = self.family.statistics_at(params.family, rows, responsibilities, rng_key)
        return Pair(responsibilities.sum(axis=1), own)

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Pair:
        own = self.family.expected_statistics(rows, responsibilities)
        return Pair(responsibilities.sum(axis=1), own)

    def update(self, row: Array, weights: Array) -> "Joint":
        return Joint(self.weights.condition(weights), self.family.update(row, weights))

    def estimate(self, stats: Pair) -> Pair:
        """Maximum likelihood. It says nothing of an empty component, which gets the pooled fit."""
        empty = stats.weights < 1e-10

        def filled(leaf: Array) -> Array:
            pooled = 1e-10 * leaf.sum(axis=0) / stats.weights.sum()
            return jnp.where(empty.reshape(-1, *[1] * (leaf.ndim - 1)), pooled, leaf)

        family = self.family.estimate(jax.tree.map(filled, stats.family))
        return Pair(self.weights.estimate(stats.weights), family)

    def resample(self, rng_key: Array, stats: Pair, current: Pair | None) -> Pair:
        weight_key, family_key = jax.random.split(rng_key)
        current = current or _AT_START
        return Pair(
            self.weights.resample(weight_key, stats.weights, current.weights),
            self.family.resample(family_key, stats.family, current.family),
        )

    def maximise(self, stats: Pair, current: Pair | None) -> Pair:
        current = current or _AT_START
        return Pair(
            self.weights.maximise(stats.weights, current.weights),
            self.family.maximise(stats.family, current.family),
        )

    def refine(self, stats: Pair, current: "Joint | None") -> "Joint":
        previous = current or _AT_START
        return Joint(
            self.weights.refine(stats.weights, previous.weights),
            self.family.refine(stats.family, previous.family),
        )

    def divergence(self, stats: Pair, factor: "Joint") -> Array:
        of_weights = self.weights.divergence(stats.weights, factor.weights)
        return of_weights + self.family.divergence(stats.family, factor.family)

    def draw(self, rng_key: Array) -> Pair:
        weight_key, family_key = jax.random.split(rng_key)
        return Pair(self.weights.draw(weight_key), self.family.draw(family_key))
