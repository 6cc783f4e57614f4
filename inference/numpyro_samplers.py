"""Schemes that run a NumPyro kernel on the model's program: NUTS, Metropolis, or a user's."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from numpyro.infer import NUTS

from ..models.joint import Pair
from .problem import Problem
from .program import Program
from .random_walk import Metropolis, Proposal
from .sampler import Sampler
from .scheme import Job

_SAMPLE_STATS = {
    "diverging": "diverging",
    "accept_prob": "acceptance_rate",
    "energy": "energy",
    "num_steps": "n_steps",
}


@dataclass(frozen=True)
class ProgramSampler(Sampler):
    """A kernel whose state holds the unconstrained sites in ``z`` and their potential energy."""

    objective_name: ClassVar[str] = "log density"
    # NumPyro's kernels build their adaptation schedule when they are traced.
    _num_warmup: int = field(default=0, kw_only=True, repr=False)

    def kernel(self, program: Program) -> Any:
        raise NotImplementedError

    def program(self, problem: Problem) -> Program:
        return Program(problem)

    def configured(self, job: Job) -> Self:
        return replace(super().configured(job), _num_warmup=job.settings["num_warmup"])

    def begin(self, problem: Problem, params: Pair, rng_key: Array, num_warmup: Any) -> Any:
        program = self.program(problem)
        position = program.unconstrain(params)
        return self.kernel(program).init(rng_key, self._num_warmup, position, (), {})

    def step(self, problem: Problem, state: Any, rng_key: Array) -> Any:
        kernel = self.kernel(self.program(problem))
        # Kernels set themselves up in init. Its result is unused, so the compiler drops it.
        kernel.init(rng_key, self._num_warmup, state.z, (), {})
        return kernel.sample(state, (), {})

    def current(self, problem: Problem, state: Any) -> Pair:
        return self.program(problem).constrain(state.z)

    def sample_stats(self, state: Any) -> dict[str, Array]:
        return {
            new: getattr(state, old) for old, new in _SAMPLE_STATS.items() if hasattr(state, old)
        }

    def objective(self, state: Any) -> Any:
        return -state.potential_energy if hasattr(state, "potential_energy") else None


@dataclass(frozen=True)
class UserKernel(ProgramSampler):
    """A kernel class, or any function from a model to a kernel, that a user has registered."""

    _factory: Callable

    def kernel(self, program: Program) -> Any:
        return self._factory(program)


@dataclass(frozen=True)
class NoUTurn(ProgramSampler):
    """NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), with its options."""

    target_accept_prob: float = 0.8
    max_tree_depth: int = 10
    dense_mass: bool = False

    def kernel(self, program: Program) -> Any:
        return NUTS(
            program,
            step_size=0.05,
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
            dense_mass=self.dense_mass,
        )


@dataclass(frozen=True)
class RandomWalk(ProgramSampler):
    """`Metropolis`. A user's proposal sees the sites in the data's units."""

    proposal: Proposal | None = None
    defaults: ClassVar[dict[str, Any]] = Sampler.defaults | {
        "num_warmup": 5000,
        "num_samples": 10_000,
    }

    def kernel(self, program: Program) -> Any:
        return Metropolis(program, self.proposal)

    def program(self, problem: Problem) -> Program:
        return Program(problem, in_data_units=self.proposal is not None)

    def configured(self, job: Job) -> Self:
        return Sampler.configured(self, job)  # the warm-up's length is in the state instead

    def begin(self, problem: Problem, params: Pair, rng_key: Array, num_warmup: Any) -> Any:
        state = super().begin(problem, params, rng_key, num_warmup)
        return state._replace(num_warmup=jnp.int32(num_warmup))
