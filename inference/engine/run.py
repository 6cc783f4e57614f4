"""A chain or a restart as it stands, the steps that it is to take, and what is kept of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from ...models.core.prior import Statistics, Variables
from .pytrees import Leaves

Settings = dict[str, Any]
"""The lengths of a run by the names that `fit` gives them: numbers, or None for a default."""

State = TypeVar("State")


class Run(NamedTuple, Generic[State]):
    """A chain or a restart. A step's key comes from its number, so chunking changes no draw."""

    rng_key: np.ndarray
    num_steps: Any  # a NumPy integer on the host, and traced in compiled code
    state: State
    threshold: Any = None  # of an optimiser's stopping rule
    converged: Any = None


class Schedule(NamedTuple):
    """Runs go to `num_steps`, and keep a record every `thinning` steps after `num_warmup`."""

    num_steps: int
    num_warmup: int = 0
    thinning: int = 1

    @classmethod
    def of(cls, settings: Settings) -> "Schedule":
        if "max_iter" in settings:
            return cls(settings["max_iter"])
        num_warmup = settings["num_warmup"]
        return cls(num_warmup + settings["num_samples"], num_warmup, settings["thinning"])

    def num_kept(self, num_steps: int | None = None) -> int:
        reached = self.num_steps if num_steps is None else int(num_steps)
        return max(reached - self.num_warmup, 0) // self.thinning

    def is_kept(self, step: Any) -> Any:
        """Say whether a step is kept, or each of an array, on the host or in compiled code."""
        return (step > self.num_warmup) & ((step - self.num_warmup) % self.thinning == 0)


class Record(NamedTuple):
    """What is kept of a step, in working units. A chunk of records is one with a leading axis."""

    objective: Any
    variables: Any = None
    sample_stats: Any = None
    labels: Any = None


@dataclass
class Outcome:
    """What the runs found, with the components in no special order.

    A scheme makes it in working units, and the runs hand it on in the data's.
    """

    variables: Variables  # chain, draw, ...
    objective: Any = None  # by chain and draw. The runner adds that of an optimiser's steps
    runs: list[Leaves] = field(default_factory=list)  # what each needs in order to go on
    point: Variables | None = None  # exact estimates, where averaging draws is not needed
    run_means: list[np.ndarray] = field(default_factory=list)  # of the topics, to compare the runs
    best_run: int = 0
    stopped_at: int | None = None  # the step, if there are more to take

    # Of chains
    sample_stats: Variables = field(default_factory=dict)
    labels: np.ndarray | None = None  # chain, draw, row
    kept_steps: Variables = field(default_factory=dict)  # small variables, if the draws are fewer

    # Of restarts
    converged: bool = True
    offset: float = 0.0  # a constant that the objective of each step leaves out
    optima: np.ndarray | None = None  # the final objective of each
    stats: Statistics = None  # those that give a variational factor
    factor: tuple[np.ndarray, ...] = ()  # what that factor predicts from, if it can do so exactly
    degenerate: np.ndarray | bool = False  # for each component


def name_of_runs(settings: Settings) -> str:
    return "num_chains" if "num_chains" in settings else "num_restarts"


def num_runs(settings: Settings) -> int:
    return settings[name_of_runs(settings)]


def has_converged(gain: Array, threshold: Array) -> Array:
    """Apply the stopping rule. A gain of NaN ends a run too, and a threshold of 0 ends none."""
    return has_stalled(gain, threshold) & (threshold > 0)


def has_stalled(gain: Array, threshold: Array) -> Array:
    return ~(gain > threshold)


def in_data_units(outcome: Outcome, convert: Callable[[Variables], Variables]) -> Outcome:
    """Convert the variables that an optimiser found, as they leave the engine."""
    point = outcome.point and convert(outcome.point)
    return replace(outcome, variables=convert(outcome.variables), point=point)
