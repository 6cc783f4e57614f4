"""Iterations as pure functions, and the compiled loop that takes many of them in one call."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .keys import quick_key
from .memory import size_of
from .precision import precision
from .problem import Problem, Span, Tally, zeros_like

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
        """Whether a step broke off for want of room. It goes on, with its key, once `enlarged`."""
        return False

    def enlarged(self, problem: Problem, state: Any) -> tuple[Problem, Any]:
        raise NotImplementedError

    def review_interval(self, problem: Any) -> int:
        """The steps between the times at which all runs must stand together. 0 for no need."""
        return 0

    def host_steps(self, problem: Problem) -> Callable | None:
        """A faster stand-in for `compiled_steps` on a CPU, if the stepper has one."""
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
    return jax.random.split(jax.random.fold_in(quick_key(run.rng_key), run.num_steps))


def _advanced(run: Run, state: Any, complete: Any) -> Run:
    return Run(run.rng_key, run.num_steps + complete, state)


def record_shapes(stepper: Stepper, problem: Problem, run: Run) -> Record:
    return record_now.eval_shape(stepper, problem, run)


@partial(jax.jit, static_argnums=0)
def record_now(stepper: Stepper, problem: Problem, run: Run) -> Record:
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
    return kept, lax.cond(
        kept, lambda: record_now(stepper, problem, run), lambda: zeros_like(shapes)
    )


def compiled_steps(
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


def shared_step(
    stepper: Sweeping,
    pool: ThreadPoolExecutor,
    cores: int,
    dtype: str,
    problem: Problem,
    run: Run,
    last: int,
    keep: Keep,
) -> tuple[Run, Record | None]:
    """One step, driven from the host: XLA does not spread a loop over blocks on its own."""
    state, visit_key = _before(stepper, problem, run)
    edges = np.linspace(0, len(problem.blocks), cores + 1).astype(np.int32)

    def visit(*span: Any) -> Tally:
        with precision(dtype):
            return jax.block_until_ready(_visit(stepper, problem, state, visit_key, span))

    tallies = list(pool.map(visit, edges[:-1], edges[1:]))
    result = _after(stepper, problem, run._replace(state=state), tallies, keep)
    run, kept, record = jax.device_get(result)
    return run, jax.tree.map(lambda row: row[None], record) if kept else None
