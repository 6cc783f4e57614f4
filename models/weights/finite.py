"""Weight priors with a given number of components."""

from typing import Any, Self

import numpy as np
import scipy.special
from jax import Array

from ..core.arguments import check_numbers, is_traced, spread, whole_number
from ..core.immutable import static
from ..core.prior import Params, host_ready, simplex_site
from ..numerics.backend import on_host, xp
from ..numerics.dirichlet import (
    expected_logs,
    floored_exp,
    floored_log,
    log_beta,
    log_marginal,
    log_rising,
)
from ..numerics.draws import log_dirichlet
from .partition_priors import sum_over_placements
from .urn import Urn
from .weight_prior import ConjugateWeights, WeightPrior


@host_ready
class FixedWeights(ConjugateWeights):
    """Known proportions.

    Parameters
    ----------
    probs
        One probability a component. They must sum to 1, up to rounding.
    """

    probs: Any

    def __post_init__(self) -> None:
        check_numbers(self, "probs")
        if is_traced(self.probs):
            return
        if np.ndim(self.probs) != 1 or self.probs.min() < 0 or abs(self.probs.sum() - 1) > 1e-5:
            raise ValueError(
                f"FixedWeights: probs must be a vector of probabilities that sum to 1, not "
                f"{self.probs}. Divide them by their sum."
            )

    @property
    def size(self) -> int:
        return len(self.probs)

    def with_size(self, num_components: int) -> WeightPrior:
        if np.ptp(self.probs) > 0:
            return super().with_size(num_components)
        return FixedWeights(np.full(num_components, 1 / num_components))

    def sites(self) -> Params:
        return self.mode()

    def site_values(self, params: Params) -> dict[str, Array]:
        return {}

    def condition(self, stats: Array) -> Self:
        return self

    def draw(self, rng_key: Array) -> Params:
        return self.mode()

    def mode(self) -> Params:
        return {"log_weights": self.log_predictive()}

    def estimate(self, stats: Array) -> Params:
        return self.mode()

    def expected_log_weights(self, covariates: Array | None) -> Array:
        return self.log_predictive()[:, None]

    def log_predictive(self) -> Array:
        return xp.log(self.probs / self.probs.sum())

    def log_marginal(self, stats: Array) -> Array:
        return xp.where(stats > 0, stats * self.log_predictive(), 0).sum()

    def kl_divergence(self, stats: Array, factor: Self) -> Array:
        return xp.zeros(())

    def urn(self, params: Params) -> Urn:
        return Urn(xp.asarray(self.probs), slope=0.0)

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        probs = self.probs / self.probs.sum()
        return sum_over_placements(
            lambda k, size, _: scipy.special.xlogy(size, probs[k]), self.size, sizes
        )


@host_ready
class DirichletWeights(ConjugateWeights):
    """Weights ~ Dirichlet(concentration).

    Parameters
    ----------
    num_components
        K.
    concentration
        Per component: a number or a vector of K. ``alpha / K`` gives the sparse finite mixture,
        which empties the components that it does not need (Rousseau and Mengersen 2011).
    """

    num_components: int = static()
    concentration: Any = 1.0

    def __post_init__(self) -> None:
        count = whole_number("num_components", self.num_components)
        object.__setattr__(self, "num_components", count)
        check_numbers(self, "concentration", positive=True, required=True)
        self.expand()

    def with_size(self, num_components: int) -> WeightPrior:
        if np.ndim(self.concentration):
            return super().with_size(num_components)
        return DirichletWeights(num_components, self.concentration)

    def expand(self) -> Self:
        return self.replace(concentration=spread("concentration", self.concentration, (self.size,)))

    def why_no_mode(self) -> str | None:
        return "the concentration is below 1" if np.any(self.concentration < 1) else None

    def sites(self) -> Params:
        weights = simplex_site("weights", self.concentration, "component")
        return {"log_weights": floored_log(weights)}

    def site_values(self, params: Params) -> dict[str, Array]:
        return {"weights": floored_exp(params["log_weights"])}

    def off_boundary(self, params: Params) -> Params:
        weights = xp.exp(params["log_weights"]) + 1e-5
        return {"log_weights": xp.log(weights / weights.sum())}

    def log_prior(self, params: Params) -> Array:
        powers = self.concentration - 1
        terms = xp.where(powers == 0, 0, powers * params["log_weights"])
        return terms.sum() - log_beta(self.concentration)

    def condition(self, stats: Array) -> Self:
        return self.replace(concentration=self.concentration + stats)

    def draw(self, rng_key: Array) -> Params:
        return {"log_weights": log_dirichlet(rng_key, self.concentration)}

    def mode(self) -> Params:
        return self.estimate(self.concentration - 1)

    def estimate(self, stats: Array) -> Params:
        return {"log_weights": xp.log(stats / stats.sum())}

    def expected_log_weights(self, covariates: Array | None) -> Array:
        return expected_logs(self.concentration)[:, None]

    def log_predictive(self) -> Array:
        return xp.log(self.concentration / self.concentration.sum())

    def log_marginal(self, stats: Array) -> Array:
        return log_marginal(self.concentration, stats)

    def urn(self, params: Params) -> Urn:
        return Urn(xp.asarray(self.concentration))

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        each = self.expand().concentration
        rising: Any = on_host()(log_rising)
        if np.ptp(each) > 0 or len(sizes) > self.size:
            total = sum_over_placements(lambda k, size, _: rising(each[k], size), self.size, sizes)
        else:
            total = rising(self.size - len(sizes) + 1, len(sizes)) + rising(each[0], sizes).sum()
        return total - rising(each.sum(), sizes.sum())
