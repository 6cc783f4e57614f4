"""Two optimisers that meet their rows on the host, through a kind's `StreamingUpdates`."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from ...data.table import Values
from ...models.core.prior import Statistics
from ..engine.batches import added, num_remembered
from ..engine.run import Outcome, Settings
from ..engine.scheme import Optimiser, Streamed
from ..kinds.protocol import StreamingUpdates


class PassState(NamedTuple):
    stats: Statistics
    memory: list[Statistics]  # of each group of batches. It is large, so a pass changes it in place
    objective: Any = np.float64(-np.inf)


class StreamProblem(NamedTuple):
    updates: StreamingUpdates
    batches: Callable[[], Iterator[tuple[Values, np.ndarray]]]  # rows and their weights, anew
    num_rows: int
    num_batches: int


@dataclass(frozen=True)
class OverBatches(Streamed[StreamProblem, PassState], Optimiser[StreamProblem, PassState]):
    """A step is one pass over the batches. Its gain is per row, or per token."""

    def first_state(self, problem: StreamProblem) -> PassState:
        return PassState(problem.updates.stats, [])

    def gain(self, problem: StreamProblem, previous: PassState, state: PassState) -> Any:
        total = problem.updates.total_weight(reduce(added, state.memory))
        return abs(state.objective - previous.objective) / (total or 1.0)

    def finalise(
        self, problem: StreamProblem, state: PassState, rng_key: np.ndarray, num_draws: int | None
    ) -> Outcome:
        return problem.updates.outcome(state.stats, rng_key, num_draws)


@dataclass(frozen=True)
class MemoisedPasses(OverBatches):
    """Memoised variational Bayes, as in ``online-vb``, from a fit to `num_sampled` of the rows.

    The first pass only fills the memory. The objective sums the batches as they were visited, so
    it is the ELBO once the factor has settled.
    """

    num_sampled: int
    batch_size: int | None = None  # by default, the stream's own batches
    objective_name: ClassVar[str] = "ELBO"

    @classmethod
    def of(cls, num_sampled: int, options: dict[str, Any]) -> Self:
        """Make the scheme from the options that were given to ``online-vb``."""
        if unused := [name for name in options if name != "batch_size"]:
            raise ValueError(
                f"On a stream, each batch's statistics replace its last ones, so there is no step "
                f"size for {unused[0]} to set. Leave it out, or read the data into memory."
            )
        return cls(num_sampled, **options)

    def first_state(self, problem: StreamProblem) -> PassState:
        scale = problem.num_rows / self.num_sampled
        stats = jax.tree.map(lambda leaf: leaf * scale, problem.updates.stats)
        return PassState(stats, [None] * num_remembered(problem.num_batches, stats))

    def step_in_parts(
        self, problem: StreamProblem, state: PassState
    ) -> Generator[dict[str, float], None, PassState]:
        updates = problem.updates
        factor, kl_before = updates.factor(state.stats)
        memory = state.memory
        is_filled = memory[0] is not None
        level = 0.0
        group = None
        seen = 0
        for number, (values, weight) in enumerate(problem.batches()):
            batch_level, batch_stats = updates.e_step(factor, values, weight)
            level += batch_level
            group = added(group, batch_stats)
            seen += len(values)
            place, following = ((number + n) * len(memory) // problem.num_batches for n in (0, 1))
            if place < following <= len(memory):
                memory[place] = group
                group = None
                if is_filled:
                    factor = updates.factor(reduce(added, memory))[0]
            if number + 1 < problem.num_batches:
                yield {"rows": seen}
        if seen != problem.num_rows or group is not None:
            raise ValueError(
                f"The stream had {problem.num_rows:,} rows and then {seen:,}, or other batches. "
                "Give one that is the same each time, or an iterator."
            )
        stats = reduce(added, memory)
        objective = level - (kl_before + updates.factor(stats)[1]) / 2
        return PassState(stats, memory, np.float64(objective))


@dataclass(frozen=True)
class AddedRows(OverBatches):
    """Streaming variational Bayes (Broderick et al. 2013): earlier statistics stay as they are."""

    defaults: ClassVar[Settings] = {"max_iter": 200, "tol": 1e-6}
    objective_name: ClassVar[str] = "expected log likelihood of the new rows"

    def step_in_parts(
        self, problem: StreamProblem, state: PassState
    ) -> Generator[dict[str, float], None, PassState]:
        updates = problem.updates
        [(values, weight)] = problem.batches()
        level, new_stats = updates.e_step(updates.factor(state.stats)[0], values, weight)
        yield from ()  # the rows are one batch
        return PassState(added(updates.stats, new_stats), [new_stats], np.float64(level))
