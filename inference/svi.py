"""Stochastic variational inference with NumPyro's Gaussian guides."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal
from numpyro.optim import Adam

from .optimiser import Optimiser, draw_from_factor
from .problem import Problem
from .program import Program
from .scheme import Job, Outcome
from .starts import Start

_WINDOW = 100  # steps over which the noisy ELBO is averaged before it is judged
_DENSE_LIMIT = 200  # numbers in the sites, up to which the guide has a full covariance


class SVIState(NamedTuple):
    sites: dict[str, Array]  # where the guide began; it needs them to rebuild itself
    optimiser: Any
    step_size: Array
    objective: Array  # the last step's estimate
    window: Array  # the estimates in the current window
    num_steps: Array
    level: Array  # the mean of the last full window
    threshold: Array
    converged: Array


@dataclass(frozen=True)
class StochasticVI(Optimiser):
    """Automatic differentiation variational inference (Kucukelbir et al. 2017).

    Adam's step halves whenever a window fails to improve on the one before. The run has
    converged when the step is small beside the posterior's width, which is about 1 / √N.
    """

    step_size: float = 0.03
    num_particles: int = 4
    defaults: ClassVar[dict[str, Any]] = Optimiser.defaults | {
        "num_restarts": 4,
        "max_iter": 10_000,
        "num_samples": None,
    }
    objective_name: ClassVar[str] = "ELBO"

    def program(self, problem: Problem) -> Program:
        return Program(problem)

    def _set_up(self, problem: Problem, sites: dict, step_size: Any, rng_key: Array) -> tuple:
        program = self.program(problem)
        dense = sum(value.size for value in sites.values()) <= _DENSE_LIMIT
        family = AutoMultivariateNormal if dense else AutoDiagonalNormal
        guide = family(program, init_loc_fn=init_to_value(values=sites), init_scale=0.02)
        # Mapping over particles would batch the factorisations; see models/matrices.py.
        loss = Trace_ELBO(self.num_particles, vectorize_particles=False)
        svi = SVI(program, guide, Adam(lambda _: step_size), loss)
        return svi, svi.init(rng_key)

    def begin(self, problem: Problem, start: Start, rng_key: Array, threshold: Array) -> SVIState:
        draw_key, guide_key = jax.random.split(rng_key)
        sites = self.program(problem).site_values(start.draw(problem.joint, draw_key))
        step_size, lowest = jnp.full_like(threshold, self.step_size), threshold - jnp.inf
        optimiser = self._set_up(problem, sites, step_size, guide_key)[1].optim_state
        window, count, converged = jnp.zeros(_WINDOW), jnp.int32(0), jnp.asarray(False)
        return SVIState(
            sites, optimiser, step_size, lowest, window, count, lowest, threshold, converged
        )

    def step(self, problem: Problem, state: SVIState, rng_key: Array) -> SVIState:
        svi, fresh = self._set_up(problem, state.sites, state.step_size, rng_key)
        updated, loss = svi.stable_update(fresh._replace(optim_state=state.optimiser))
        objective = jnp.where(jnp.isfinite(loss), -loss, state.objective)
        window = state.window.at[state.num_steps % _WINDOW].set(objective)
        full = (state.num_steps + 1) % _WINDOW == 0
        stalled = full & ~(window.mean() - state.level > state.threshold)
        small = state.step_size < 0.01 / jnp.sqrt(problem.weight.sum())
        return state._replace(
            optimiser=updated.optim_state,
            step_size=jnp.where(stalled & ~small, state.step_size / 2, state.step_size),
            objective=objective,
            window=window,
            num_steps=state.num_steps + 1,
            level=jnp.where(full, window.mean(), state.level),
            converged=stalled & small & (state.threshold > 0),
        )

    def merit(self, problem: Problem, state: SVIState) -> tuple:
        return state.level, state.objective

    def conclude(self, job: Job, state: SVIState, trace: np.ndarray, rng_key: Any) -> Outcome:
        draws = draw_from_factor(job, partial(_draw_batch, self, job.problem, state), rng_key)
        return Outcome(draws, trace)


@partial(jax.jit, static_argnums=0)
def _draw_batch(scheme: StochasticVI, problem: Problem, state: SVIState, rng_key: Array) -> dict:
    svi, fresh = scheme._set_up(problem, state.sites, state.step_size, rng_key)
    params = svi.get_params(fresh._replace(optim_state=state.optimiser))

    def draw(rng_key: Array) -> dict[str, Array]:
        sites = svi.guide.sample_posterior(rng_key, params)
        return problem.joint.variables(problem.joint.from_sites(sites))

    return lax.map(draw, jax.random.split(rng_key, 50))
