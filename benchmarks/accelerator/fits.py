"""The time of a whole fit in a new process, compiling included."""

from typing import NamedTuple

import numpy as np
from harness import clusters, number, timed

from . import profiles
from .machine import Failure, Report, attempted, fit_on, workers
from .passes import Chains, Tables, tables

HEADINGS = ("Fit", "Seconds", "CPU, seconds", "Ratio", "Answer", "The CPU's answer")


class Timing(NamedTuple):
    seconds: float
    answer: str
    profile: str


def _timing(data: Tables | Chains, side: str) -> Timing:
    settings = {"method": "gibbs", **data._asdict()} if isinstance(data, Chains) else {}
    model, rows = data.problem()
    lines: list[str] = []
    with profiles.functions(lines):
        seconds, result = timed(fit_on, side, model, rows, **settings)
    answer = f"`{result.method}`, {'converged' if result.converged else 'not converged'}"
    if isinstance(data, Tables):
        distances = np.linalg.norm(clusters(*data)[1][:, None] - result.params["means"], axis=2)
        answer += f", {(distances.min(axis=1) < 0.5).sum()} of {data.size} centres"
    return Timing(seconds, answer, "\n".join(lines))


def timing(data: Tables | Chains, side: str) -> Timing | Failure:
    with workers(1) as pool:
        found = pool.submit(attempted, _timing, data, side).result()
    shown = found if isinstance(found, Failure) else f"{number(found.seconds)} s, {found.answer}"
    print(f"{data}, {side}: {shown}", flush=True)
    return found


def run() -> Report:
    rows = []
    profile = []
    num_failed = 0
    for data in (*tables(), Chains(64)):
        ours, on_cpu = each = [timing(data, side) for side in ("device", "cpu")]
        if isinstance(ours, Failure) or isinstance(on_cpu, Failure):
            rows.append([str(data), *(str(one) for one in each if isinstance(one, Failure))])
            num_failed += 1
            continue
        times = (ours.seconds, on_cpu.seconds, on_cpu.seconds / ours.seconds)
        rows.append([str(data), *map(number, times), ours.answer, on_cpu.answer])
        profile.append(f"{data}\n{ours.profile}")
    return Report(HEADINGS, rows, num_failed, "\n\n".join(profile))
