"""Gaussian components whose variance is known."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpyro.distributions as dist
from jax import Array

from ...core.arguments import check_numbers
from ...core.columns import Columns, Units
from ...core.prior import Params, host_ready, site
from ...numerics.backend import xp
from ..family import attached
from ..missing import ratio
from .critics import KnownVarianceCritic
from .inputs import Measurements
from .normal import LOG_2PI, SeparateColumns, diagonal_draw, mean_posterior, split_powers


@host_ready
class KnownVarianceGaussian(SeparateColumns):
    """Spherical Gaussian components of known variance (Neal 2000, section 8).

    ::

        μ ~ N(prior_mean, prior_variance I)
        x | μ ~ N(μ, variance I)

    The posterior variable is ``means``. With equal fixed weights, ``hard-em`` is k-means.

    Parameters
    ----------
    variance
        The variance of each column within a component.
    prior_mean
        A number, a vector over the columns, or K by D. Default: the column means.
    prior_variance
        Default: the largest variance of a column.
    """

    variance: Any
    _: KW_ONLY
    prior_mean: Any = None
    prior_variance: Any = None

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"means": ("component", "feature")}
    inputs = attached(Measurements)
    critic = attached(KnownVarianceCritic)

    def __post_init__(self) -> None:
        check_numbers(self, "variance", positive=True, scalar=True, required=True)
        check_numbers(self, "prior_variance", positive=True)
        check_numbers(self, "prior_mean")

    def with_defaults(self, columns: Columns) -> Self:
        return self._filled(
            prior_mean=lambda: columns.mean, prior_variance=lambda: columns.variance.max()
        )

    def units(self, columns: Columns) -> Units:
        return columns.standard_units(common_scale=True)

    def num_parameters(self) -> int:
        return self.prior_mean.size

    def in_units(self, units: Units) -> Self:
        return self.replace(
            variance=self.variance / units.scale**2,
            prior_mean=units.apply(self.prior_mean),
            prior_variance=self.prior_variance / units.scale**2,
        )

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return {"means": units.apply(variables["means"])}

    def sites(self) -> Params:
        prior = dist.Normal(self.prior_mean, xp.sqrt(self.prior_variance))
        return {"means": site("means", prior, *self.dims["means"])}

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self.log_density(params["means"], self.variance[:1], rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        return diagonal_draw(rng_key, params["means"][labels], self.variance[:1])

    def condition(self, stats: Array) -> Self:
        mean, variance = mean_posterior(self.prior_mean, self.prior_variance, self.variance, stats)
        return self.replace(prior_mean=mean, prior_variance=variance)

    def draw(self, rng_key: Array) -> Params:
        return {"means": diagonal_draw(rng_key, self.prior_mean, self.prior_variance)}

    def mode(self) -> Params:
        return {"means": self.prior_mean}

    def mean(self) -> dict[str, Array]:
        return self.mode()

    def estimate(self, stats: Array) -> Params:
        size, sums, _ = split_powers(stats, self.prior_mean.shape[1])
        return {"means": ratio(sums, size, 0)}

    def _expected_natural(self) -> Array:
        return self.natural(self.prior_mean, self.variance, self.prior_variance / self.variance)

    def expected_log_density(self, stats: Array) -> Array:
        return (self._expected_natural() * stats).sum()

    def log_predictive(self, rows: Array) -> Array:
        return self.log_density(self.prior_mean, self.variance + self.prior_variance, rows)

    def _log_normalisers(self) -> Array:
        terms = self.prior_mean**2 / self.prior_variance + xp.log(self.prior_variance)
        return terms.sum(axis=1) / 2

    def component_marginals(self, stats: Array) -> Array:
        size, _, squares = split_powers(stats, self.prior_mean.shape[1])
        terms = size * (LOG_2PI + xp.log(self.variance)) + squares / self.variance
        gained = self.condition(stats)._log_normalisers() - self._log_normalisers()
        return gained - terms.sum(axis=1) / 2

    def log_marginal(self, stats: Array) -> Array:
        return self.component_marginals(stats).sum()
