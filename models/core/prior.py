"""What component families and weight priors share: a conjugate prior over K components."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density

from ..numerics.backend import on_host
from .handlers import exclusive_handlers
from .immutable import Immutable, parts_of

Params = dict[str, Any]
"""Parameter values are held in whatever form the prior that owns them computes with."""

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


def derived(default: _Method) -> _Method:
    """Declare an operation that follows from the methods of the prior in its first argument.

    The function is the default. A class that must do otherwise, or can do better, defines a method
    of the same name, and the function then calls that.
    """
    name = default.__name__

    @wraps(default)
    def operation(prior: Any, *arguments: Any, **keywords: Any) -> Any:
        return getattr(type(prior), name, default)(prior, *arguments, **keywords)

    return cast(_Method, operation)


def host_ready(cls: _Class) -> _Class:
    """Mark a class whose formulas NumPy can evaluate too. A subclass's own may need JAX."""
    _HOST_READY.add(cls)
    return cls


def runs_on_host(model: Immutable) -> bool:
    """Say whether NumPy can evaluate the formulas of every prior in a model, but for its sites."""
    return all(type(prior) in _HOST_READY for prior in parts_of(model, Prior))


class Prior(Immutable):
    """A distribution over the parameters of all components at once.

    `condition` returns the same type, so one class is the prior, the Gibbs conditional and the
    variational factor. The steps that the schemes take are derived from it in `updates`.
    """

    def offers(self, method: str) -> bool:
        """Whether the class has the named method, or all from which that is `derived`."""
        if (implementation := getattr(type(self), method, None)) is None:
            return method in _BUILT_ON and all(map(self.offers, _BUILT_ON[method]))
        is_iterated = method == "estimate" and hasattr(self, "reestimate")
        return is_iterated or not hasattr(implementation, "is_absent")

    def sites(self) -> Params:
        """Declare the NumPyro sites, and return the parameters that they define."""
        raise NotImplementedError

    def site_values(self, params: Params) -> dict[str, Array]:
        """The values of the latent sites at `params`: the inverse of `sites`."""
        return params

    def variables(self, params: Params) -> dict[str, Array]:
        """The posterior variables that users see."""
        return params

    def parameters(self, variables: dict[str, Array]) -> Params:
        """The inverse of `variables`."""
        return variables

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
        if reestimate := getattr(self, "reestimate", None):  # it then offers this method too
            return reestimate(stats, None)
        raise NotImplementedError

    @optional
    def log_marginal(self, stats: Statistics) -> Array:
        """The log probability of what the statistics summarise, parameters integrated out."""
        raise NotImplementedError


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


def latent_sizes(prior: Prior) -> dict[str, int]:
    """Count the free numbers in each latent site."""
    sizes = {}

    @on_host(False)  # NumPyro's sites are JAX's alone
    @exclusive_handlers()
    def count() -> None:
        with handlers.block():
            trace = handlers.trace(handlers.seed(prior.sites, 0)).get_trace()
        for name, site in trace.items():
            if site["type"] == "sample":
                shape = dist.biject_to(site["fn"].support).inverse_shape(site["value"].shape)
                sizes[name] = math.prod(shape)

    jax.eval_shape(count)
    return sizes


@derived
def num_parameters(prior: Prior) -> int:
    """Count the free numbers among all the parameters, as information criteria do."""
    return sum(latent_sizes(prior).values())


@derived
@exclusive_handlers()
def log_prior(prior: Prior, params: Params) -> Array:
    """Return the log density of the latent sites."""
    return log_density(prior.sites, (), {}, prior.site_values(params))[0]


@derived
def off_boundary(prior: Prior, params: Params) -> Params:
    """Return nearby parameters at which the gradients of the NumPyro program are finite."""
    return params
