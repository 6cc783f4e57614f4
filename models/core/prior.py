"""What component families and weight priors share: a conjugate prior over K components."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density

from ..numerics.backend import is_on_host, on_host
from .handlers import exclusive_handlers
from .immutable import Immutable

Params = dict[str, Any]
"""Parameter values, in whatever form the prior that owns them computes with."""

Statistics = Any
"""A pytree of additive sufficient statistics; each leaf has the components on its first axis."""

Variables = dict[str, np.ndarray]
"""Posterior variables on the host, by name. They may have leading axes of chains and draws."""

_Method = TypeVar("_Method", bound=Callable)
_Class = TypeVar("_Class", bound=type)
_HOST_READY: set[type] = set()


def optional(method: _Method) -> _Method:
    """Mark a method that a subclass may leave out, at the cost of the schemes that need it."""
    vars(method)["is_absent"] = True
    return method


def host_ready(cls: _Class) -> _Class:
    """Mark a class whose formulas NumPy can evaluate too. A subclass's own may need JAX."""
    _HOST_READY.add(cls)
    return cls


class Prior(Immutable):
    """A distribution over the parameters of all components at once.

    `condition` returns the same type, so one class is the prior, the Gibbs conditional and the
    variational factor. Schemes update parameters through `resample`, `maximise` and
    `variational_update`, which a prior that is only conditionally conjugate overrides.
    """

    def offers(self, method: str) -> bool:
        """Whether the named method, and all that its default is built on, is implemented."""
        found = getattr(type(self), method, None)
        if found is getattr(Prior, method, None) and method in _BUILT_ON:
            return all(map(self.offers, _BUILT_ON[method]))
        return found is not None and not hasattr(found, "is_absent")

    @property
    def runs_on_host(self) -> bool:
        """Whether its formulas, but for the sites, keep to `numerics.backend`."""
        return type(self) in _HOST_READY

    @property
    def is_memoryless(self) -> bool:
        """Whether a Gibbs update ignores the current parameters."""
        return type(self).resample is Prior.resample

    def sites(self) -> Params:
        """Declare the NumPyro sites, and return the parameters that they define."""
        raise NotImplementedError

    def latent_sizes(self) -> dict[str, int]:
        """The free numbers in each latent site."""
        sizes = {}

        @on_host(False)  # NumPyro's sites are JAX's alone
        @exclusive_handlers()
        def count() -> None:
            with handlers.block():
                trace = handlers.trace(handlers.seed(self.sites, 0)).get_trace()
            for name, site in trace.items():
                if site["type"] == "sample":
                    shape = dist.biject_to(site["fn"].support).inverse_shape(site["value"].shape)
                    sizes[name] = math.prod(shape)

        jax.eval_shape(count)
        return sizes

    def num_parameters(self) -> int:
        """The free numbers among all the parameters, which information criteria count."""
        return sum(self.latent_sizes().values())

    def site_values(self, params: Params) -> dict[str, Array]:
        """The values of the latent sites at `params`: the inverse of `sites`."""
        return params

    def variables(self, params: Params) -> dict[str, Array]:
        """The posterior variables that users see."""
        return params

    def parameters(self, variables: dict[str, Array]) -> Params:
        """The inverse of `variables`."""
        return variables

    def off_boundary(self, params: Params) -> Params:
        """Nearby parameters at which the gradients of the NumPyro program are finite."""
        return params

    @exclusive_handlers()
    def log_prior(self, params: Params) -> Array:
        """The log density of the latent sites."""
        return log_density(self.sites, (), {}, self.site_values(params))[0]

    @optional
    def condition(self, stats: Statistics) -> Self:
        """The posterior after seeing the statistics."""
        raise NotImplementedError

    @optional
    def draw(self, rng_key: Array) -> Params:
        """One draw of all parameters."""
        raise NotImplementedError

    @optional
    def mode(self) -> Params:
        """The parameters at which the density of the sites is highest."""
        raise NotImplementedError

    @optional
    def mean(self) -> dict[str, Array]:
        """The expectation of each posterior variable; infinite where there is none."""
        raise NotImplementedError

    @optional
    def estimate(self, stats: Statistics) -> Params:
        """The maximum-likelihood parameters."""
        raise NotImplementedError

    @optional
    def log_marginal(self, stats: Statistics) -> Array:
        """The log probability of what the statistics summarise, parameters integrated out."""
        raise NotImplementedError

    @optional
    def expected_log_density(self, stats: Statistics) -> Array:
        """Of what the statistics summarise, with the parameters distributed as this factor."""
        raise NotImplementedError

    def log_marginal_bound(self, stats: Statistics) -> Array:
        """`log_marginal` or, where there is none, a lower bound that can rank merges."""
        return self.log_marginal(stats)

    def reestimate(self, stats: Statistics, current: Params | None) -> Params:
        """An update that raises the likelihood, where `estimate` is itself a search."""
        return self.estimate(stats)

    def resample(self, rng_key: Array, stats: Statistics, current: Params | None) -> Params:
        """A Gibbs update. `current` is None at the start of a run, here and below."""
        return self.condition(stats).draw(rng_key)

    def maximise(self, stats: Statistics, current: Params | None) -> Params:
        """An update that raises the posterior density."""
        return self.condition(stats).mode()

    def variational_update(self, stats: Statistics, current: Self | None) -> Self:
        """A mean-field update of the variational factor."""
        return self.condition(stats)

    def kl_divergence(self, stats: Statistics, factor: Self) -> Array:
        """KL(factor || self), where `factor` is the variational update from `stats`.

        The log marginal is a difference of log normalisers, so its slope along the statistics
        is their `expected_log_density` under the factor, and the KL divergence is what is left.
        """
        if is_on_host():  # where nothing can be differentiated
            return factor.expected_log_density(stats) - self.log_marginal(stats)
        value, slope = jax.jvp(self.log_marginal, (stats,), (stats,))
        return slope - value


_BUILT_ON = {
    "resample": ("condition", "draw"),
    "maximise": ("condition", "mode"),
    "variational_update": ("condition",),
    "kl_divergence": ("log_marginal",),
    "log_marginal_bound": ("log_marginal",),
}


def site(name: str, distribution: dist.Distribution, *dims: str) -> Array:
    """One sample site over all components, with dimension names for ArviZ's converter."""
    return numpyro.sample(name, distribution.to_event(), infer={"event_dims": list(dims)})


def simplex_site(name: str, concentration: Array, *dims: str) -> Array:
    return site(name, dist.Dirichlet(concentration, validate_args=False), *dims)
