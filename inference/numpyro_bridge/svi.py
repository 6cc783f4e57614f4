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
from numpyro.infer.svi import SVIState as NumPyroSVIState
from numpyro.optim import Adam

from ..engine.factor_draws import DRAWS_IN_BATCH, draw_from_factor
from ..engine.problem import Problem, Start
from ..engine.run import Outcome, Settings, has_stalled
from ..engine.scheme import Optimiser, no_objective
from .program import Program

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
    threshold: Array  # the gain of a window below which the step halves


@dataclass(frozen=True)
class StochasticVI(Optimiser[Problem, SVIState]):
    """Automatic differentiation variational inference (Kucukelbir et al. 2017).

    Adam's step halves whenever a window fails to improve on the one before. The run has
    converged when the step is small beside the posterior's width, which is about 1 / √N.
    """

    step_size: float = 0.03
    num_particles: int = 4
    defaults: ClassVar[Settings] = Optimiser.defaults | {
        "num_restarts": 4,
        "max_iter": 10_000,
        "num_samples": None,
    }
    objective_name: ClassVar[str] = "ELBO"

    def _set_up(
        self, problem: Problem, sites: dict, step_size: Array, rng_key: Array
    ) -> tuple[SVI, NumPyroSVIState]:
        program = Program(problem)
        dense = sum(value.size for value in sites.values()) <= _DENSE_LIMIT
        family = AutoMultivariateNormal if dense else AutoDiagonalNormal
        guide = family(program, init_loc_fn=init_to_value(values=sites), init_scale=0.02)
        # Mapping over particles would batch the factorisations; see models/numerics/matrices.py.
        loss = Trace_ELBO(self.num_particles, vectorize_particles=False)
        svi = SVI(program, guide, Adam(lambda _: step_size), loss)
        return svi, svi.init(rng_key)

    def init(self, problem: Problem, start: Start, rng_key: Array, threshold: Array) -> SVIState:
        draw_key, guide_key = jax.random.split(rng_key)
        sites = Program(problem).site_values(start.draw(problem.joint, draw_key))
        step_size = jnp.full_like(threshold, self.step_size)
        lowest = no_objective()
        optimiser = self._set_up(problem, sites, step_size, guide_key)[1].optim_state
        window = jnp.zeros(_WINDOW)
        count = jnp.int32(0)
        return SVIState(sites, optimiser, step_size, lowest, window, count, lowest, threshold)

    def step(self, problem: Problem, state: SVIState, rng_key: Array) -> SVIState:
        svi, fresh = self._set_up(problem, state.sites, state.step_size, rng_key)
        updated, loss = svi.stable_update(fresh._replace(optim_state=state.optimiser))
        objective = jnp.where(jnp.isfinite(loss), -loss, state.objective)
        window = state.window.at[state.num_steps % _WINDOW].set(objective)
        full = (state.num_steps + 1) % _WINDOW == 0
        stalled = full & has_stalled(window.mean() - state.level, state.threshold)
        halves = stalled & ~_has_small_step(problem, state)
        return state._replace(
            optimiser=updated.optim_state,
            step_size=jnp.where(halves, state.step_size / 2, state.step_size),
            objective=objective,
            window=window,
            num_steps=state.num_steps + 1,
            level=jnp.where(full, window.mean(), state.level),
        )

    def gain(self, problem: Problem, previous: SVIState, state: SVIState) -> Array:
        judged = (state.num_steps % _WINDOW == 0) & _has_small_step(problem, previous)
        return jnp.where(judged, state.level - previous.level, jnp.inf)

    def merit(self, problem: Problem, state: SVIState) -> tuple:
        return state.level, state.objective

    def finalise(
        self,
        problem: Problem,
        state: SVIState,
        trace: np.ndarray,
        rng_key: np.ndarray,
        num_draws: int | None,
    ) -> Outcome:
        draw = partial(_draw_batch, self, problem, state)
        return Outcome(draw_from_factor(draw, rng_key, num_draws), trace)


def _has_small_step(problem: Problem, state: SVIState) -> Array:
    return state.step_size < 0.01 / jnp.sqrt(problem.weight.sum())


@partial(jax.jit, static_argnums=0)
def _draw_batch(scheme: StochasticVI, problem: Problem, state: SVIState, rng_key: Array) -> dict:
    svi, fresh = scheme._set_up(problem, state.sites, state.step_size, rng_key)
    params = svi.get_params(fresh._replace(optim_state=state.optimiser))

    def draw(rng_key: Array) -> dict[str, Array]:
        sites = svi.guide.sample_posterior(rng_key, params)
        return problem.joint.variables(problem.joint.from_sites(sites))

    return lax.map(draw, jax.random.split(rng_key, DRAWS_IN_BATCH))
