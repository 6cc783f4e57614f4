"""A family and a weight prior, expanded over K components and used as one prior."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from ..data.table import has_missing
from .core.arguments import AnyArray
from .core.columns import Units
from .core.handlers import exclusive_handlers
from .core.immutable import Immutable, saved_as, static
from .core.prior import Params, Statistics
from .families.family import EncodedRows, Family
from .numerics.backend import is_on_host, random, xp
from .numerics.matrices import diagonals_of, from_diagonals
from .weights.weight_prior import Population, WeightPrior


class JointParams(NamedTuple):
    """The parameters of a mixture."""

    weights: Params
    family: Params


@saved_as(counts="weights")
class JointStatistics(NamedTuple):
    """The sufficient statistics of a mixture. Those of disjoint rows add."""

    counts: Array  # of the labels in each component
    family: Statistics
    covariates: Array | None = None  # their sums in each component, if the weights depend on them

    @property
    def of_weights(self) -> Array:
        return self.counts if self.covariates is None else self.covariates


class Rows(Immutable):
    """The encoded rows, and how labels are attached to them. By default each row has its own."""

    cells: EncodedRows
    covariates: Array | None = None  # a line for each label, on which its weights may depend
    group_sizes: Array | None = None  # for each label, how many consecutive rows share it
    known: Array | None = None  # for each label its component, or -1

    @property
    def num_labels(self) -> int:
        return len(self.cells if self.group_sizes is None else self.group_sizes)

    def by_label(self, scores: Array) -> Array:
        """From K by rows to K by labels: the rows of a group are independent given its label."""
        if self.group_sizes is None:
            return scores
        if is_on_host():  # where a group of no rows would be given the next one's first
            sizes = np.asarray(self.group_sizes)
            firsts = np.minimum(sizes.cumsum() - sizes, len(self.cells) - 1)
            return xp.where(sizes > 0, np.add.reduceat(scores, firsts, axis=1), 0)
        return jax.ops.segment_sum(scores.T, self._owners(self.group_sizes), self.num_labels).T

    def by_row(self, responsibilities: Array) -> Array:
        """From K by labels to K by rows."""
        if self.group_sizes is None:
            return responsibilities
        if is_on_host():
            return xp.repeat(responsibilities, self.group_sizes, axis=1)
        return responsibilities[:, self._owners(self.group_sizes)]

    def joined(self, log_weights: Array, scores: Array) -> Array:
        """The log joint density of each label and its rows, from the rows' log likelihoods."""
        return only_known(log_weights + self.by_label(scores), self.known)

    def _owners(self, sizes: Array) -> Array:
        return xp.repeat(xp.arange(len(sizes)), sizes, total_repeat_length=len(self.cells))


def only_known(log_joint: Array, known: Array | None) -> Array:
    """With no probability on any other component than a label is known to have."""
    if known is None:
        return log_joint
    components = xp.arange(log_joint.shape[-2])[:, None]
    return xp.where((known < 0) | (known == components), log_joint, -xp.inf)


class Joint(Immutable):
    """All that a scheme sees of a mixture. The methods pair up those of `Prior` and `Family`."""

    weights: WeightPrior
    family: Family
    on_host: bool = static(False)  # whether NumPy is to evaluate what is asked of it

    @property
    def runs_on_host(self) -> bool:
        return self.weights.runs_on_host and self.family.runs_on_host

    @property
    def runs_in_numba(self) -> bool:
        """Whether `numba_posteriors` holds its family's formulas, and an urn its weights'."""
        has_urn = self.weights.runs_on_host and self.weights.offers("urn")
        return has_urn and self.family.has_numba_posterior

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def has_funnels(self) -> bool:
        return bool(self.family.hyperparameters())

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.weights.dims | self.family.dims

    def in_units(self, units: Units) -> Self:
        return self.replace(family=self.family.in_units(units))

    def over(self, population: Population | None) -> Self:
        return self.replace(weights=self.weights.over(population))

    def with_missing(self, values: Any) -> Self:
        """Ready for these rows, if they are on the host and have missing cells."""
        if not has_missing(values):
            return self
        return self.replace(family=self.family.with_missing(np.isnan(values)))

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        own = {name: variables[name] for name in self.family.dims if name in variables}
        return variables | self.family.convert(own, units)

    def with_matrices(self, variables: dict[str, Any]) -> dict[str, Any]:
        """As users see them: with whole matrices in place of the diagonals that stand for some."""
        return variables | {n: from_diagonals(variables[n]) for n in self.family.diagonal_variables}

    def with_diagonals(self, variables: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `with_matrices`."""
        return variables | {n: diagonals_of(variables[n]) for n in self.family.diagonal_variables}

    def given_hyperparameters(self, params: JointParams) -> Self:
        return self.replace(family=self.family.given_hyperparameters(params.family))

    def like(self, factor: "Joint") -> Self:
        return self.replace(family=self.family.like(factor.family))

    def params_in(self, params: JointParams, units: Units) -> JointParams:
        """The same parameters, for data measured in `units`."""
        variables = self.family.convert(self.family.variables(params.family), units)
        return JointParams(params.weights, self.family.in_units(units).parameters(variables))

    def resized(self, size: int) -> "Joint":
        """An infinite mixture with another number of components. Its components have one prior."""
        family = self.by_component(self.family, np.zeros(size, dtype=int))
        return self.replace(weights=self.weights.replace(truncation=size), family=family)

    def by_component(self, tree: Any, index: AnyArray) -> Any:
        """Index the leaves that have an entry for each component, and pass the shared ones."""
        return jax.tree.map(lambda a: a[index] if a.shape[:1] == (self.size,) else a, tree)

    def exchangeable_groups(self) -> np.ndarray:
        """For each component, a number that it shares with those that have the same prior."""
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self)]
        columns = [leaf.reshape(self.size, -1) for leaf in leaves if leaf.shape[:1] == (self.size,)]
        priors = np.concatenate([np.zeros((self.size, 1)), *columns], axis=1)
        return np.unique(priors, axis=0, return_inverse=True)[1].ravel()

    # The NumPyro sites

    def sites(self) -> JointParams:
        """Declare the latent sites, and the other posterior variables as deterministic ones."""
        params = JointParams(self.weights.sites(), self.family.sites())
        latent = self.site_values(params)
        for name, value in self.with_matrices(self.variables(params)).items():
            if name not in latent:
                numpyro.deterministic(name, value)
        return params

    def draw_sites(self, rng_key: Array) -> JointParams:
        """A draw from the prior, for which a family needs nothing but its sites."""
        with exclusive_handlers(), handlers.block(), handlers.seed(rng_seed=rng_key):
            return self.sites()

    def latent_sizes(self) -> dict[str, int]:
        """The free numbers in each latent site."""
        return self.weights.latent_sizes() | self.family.latent_sizes()

    def num_parameters(self) -> int:
        return self.weights.num_parameters() + self.family.num_parameters()

    def site_values(self, params: JointParams) -> dict[str, Array]:
        return self.weights.site_values(params.weights) | self.family.site_values(params.family)

    def from_sites(self, values: dict[str, Array]) -> JointParams:
        """Hyperparameters that are left out stand at their present values."""
        values = self.family.hyperparameters() | values
        with exclusive_handlers(), handlers.block(), handlers.substitute(data=values):
            return JointParams(self.weights.sites(), self.family.sites())

    def variables(self, params: JointParams) -> dict[str, Array]:
        return self.weights.variables(params.weights) | self.family.variables(params.family)

    def posterior_variables(self, params: JointParams, counts: Array) -> dict[str, Array]:
        """The variables of a draw. An infinite mixture adds what its labels say of the clusters."""
        if not self.weights.infinite:
            return self.variables(params)
        sizes = counts.round().astype(xp.int32)
        return self.variables(params) | {"sizes": sizes, "num_clusters": (sizes > 0).sum()}

    def parameters(self, variables: dict[str, Array]) -> JointParams:
        own = {name: variables[name] for name in self.family.dims}
        return JointParams(self.weights.parameters(variables), self.family.parameters(own))

    def off_boundary(self, params: JointParams) -> JointParams:
        return JointParams(
            self.weights.off_boundary(params.weights), self.family.off_boundary(params.family)
        )

    def for_completed_rows(self) -> Self:
        return self.replace(family=self.family.for_completed_rows())

    def log_prior(self, params: JointParams) -> Array:
        return self.weights.log_prior(params.weights) + self.family.log_prior(params.family)

    # Scores, K by labels

    def encode(self, x: EncodedRows) -> Rows:
        """Rows in working units, as the methods below take them."""
        return Rows(self.family.encode(x))

    def log_weights(self, params: JointParams, rows: Rows) -> Array:
        return self.weights.log_weights(params.weights, rows.covariates)

    def log_joint(self, params: JointParams, rows: Rows) -> Array:
        scores = self.family.log_likelihood(params.family, rows.cells)
        return rows.joined(self.log_weights(params, rows), scores)

    def expected_log_joint(self, rows: Rows) -> Array:
        scores = self.family.expected_log_likelihood(rows.cells)
        return rows.joined(self.weights.expected_log_weights(rows.covariates), scores)

    def log_predictive(self, row: EncodedRows) -> Array:
        """For one further row, the log probability of each label together with the row."""
        return self.weights.log_predictive() + self.family.log_predictive(row[None])[:, 0]

    # Statistics, from responsibilities that are K by labels

    def statistics(self, rows: Rows, responsibilities: Array) -> JointStatistics:
        own = None
        if self.family.offers("statistics"):
            own = self.family.statistics(rows.cells, rows.by_row(responsibilities))
        return self._with_weights(own, rows, responsibilities)

    def statistics_at(
        self, params: JointParams, rows: Rows, responsibilities: Array, rng_key: Array | None = None
    ) -> JointStatistics:
        by_row = rows.by_row(responsibilities)
        own = self.family.statistics_at(params.family, rows.cells, by_row, rng_key)
        return self._with_weights(own, rows, responsibilities)

    def expected_statistics(self, rows: Rows, responsibilities: Array) -> JointStatistics:
        own = self.family.expected_statistics(rows.cells, rows.by_row(responsibilities))
        return self._with_weights(own, rows, responsibilities)

    def _with_weights(
        self, own: Statistics, rows: Rows, responsibilities: Array
    ) -> JointStatistics:
        sums = self.weights.statistics(rows.covariates, responsibilities)
        return JointStatistics(responsibilities.sum(axis=1), own, sums)

    # Updates. `current` is None at the start of a run.

    def update(self, row: EncodedRows, weights: Array) -> "Joint":
        return Joint(self.weights.condition(weights), self.family.update(row, weights))

    def estimate(self, stats: JointStatistics, current: JointParams | None = None) -> JointParams:
        """Maximum likelihood. It says nothing of an empty component, which gets the pooled fit."""
        empty = stats.counts < 1e-10

        def filled(leaf: Array) -> Array:
            pooled = 1e-10 * leaf.sum(axis=0) / stats.counts.sum()
            return xp.where(empty.reshape(-1, *[1] * (leaf.ndim - 1)), pooled, leaf)

        family = self.family.reestimate(
            jax.tree.map(filled, stats.family), current and current.family
        )
        weights = self.weights.reestimate(stats.of_weights, current and current.weights)
        return JointParams(weights, family)

    def resample(
        self, rng_key: Array, stats: JointStatistics, current: JointParams | None
    ) -> JointParams:
        weight_key, family_key = random.split(rng_key)
        weights, family = current or (None, None)
        return JointParams(
            self.weights.resample(weight_key, stats.of_weights, weights),
            self.family.resample(family_key, stats.family, family),
        )

    def metropolis(
        self,
        rng_key: Array,
        stats: JointStatistics,
        current: JointParams,
        revisit: Callable[[JointParams], JointStatistics],
    ) -> tuple[JointParams, JointStatistics]:
        def revisited(own: Params) -> Statistics:
            return revisit(current._replace(family=own)).family

        params, own = self.family.metropolis(rng_key, stats.family, current.family, revisited)
        return current._replace(family=params), stats._replace(family=own)

    def maximise(self, stats: JointStatistics, current: JointParams | None) -> JointParams:
        weights, family = current or (None, None)
        return JointParams(
            self.weights.maximise(stats.of_weights, weights),
            self.family.maximise(stats.family, family),
        )

    def variational_update(self, stats: JointStatistics, current: "Joint | None") -> "Joint":
        weights, family = (current.weights, current.family) if current else (None, None)
        return self.replace(
            weights=self.weights.variational_update(stats.of_weights, weights),
            family=self.family.variational_update(stats.family, family),
        )

    def kl_divergence(self, stats: JointStatistics, factor: "Joint") -> Array:
        of_weights = self.weights.kl_divergence(stats.of_weights, factor.weights)
        return of_weights + self.family.kl_divergence(stats.family, factor.family)

    def draw(self, rng_key: Array) -> JointParams:
        weight_key, family_key = random.split(rng_key)
        return JointParams(self.weights.draw(weight_key), self.family.draw(family_key))
