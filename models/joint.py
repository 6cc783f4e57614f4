"""A family and a weight prior, expanded over K components and used as one prior."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from ..data.table import has_missing
from .core.columns import Units
from .core.handlers import exclusive_handlers
from .core.immutable import Immutable, static
from .core.labels import Labelling, Labels, Scores
from .core.prior import Params, Statistics, log_prior, num_parameters, off_boundary
from .core.updates import kl_divergence, reestimate, resample, variational_update
from .families.family import EncodedRows, Family
from .families.hierarchical.prior import hyperparameters, learns
from .families.missing import with_missing
from .numerics.backend import random, xp
from .numerics.matrices import diagonals_of, from_diagonals
from .weights.weight_prior import WeightPrior


class JointParams(NamedTuple):
    """The parameters of a mixture."""

    weights: Params
    family: Params


class JointStatistics(NamedTuple):
    """The sufficient statistics of a mixture. Those of disjoint rows add."""

    counts: Array  # of the labels in each component
    family: Statistics
    covariates: Array | None = None  # their sums in each component, if the weights depend on them

    @property
    def of_weights(self) -> Array:
        return self.counts if self.covariates is None else self.covariates


class Rows(NamedTuple):
    """Encoded rows, and how labels are attached to them."""

    cells: EncodedRows
    labels: Labels


Summary = Callable[[EncodedRows, Array], Statistics]
"""It returns a family's statistics, from encoded rows and K by N responsibilities."""


class Joint(Immutable):
    """All that a scheme sees of a mixture. Its methods pair up the operations of its two halves."""

    weights: WeightPrior
    family: Family
    on_host: bool = static(False)  # whether NumPy is to evaluate what is asked of it

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def has_funnels(self) -> bool:
        return learns(self.family)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.weights.dims | self.family.dims

    def in_units(self, units: Units) -> Self:
        return self.replace(family=self.family.in_units(units))

    def with_missing(self, values: Any) -> Self:
        """Make the family ready for these rows, if they are on the host and have missing cells."""
        if not has_missing(values):
            return self
        return self.replace(family=with_missing(self.family, np.isnan(values)))

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        of_family = {name: variables[name] for name in self.family.dims if name in variables}
        return variables | self.family.convert(of_family, units)

    def with_matrices(self, variables: dict[str, Any]) -> dict[str, Any]:
        """Put whole matrices, as users see them, in place of the diagonals that stand for some."""
        return variables | {n: from_diagonals(variables[n]) for n in self.family.diagonal_variables}

    def with_diagonals(self, variables: dict[str, Any]) -> dict[str, Any]:
        """Undo `with_matrices`."""
        return variables | {n: diagonals_of(variables[n]) for n in self.family.diagonal_variables}

    def params_in(self, params: JointParams, units: Units) -> JointParams:
        """Convert parameters to those for data measured in `units`."""
        variables = self.family.convert(self.family.variables(params.family), units)
        return JointParams(params.weights, self.family.in_units(units).parameters(variables))

    def exchangeable_groups(self) -> np.ndarray:
        """Give each component a number that it shares with those that have the same prior."""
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

    def num_parameters(self) -> int:
        return num_parameters(self.weights) + num_parameters(self.family)

    def site_values(self, params: JointParams) -> dict[str, Array]:
        return self.weights.site_values(params.weights) | self.family.site_values(params.family)

    def from_sites(self, values: dict[str, Array]) -> JointParams:
        """Undo `site_values`. Hyperparameters that are left out keep their present values."""
        values = hyperparameters(self.family) | values
        with exclusive_handlers(), handlers.block(), handlers.substitute(data=values):
            return JointParams(self.weights.sites(), self.family.sites())

    def variables(self, params: JointParams) -> dict[str, Array]:
        return self.weights.variables(params.weights) | self.family.variables(params.family)

    def parameters(self, variables: dict[str, Array]) -> JointParams:
        of_family = {name: variables[name] for name in self.family.dims}
        return JointParams(self.weights.parameters(variables), self.family.parameters(of_family))

    def off_boundary(self, params: JointParams) -> JointParams:
        return JointParams(
            off_boundary(self.weights, params.weights), off_boundary(self.family, params.family)
        )

    def log_prior(self, params: JointParams) -> Array:
        return log_prior(self.weights, params.weights) + log_prior(self.family, params.family)

    # Rows

    def encode(self, x: EncodedRows) -> Rows:
        """Encode rows in working units, each with a label of its own."""
        return Rows(self.family.encode(x), Labels())

    def scores(self, params: JointParams, rows: Rows) -> Scores:
        return Scores(
            self.weights.log_weights(params.weights, rows.labels.covariates),
            self.family.log_likelihood(params.family, rows.cells),
        )

    def expected_scores(self, rows: Rows) -> Scores:
        return Scores(
            self.weights.expected_log_weights(rows.labels.covariates),
            self.family.expected_log_likelihood(rows.cells),
        )

    def statistics(
        self, rows: Rows, labelling: Labelling, summary: Summary | None = None
    ) -> JointStatistics:
        """A `summary` takes the place of the family's `statistics`, where rows hide something."""
        if summary is None and self.family.offers("statistics"):
            summary = self.family.statistics
        of_cells = summary and summary(rows.cells, rows.labels.by_row(labelling.responsibilities))
        of_labels = rows.labels.statistics(labelling)
        return JointStatistics(of_labels.counts, of_cells, self.weights.statistics(of_labels))

    # Updates. `current` is None at the start of a run.

    def estimate(self, stats: JointStatistics, current: JointParams | None = None) -> JointParams:
        """Raise the likelihood. It says nothing of an empty component, which gets a pooled fit."""
        empty = stats.counts < 1e-10

        def filled(leaf: Array) -> Array:
            pooled = 1e-10 * leaf.sum(axis=0) / stats.counts.sum()
            return xp.where(empty.reshape(-1, *[1] * (leaf.ndim - 1)), pooled, leaf)

        weights, family = current or (None, None)
        return JointParams(
            reestimate(self.weights, stats.of_weights, weights),
            reestimate(self.family, jax.tree.map(filled, stats.family), family),
        )

    def resample(
        self, rng_key: Array, stats: JointStatistics, current: JointParams | None
    ) -> JointParams:
        weight_key, family_key = random.split(rng_key)
        weights, family = current or (None, None)
        return JointParams(
            resample(self.weights, weight_key, stats.of_weights, weights),
            resample(self.family, family_key, stats.family, family),
        )

    def variational_update(self, stats: JointStatistics, current: "Joint | None") -> "Joint":
        weights, family = (current.weights, current.family) if current else (None, None)
        return self.replace(
            weights=variational_update(self.weights, stats.of_weights, weights),
            family=variational_update(self.family, stats.family, family),
        )

    def kl_divergence(self, stats: JointStatistics, factor: "Joint") -> Array:
        of_weights = kl_divergence(self.weights, stats.of_weights, factor.weights)
        return of_weights + kl_divergence(self.family, stats.family, factor.family)

    def draw(self, rng_key: Array) -> JointParams:
        weight_key, family_key = random.split(rng_key)
        return JointParams(self.weights.draw(weight_key), self.family.draw(family_key))
