"""What ``auto`` does when a run fails its checks: it follows the advice, within a budget."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .engine.job import Job
from .fitted import Fit
from .kinds.protocol import ModelKind, Request
from .results.convergence import Finding
from .results.fit_data import is_unfinished

NUM_RETRIES = 3
_MENDED_BY_STEPS = ("too short", "different modes", "stopped early")


class Attempt(NamedTuple):
    kind: ModelKind
    job: Job
    request: Request


def finished(run: Callable[[Attempt], Fit], first: Attempt) -> Fit:
    """The first fit that passes its checks, or else the last that the budget allows."""
    attempt = first
    result = run(attempt)
    for _ in range(NUM_RETRIES):
        if (following := _following(first, attempt, result)) is None:
            return result
        attempt = following
        result = run(attempt)
    if _following(first, attempt, result) is None:
        return result
    cause = f"auto went on {NUM_RETRIES} times, which is its budget."
    spent = Finding("budget", cause, "Go on with resume, or follow the advice above.", False)
    return replace(
        result, details=replace(result.details, findings=(*result.details.findings, spent))
    )


def _following(first: Attempt, last: Attempt, result: Fit) -> Attempt | None:
    problems = {finding.kind for finding in result.details.findings if finding.serious}
    if is_unfinished(result):
        return None
    if "truncation" in problems and (model := last.kind.roomier()):
        return first._replace(kind=type(first.kind)(model))
    if problems.isdisjoint(_MENDED_BY_STEPS):
        return None
    settings = dict(last.job.settings)
    if not last.job.is_sampler:
        settings["max_iter"] *= 2
    else:
        if not last.job.scheme.adapts:  # all that went before becomes the warm-up
            settings["num_warmup"] += settings["num_samples"]
            settings["thinning"] *= 2
        settings["num_samples"] *= 2
    known = tuple(one for one in result.details.findings if one.kind in ("data", "settings"))
    request = replace(last.request, init=None, findings=known, earlier=result)
    return Attempt(last.kind, replace(last.job, settings=settings), request)
