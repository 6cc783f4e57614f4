"""Timing two sides in turns, each in a fresh process of its own."""

import gc
import multiprocessing
import os
import re
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

# The first two pin OpenBLAS to an old processor, and the third would make a cold start warm.
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR"):
    os.environ.pop(name, None)
os.environ["MIXZOO_CACHE_DIR"] = "off"

import numpy as np  # noqa: E402

REPEATS = 3


class Answer(NamedTuple):
    """What a side's function returns. It times itself, and so leaves out scoring the answer."""

    seconds: float
    quality: str
    peak: float = 0.0  # bytes, if the work was done in another process


@dataclass(frozen=True)
class Side:
    """`run` takes a number of steps. With two `counts`, a time is the slope between them."""

    name: str
    run: Callable[[int], Answer]
    counts: tuple[int, ...] = (0,)


@dataclass(frozen=True)
class Contest:
    task: str
    unit: str
    scale: float  # from seconds to the unit
    ours: Side
    peers: tuple[Side, ...]
    cold: bool = False  # whether each repeat is the whole life of a process
    fresh: bool = False  # whether each repeat is the first call in a process, which times itself


@dataclass
class Score:
    times: list[float] = field(default_factory=list)
    cold: float = 0.0
    peak: float = 0.0
    quality: str = ""


def timed(function: Callable, *args: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args, **keywords)
    return time.perf_counter() - start, result


@cache
def clusters(num_rows: int, num_columns: int, size: int, spread: float = 3.0) -> tuple:
    """Rows from unit-variance clusters, and their centres, which have this standard deviation."""
    rng = np.random.default_rng(0)
    centres = spread * rng.normal(size=(size, num_columns))
    x = np.empty((num_rows, num_columns))
    for part in np.array_split(x, max(num_rows // 100_000, 1)):
        part[:] = centres[rng.integers(size, size=len(part))] + rng.normal(size=part.shape)
    return x, centres


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def markdown(headings: tuple[str, ...], rows: list[list[str]]) -> list[str]:
    return ["| " + " | ".join(cells) + " |" for cells in (headings, ["---"] * len(headings), *rows)]


def processor() -> str:
    path = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", path.read_text() if path.exists() else "")
    return names[0] if names else "a CPU"


def in_r(script: str, x: np.ndarray, *arguments: Any) -> Answer:
    """The script finds the rows in ``x`` and its numbers in ``args``, and sets ``seconds`` and
    ``quality``."""
    opening = (
        "args <- as.numeric(commandArgs(TRUE)[-1]); set.seed(1)\n"
        f"x <- matrix(readBin(commandArgs(TRUE)[1], 'double', {x.size}), {len(x)}, byrow = TRUE)\n"
    )
    closing = "\ncat(seconds, quality, readLines('/proc/self/status'), sep = '\\n')"
    with tempfile.TemporaryDirectory() as folder:
        code = Path(folder, "peer.R")
        data = Path(folder, "x.bin")
        code.write_text(opening + script + closing)
        x.tofile(data)
        command = ["Rscript", code, data, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed. Are its packages installed?\n{done.stderr[-500:]}")
    seconds, quality, status = done.stdout.split("\n", 2)
    return Answer(float(seconds), quality, peak_in(status))


def peak_in(status: str) -> float:
    return 1024 * float(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def _call(side: Side, count: int) -> Answer:
    warnings.simplefilter("ignore")  # short runs have not converged, and say so
    gc.collect()  # an earlier fit's tree is a cycle, and would count towards this one's peak
    answer = side.run(count)
    return answer._replace(peak=answer.peak or peak_in(Path("/proc/self/status").read_text()))


def play(contest: Contest) -> list[Score]:
    """The score of our side, and then of each peer."""
    sides = (contest.ours, *contest.peers)
    scores = [Score() for _ in sides]
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        workers: dict[int, ProcessPoolExecutor] = {}
        for _ in range(REPEATS):
            for number, (side, score) in enumerate(zip(sides, scores, strict=True)):
                if contest.cold or contest.fresh or number not in workers:
                    workers[number] = stack.enter_context(ProcessPoolExecutor(1, context))
                    first = workers[number].submit(_call, side, side.counts[0])
                    score.cold, answer = timed(first.result)
                if contest.cold or contest.fresh:
                    score.times.append(score.cold if contest.cold else answer.seconds)
                    workers[number].shutdown()
                else:
                    answers = [workers[number].submit(_call, side, n).result() for n in side.counts]
                    score.times.append(_per_step(answers, side.counts))
                    answer = answers[-1]
                score.peak = max(score.peak, answer.peak)
                score.quality = answer.quality
    return scores


def _per_step(answers: list[Answer], counts: tuple[int, ...]) -> float:
    if len(counts) == 1:
        return answers[0].seconds
    return (answers[1].seconds - answers[0].seconds) / (counts[1] - counts[0])
