"""NUTS and SVI on LDA's program."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from ..numpyro_samplers import NoUTurn
from ..steps import Record
from ..svi import StochasticVI
from .program import TopicProgram
from .samplers import TopicSampler, assigned


@dataclass(frozen=True)
class TopicNoUTurn(TopicSampler, NoUTurn):
    """NUTS on the program, in which every word of every topic is a parameter."""

    defaults: ClassVar[dict[str, Any]] = NoUTurn.defaults

    def program(self, problem: Any) -> Any:
        return TopicProgram(problem)

    def record(self, problem: Any, state: Any, rng_key: Array) -> Record:
        params: Any = self.current(problem, state)
        record = self.record_of(problem, assigned(problem, params, rng_key), params)
        return record._replace(sample_stats=self.sample_stats(state))

    def objective(self, state: Any) -> None:
        return None


@dataclass(frozen=True)
class TopicSVI(StochasticVI):
    def refusal(self, model: Any) -> None:
        return None

    def program(self, problem: Any) -> Any:
        return TopicProgram(problem)
