"""Gaussian components whose means and precisions are independent a priori."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma

from ....data.table import Table
from ...core.arguments import check_numbers, spread
from ...core.columns import Columns, Units
from ...core.immutable import static
from ...core.prior import Params, site
from ...numerics.draws import gamma
from ..data_checks import coarse_columns, constant_columns, serial_columns
from ..family import Family, ratio
from .normal import (
    LOG_2PI,
    SeparateColumns,
    diagonal_draw,
    mean_posterior,
    split_powers,
    variance_floor,
)


class SemiConjugateGaussian(SeparateColumns):
    """Gaussian components, independent across columns (Richardson and Green 1997).

    ::

        μ ~ N(prior_mean, prior_variance)
        1 / σ² ~ Gamma(prior_shape, prior_rate)
        x | μ, σ² ~ N(μ, σ²)

    The posterior variables are ``means`` and ``variances``, K by D each. Each is conjugate given
    the other but they cannot be integrated out together, so the collapsed methods do not apply.

    Parameters
    ----------
    tied
        Whether the components share each column's variance.
    prior_mean
        A number, a vector over the columns, or K by D. With one column, a vector runs over the
        components. Default: the column means.
    prior_variance
        Default: the column variances.
    prior_shape, prior_rate
        Default: 1.5, and a twentieth of each column's variance.
    """

    tied: bool = static(False)
    _: KW_ONLY
    prior_mean: Any = None
    prior_variance: Any = None
    prior_shape: Any = None
    prior_rate: Any = None

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "means": ("component", "feature"),
        "variances": ("component", "feature"),
    }

    def __post_init__(self) -> None:
        if not isinstance(self.tied, bool):
            raise ValueError(
                f"SemiConjugateGaussian: tied must be True or False, not {self.tied!r}."
            )
        check_numbers(self, "prior_mean")
        check_numbers(self, "prior_variance", "prior_shape", "prior_rate", positive=True)

    def data_checks(self, table: Table) -> list[tuple[str, str]]:
        return constant_columns(table) + coarse_columns(table) + serial_columns(table)

    def with_defaults(self, columns: Columns) -> Self:
        return self._filled(
            prior_mean=lambda: columns.mean,
            prior_variance=lambda: columns.variance,
            prior_shape=lambda: 1.5,
            prior_rate=lambda: columns.variance / 20,
        )

    def units(self, columns: Columns) -> Units:
        return columns.standard_units()

    def expand(self, num_components: int, columns: Columns) -> Family:
        shape = (1 if self.tied else num_components, columns.num_features)
        names = ("prior_shape", "prior_rate")
        precision = {name: spread(name, getattr(self, name), shape) for name in names}
        return super().expand(num_components, columns).replace(**precision)

    def in_units(self, units: Units) -> Self:
        return self.replace(
            prior_mean=units.apply(self.prior_mean),
            prior_variance=self.prior_variance / units.scale**2,
            prior_rate=self.prior_rate / units.scale**2,
        )

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        means = variables["means"]
        variances = variables["variances"]
        return {"means": units.apply(means), "variances": variances / units.scale**2}

    def _pool(self, terms: Array) -> Array:
        return terms.sum(axis=0, keepdims=True) if self.tied else terms

    def _mean_prior(self) -> dist.Normal:
        return dist.Normal(self.prior_mean, jnp.sqrt(self.prior_variance), validate_args=False)

    def sites(self) -> Params:
        means = site("means", self._mean_prior(), *self.dims["means"])
        if self.tied:
            prior = dist.InverseGamma(self.prior_shape[0], self.prior_rate[0])
            return {"means": means, "variances": site("variance", prior, "feature")[None]}
        prior = dist.InverseGamma(self.prior_shape, self.prior_rate)
        return {"means": means, "variances": site("variances", prior, *self.dims["variances"])}

    def site_values(self, params: Params) -> dict[str, Array]:
        return (
            {"means": params["means"], "variance": params["variances"][0]} if self.tied else params
        )

    def variables(self, params: Params) -> dict[str, Array]:
        return params | {"variances": jnp.broadcast_to(params["variances"], params["means"].shape)}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return variables | {"variances": variables["variances"][: len(self.prior_rate)]}

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self.log_density(params["means"], params["variances"], rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        variables = self.variables(params)
        return diagonal_draw(rng_key, variables["means"][labels], variables["variances"][labels])

    # The two conditionals. Each update starts with the variances, from the sample means at first.

    def _given_means(self, stats: Array, means: Array | None, spread: Array | float = 0.0) -> Self:
        """The precisions' posterior, when the means are known up to a variance of `spread`."""
        size, sums, _ = split_powers(stats, self.prior_mean.shape[1])
        means = sums / jnp.maximum(size, 1e-10) if means is None else means
        residuals = self._pool(_squared_residuals(stats, means, spread))
        shape = self.prior_shape + self._pool(size) / 2
        rate = self.prior_rate + residuals / 2
        return self.replace(prior_shape=shape, prior_rate=rate)

    def _given_variances(self, stats: Array, variances: Array) -> Self:
        mean, variance = mean_posterior(self.prior_mean, self.prior_variance, variances, stats)
        return self.replace(prior_mean=mean, prior_variance=variance)

    def draw(self, rng_key: Array) -> Params:
        variance_key, mean_key = jax.random.split(rng_key)
        return {
            "means": diagonal_draw(mean_key, self.prior_mean, self.prior_variance),
            "variances": 1 / gamma(variance_key, self.prior_shape, self.prior_rate),
        }

    def resample(self, rng_key: Array, stats: Array, current: Params | None) -> Params:
        variance_key, mean_key = jax.random.split(rng_key)
        posterior = self._given_means(stats, None if current is None else current["means"])
        variances = posterior.draw(variance_key)["variances"]
        return self._given_variances(stats, variances).draw(mean_key) | {"variances": variances}

    def maximise(self, stats: Array, current: Params | None) -> Params:
        posterior = self._given_means(stats, None if current is None else current["means"])
        variances = posterior.prior_rate / (posterior.prior_shape + 1)
        return {"means": self._given_variances(stats, variances).prior_mean, "variances": variances}

    def variational_update(self, stats: Array, current: Self | None) -> Self:
        def improve(factor: Self) -> Self:
            factor = self._given_means(stats, factor.prior_mean, factor.prior_variance)
            return factor._given_variances(stats, factor.prior_rate / factor.prior_shape)

        if current is None:
            factor = self._given_means(stats, None)
            current = factor._given_variances(stats, factor.prior_rate / factor.prior_shape)
        return improve(current)

    def mean(self) -> dict[str, Array]:
        variances = self.prior_rate / jnp.maximum(self.prior_shape - 1, 0)
        return self.variables({"means": self.prior_mean, "variances": variances})

    def estimate(self, stats: Array) -> Params:
        size, sums, _ = split_powers(stats, self.prior_mean.shape[1])
        means = ratio(sums, size, 0)
        variances = ratio(self._pool(_squared_residuals(stats, means, 0.0)), self._pool(size), 1)
        return {"means": means, "variances": jnp.maximum(variances, variance_floor())}

    def degenerate(self, params: Params) -> Array:
        return params["variances"].min(axis=1) < 2 * variance_floor()

    def expected_log_likelihood(self, rows: Array) -> Array:
        variances = self.prior_rate / self.prior_shape
        jensen_gap = jnp.log(self.prior_shape) - digamma(self.prior_shape)
        penalty = jensen_gap + self.prior_variance / variances
        return self.log_density(self.prior_mean, variances, rows, penalty)

    def kl_divergence(self, stats: Array, factor: Self) -> Array:
        means = dist.kl_divergence(factor._mean_prior(), self._mean_prior())
        precisions = [dist.Gamma(one.prior_shape, one.prior_rate) for one in (factor, self)]
        return means.sum() + dist.kl_divergence(*precisions).sum()

    def log_marginal_bound(self, stats: Array) -> Array:
        factor = self.variational_update(stats, None)
        log_precisions = digamma(factor.prior_shape) - jnp.log(factor.prior_rate)
        residuals = _squared_residuals(stats, factor.prior_mean, factor.prior_variance)
        size = split_powers(stats, self.prior_mean.shape[1])[0]
        terms = size * (log_precisions - LOG_2PI)
        terms -= residuals * factor.prior_shape / factor.prior_rate
        return terms.sum() / 2 - self.kl_divergence(stats, factor)


def _squared_residuals(stats: Array, means: Array, spread: Array | float) -> Array:
    size, sums, squares = split_powers(stats, means.shape[1])
    return squares - 2 * means * sums + size * (means**2 + spread)
