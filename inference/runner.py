"""The one loop that runs chains and restarts: compiled chunks of steps, on all cores."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cores import num_cores
from .memory import size_of
from .precision import precision
from .problem import Problem, Span, Tally, zeros_like

_CHUNK_SECONDS = 0.2  # how soon the progress bar and Ctrl-C are heard
_CHUNK_BYTES = 4 * 2**20

Keep = tuple[Any, Any]
"""Which steps to record: the length of the warm-up, and the thinning."""


class Record(NamedTuple):
    """What is kept of a step."""

    objective: Any
    variables: Any = None
    sample_stats: Any = None
    labels: Any = None


@dataclass(frozen=True)
class Stepper:
    """An iteration as pure functions. Compiled code is specialised on the instance's fields."""

    def step(self, problem: Problem, state: Any, rng_key: Array) -> Any:
        raise NotImplementedError

    def record(self, problem: Problem, state: Any, rng_key: Array) -> Record:
        raise NotImplementedError

    def finished(self, state: Any) -> Any:
        """Whether the run should stop before its steps are used up."""
        return False

    def paused(self, state: Any) -> Any:
        """Whether a step broke off for want of room. It goes on, with its key, once `resumed`."""
        return False

    def resumed(self, problem: Problem, state: Any) -> tuple[Problem, Any]:
        raise NotImplementedError

    def host_steps(self, problem: Problem) -> Callable | None:
        """A faster stand-in for `_compiled_steps` on a CPU, if the stepper has one."""
        return None


@dataclass(frozen=True)
class Sweeping(Stepper):
    """A step that meets the data in one additive pass, which can therefore be shared out."""

    def before(self, problem: Problem, state: Any, rng_key: Array) -> Any:
        return state

    def visit(self, problem: Problem, state: Any, rng_key: Array, span: Span) -> Tally:
        raise NotImplementedError

    def after(self, problem: Problem, state: Any, tally: Tally) -> Any:
        raise NotImplementedError

    def step(self, problem: Problem, state: Any, rng_key: Array) -> Any:
        before_key, visit_key = jax.random.split(rng_key)
        state = self.before(problem, state, before_key)
        return self.after(problem, state, self.visit(problem, state, visit_key, problem.span))


class Run(NamedTuple):
    """A chain or a restart. A step's key comes from its number, so chunking changes no draw."""

    rng_key: Any
    num_steps: Any
    state: Any


def step_keys(run: Run) -> Array:
    """One key for the next step and one for recording the last."""
    return jax.random.split(jax.random.fold_in(run.rng_key, run.num_steps))


def _advanced(run: Run, state: Any, complete: Any) -> Run:
    return Run(run.rng_key, run.num_steps + complete, state)


def record_shapes(stepper: Stepper, problem: Problem, run: Run) -> Record:
    return _record.eval_shape(stepper, problem, run)


@partial(jax.jit, static_argnums=0)
def _record(stepper: Stepper, problem: Problem, run: Run) -> Record:
    return stepper.record(problem, run.state, step_keys(run)[1])


def is_kept(num_steps: Any, keep: Keep) -> Any:
    return (num_steps > keep[0]) & ((num_steps - keep[0]) % keep[1] == 0)


def chunk_capacity(stepper: Stepper, problem: Problem, run: Run) -> int:
    """How many records one compiled call returns at most."""
    return int(np.clip(_CHUNK_BYTES // size_of(record_shapes(stepper, problem, run)), 1, 1024))


def _kept_record(
    stepper: Stepper, problem: Problem, run: Run, complete: Any, keep: Keep
) -> tuple[Array, Record]:
    """Whether the step that has just been taken is kept and, if so, its record."""
    kept = complete & is_kept(run.num_steps, keep)
    shapes = record_shapes(stepper, problem, run)
    return kept, lax.cond(kept, lambda: _record(stepper, problem, run), lambda: zeros_like(shapes))


def _compiled_steps(
    stepper: Stepper, problem: Problem, run: Run, last: int, keep: Keep
) -> tuple[Run, Record | None]:
    """Step towards step number `last`, and return the run with any records, stacked."""
    capacity = chunk_capacity(stepper, problem, run)
    run, count, records = jax.device_get(
        _chunk(stepper, capacity, problem, run, np.int32(last), keep)
    )
    return run, jax.tree.map(lambda rows: rows[:count].copy(), records) if count else None


@partial(jax.jit, static_argnums=(0, 1))
def _chunk(
    stepper: Stepper, capacity: int, problem: Problem, run: Run, last: Array, keep: Keep
) -> tuple[Run, Array, Record]:
    def advance(carry: tuple[Run, Array, Record]) -> tuple[Run, Array, Record]:
        run, count, records = carry
        state = stepper.step(problem, run.state, step_keys(run)[0])
        complete = jnp.logical_not(stepper.paused(state))
        run = _advanced(run, state, complete)
        kept, record = _kept_record(stepper, problem, run, complete, keep)
        records = jax.tree.map(lambda rows, row: rows.at[count].set(row), records, record)
        return run, count + kept, records

    def going(carry: tuple[Run, Array, Record]) -> Array:
        run, count, _ = carry
        stop = (run.num_steps >= last) | (count == capacity)
        return ~(stop | stepper.finished(run.state) | stepper.paused(run.state))

    records = zeros_like(record_shapes(stepper, problem, run), capacity)
    return lax.while_loop(going, advance, (run, jnp.int32(0), records))


@partial(jax.jit, static_argnums=0)
def _before(stepper: Sweeping, problem: Problem, run: Run) -> tuple[Any, Array]:
    before_key, visit_key = jax.random.split(step_keys(run)[0])
    return stepper.before(problem, run.state, before_key), visit_key


@partial(jax.jit, static_argnums=0)
def _visit(stepper: Sweeping, problem: Problem, state: Any, rng_key: Array, span: Span) -> Tally:
    return stepper.visit(problem, state, rng_key, span)


@partial(jax.jit, static_argnums=0)
def _after(
    stepper: Sweeping, problem: Problem, run: Run, tallies: list[Tally], keep: Keep
) -> tuple:
    total = jax.tree.map(lambda *parts: sum(parts), *tallies)
    run = _advanced(run, stepper.after(problem, run.state, total), 1)
    return run, *_kept_record(stepper, problem, run, True, keep)


@dataclass
class Runner:
    """Takes runs to `num_steps`, keeping a record every `thinning` steps after `num_warmup`."""

    stepper: Any
    problem: Any
    dtype: str
    num_steps: int
    num_warmup: int = 0
    thinning: int = 1

    def __post_init__(self) -> None:
        self._stop = threading.Event()
        self._keep = (np.int32(self.num_warmup), np.int32(self.thinning))

    def run(
        self, runs: Sequence[Run], watch: Callable, sinks: Sequence | None = None
    ) -> list[tuple[Run, Any]]:
        """Each run's last state and its records, in stacked chunks.

        `watch` opens a context whose value is told of each new state and the steps it took.
        A run's chunks go to the ``append`` of its sink, which is by default a new list.
        """
        sinks = sinks or [[] for _ in runs]
        cores, on_cpu = num_cores(), jax.default_backend() == "cpu"
        lone = len(runs) == 1 and cores > 1 and self.problem.is_large
        shared = lone and on_cpu and isinstance(self.stepper, Sweeping)
        advance = on_cpu and self.stepper.host_steps(self.problem)
        advance = advance or partial(_compiled_steps, self.stepper)
        if not shared:
            # Trace before the threads start: NumPyro keeps one stack of handlers for them all.
            advance(self.problem, runs[0], 0, self._keep)
        with watch() as show, ThreadPoolExecutor(cores) as pool:
            try:
                if shared:
                    return [
                        self._finish(
                            partial(self._shared_step, pool, cores), show, runs[0], sinks[0]
                        )
                    ]
                return list(pool.map(partial(self._finish, advance, show), runs, sinks))
            finally:
                self._stop.set()

    def _finish(self, advance: Callable, show: Callable, run: Run, sink: Any) -> tuple[Run, Any]:
        problem, stride = self.problem, 4
        with precision(self.dtype):
            while run.num_steps < self.num_steps and not self._stop.is_set():
                if self.stepper.paused(run.state):
                    problem, state = self.stepper.resumed(problem, run.state)
                    run = run._replace(state=state)
                before, clock = int(run.num_steps), time.perf_counter()
                run, records = advance(
                    problem, run, min(before + stride, self.num_steps), self._keep
                )
                taken = int(run.num_steps) - before
                pace = taken / (time.perf_counter() - clock + 1e-9)
                if records is not None:
                    sink.append(records)
                stride = max(1, min(int(pace * _CHUNK_SECONDS), 16 * stride))
                show(run.state, taken)
                if self.stepper.finished(run.state):
                    show(run.state, self.num_steps - int(run.num_steps))
                    break
        return run, sink

    def _shared_step(
        self,
        pool: ThreadPoolExecutor,
        cores: int,
        problem: Problem,
        run: Run,
        last: int,
        keep: Keep,
    ) -> tuple[Run, Record | None]:
        """One step, driven from the host: XLA does not spread a loop over blocks on its own."""
        state, visit_key = _before(self.stepper, problem, run)
        edges = np.linspace(0, len(problem.blocks), cores + 1).astype(np.int32)

        def visit(*span: Any) -> Tally:
            with precision(self.dtype):
                return jax.block_until_ready(_visit(self.stepper, problem, state, visit_key, span))

        tallies = list(pool.map(visit, edges[:-1], edges[1:]))
        result = _after(self.stepper, problem, run._replace(state=state), tallies, keep)
        run, kept, record = jax.device_get(result)
        return run, jax.tree.map(lambda row: row[None], record) if kept else None
