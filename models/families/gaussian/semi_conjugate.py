"""Gaussian components whose means and precisions are independent a priori."""

from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.arguments import check_numbers, spread
from ...core.columns import Columns, Units
from ...core.immutable import static
from ...core.prior import Params, Variables, host_ready, site
from ...numerics.backend import random, special, xp
from ...numerics.dirichlet import gamma_kl_divergence
from ...numerics.draws import gamma
from ..family import Family, attached
from ..hierarchical.declaration import Learning
from ..hierarchical.learnable import Hyperparameters
from .critics import SemiConjugateCritic
from .inputs import RoundedMeasurements
from .normal import SeparateVariances, diagonal_draw, mean_posterior, split_powers

_FACTOR = "prior_precision_factor"


@host_ready
class SemiConjugateGaussian(Learning, SeparateVariances):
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
        By default it is learnt, as the column variances over ``prior_precision_factor``.
    prior_shape, prior_rate
        By default they are learnt, the rate as the shape times a typical variance,
        ``prior_scale``.
    learn, resolution
        As for `Gaussian`. The last three arguments, if they are neither set nor learnt, are the
        column variances, 1.5, and a twentieth of each column's variance.
    """

    tied: bool = static(False)
    _: KW_ONLY
    prior_mean: Any = None
    prior_variance: Any = None
    prior_shape: Any = None
    prior_rate: Any = None
    learn: Any = static(None)
    resolution: Any = None
    rounding: Any = field(default=None, init=False)
    factor: Any = field(default=None, init=False)  # by which `prior_variance` has been divided

    learnable = Hyperparameters("prior_rate", "prior_shape", "prior_variance")
    linked = learnable._replace(count="factor")
    variance_site = ("variance", "feature")
    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "means": ("component", "feature"),
        "variances": ("component", "feature"),
    }
    inputs = attached(RoundedMeasurements)
    critic = attached(SemiConjugateCritic)

    def __post_init__(self) -> None:
        if not isinstance(self.tied, bool):
            raise ValueError(
                f"SemiConjugateGaussian: tied must be True or False, not {self.tied!r}."
            )
        check_numbers(self, "prior_mean")
        check_numbers(self, "prior_variance", "prior_shape", "prior_rate", positive=True)
        self._check_learning()

    @property
    def is_tied(self) -> bool:
        return self.tied

    def untied(self) -> Self:
        return self.replace(tied=False)

    def num_parameters(self) -> int:
        return self.prior_mean.size + self.prior_rate.size

    @property
    def _size(self) -> int:
        return self.prior_mean.shape[1]

    def with_defaults(self, columns: Columns) -> Self:
        learnt = self.learnt
        seen = self._measured(columns)
        family = self._settled(
            columns,
            prior_mean=lambda: seen.mean,
            prior_variance=lambda: seen.variance,
            prior_shape=lambda: self._central_dof(1.0) if "prior_shape" in learnt else 1.5,
        )
        share = family.prior_shape if "prior_rate" in learnt else 1 / 20
        return family._filled(prior_rate=lambda: share * seen.variance)

    def fixed_at(self, estimates: Variables) -> Self:
        factor = estimates[_FACTOR] if "prior_variance" in self.learnt else 1
        return super().fixed_at(estimates).replace(prior_variance=self.prior_variance / factor)

    def units(self, columns: Columns) -> Units:
        return self._standard_units(columns)

    def expand(self, num_components: int, columns: Columns) -> Family:
        groups = (1 if self.tied else num_components, columns.num_features)
        shape = spread("prior_shape", self.prior_shape, groups)
        rate = spread("prior_rate", self.prior_rate, groups)
        prior: Any = Family.expand(self.replace(resolution=None), num_components, columns)
        prior = prior.replace(prior_shape=shape, prior_rate=rate, rounding=self._rounding(columns))
        centres = Hyperparameters(rate / shape, shape, np.ones(1))
        if "prior_variance" in self.learnt:
            prior = prior.replace(factor=centres.count)
        return self._hierarchical(prior, centres, ("feature",), 1.0, _FACTOR)

    def in_units(self, units: Units) -> Self:
        return self.replace(
            prior_mean=units.apply(self.prior_mean),
            prior_variance=self.prior_variance / units.scale**2,
            prior_rate=self.prior_rate / units.scale**2,
            rounding=self.rounding_in(units),
        )

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        prior = super().with_hyperparameters(values)
        if values.count is None:
            return prior
        return prior.replace(prior_variance=self.prior_variance * self.factor / values.count)

    def convert_scale(self, scale: Any, units: Units) -> Any:
        return scale / units.scale**2

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        variances = self.convert_scale(variables["variances"], units)
        return {"means": units.apply(variables["means"]), "variances": variances}

    def sites(self) -> Params:
        prior = dist.Normal(self.prior_mean, xp.sqrt(self.prior_variance), validate_args=False)
        means = site("means", prior, *self.dims["means"])
        return {"means": means, "variances": self._variances(self.prior_shape, self.prior_rate)}

    def variables(self, params: Params) -> dict[str, Array]:
        return params | {"variances": xp.broadcast_to(params["variances"], params["means"].shape)}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return variables | {"variances": variables["variances"][: 1 if self.tied else None]}

    # The two conditionals. Each update starts with the variances, from the sample means at first.

    def _given_means(self, stats: Array, means: Array | None, spread: Array | float = 0.0) -> Self:
        """Update the precisions' prior, with the means known up to a variance of `spread`."""
        size, sums, squares = split_powers(stats, self._size)
        means = sums / xp.maximum(size, 1e-10) if means is None else means
        residuals = self._tie(squares - 2 * means * sums + size * (means**2 + spread))
        shape = self.prior_shape + self._tie(size) / 2
        rate = self.prior_rate + residuals / 2
        return self.replace(prior_shape=shape, prior_rate=rate)

    def _given_variances(self, stats: Array, variances: Array) -> Self:
        mean, variance = mean_posterior(self.prior_mean, self.prior_variance, variances, stats)
        return self.replace(prior_mean=mean, prior_variance=variance)

    def draw(self, rng_key: Array) -> Params:
        variance_key, mean_key = random.split(rng_key)
        return {
            "means": diagonal_draw(mean_key, self.prior_mean, self.prior_variance),
            "variances": 1 / gamma(variance_key, self.prior_shape, self.prior_rate),
        }

    def resample(self, rng_key: Array, stats: Array, current: Params | None) -> Params:
        variance_key, mean_key = random.split(rng_key)
        posterior = self._given_means(stats, None if current is None else current["means"])
        variances = posterior.draw(variance_key)["variances"]
        return self._given_variances(stats, variances).draw(mean_key) | {"variances": variances}

    def maximise(self, stats: Array, current: Params | None) -> Params:
        posterior = self._given_means(stats, None if current is None else current["means"])
        variances = posterior.prior_rate / (posterior.prior_shape + 1)
        return {"means": self._given_variances(stats, variances).prior_mean, "variances": variances}

    def variational_update(self, stats: Array, current: Self | None) -> Self:
        def improved(means: Array | None, spread: Array | float) -> Any:
            factor = self._given_means(stats, means, spread)
            return factor._given_variances(stats, factor.prior_rate / factor.prior_shape)

        current = current or improved(None, 0.0)
        return improved(current.prior_mean, current.prior_variance)

    def mean(self) -> dict[str, Array]:
        variances = self.prior_rate / xp.maximum(self.prior_shape - 1, 0)
        return self.variables({"means": self.prior_mean, "variances": variances})

    def _expected_natural(self) -> Array:
        variances = self.prior_rate / self.prior_shape
        penalty = self._jensen_gap + self.prior_variance / variances
        return self.natural(self.prior_mean, variances, penalty)

    def _kl_divergences(self, factor: Self) -> Array:
        """Components that are tied share their variances' term evenly."""
        ratios = factor.prior_variance / self.prior_variance
        squares = (factor.prior_mean - self.prior_mean) ** 2 / self.prior_variance
        precisions = gamma_kl_divergence(
            factor.prior_shape, factor.prior_rate, self.prior_shape, self.prior_rate
        )
        terms = (ratios + squares - 1 - xp.log(ratios)) / 2
        return (terms + precisions * len(precisions) / len(terms)).sum(axis=1)

    def kl_divergence(self, stats: Array, factor: Self) -> Array:
        return self._kl_divergences(factor).sum()

    def evidence_at(self, stats: Array, params: Params) -> Array:
        """Leave out a constant, and condition on the means of the components that hold rows."""
        posterior = self._given_means(stats, params["means"])
        normalisers = (
            special.gammaln(one.prior_shape) - one.prior_shape * xp.log(one.prior_rate)
            for one in (posterior, self)
        )
        squares = (params["means"] - self.prior_mean) ** 2 / self.prior_variance
        of_means = xp.where(stats.any(axis=1)[:, None], squares + xp.log(self.prior_variance), 0)
        return xp.subtract(*normalisers).sum() - of_means.sum() / 2

    def log_marginal_bound(self, stats: Array) -> Array:
        return self.evidence_after(stats, None)

    def component_marginals(self, stats: Array, factor: Self | None = None) -> Array:
        factor = self.variational_update(stats, factor)
        return (factor._expected_natural() * stats).sum(axis=1) - self._kl_divergences(factor)

    def evidence_after(self, stats: Array, factor: Self | None) -> Array:
        return self.component_marginals(stats, factor).sum()
