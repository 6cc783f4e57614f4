"""Schemes that run a NumPyro kernel on the model's program: NUTS, or one that a user registers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.ensemble import EnsembleSampler
from numpyro.infer.mcmc import MCMCKernel

from ...models.core.arguments import between_0_and_1, one_of, true_or_false, whole_number
from ...models.core.handlers import exclusive_handlers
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

    @exclusive_handlers()
    def init(
        self, problem: Problem, params: object, rng_key: Array, num_warmup: int
    ) -> NumPyroState:
        if isinstance(self.dense_mass, tuple):
            sites = self.program(problem).site_values(params)
            for name in sum(self.dense_mass, ()):
                one_of("A site in dense_mass", name, sites)
        return super().init(problem, params, rng_key, num_warmup)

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
