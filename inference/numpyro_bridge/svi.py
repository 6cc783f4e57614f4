"""Stochastic variational inference with NumPyro's Gaussian guides."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal
from numpyro.optim import Adam

from ...models.core.arguments import check_numbers, whole_number
from ...models.core.handlers import exclusive_handlers
from ...models.numerics.batching import mapped
from ..engine.factor_draws import DRAWS_IN_BATCH, draw_from_factor
from ..engine.problem import Problem, Start
from ..engine.run import Outcome, Settings, has_stalled
from ..engine.scheme import Optimiser, no_objective
from ..runtime.compiling import jit
from .program import Program

_WINDOW = 100  # steps over which the noisy ELBO is averaged before it is judged
_DENSE_LIMIT = 200  # numbers in the sites, up to which the guide has a full covariance
_FIRST_WIDTH = 0.02  # of the guide, in the units of `_scales`
_NUM_START_DRAWS = 16


class SVIState(NamedTuple):
    sites: dict[str, Array]  # where the guide began; it needs them to rebuild itself
    optimiser: Any
    step_size: Array
    objective: Array  # the last step's estimate
    window: Array  # the estimates in the current window
    num_steps: Array
    level: Array  # the mean of the last full window
    threshold: Array  # the gain of a window below which the step halves
    scales: Array  # see `_scales`


class ScaledAdam(Adam):
    """Adam with the guide's location measured in `scales`. Its other parameters have no units."""

    def __init__(self, step_size: Array, scales: Array | float) -> None:
        super().__init__(lambda _: step_size)
        self._scales = scales

    def init(self, params: dict[str, Array]) -> Any:
        return super().init(params | {"auto_loc": params["auto_loc"] / self._scales})

    def get_params(self, state: Any) -> dict[str, Array]:
        params = super().get_params(state)
        return params | {"auto_loc": params["auto_loc"] * self._scales}


@dataclass(frozen=True)
class StochasticVI(Optimiser[Problem, SVIState]):
    """Automatic differentiation variational inference (Kucukelbir et al. 2017).

    Adam's step halves whenever a window fails to improve on the one before. The run has
    converged when the step is small beside the posterior's width, which is about 1 / √N
    in the units of `_scales`.
    """

    step_size: float = 0.03
    num_particles: int = 4
    defaults: ClassVar[Settings] = Optimiser.defaults | {
        "num_restarts": 4,
        "max_iter": 10_000,
        "num_samples": None,
    }
    objective_name: ClassVar[str] = "ELBO"

    def __post_init__(self) -> None:
        check_numbers(self, "step_size", positive=True, scalar=True, required=True)
        whole_number("num_particles", self.num_particles)

    def _set_up(self, problem: Problem, state: SVIState, rng_key: Array) -> tuple[SVI, Any]:
        """Rebuild NumPyro's SVI and its state, with the optimiser where ours has it, if it has."""
        program = Program(problem)
        widths = _FIRST_WIDTH * state.scales
        start = init_to_value(values=state.sites)
        if sum(value.size for value in state.sites.values()) <= _DENSE_LIMIT:
            guide = AutoMultivariateNormal(program, init_loc_fn=start)
            first = {"auto_scale_tril": jnp.diag(widths)}
        else:
            guide = AutoDiagonalNormal(program, init_loc_fn=start)
            first = {"auto_scale": widths}
        # Mapping over particles would batch the factorisations; see models/numerics/matrices.py.
        loss = Trace_ELBO(self.num_particles, vectorize_particles=False)
        svi = SVI(program, guide, ScaledAdam(state.step_size, state.scales), loss)
        fresh = svi.init(rng_key, init_params=first)
        return svi, fresh._replace(optim_state=state.optimiser or fresh.optim_state)

    @exclusive_handlers()
    def init(self, problem: Problem, start: Start, rng_key: Array, threshold: Array) -> SVIState:
        draw_key, guide_key = jax.random.split(rng_key)
        program = Program(problem)

        def draw(rng_key: Array) -> tuple[dict[str, Array], Array]:
            params = start.draw(problem.joint, rng_key)
            # The guide too lays the sites end to end in the order of their names.
            return program.site_values(params), ravel_pytree(program.unconstrain(params))[0]

        drawn, positions = mapped(draw, jax.random.split(draw_key, _NUM_START_DRAWS))
        state = SVIState(
            sites={name: values[0] for name, values in drawn.items()},
            optimiser=None,
            step_size=jnp.full_like(threshold, self.step_size),
            objective=no_objective(),
            window=jnp.zeros(_WINDOW),
            num_steps=jnp.int32(0),
            level=no_objective(),
            threshold=threshold,
            scales=_scales(problem, positions),
        )
        return state._replace(optimiser=self._set_up(problem, state, guide_key)[1].optim_state)

    @exclusive_handlers()
    def step(self, problem: Problem, state: SVIState, rng_key: Array) -> SVIState:
        svi, current = self._set_up(problem, state, rng_key)
        updated, loss = svi.stable_update(current)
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
        self, problem: Problem, state: SVIState, rng_key: np.ndarray, num_draws: int | None
    ) -> Outcome:
        draw = partial(_draw_batch, self, problem, state)
        return Outcome(draw_from_factor(draw, rng_key, num_draws))


def _scales(problem: Problem, positions: Array) -> Array:
    """Find the unit of each unconstrained coordinate, from draws of them given a start's labels.

    It is 1 unless a single row pins the coordinate down to less than a tenth, as a count in the
    millions does its log rate. The guide's first width and steps would then empty the component.
    """
    per_row = (positions - positions[0]).std(axis=0) * jnp.sqrt(problem.weight.sum())
    return jnp.where(per_row > 0, jnp.minimum(10 * per_row, 1), 1)


def _has_small_step(problem: Problem, state: SVIState) -> Array:
    return state.step_size < 0.01 / jnp.sqrt(problem.weight.sum())


@jit(static=(0,))
@exclusive_handlers()
def _draw_batch(scheme: StochasticVI, problem: Problem, state: SVIState, rng_key: Array) -> dict:
    svi, current = scheme._set_up(problem, state, rng_key)
    params = svi.get_params(current)

    def draw(rng_key: Array) -> dict[str, Array]:
        sites = svi.guide.sample_posterior(rng_key, params)
        return problem.joint.variables(problem.joint.from_sites(sites))

    return mapped(draw, jax.random.split(rng_key, DRAWS_IN_BATCH))
