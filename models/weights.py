"""Priors on the weights of a finite mixture. Their statistics are the components' counts."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma, gammaln

from .arguments import check_numbers, is_traced, spread, whole_number
from .draws import log_dirichlet
from .immutable import static
from .prior import Params, Prior, optional, site


class WeightPrior(Prior):
    """The base class of weight priors. Parameters hold ``log_weights``, which never underflow."""

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"weights": ("component",)}

    @property
    def size(self) -> int:
        """The number of components that are represented."""
        raise NotImplementedError

    def expand(self) -> Self:
        """The prior with one entry a component in each array that could differ among them."""
        return self

    def why_no_mode(self) -> str | None:
        """What to change, if the density is unbounded."""
        return None

    def variables(self, params: Params) -> dict[str, Array]:
        return {"weights": jnp.exp(params["log_weights"])}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {"log_weights": jnp.log(variables["weights"])}

    def off_boundary(self, params: Params) -> Params:
        """Nearby parameters at which the gradients of the NumPyro program are finite."""
        return params

    def expected_log_weights(self) -> Array:
        raise NotImplementedError

    @optional
    def log_predictive(self) -> Array:
        """The log probability that the next row belongs to each component."""
        raise NotImplementedError


class FixedWeights(WeightPrior):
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

    def mean(self) -> dict[str, Array]:
        return self.variables(self.mode())

    def estimate(self, stats: Array) -> Params:
        return self.mode()

    def expected_log_weights(self) -> Array:
        return self.log_predictive()

    def log_predictive(self) -> Array:
        return jnp.log(self.probs / self.probs.sum())

    def log_marginal(self, stats: Array) -> Array:
        return jnp.where(stats > 0, stats * self.log_predictive(), 0).sum()

    def divergence(self, stats: Array, factor: Self) -> Array:
        return jnp.zeros(())


class DirichletWeights(WeightPrior):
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
        if self.concentration is None:
            raise ValueError("DirichletWeights: concentration must be a positive number.")
        check_numbers(self, "concentration", positive=True)
        self.expand()

    @property
    def size(self) -> int:
        return self.num_components

    def expand(self) -> Self:
        return self.replace(concentration=spread("concentration", self.concentration, (self.size,)))

    def why_no_mode(self) -> str | None:
        return "the concentration is below 1" if np.any(self.concentration < 1) else None

    def sites(self) -> Params:
        prior = dist.Dirichlet(self.concentration, validate_args=False)
        weights = site("weights", prior, "component")
        return {"log_weights": jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny))}

    def site_values(self, params: Params) -> dict[str, Array]:
        # A weight that underflows would put the site outside the support.
        weights = jnp.exp(params["log_weights"])
        return {"weights": jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)}

    def off_boundary(self, params: Params) -> Params:
        weights = jnp.exp(params["log_weights"]) + 1e-5
        return {"log_weights": jnp.log(weights / weights.sum())}

    def log_prior(self, params: Params) -> Array:
        powers = self.concentration - 1
        terms = jnp.where(powers == 0, 0, powers * params["log_weights"])
        return terms.sum() - log_beta(self.concentration)

    def condition(self, stats: Array) -> Self:
        return self.replace(concentration=self.concentration + stats)

    def draw(self, rng_key: Array) -> Params:
        return {"log_weights": log_dirichlet(rng_key, self.concentration)}

    def mode(self) -> Params:
        return self.estimate(self.concentration - 1)

    def mean(self) -> dict[str, Array]:
        return {"weights": jnp.exp(self.log_predictive())}

    def estimate(self, stats: Array) -> Params:
        return {"log_weights": jnp.log(stats / stats.sum())}

    def expected_log_weights(self) -> Array:
        return expected_logs(self.concentration)

    def log_predictive(self) -> Array:
        return jnp.log(self.concentration / self.concentration.sum())

    def log_marginal(self, stats: Array) -> Array:
        return log_beta(self.concentration + stats) - log_beta(self.concentration)


def log_beta(concentration: Array) -> Array:
    """The log normaliser of a Dirichlet distribution along the last axis."""
    return gammaln(concentration).sum(axis=-1) - gammaln(concentration.sum(axis=-1))


def expected_logs(concentration: Array) -> Array:
    """E log p under a Dirichlet distribution along the last axis."""
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))
