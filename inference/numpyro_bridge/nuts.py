"""NumPyro's No-U-Turn sampler, with one compiled step for warm-ups of every length.

NumPyro builds the windows of a warm-up into the compiled step, and what a step adapts depends only
on its place in them. So the kernel is built for one fixed warm-up, and is told at each step that it
stands at the place of that one which is like its true place. The draws are NumPyro's own.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.mcmc import MCMCKernel

from ...models.core.arguments import between_0_and_1, one_of, true_or_false, whole_number
from ...models.core.handlers import exclusive_handlers
from ..engine.problem import PreparedData, Problem, Start
from ..engine.run import Settings
from .program import NumPyroState, Program, ProgramSampler

_FIXED_WARMUP = 1000
_MOST_WINDOWS = 32  # each is twice the last


class NutsState(NamedTuple):
    kernel: NumPyroState
    window_ends: Array  # the last step of each window. The last one's fills the rest.


def _window_ends(num_warmup: int) -> np.ndarray:
    ends = [window.end for window in build_adaptation_schedule(num_warmup)]
    return np.pad(np.array(ends, np.int32), (0, _MOST_WINDOWS - len(ends)), "edge")


def _placed(state: NumPyroState, step: Array, window: Array) -> NumPyroState:
    adapted = state.adapt_state._replace(window_idx=window.astype(int))
    return state._replace(i=step.astype(int), adapt_state=adapted)


def _like_place(step: Array, ends: Array) -> tuple[Array, Array]:
    """Find a like step of the fixed warm-up, in its first window, a middle one or its last."""
    fixed = np.array(build_adaptation_schedule(_FIXED_WARMUP))
    now = (ends < step).sum()
    window = jnp.where(ends[now] == ends[-1], len(fixed) - 1, jnp.minimum(now, 1))
    within = jnp.asarray(fixed)[window, (step == ends[now]).astype(int)]
    return jnp.where(step > ends[-1], _FIXED_WARMUP - 1 + step - ends[-1], within), window


@dataclass(frozen=True)
class NoUTurn(ProgramSampler[Problem]):
    """NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), with its options."""

    target_accept_prob: float | None = None
    max_tree_depth: int | tuple[int, ...] = 10  # or one for the warm-up and one after it
    dense_mass: bool | tuple[tuple[str, ...], ...] = False  # or the sites of each dense block

    def __post_init__(self) -> None:
        """Lists become tuples, since compiled code is looked up by the options."""
        if self.target_accept_prob is not None:
            between_0_and_1("target_accept_prob", self.target_accept_prob)
        depths: Any = self.max_tree_depth
        if isinstance(depths, list | tuple) and len(depths) == 2:
            depths = tuple(whole_number("max_tree_depth", depth) for depth in depths)
        else:
            depths = whole_number("max_tree_depth", depths)
        blocks: Any = self.dense_mass
        if not isinstance(blocks, list | tuple):
            blocks = true_or_false("dense_mass", blocks)
        elif all(isinstance(block, list | tuple) for block in blocks):
            blocks = tuple(map(tuple, blocks))
        else:
            raise ValueError(
                f"dense_mass must list tuples of sites, as [('means',)] does, not {blocks!r}."
            )
        vars(self).update(max_tree_depth=depths, dense_mass=blocks)

    def specialised(self, data: PreparedData, settings: Settings) -> Self:
        return replace(self, traced_warmup=_FIXED_WARMUP)

    @exclusive_handlers()
    def init(self, problem: Problem, params: object, rng_key: Array, num_warmup: int) -> NutsState:
        if isinstance(self.dense_mass, tuple):
            sites = self.program(problem).site_values(params)
            for name in sum(self.dense_mass, ()):
                one_of("A site in dense_mass", name, sites)
        state = super().init(problem, params, rng_key, num_warmup)
        return NutsState(state, jnp.asarray(_window_ends(self.traced_warmup)))

    def first_state(
        self, problem: Problem, start: Start, rng_key: np.ndarray, num_warmup: int
    ) -> NutsState:
        state = super().first_state(problem, start, rng_key, num_warmup)
        return state._replace(window_ends=_window_ends(num_warmup))

    def step(self, problem: Problem, state: NutsState, rng_key: Array) -> NutsState:
        kernel, ends = state
        moved = super().step(problem, _placed(kernel, *_like_place(kernel.i, ends)), rng_key)
        window = kernel.adapt_state.window_idx + (ends == kernel.i).any()
        return NutsState(_placed(moved, kernel.i + 1, window), ends)

    def kernel_state(self, state: NutsState) -> NumPyroState:
        return state.kernel

    def kernel(self, program: Program) -> MCMCKernel:
        blocks = self.dense_mass
        by_default = 0.99 if program.problem.joint.has_funnels else 0.8
        return NUTS(
            program,
            step_size=0.05,
            target_accept_prob=self.target_accept_prob or by_default,
            max_tree_depth=self.max_tree_depth,
            dense_mass=list(blocks) if isinstance(blocks, tuple) else blocks,
        )
