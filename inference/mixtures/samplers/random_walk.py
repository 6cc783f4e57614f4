"""The ``metropolis`` method: a random walk on a mixture's program, or a user's proposal."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ....models.joint import Joint
from ...engine.problem import PreparedData
from ...engine.run import Settings
from ...engine.scheme import Sampler
from ...numpyro_bridge.metropolis import MetropolisHastings, MetropolisState, Proposal
from ...numpyro_bridge.program import Program, ProgramSampler
from ..problem import MixtureProblem


@dataclass(frozen=True, eq=False)
class ProgramInDataUnits(Program):
    """The sites as a user knows them. Parameters that go in or come out stay in working units."""

    problem: MixtureProblem

    @property
    def prior(self) -> Joint:
        return self.problem.joint.in_units(self.problem.units.inverse)

    def to_working(self, params: Any) -> Any:
        return self.prior.params_in(params, self.problem.units)

    def from_working(self, params: Any) -> Any:
        return self.problem.joint.params_in(params, self.problem.units.inverse)


@dataclass(frozen=True)
class RandomWalk(ProgramSampler[MixtureProblem]):
    """The `Metropolis` kernel as a scheme. A user's proposal sees the sites in the data's units."""

    proposal: Proposal | None = None
    defaults: ClassVar[Settings] = Sampler.defaults | {"num_warmup": 5000, "num_samples": 10_000}

    def kernel(self, program: Program) -> MetropolisHastings:
        return MetropolisHastings(program, self.proposal)

    def program(self, problem: MixtureProblem) -> Program:
        return Program(problem) if self.proposal is None else ProgramInDataUnits(problem)

    def specialised(self, data: PreparedData, settings: Settings) -> Self:
        return self  # the warm-up's length is in the state instead

    def init(
        self, problem: MixtureProblem, params: object, rng_key: Array, num_warmup: int
    ) -> MetropolisState:
        state = super().init(problem, params, rng_key, num_warmup)
        return state._replace(num_warmup=jnp.int32(num_warmup))
