"""The NumPyro program of a problem, and the samplers that run a NumPyro kernel on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpyro
from jax import Array
from numpyro.infer.ensemble import EnsembleSampler
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, unconstrain_fn

from ...models.core.handlers import exclusive_handlers
from ..engine.problem import AnyProblem, ModelPrior, PreparedData, Problem
from ..engine.pytrees import Tree
from ..engine.run import Record, Settings
from ..engine.scheme import Sampler, internal

_IN_ARVIZ = {
    "diverging": "diverging",
    "accept_prob": "acceptance_rate",
    "energy": "energy",
    "num_steps": "n_steps",
}


NumPyroState: TypeAlias = Any
"""The state of a NumPyro kernel, which is of a class of the kernel's own."""


@dataclass(frozen=True, eq=False)
class Program:
    """The model's own sites and density, on data that are already encoded and weighted.

    The sites are in working units, which gives every direction a scale near 1.
    """

    problem: Problem

    @property
    def prior(self) -> ModelPrior:
        """The prior that declares the sites."""
        return self.problem.joint

    def to_working(self, params: Tree) -> Tree:
        """Convert the parameters of `prior` to those of the problem."""
        return params

    def from_working(self, params: Tree) -> Tree:
        return params

    def __call__(self) -> None:
        numpyro.factor("obs", self.problem.log_likelihood(self.to_working(self.prior.sites())))

    def site_values(self, params: object) -> dict[str, Array]:
        """A start for the latent sites, at `params` or as near as gradients are finite."""
        return self.prior.site_values(self.from_working(self.problem.joint.off_boundary(params)))

    def unconstrain(self, params: object) -> dict[str, Array]:
        return unconstrain_fn(self.prior.sites, (), {}, self.site_values(params))

    def constrain(self, position: dict[str, Array]) -> object:
        sites = constrain_fn(self.prior.sites, (), {}, position)
        return self.to_working(self.prior.from_sites(sites))


@dataclass(frozen=True)
class ProgramSampler(Sampler[AnyProblem, NumPyroState]):
    """A kernel whose state holds the unconstrained sites in ``z`` and their potential energy."""

    # NumPyro's kernels build their adaptation schedule when they are traced.
    traced_warmup: int = internal(0)
    adapts: ClassVar[bool] = True

    def kernel(self, program: Program) -> MCMCKernel:
        raise NotImplementedError

    def program(self, problem: AnyProblem) -> Program:
        return Program(problem)

    def specialised(self, data: PreparedData, settings: Settings) -> Self:
        return replace(self, traced_warmup=settings["num_warmup"])

    @exclusive_handlers()
    def init(
        self, problem: AnyProblem, params: object, rng_key: Array, num_warmup: int
    ) -> NumPyroState:
        program = self.program(problem)
        position = program.unconstrain(params)
        return self.kernel(program).init(rng_key, self.traced_warmup, position, (), {})

    @exclusive_handlers()
    def step(self, problem: AnyProblem, state: NumPyroState, rng_key: Array) -> NumPyroState:
        kernel = self.kernel(self.program(problem))
        # Kernels set themselves up in init. Its result is unused, so the compiler drops it.
        kernel.init(rng_key, self.traced_warmup, state.z, (), {})
        return kernel.sample(state, (), {})

    @exclusive_handlers()
    def current(self, problem: AnyProblem, state: NumPyroState) -> object:
        return self.program(problem).constrain(self.kernel_state(state).z)

    def kernel_state(self, state: NumPyroState) -> NumPyroState:
        """The kernel's own part of a state."""
        return state

    def record(self, problem: AnyProblem, state: NumPyroState, rng_key: Array) -> Record:
        inner = self.kernel_state(state)
        stats = {new: getattr(inner, old) for old, new in _IN_ARVIZ.items() if hasattr(inner, old)}
        return super().record(problem, state, rng_key)._replace(sample_stats=stats)

    def monitored(self, state: NumPyroState, log_jacobian: float) -> dict[str, float]:
        state = self.kernel_state(state)
        if not hasattr(state, "potential_energy"):
            return {}
        return {"log density": log_jacobian - float(state.potential_energy)}


@dataclass(frozen=True)
class UserKernel(ProgramSampler[Problem]):
    """A kernel class, or any function from a model to a kernel, that a user has registered."""

    factory: Callable[[Program], MCMCKernel] = internal(None)

    def __post_init__(self) -> None:
        if isinstance(self.factory, type):
            _refuse_ensembles(self.factory)

    def kernel(self, program: Program) -> MCMCKernel:
        kernel = self.factory(program)
        if not isinstance(kernel, MCMCKernel):
            raise TypeError(f"A registered function must return a NumPyro kernel, not {kernel!r}.")
        _refuse_ensembles(type(kernel))
        return kernel


def _refuse_ensembles(kernel: type) -> None:
    if issubclass(kernel, EnsembleSampler):
        raise ValueError(
            f"{kernel.__name__} moves an ensemble of chains together, and fit runs each chain by "
            "itself. Register a kernel of one chain, such as BarkerMH, HMC or SA, or run this one "
            f"in NumPyro: MCMC({kernel.__name__}(model), chain_method='vectorized', ...)."
        )
