"""The adapter that makes a sampler of ours a NumPyro `MCMCKernel`."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel

from ...models.core.arguments import is_traced
from ..engine.problem import Problem
from ..engine.scheme import Sampler
from ..results.convergence import FitWarning

Sites = dict[str, Array]


class Observation(NamedTuple):
    """What NumPyro is shown of a sampler's state."""

    sites: Sites  # the program's, in the data's units
    log_likelihood: Array
    labels: Array
    truncation_reached: Array


class KernelTarget(ABC):
    """A model with the arguments of its program: the way between its sites and a sampler's state.

    NumPyro may trace the arguments, so a target is made anew in each call of a kernel.
    """

    problem: Problem
    why_not_traced: str | None = None  # why these rows must stay on the host, if they must

    def refusal(self, scheme: Sampler) -> str | None:
        """Why the scheme cannot take these arguments, if it cannot."""
        return None

    @abstractmethod
    def from_sites(self, sites: Sites) -> Any:
        """The parameters, in working units, that these values of the sites stand for."""

    @abstractmethod
    def first_params(self, rng_key: Array) -> Any:
        """Parameters at which a chain may begin."""

    @abstractmethod
    def observe(self, scheme: Sampler, state: Any, rng_key: Array) -> Observation: ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Untraceable:
    """What `init` learnt from rows on the host, for a `sample` that may be given them traced."""

    reason: str | None


class KernelState(NamedTuple):
    z: dict[str, Array]  # the program's sites, in the data's units
    log_likelihood: Array
    labels: Array  # the partition; its numbers need not be the places of the components
    truncation_reached: Array
    warned: Array
    inner: Any  # the scheme's own state, in working units
    rng_key: Array
    untraceable: Untraceable


def over_chains(function: Callable, rng_key: Array) -> Callable:
    """Map `function` over chains if `rng_key` is a batch, as it is under vectorised `MCMC`."""
    is_typed = jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
    return jax.vmap(function) if rng_key.ndim > (0 if is_typed else 1) else function


class SchemeKernel(MCMCKernel):
    """A sampler of ours as a NumPyro kernel.

    `init_params`, if given, are values of the latent sites on their own, constrained scale.

    `target` takes the arguments of the model's program. `truncated` says whether the model has
    more components than the shapes can hold.
    """

    sample_field = "z"
    default_fields: tuple[str, ...] = ("z",)

    def __init__(
        self, scheme: Sampler, target: Callable[..., KernelTarget], truncated: bool
    ) -> None:
        self.scheme = dataclasses.replace(scheme, keeps_labels=True)
        self._target = target
        self._truncated = truncated
        if truncated:
            self.default_fields = ("z", "truncation_reached")

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        target = self._target(*model_args, **model_kwargs)
        if refusal := target.refusal(self.scheme):
            raise ValueError(f"This kernel cannot fit the model: {refusal}. Use ConjugateGibbs.")

        def begin(rng_key: Array, sites: Sites | None) -> KernelState:
            rng_key, start_key, init_key = jax.random.split(rng_key, 3)
            params = target.first_params(start_key) if sites is None else target.from_sites(sites)
            inner = self.scheme.init(target.problem, params, init_key, num_warmup)
            state = self._state(target, inner, rng_key, warned=jnp.asarray(True))
            return state._replace(warned=jnp.asarray(False))

        return jax.jit(over_chains(begin, rng_key))(rng_key, init_params)

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        if state.untraceable.reason and is_traced(model_args, model_kwargs):
            raise ValueError(f"{state.untraceable.reason} Leave jit_model_args off.")
        target = self._target(*model_args, **model_kwargs)

        def step(state: KernelState) -> KernelState:
            rng_key, step_key = jax.random.split(state.rng_key)
            inner = self.scheme.step(target.problem, state.inner, step_key)
            return self._state(target, inner, rng_key, state.warned)

        return over_chains(step, state.rng_key)(state)

    def _state(
        self, target: KernelTarget, inner: object, rng_key: Array, warned: Array
    ) -> KernelState:
        rng_key, record_key = jax.random.split(rng_key)
        seen = target.observe(self.scheme, inner, record_key)
        warned = _warn_once(seen.truncation_reached, warned) if self._truncated else warned
        return KernelState(*seen, warned, inner, rng_key, Untraceable(target.why_not_traced))


def _warn_once(reached: Array, warned: Array) -> Array:
    def warn(due: np.ndarray) -> None:
        if due:
            message = "The chain reached its truncation, which cuts the posterior off. Raise it."
            warnings.warn(message, FitWarning, stacklevel=1)

    def on_cpu(due: Array) -> None:
        lax.cond(due, partial(jax.debug.callback, warn), lambda _: None, due)

    # An accelerator is not held up for this. There, the field truncation_reached tells.
    lax.platform_dependent(reached & ~warned, cpu=on_cpu, default=lambda _: None)
    return reached | warned
