"""Poisson components, for columns of counts."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...data.advice import argument
from ..core.arguments import check_numbers
from ..core.columns import Columns
from ..core.immutable import static
from ..core.prior import Params, Variables, host_ready, site
from ..numerics.backend import special, xp
from ..numerics.dirichlet import log_rising
from ..numerics.draws import gamma
from .counts import CountColumns, count_residuals, poisson_draw
from .critic import Critic, share_of
from .family import Family, attached
from .hierarchical.declaration import Learning
from .hierarchical.learnable import Hyperparameters, Learnable
from .missing import MarksMissing, ratio, with_presence
from .steps import CountStatistics


class PoissonCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        counts, exposures = self.family.split_sizes(values)
        return count_residuals(counts, exposures * variables["rates"])

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        if self.family.exposure is not None:  # the rows do not say how much exposure they hold
            return super().prior_shares(variables, sizes)
        return share_of(self.family.prior_rate, sizes)

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        family = argument("NegativeBinomial()", "--model negative-binomial")
        return f"For counts that vary more than a Poisson's, try the negative binomial: {family}."


@host_ready
class Poisson(CountStatistics, MarksMissing, Learning, Learnable, CountColumns):
    """Poisson components with one rate a column (Frühwirth-Schnatter 2006, section 9.2).

    ::

        λ ~ Gamma(prior_shape, prior_rate)
        x | λ ~ Poisson(exposure · λ)

    The posterior variable is ``rates``. Each argument of the prior is a number, a vector over the
    columns, or K by D.

    Parameters
    ----------
    exposure
        The name of a column that multiplies the rates, such as a time at risk.
    prior_shape
        The higher it is, the more alike are the components' rates. By default it is learnt. Its
        excess over 1 then has a median of 1.
    prior_rate
        By default it is learnt, as `prior_shape` times ``prior_scale``, which is the reciprocal
        of a typical rate.
    learn
        As for `Gaussian`. If it is neither set nor learnt, the shape is 1, and the rate puts the
        prior mean at the column's mean rate, or at 1 for a column of zeros.
    """

    _: KW_ONLY
    exposure: str | None = static(None)
    prior_shape: Any = None
    prior_rate: Any = None
    learn: Any = static(None)

    learnable = linked = Hyperparameters("prior_rate", "prior_shape")
    dims: ClassVar[dict[str, tuple[str, ...]]] = {"rates": ("component", "feature")}
    size_role = "exposure"
    critic = attached(PoissonCritic)

    def __post_init__(self) -> None:
        self._check_size()
        check_numbers(self, "prior_shape", "prior_rate", positive=True)
        self._check_learning()

    def with_defaults(self, columns: Columns) -> Self:
        seen = self._measured(columns)
        shaped = self._settled(columns, prior_shape=lambda: 1.0 + ("prior_shape" in self.learnt))
        return shaped._filled(prior_rate=lambda: shaped.prior_shape / self._mean_rates(seen))

    def expand(self, num_components: int, columns: Columns) -> Family:
        prior: Any = super().expand(num_components, columns)
        centres = Hyperparameters(prior.prior_rate / prior.prior_shape, prior.prior_shape)
        return self._hierarchical(prior, centres, ("feature",), 1.0)

    def precisions(self, params: Params) -> Array:
        return params["rates"]

    def why_no_mode(self) -> str | None:
        return self._below_one("prior_shape")

    def sites(self) -> Params:
        prior = dist.Gamma(self.prior_shape, self.prior_rate)
        return {"rates": site("rates", prior, *self.dims["rates"])}

    def encode(self, x: Array) -> Array:
        """A row holds its exposure, or one a cell if any is missing; counts; and the constant."""
        x, exposures = self.split_sizes(x)
        present, x = with_presence(x) if self.max_missing else (xp.ones_like(x[:, :1]), x)
        constants = x * xp.log(exposures) - special.gammaln(x + 1)
        return xp.hstack([present * exposures, x, constants.sum(axis=1, keepdims=True)])

    def coordinates(self, x: Array) -> Array:
        counts, exposures = self.split_sizes(x)
        return counts / exposures

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Return the exposures and the counts in encoded rows, or in their sums."""
        first = -1 - self.prior_shape.shape[1]
        return rows[:, :first], rows[:, first:-1]

    def _log_mass(self, rates: Array, log_rates: Array, rows: Array) -> Array:
        total = rates if self.max_missing else rates.sum(axis=1, keepdims=True)
        return xp.concatenate([-total, log_rates, xp.ones_like(rates[:, :1])], axis=1) @ rows.T

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self._log_mass(params["rates"], xp.log(params["rates"]), rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        return poisson_draw(rng_key, self._sizes(given) * params["rates"][labels])

    def condition(self, stats: Array) -> Self:
        cells, counts = self.split(stats)
        return self.replace(
            prior_shape=self.prior_shape + counts, prior_rate=self.prior_rate + cells
        )

    def draw(self, rng_key: Array) -> Params:
        return {"rates": gamma(rng_key, self.prior_shape, self.prior_rate)}

    def mode(self) -> Params:
        return _with_finite_logs((self.prior_shape - 1) / self.prior_rate)

    def mean(self) -> dict[str, Array]:
        return {"rates": self.prior_shape / self.prior_rate}

    def estimate(self, stats: Array) -> Params:
        cells, counts = self.split(stats)
        return _with_finite_logs(ratio(counts, cells, 1))

    def parameters(self, variables: dict[str, Array]) -> Params:
        return _with_finite_logs(variables["rates"])

    def expected_log_likelihood(self, rows: Array) -> Array:
        log_rates = special.digamma(self.prior_shape) - xp.log(self.prior_rate)
        return self._log_mass(self.mean()["rates"], log_rates, rows)

    def log_predictive(self, rows: Array) -> Array:
        shape = self.prior_shape[:, :, None]
        rate = self.prior_rate[:, :, None]
        cells, counts = (part.T for part in self.split(rows))
        losses = shape * xp.log1p(cells / rate) + counts * xp.log(rate + cells)
        return (log_rising(shape, counts) - losses).sum(axis=1) + rows[:, -1]

    def _log_normalisers(self) -> Array:
        terms = special.gammaln(self.prior_shape) - self.prior_shape * xp.log(self.prior_rate)
        return terms.sum(axis=1)

    def component_marginals(self, stats: Array) -> Array:
        return self.condition(stats)._log_normalisers() - self._log_normalisers() + stats[:, -1]


def _with_finite_logs(rates: Array) -> Params:
    """A rate of zero becomes the least positive number, so that 0 log 0 comes out as 0."""
    return {"rates": xp.maximum(rates, xp.finfo(rates.dtype).tiny)}
