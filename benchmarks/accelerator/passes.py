"""The time of one pass over large data: on the device, on the CPU, and in PyTorch.

Compiling takes far longer than timing. So several processes get ready at once, and are then timed
one after another while the rest wait.
"""

import importlib.util
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from harness import clusters, number, timed

from mixzoo.data import load
from mixzoo.inference.engine import runner
from mixzoo.inference.topics import initialisation
from mixzoo.models import LDA, GaussianMixture

from . import profiles
from .cases import corpus
from .machine import (
    SPAWN,
    Failure,
    Report,
    attempted,
    dtypes,
    fit_on,
    has_accelerator,
    num_workers,
    workers,
)

HEADINGS = ("Pass", "dtype", "ms", "CPU, ms", "Ratio", "PyTorch, ms", "Ratio", "Bandwidth", "GB")
_NUM_ROUNDS = 5
_PACING_ROUNDS = 3  # in which the runner finds how many steps make a round
_MOST_SECONDS = 3.0  # after which two rounds will do
_WORKER_BYTES = 6e9
_ENDLESS = 10**7  # steps
_SAME_LIKELIHOOD = 1e-4


class Tables(NamedTuple):
    num_rows: int
    num_columns: int
    size: int

    def __str__(self) -> str:
        return f"N = {self.num_rows:,}, D = {self.num_columns}, K = {self.size}"

    def problem(self) -> tuple[Any, Any]:
        return GaussianMixture(self.size), clusters(*self)[0]

    def start(self) -> dict[str, np.ndarray]:
        """The true parameters, from which the peer starts too."""
        covariances = np.tile(np.eye(self.num_columns), (self.size, 1, 1))
        weights = np.full(self.size, 1 / self.size)
        return {"weights": weights, "means": clusters(*self)[1], "covariances": covariances}


class Texts(NamedTuple):
    num_documents: int
    length: int
    num_words: int
    size: int

    def __str__(self) -> str:
        return f"LDA, {self.num_documents * self.length:,} tokens, K = {self.size}"

    def problem(self) -> tuple[Any, Any]:
        return LDA(self.size), corpus(*self, alpha=0.05)


class Chains(NamedTuple):
    num_chains: int

    def __str__(self) -> str:
        return f"{self.num_chains} chains on Old Faithful"

    def problem(self) -> tuple[Any, Any]:
        return GaussianMixture(2), load("faithful")


def tables() -> list[Tables]:
    if has_accelerator():
        return [Tables(10**7, 10, 10), Tables(10**6, 100, 50)]
    return [Tables(2**16, 8, 4)]


class Pass(NamedTuple):
    data: Tables | Texts | Chains
    method: str
    dtype: str


class Timing(NamedTuple):
    seconds: float
    objective: float
    bytes_read: int = 0  # of the data and of the state, each counted once
    peak: int = 0  # of the device's memory
    profile: str = ""


class Timed(Exception):
    """Carries a `Timing` out of a fit, which need not be finished."""


_turns: dict[str, Any] = {}


def _join(barrier: Any, lock: Any) -> None:
    _turns.update(barrier=barrier, lock=lock)


def _wait_for_all() -> None:
    if barrier := _turns.pop("barrier", None):
        barrier.wait()


@contextmanager
def _alone() -> Iterator[None]:
    _wait_for_all()
    with _turns["lock"]:
        yield


def _ours(one: Pass, side: str) -> Timing:
    """Time the rounds of a real fit, with all that the host does between them."""
    all_rounds = runner.rounds
    most_rounds = _PACING_ROUNDS + _NUM_ROUNDS

    def timed_rounds(runs: runner.Runs) -> None:
        rounds = all_rounds(runs)
        steps = [next(rounds).step]

        def take_round() -> int:
            steps.append(next(rounds).step)
            return steps[-1] - steps[-2]

        with _alone():
            times: list[float] = []
            start = time.perf_counter()
            while len(times) < (most_rounds if time.perf_counter() - start < _MOST_SECONDS else 2):
                seconds, count = timed(take_round)
                times.append(seconds / count)
            profile = profiles.kernels(take_round) if side == "device" else ""
        task = runs.tasks[0]
        objective = sum(runs.job.scheme.monitored(task.run.state, runs.log_jacobian).values())
        data = task.problem
        if isinstance(one.data, Texts):
            data = data.documents if one.method == "vb" else data.tokens
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves((data, task.run.state)))
        peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
        raise Timed(Timing(statistics.median(times[-_NUM_ROUNDS:]), objective, size, peak, profile))

    settings: dict[str, Any] = {"num_restarts": 1, "max_iter": _ENDLESS, "tol": 0}
    if one.method == "gibbs":
        num_chains = one.data.num_chains if isinstance(one.data, Chains) else 1
        settings = {"num_chains": num_chains, "num_warmup": _ENDLESS, "num_samples": 100}
    if isinstance(one.data, Tables):
        settings["init"] = one.data.start()
    try:
        with (
            mock.patch.object(runner, "rounds", timed_rounds),
            mock.patch.object(initialisation, "WARM_PASSES", 2),
        ):
            fit_on(side, *one.data.problem(), one.method, **settings, dtype=one.dtype)
    except Timed as end:
        return end.args[0]
    raise RuntimeError("The fit never reached its rounds.")


def _peers(one: Pass) -> Timing:
    import torch

    from .peer import em_pass

    assert isinstance(one.data, Tables)
    where = {"device": "cuda" if has_accelerator() else "cpu", "dtype": getattr(torch, one.dtype)}
    x = torch.tensor(one.data.problem()[1], **where)
    params, _ = em_pass(x, tuple(torch.tensor(v, **where) for v in one.data.start().values()))
    times = []
    with _alone():
        for _ in range(_NUM_ROUNDS):
            start = time.perf_counter()
            params, level = em_pass(x, params)
            objective = level.item()  # which waits for the device
            times.append(time.perf_counter() - start)
    return Timing(statistics.median(times), objective)


def _timing(one: Pass, side: str) -> Timing | Failure:
    try:
        timing = attempted(_peers, one) if side == "peer" else attempted(_ours, one, side)
    finally:
        _wait_for_all()
    shown = timing if isinstance(timing, Failure) else f"{number(1e3 * timing.seconds)} ms"
    print(f"{one.method}, {one.data}, {one.dtype}, {side}: {shown}", flush=True)
    return timing


def bandwidth() -> float:
    """The bytes that the device reads and writes in a second, when it adds 1 to a large array."""
    x = jnp.ones(2**28 if has_accelerator() else 2**24, jnp.float32)
    add = jax.jit(lambda x: x + 1)

    def ten_times() -> None:
        y = x
        for _ in range(10):
            y = add(y)
        y.block_until_ready()

    return 20 * x.nbytes / min(timed(ten_times)[0] for _ in range(3))


def passes() -> list[Pass]:
    texts = Texts(50_000, 200, 30_000, 100) if has_accelerator() else Texts(500, 200, 1000, 10)
    own = dtypes() if has_accelerator() else dtypes()[:1]
    return [
        *(Pass(*one) for one in product(tables(), ("em", "gibbs"), own)),
        *(Pass(texts, *one) for one in product(("vb", "gibbs"), own)),
        Pass(Chains(64), "gibbs", own[0]),
    ]


def timings(jobs: list[tuple[Pass, str]]) -> dict[tuple[Pass, str], Timing | Failure]:
    found: dict[tuple[Pass, str], Timing | Failure] = {}
    at_once = num_workers(_WORKER_BYTES)
    for first in range(0, len(jobs), at_once):
        own = jobs[first : first + at_once]
        turns = (SPAWN.Barrier(len(own)), SPAWN.Lock())
        with workers(len(own), initializer=_join, initargs=turns) as pool:
            futures = {job: pool.submit(_timing, *job) for job in own}
        found |= {job: future.result() for job, future in futures.items()}
    return found


def run() -> Report:
    has_peer = importlib.util.find_spec("torch") and jax.default_backend() in ("cpu", "gpu")
    sides = {
        one: ("device", "cpu", "peer")[: 3 if has_peer and one.method == "em" else 2]
        for one in passes()
    }
    found = timings([(one, side) for one, own in sides.items() for side in own])
    with workers(1) as pool:
        most = pool.submit(bandwidth).result()
    rows = []
    num_failed = 0
    for one, own in sides.items():
        title = [f"`{one.method}`, {one.data}", one.dtype]
        each = [found[one, side] for side in own]
        if failure := _failure(one, each):
            rows.append([*title, str(failure)])
            num_failed += 1
            continue
        ours, *others = each
        compared = [[number(1e3 * t.seconds), number(t.seconds / ours.seconds)] for t in others]
        compared += [["not installed" * (one.method == "em"), ""]] * (len(others) == 1)
        share = f"{ours.bytes_read / ours.seconds / most:.1%}"
        peak = f"{ours.peak / 1e9:.1f}" if ours.peak else ""
        rows.append([*title, number(1e3 * ours.seconds), *compared[0], *compared[1], share, peak])
    timed_here = {one: t for (one, _), t in found.items() if getattr(t, "profile", "")}
    slowest_first = sorted(timed_here, key=lambda one: -timed_here[one].seconds)
    profile = [f"The device's bandwidth is {most / 1e9:,.0f} GB a second."] + [
        f"{one.method}, {one.data}, {one.dtype}\n{timed_here[one].profile}" for one in slowest_first
    ]
    return Report(HEADINGS, rows, num_failed, "\n\n".join(profile))


def _failure(one: Pass, each: list) -> Failure | None:
    """A time counts only if every side of EM has reached the same likelihood."""
    if failures := [timing for timing in each if isinstance(timing, Failure)]:
        return failures[0]
    levels = np.array([timing.objective for timing in each])
    agree = one.method != "em" or np.allclose(levels, levels[0], rtol=_SAME_LIKELIHOOD)
    return None if agree and np.isfinite(levels).all() else Failure(f"they ended at {levels}")
