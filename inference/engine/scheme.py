"""What an inference scheme is: an algorithm, and nothing of how it is run."""

import dataclasses
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from jax import Array

from ...models.core.prior import Variables
from ...models.numerics.backend import random, xp
from ..runtime.compiling import jit
from .keys import quick_key
from .problem import AnyProblem, Span, Start
from .run import Outcome, Record, Run, Schedule, Settings, State

Data = TypeVar("Data")

Steps = Callable[[Any, Run, int, Schedule], tuple[Run, Record | None]]
"""It takes a problem and a run towards the step with this number. It returns the run, which may
have stopped short, and the records of the steps that the schedule keeps, as one chunk."""
StepsTogether = Callable[[Any, list[Run], int, Schedule], list[tuple[Run, Record | None]]]


def internal(default: Any) -> Any:
    """Declare a field of a scheme that is no option of `fit`."""
    return field(default=default, kw_only=True, repr=False, metadata={"internal": True})


@dataclass(frozen=True)
class Scheme(Generic[Data, State]):
    """An inference algorithm, as pure functions of a problem and a state.

    To write one, subclass `Sampler` or `Optimiser` as a frozen dataclass, and list an instance in
    the ``schemes`` of a kind of model. Its fields are its options in `fit`, and `defaults` holds
    its lengths. Three methods make the algorithm:

    - `init` makes the first state.
    - `step` makes the next state, from the last one and a random key.
    - `record` says what is kept of a state. Both subclasses have a default.

    The runner does the rest: the loop, the keys, several runs at once, thinning, the stopping
    rule, progress, checkpoints and Ctrl-C.

    JAX traces the three methods, and compiles them anew for each value of the fields. A state is
    a pytree of arrays whose shapes stay fixed, usually a named tuple. It is saved under the names
    of its fields, so renaming one needs a line in the migration of ``results/storage.py``.

    Three mixins tell the runner more: `SinglePass` for a step that can be shared among cores and
    devices, `Growing` for a state that may need more components, and `Streamed` for data that are
    read as the step goes. The methods after `record` are optional too.
    """

    defaults: ClassVar[Settings]
    shardable: ClassVar[bool] = False  # whether it meets the data only through sums
    adapts: ClassVar[bool] = False  # whether it tunes itself during a warm-up of a set length

    def step(self, problem: Data, state: State, rng_key: Array) -> State:
        raise NotImplementedError

    def record(self, problem: Data, state: State, rng_key: Array) -> Record:
        raise NotImplementedError

    def specialised(self, data: Any, settings: Settings) -> Self:
        """Tell the scheme what it must know of the prepared data when it is compiled."""
        return self

    def monitored(self, state: State, log_jacobian: float) -> dict[str, float]:
        """Give numbers to watch. `log_jacobian` takes a density to the data's units."""
        return {}

    def cpu_steps(self, problem: Data) -> Steps | None:
        """Return any faster way to take steps on a CPU, such as a Numba kernel."""
        return None

    def steps_together(self, problem: Data) -> StepsTogether | None:
        """Return any way to take all chains' steps at once on a CPU."""
        return None

    def compacted(self, state: State) -> State:
        """Drop from the state what is too large to save, and can be rebuilt."""
        return state

    def restored(self, problem: Data, state: State) -> tuple[Data, State]:
        """Return the problem and the state with which a run goes on from a `compacted` state."""
        return problem, state


def options_of(scheme: Scheme) -> list[str]:
    """Name the scheme's own options in `fit`."""
    return [one.name for one in dataclasses.fields(scheme) if "internal" not in one.metadata]


@dataclass(frozen=True)
class Sampler(Scheme[AnyProblem, State]):
    """A Markov chain. If its state is the parameters, a subclass needs only `step`."""

    defaults: ClassVar[Settings] = {
        "num_chains": 4,
        "num_warmup": 500,
        "num_samples": 1000,
        "thinning": 1,
    }
    keeps_labels: bool = internal(False)

    def init(self, problem: AnyProblem, params: Any, rng_key: Array, num_warmup: int) -> State:
        """Make the state of a chain that stands at `params`."""
        return params

    def current(self, problem: AnyProblem, state: State) -> Any:
        """Return the parameters at which a chain stands."""
        return state

    def record(self, problem: AnyProblem, state: State, rng_key: Array) -> Record:
        return problem.record(self.current(problem, state), rng_key, self.keeps_labels)

    def first_state(
        self, problem: AnyProblem, start: Start, rng_key: np.ndarray, num_warmup: int
    ) -> State:
        """Call `init` at a start. This runs on the host, so an override can compile less."""
        return init_chain(self, problem, start, rng_key, num_warmup)


@jit(static=(0,))
def init_chain(
    scheme: Sampler[AnyProblem, State],
    problem: AnyProblem,
    start: Start,
    rng_key: Array,
    num_warmup: int,
) -> State:
    draw_key, init_key = random.split(rng_key)
    params = start.draw(problem.joint, quick_key(draw_key))
    return scheme.init(problem, params, init_key, num_warmup)


class Scored(Protocol):
    """The state of an optimiser."""

    @property
    def objective(self) -> Array: ...


Search = TypeVar("Search", bound=Scored)


@dataclass(frozen=True)
class Optimiser(Scheme[Data, Search]):
    """A search for an optimum, which the runner repeats from several starts.

    A subclass needs `init`, `step` and `finalise`. Its state has the field ``objective``.
    """

    defaults: ClassVar[Settings] = {"num_restarts": 10, "max_iter": 1000, "tol": 1e-8}
    objective_name: ClassVar[str] = "log likelihood"
    drops_laggards: ClassVar[bool] = False  # whether a slow restart that is far behind may be ended

    def init(self, problem: Data, start: Any, rng_key: Array, threshold: Array) -> Search:
        """Make the first state. `threshold` is the stopping rule's, for a scheme that needs it."""
        raise NotImplementedError

    def record(self, problem: Data, state: Search, rng_key: Array) -> Record:
        return Record(state.objective)

    def gain(self, problem: Data, previous: Search, state: Search) -> Array:
        """Return what the stopping rule judges a step by. Infinity puts the judgement off."""
        return state.objective - previous.objective

    def merit(self, problem: Data, state: Search) -> tuple:
        """Return what restarts are ranked by."""
        return (state.objective,)

    def finalise(
        self, problem: Data, state: Search, rng_key: np.ndarray, num_draws: int | None
    ) -> Outcome:
        """Return what the best restart found."""
        raise NotImplementedError

    def means(self, problem: Data, state: Search, num_draws: int | None) -> Variables:
        """Estimate the variables, for comparing restarts."""
        draws = self.finalise(problem, state, np.zeros(2, np.uint32), num_draws).variables
        return {name: value.mean(axis=(0, 1)) for name, value in draws.items()}

    def monitored(self, state: Search, log_jacobian: float) -> dict[str, float]:
        return {self.objective_name: float(state.objective) + log_jacobian}


def no_objective() -> Array:
    """Return the objective of a search that has taken no step."""
    return xp.full((), -xp.inf, dtype=float)


@dataclass(frozen=True)
class SinglePass(Scheme[AnyProblem, State]):
    """A step that meets the data in one pass whose results add, so that it can be shared out."""

    def before_pass(self, problem: AnyProblem, state: State, rng_key: Array) -> State:
        return state

    def e_step(self, problem: AnyProblem, state: State, rng_key: Array, span: Span) -> Any:
        """Return the totals of a span of the blocks, as a pytree."""
        raise NotImplementedError

    def after_pass(self, problem: AnyProblem, state: State, totals: Any) -> State:
        raise NotImplementedError

    def step(self, problem: AnyProblem, state: State, rng_key: Array) -> State:
        before_key, pass_key = random.split(rng_key)
        state = self.before_pass(problem, state, before_key)
        totals = self.e_step(problem, state, pass_key, problem.span)
        return self.after_pass(problem, state, totals)


@dataclass(frozen=True)
class Growing(Scheme[Data, State]):
    """A step that may break off for want of components. Given more, it goes on with its key."""

    def is_paused(self, state: State) -> Array:
        raise NotImplementedError

    def enlarged(self, problem: Data, state: State) -> tuple[Data, State]:
        raise NotImplementedError


@dataclass(frozen=True)
class Streamed(Scheme[Data, State]):
    """A step that runs on the host and reads its data as it goes, which may take long."""

    def step_in_parts(
        self, problem: Data, state: State
    ) -> Generator[dict[str, float], None, State]:
        """Take a step, yield numbers to watch between its parts, and return the next state."""
        raise NotImplementedError
