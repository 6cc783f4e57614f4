"""Metropolis-Hastings on continuous sites: an adaptive random walk, or a user's proposal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import init_to_uniform, initialize_model
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, log_density, potential_energy, unconstrain_fn

from ...models.model import Model
from ..engine.pytrees import select
from .adapter import over_chains
from .program import Program

Proposal = Callable[[dict[str, Array]], dict[str, dist.Distribution]]


class Walk(NamedTuple):
    """The random walk's shape, and the moments of the window from which it is next learnt."""

    log_scale: Array
    root: Array  # of the covariance
    length: Array
    mean: Array
    scatter: Array


class MetropolisState(NamedTuple):
    i: Array
    z: dict[str, Array]  # unconstrained
    potential_energy: Array
    accept_prob: Array
    walk: Walk
    num_warmup: Array
    rng_key: Array


class MetropolisHastings(MCMCKernel):
    """The algorithm of `Metropolis`, on a NumPyro program."""

    sample_field = "z"
    default_fields = ("z", "accept_prob")

    def __init__(self, model: Callable, proposal: Proposal | None = None) -> None:
        self.model = model
        self.proposal = proposal

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: dict[str, Array] | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> MetropolisState:
        if not isinstance(self.model, Model | Program):  # our own programs sum their labels out
            _refuse_discrete_sites(self.model, model_args, model_kwargs)

        def begin(rng_key: Array, z: dict[str, Array] | None) -> MetropolisState:
            rng_key, start_key = jax.random.split(rng_key)
            if z is None:
                z = self.first_position(start_key, model_args, model_kwargs)
            size = ravel_pytree(self._walkers(z, model_args, model_kwargs))[0].size
            energy = potential_energy(self.model, model_args, model_kwargs, z)
            walk = _new_window(0.05 * jnp.eye(size))
            warmup = jnp.asarray(num_warmup, dtype=jnp.int32)
            return MetropolisState(jnp.int32(0), z, energy, jnp.zeros(()), walk, warmup, rng_key)

        return over_chains(begin, rng_key)(rng_key, init_params)

    def first_position(self, rng_key: Array, args: tuple, kwargs: dict) -> dict[str, Array]:
        """The unconstrained sites at which a chain begins, if none are given."""
        started = initialize_model(rng_key, self.model, model_args=args, model_kwargs=kwargs)
        return started.param_info.z

    def _walkers(self, z: dict[str, Array], args: tuple, kwargs: dict) -> dict[str, Array]:
        """The sites that the user's proposal leaves to the random walk."""
        if self.proposal is None:
            return z
        moved = self.proposal(constrain_fn(self.model, args, kwargs, z))
        if unknown := set(moved) - set(z):
            raise ValueError(
                f"The proposal moves {sorted(unknown)}, but the model's sites are {sorted(z)}."
            )
        return {name: value for name, value in z.items() if name not in moved}

    def sample(
        self, state: MetropolisState, model_args: tuple, model_kwargs: dict
    ) -> MetropolisState:
        def step(state: MetropolisState) -> MetropolisState:
            rng_key, proposal_key, walk_key = jax.random.split(state.rng_key, 3)
            if state.walk.mean.size:
                state = self._walk(state, walk_key, model_args, model_kwargs)
            if self.proposal is not None:
                state = self._propose(self.proposal, state, proposal_key, model_args, model_kwargs)
            return state._replace(i=state.i + 1, rng_key=rng_key)

        return over_chains(step, state.rng_key)(state)

    def _walk(
        self, state: MetropolisState, rng_key: Array, args: tuple, kwargs: dict
    ) -> MetropolisState:
        step_key, accept_key = jax.random.split(rng_key)
        walk = state.walk
        position, unravel = ravel_pytree(self._walkers(state.z, args, kwargs))
        step = jnp.exp(walk.log_scale) * walk.root @ jax.random.normal(step_key, position.shape)
        z = state.z | unravel(position + step)
        energy = potential_energy(self.model, args, kwargs, z)
        state, accepted = _decide(state, accept_key, z, energy, state.potential_energy - energy)
        adapt = partial(_adapt, state, position + accepted * step)
        return state._replace(walk=lax.cond(state.i < state.num_warmup, adapt, lambda: walk))

    def _propose(
        self, proposal: Proposal, state: MetropolisState, rng_key: Array, args: tuple, kwargs: dict
    ) -> MetropolisState:
        current = constrain_fn(self.model, args, kwargs, state.z)
        forward = proposal(current)
        accept_key, *keys = jax.random.split(rng_key, len(forward) + 1)
        moved = {name: forward[name].sample(key) for name, key in zip(forward, keys, strict=True)}
        for name, value in moved.items():
            if value.shape != current[name].shape:
                raise ValueError(
                    f"The proposal for {name!r} has shape {value.shape}. "
                    f"Give it the site's shape, {current[name].shape}."
                )
        proposed = current | moved
        backward = proposal(proposed)
        # The proposal is a density over the sites' own values, so no Jacobian enters the ratio.
        target, trace = log_density(self.model, args, kwargs, proposed)
        log_ratio = target - log_density(self.model, args, kwargs, current)[0]
        for name, value in moved.items():
            log_ratio += backward[name].log_prob(current[name]).sum()
            log_ratio -= forward[name].log_prob(value).sum()
            log_ratio = jnp.where(trace[name]["fn"].support(value).all(), log_ratio, -jnp.inf)
        z = unconstrain_fn(self.model, args, kwargs, proposed)
        energy = potential_energy(self.model, args, kwargs, z)
        return _decide(state, accept_key, z, energy, log_ratio)[0]

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable:
        return partial(
            constrain_fn, self.model, model_args, model_kwargs, return_deterministic=True
        )


def _refuse_discrete_sites(model: Callable, args: tuple, kwargs: dict) -> None:
    def check() -> None:
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
        for name, site in handlers.trace(started).get_trace(*args, **kwargs).items():
            is_latent = site["type"] == "sample" and not site["is_observed"]
            if is_latent and site["fn"].support.is_discrete:
                raise ValueError(
                    f"Metropolis moves continuous sites only, and {name!r} is discrete. Sum it "
                    "out, as latents='marginalized' does in a mixture, or use NUTS."
                )

    jax.eval_shape(check)


def _decide(
    state: MetropolisState, rng_key: Array, z: dict[str, Array], energy: Array, log_ratio: Array
) -> tuple[MetropolisState, Array]:
    valid = jnp.isfinite(energy) & ~jnp.isnan(log_ratio)
    accept_prob = jnp.where(valid, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = jax.random.uniform(rng_key) < accept_prob
    z, energy = select(accepted, (z, energy), (state.z, state.potential_energy))
    return state._replace(z=z, potential_energy=energy, accept_prob=accept_prob), accepted


def _best_log_scale(size: int) -> Array:
    """The best scale for a Gaussian target of known covariance (Roberts, Gelman and Gilks 1997)."""
    return jnp.log(2.38 / jnp.sqrt(jnp.full((), size, dtype=float)))


def _new_window(root: Array) -> Walk:
    size = len(root)
    return Walk(_best_log_scale(size), root, jnp.zeros(()), jnp.zeros(size), jnp.zeros_like(root))


def _adapt(state: MetropolisState, position: Array) -> Walk:
    """Steer the scale to the best acceptance rate, and relearn the covariance after each window.

    Windows double in length, and the last fifth of the warm-up tunes only the scale.
    """
    walk = state.walk
    size = position.size
    count = walk.length + 1
    target = 0.234 + 0.206 / size
    log_scale = walk.log_scale + (state.accept_prob - target) / (count + 3) ** 0.6
    mean = walk.mean + (position - walk.mean) / count
    scatter = walk.scatter + jnp.outer(position - walk.mean, position - mean)
    walk = Walk(log_scale, walk.root, count, mean, scatter)

    def relearn() -> Walk:
        # A walk needs some multiple of `size` steps for each independent draw, so a short
        # window leans on the covariance that the tuned scale implies.
        implied = jnp.exp(2 * (log_scale - _best_log_scale(size))) * walk.root @ walk.root.T
        prior_count = size**2 + 10
        covariance = (scatter + prior_count * implied) / (count + prior_count)
        return _new_window(jnp.linalg.cholesky(covariance))

    window_ends = (state.num_warmup * 4 // 5) >> jnp.arange(7)
    return lax.cond(((state.i == window_ends) & (count > 20)).any(), relearn, lambda: walk)
