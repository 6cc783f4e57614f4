"""Schemes that run a NumPyro kernel on the model's program: NUTS, or one that a user registers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from ..engine.problem import AnyProblem, PreparedData, Problem
from ..engine.run import Record, Settings
from ..engine.scheme import Sampler, internal
from .program import Program

_SAMPLE_STATS = {
    "diverging": "diverging",
    "accept_prob": "acceptance_rate",
    "energy": "energy",
    "num_steps": "n_steps",
}


NumPyroState: TypeAlias = Any
"""The state of a NumPyro kernel, which is of a class of the kernel's own."""


@dataclass(frozen=True)
class ProgramSampler(Sampler[AnyProblem, NumPyroState]):
    """A kernel whose state holds the unconstrained sites in ``z`` and their potential energy."""

    # NumPyro's kernels build their adaptation schedule when they are traced.
    traced_warmup: int = internal(0)

    def kernel(self, program: Program) -> MCMCKernel:
        raise NotImplementedError

    def program(self, problem: AnyProblem) -> Program:
        return Program(problem)

    def specialised(self, data: PreparedData, settings: Settings) -> Self:
        return replace(self, traced_warmup=settings["num_warmup"])

    def init(
        self, problem: AnyProblem, params: object, rng_key: Array, num_warmup: int
    ) -> NumPyroState:
        program = self.program(problem)
        position = program.unconstrain(params)
        return self.kernel(program).init(rng_key, self.traced_warmup, position, (), {})

    def step(self, problem: AnyProblem, state: NumPyroState, rng_key: Array) -> NumPyroState:
        kernel = self.kernel(self.program(problem))
        # Kernels set themselves up in init. Its result is unused, so the compiler drops it.
        kernel.init(rng_key, self.traced_warmup, state.z, (), {})
        return kernel.sample(state, (), {})

    def current(self, problem: AnyProblem, state: NumPyroState) -> object:
        return self.program(problem).constrain(state.z)

    def record(self, problem: AnyProblem, state: NumPyroState, rng_key: Array) -> Record:
        stats = {
            new: getattr(state, old) for old, new in _SAMPLE_STATS.items() if hasattr(state, old)
        }
        return super().record(problem, state, rng_key)._replace(sample_stats=stats)

    def monitored(self, state: NumPyroState, log_jacobian: float) -> dict[str, float]:
        if not hasattr(state, "potential_energy"):
            return {}
        return {"log density": log_jacobian - float(state.potential_energy)}


@dataclass(frozen=True)
class UserKernel(ProgramSampler[Problem]):
    """A kernel class, or any function from a model to a kernel, that a user has registered."""

    factory: Callable[[Program], MCMCKernel] = internal(None)

    def kernel(self, program: Program) -> MCMCKernel:
        return self.factory(program)


@dataclass(frozen=True)
class NoUTurn(ProgramSampler[Problem]):
    """NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), with its options."""

    target_accept_prob: float = 0.8
    max_tree_depth: int = 10
    dense_mass: bool = False

    def kernel(self, program: Program) -> MCMCKernel:
        return NUTS(
            program,
            step_size=0.05,
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
            dense_mass=self.dense_mass,
        )
