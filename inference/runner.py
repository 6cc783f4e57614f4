"""The one loop that runs chains and restarts, in rounds after which all stand at the same step."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .cores import num_cores
from .placement import Placement
from .precision import precision
from .steps import Run, Sweeping, compiled_steps, shared_step

_LANE_SECONDS = 0.3  # of each lane in a round: how soon the progress bar and Ctrl-C are heard


class Schedule(NamedTuple):
    """Runs go to `num_steps`, and keep a record every `thinning` steps after `num_warmup`."""

    num_steps: int
    num_warmup: int = 0
    thinning: int = 1

    def num_kept(self, num_steps: int | None = None) -> int:
        reached = self.num_steps if num_steps is None else int(num_steps)
        return max(reached - self.num_warmup, 0) // self.thinning


@dataclass
class Lane:
    """A chain or a restart. Its records go to the ``append`` of `sink`, in stacked chunks."""

    problem: Any
    run: Run
    sink: Any


@dataclass(frozen=True)
class Runner:
    stepper: Any
    schedule: Schedule
    dtype: str
    placement: Placement

    def going(self, lanes: Sequence[Lane]) -> list[Lane]:
        """The lanes that have steps left to take."""
        return [
            lane
            for lane in lanes
            if lane.run.num_steps < self.schedule.num_steps
            and not self.stepper.finished(lane.run.state)
        ]

    def rounds(self, lanes: Sequence[Lane]) -> Iterator[int]:
        """Advance the lanes, and after each round but the last yield the step that they are at."""
        cores, stride = max(num_cores(), len(self.placement.devices)), 4
        with ThreadPoolExecutor(cores) as pool:
            advance, each = self._drivers(lanes, pool, cores)
            while going := self.going(lanes):
                first, clock = int(going[0].run.num_steps), time.perf_counter()
                last = min(first + stride, self.schedule.num_steps)
                if interval := self.stepper.review_interval(lanes[0].problem):
                    last = min(last, (first // interval + 1) * interval)
                list(each(partial(self._take, advance, last), going))
                pace = (last - first) / (time.perf_counter() - clock + 1e-9)
                seconds = _LANE_SECONDS * -(-len(going) // (1 if each is map else cores))
                stride = max(1, min(int(pace * seconds), 16 * stride))
                stride = int(self.placement.hosts.largest(stride))
                if self.going(lanes):
                    yield last

    def _drivers(
        self, lanes: Sequence[Lane], pool: ThreadPoolExecutor, cores: int
    ) -> tuple[Callable, Callable]:
        """What advances a run, and what maps that over the lanes."""
        if self.placement.sharded:  # every device must meet the sums in one order
            return partial(compiled_steps, self.stepper), map
        problem, on_cpu = lanes[0].problem, self.placement.platform == "cpu"
        # Runs that are reviewed end at different times, and would leave cores idle.
        in_turn = len(lanes) == 1 or self.stepper.review_interval(problem)
        if (
            in_turn
            and cores > 1
            and problem.is_large
            and on_cpu
            and isinstance(self.stepper, Sweeping)
        ):
            return partial(shared_step, self.stepper, pool, cores, self.dtype), map
        advance = on_cpu and self.stepper.host_steps(problem)
        advance = advance or partial(compiled_steps, self.stepper)
        # Trace before the threads start: NumPyro keeps one stack of handlers for them all.
        for lane in lanes[: len(self.placement.devices) or 1]:
            advance(lane.problem, lane.run, int(lane.run.num_steps), self._keep)
        return advance, pool.map

    @property
    def _keep(self) -> tuple[Any, Any]:
        return np.int32(self.schedule.num_warmup), np.int32(self.schedule.thinning)

    def _take(self, advance: Callable, last: int, lane: Lane) -> None:
        with precision(self.dtype):
            while lane.run.num_steps < last and not self.stepper.finished(lane.run.state):
                if self.stepper.paused(lane.run.state):
                    lane.problem, state = self.stepper.enlarged(lane.problem, lane.run.state)
                    lane.run = lane.run._replace(state=state)
                lane.run, records = advance(lane.problem, lane.run, last, self._keep)
                if records is not None:
                    lane.sink.append(records)
