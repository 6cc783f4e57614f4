"""Taking a scheme's steps: many in one compiled call, or one whose pass the cores share."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ...models.numerics.backend import control, on_host, random, xp
from ..runtime.compiling import jit
from ..runtime.memory import size_of
from ..runtime.precision import precision
from .keys import quick_key
from .problem import Problem, Span
from .pytrees import zeros_like
from .run import Record, Run, Schedule, State, has_converged
from .scheme import Data, Growing, Optimiser, Scheme, SinglePass

_CHUNK_BYTES = 4 * 2**20


def step_keys(run: Run) -> Array:
    """One key for the next step and one for recording the last."""
    return random.split(random.fold_in(quick_key(run.rng_key), run.num_steps))


def is_paused(scheme: Scheme, run: Run) -> Array | bool:
    return scheme.is_paused(run.state) if isinstance(scheme, Growing) else False


def advanced(scheme: Scheme[Data, State], problem: Data, run: Run, state: State) -> Run:
    """The run at its next state, with the step counted and the stopping rule applied."""
    if isinstance(scheme, Optimiser):
        gain = scheme.gain(problem, run.state, state)
        run = run._replace(converged=has_converged(gain, run.threshold))
    run = run._replace(state=state)
    return run._replace(num_steps=run.num_steps + 1 - is_paused(scheme, run))


@jit(static=(0,))
def record_now(scheme: Scheme, problem: Problem, run: Run) -> Record:
    return scheme.record(problem, run.state, step_keys(run)[1])


def as_chunk(record: Record) -> Record:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], record)


def first_records(chunk: Record, count: int) -> Record | None:
    """The part of a chunk that was filled. It is copied, so that the rest can be freed."""
    return jax.tree.map(lambda rows: rows[:count].copy(), chunk) if count else None


def chunk_capacity(scheme: Scheme, problem: Problem, run: Run) -> int:
    """How many records one compiled call returns at most."""
    return int(np.clip(_CHUNK_BYTES // size_of(record_now.shapes(scheme, problem, run)), 1, 1024))


def _kept_record(
    scheme: Scheme, problem: Problem, run: Run, schedule: Schedule
) -> tuple[Array, Record]:
    """Whether the step that has just been taken is kept and, if so, its record."""
    kept = xp.logical_not(is_paused(scheme, run)) & schedule.is_kept(run.num_steps)
    shapes = record_now.shapes(scheme, problem, run)
    return kept, control.cond(
        kept, lambda: record_now(scheme, problem, run), lambda: zeros_like(shapes)
    )


def compiled_steps(
    scheme: Scheme, problem: Problem, run: Run, last: int, schedule: Schedule
) -> tuple[Run, Record | None]:
    """Take the steps of any scheme, on any device, in one compiled call."""
    capacity = chunk_capacity(scheme, problem, run)
    chunk = compiled_chunk(scheme, capacity, problem, run, np.int32(last), schedule)
    run, count, records = jax.device_get(chunk)
    return run, first_records(records, count)


def vectorised_steps(
    scheme: Scheme, problem: Problem, runs: list[Run], last: int, schedule: Schedule
) -> list[tuple[Run, Record | None]]:
    """Advance chains that stand at one step, as one program. Each makes its own draws."""
    capacity = max(chunk_capacity(scheme, problem, runs[0]) // len(runs), 1)
    keys, states = stacked([(run.rng_key, run.state) for run in runs])
    together = runs[0]._replace(rng_key=keys, state=states)
    chunks = vectorised_chunk(scheme, capacity, problem, together, np.int32(last), schedule)
    together, count, records = jax.device_get(chunks)

    def of_chain(number: int) -> tuple[Run, Record | None]:
        state, chunk = jax.tree.map(lambda leaf: leaf[number], (together.state, records))
        run = runs[number]._replace(num_steps=together.num_steps, state=state)
        return run, first_records(chunk, count)

    return list(map(of_chain, range(len(runs))))


def host_steps(
    scheme: Scheme, problem: Problem, run: Run, last: int, schedule: Schedule
) -> tuple[Run, Record | None]:
    """Take a scheme's steps in NumPy, with nothing compiled."""
    in_c_order = partial(np.asarray, order="C")
    records = []
    with on_host():
        while run.num_steps < last and not run.converged:
            step_key, record_key = step_keys(run)
            # Rounding depends on the order in memory, so the state is held as a file returns it.
            state = jax.tree.map(in_c_order, scheme.step(problem, run.state, step_key))
            run = advanced(scheme, problem, run, state)
            if schedule.is_kept(run.num_steps):
                records.append(scheme.record(problem, run.state, record_key))
    return run, stacked(records)


def stacked(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees) if trees else None


@jit(static=(0, 1))
def compiled_chunk(
    scheme: Scheme, capacity: int, problem: Problem, run: Run, last: Array, schedule: Schedule
) -> tuple[Run, Array, Record]:
    def advance(carry: tuple[Run, Array, Record]) -> tuple[Run, Array, Record]:
        run, count, records = carry
        run = advanced(scheme, problem, run, scheme.step(problem, run.state, step_keys(run)[0]))
        kept, record = _kept_record(scheme, problem, run, schedule)
        records = jax.tree.map(lambda rows, row: rows.at[count].set(row), records, record)
        return run, count + kept, records

    def going(carry: tuple[Run, Array, Record]) -> Array:
        run, count, _ = carry
        stop = (run.num_steps >= last) | (count == capacity) | is_paused(scheme, run)
        return ~stop if run.converged is None else ~(stop | run.converged)

    records = zeros_like(record_now.shapes(scheme, problem, run), capacity)
    return control.while_loop(going, advance, (run, xp.int32(0), records))


@jit(static=(0, 1))
def vectorised_chunk(
    scheme: Scheme, capacity: int, problem: Problem, runs: Run, last: Array, schedule: Schedule
) -> tuple[Run, Array, Record]:
    """The chains share their count of steps, so that the loop and its branches stay whole."""
    axes: Any = Run(rng_key=0, num_steps=None, state=0)  # type: ignore[arg-type]
    of_chain = partial(compiled_chunk, scheme, capacity, problem)
    return jax.vmap(of_chain, (axes, None, None), (axes, None, 0))(runs, last, schedule)


@jit(static=(0,))
def _before_pass(
    scheme: SinglePass[Problem, State], problem: Problem, run: Run
) -> tuple[State | None, Array]:
    """Prepare a pass. It returns the state, or None if that is unchanged, and the pass's key."""
    before_key, pass_key = random.split(step_keys(run)[0])
    state = scheme.before_pass(problem, run.state, before_key)
    return None if state is run.state else state, pass_key


@jit(static=(0,))
def _e_step(
    scheme: SinglePass[Problem, State], problem: Problem, state: State, rng_key: Array, span: Span
) -> object:
    return scheme.e_step(problem, state, rng_key, span)


@jit(static=(0,))
def _after_pass(
    scheme: SinglePass, problem: Problem, run: Run, parts: list[object], schedule: Schedule
) -> tuple[Run, Array, Record]:
    totals = jax.tree.map(lambda *leaves: sum(leaves), *parts)
    run = advanced(scheme, problem, run, scheme.after_pass(problem, run.state, totals))
    return run, *_kept_record(scheme, problem, run, schedule)


def shared_steps(
    scheme: SinglePass,
    pool: ThreadPoolExecutor,
    cores: int,
    dtype: str,
    problem: Problem,
    run: Run,
    last: int,
    schedule: Schedule,
) -> tuple[Run, Record | None]:
    """Take steps whose pass the cores share. XLA does not spread a loop over blocks on its own.

    The state stays with JAX between them, since fetching its many leaves takes milliseconds.
    """
    edges = np.linspace(0, int(problem.span[1]), cores + 1).astype(np.int32)

    def e_step(state: State, rng_key: Array, *span: np.int32) -> object:
        with precision(dtype):
            return jax.block_until_ready(_e_step(scheme, problem, state, rng_key, span))

    records: list[Record] = []
    for _ in range(int(run.num_steps), last):
        changed, pass_key = _before_pass(scheme, problem, run)
        run = run if changed is None else run._replace(state=changed)
        parts = list(pool.map(partial(e_step, run.state, pass_key), edges[:-1], edges[1:]))
        run, kept, record = _after_pass(scheme, problem, run, parts, schedule)
        if kept:
            records.append(jax.device_get(record))
        if run.converged or (records and len(records) * size_of(record) >= _CHUNK_BYTES):
            break
    return jax.device_get(run), stacked(records)
