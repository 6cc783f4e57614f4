"""What ``auto`` does when a run fails its checks: it follows the advice, within a budget."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .engine.job import Job
from .engine.run import Settings
from .fitted import Fit
from .kinds.protocol import ModelKind, Request
from .results.convergence import GOOD_ESS, Finding, is_lone_optimum
from .results.fit_data import is_unfinished

NUM_RETRIES = 4
_HOPELESS_ESS = 30
_MENDED_BY_STEPS = ("too short", "different modes", "stopped early")


class Attempt(NamedTuple):
    kind: ModelKind
    job: Job
    request: Request


def finished(run: Callable[[Attempt], Fit], first: Attempt, has_few_restarts: bool) -> Fit:
    """The first fit that passes its checks, or else the last that the budget allows.

    If ``auto`` chose to take few restarts and they disagree, it takes the usual number. On many
    words they always disagree.
    """
    attempt = first
    result = run(attempt)
    if has_few_restarts and not result.model.textual and _is_lone_optimum(result):
        settings = first.job.settings | {"num_restarts": first.job.scheme.defaults["num_restarts"]}
        attempt = first = first._replace(job=replace(first.job, settings=settings))
        result = run(attempt)
    for retry in range(NUM_RETRIES):
        if (following := _following(first, attempt, result)) is None:
            return result
        if retry and _is_hopeless(attempt, result):
            return _given_up(result, "auto did not go on, since these chains would need far more.")
        attempt = following
        result = run(attempt)
    if _following(first, attempt, result) is None:
        return result
    return _given_up(result, f"auto went on {NUM_RETRIES} times, which is its budget.")


def _is_lone_optimum(result: Fit) -> bool:
    details: Any = result.details
    threshold = details.settings["tol"] * details.num_counted
    return not is_unfinished(result) and is_lone_optimum(
        details.optima, result.objective, threshold
    )


def _is_hopeless(attempt: Attempt, result: Fit) -> bool:
    """Chains in different modes may yet meet at any step, but those that crawl will not hurry."""
    crawls = any(one.kind == "too short" for one in result.details.findings) and any(
        one.ess < _HOPELESS_ESS for one in result.details.mixing
    )
    return crawls and attempt.kind.has_dear_steps(attempt.job.scheme, attempt.request.table)


def _given_up(result: Fit, cause: str) -> Fit:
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
    discards = "different modes" in problems or not last.kind.averages_draws
    settings = last.job.settings | _longer(first.job.settings, last.job, discards)
    known = tuple(one for one in result.details.findings if one.kind in ("data", "settings"))
    request = replace(last.request, init=None, findings=known, earlier=result)
    return Attempt(last.kind, replace(last.job, settings=settings), request)


def _longer(first: Settings, job: Job, discards: bool) -> Settings:
    """Lengths that at most double the run. If it `discards`, all so far becomes the warm-up."""
    last = job.settings
    if not job.is_sampler:
        return {"max_iter": 2 * last["max_iter"]}
    if job.scheme.adapts:  # its warm-up is over for good, and its draws are too dear to thin
        return {"num_samples": 2 * last["num_samples"]}
    num_warmup = last["num_warmup"] + discards * last["num_samples"]
    num_samples = num_warmup - first["num_warmup"] if discards else 2 * last["num_samples"]
    has_enough = last["num_chains"] * job.schedule.num_kept() >= 2 * GOOD_ESS
    thinning = last["thinning"] * (num_samples // last["num_samples"] if has_enough else 1)
    return {"num_warmup": num_warmup, "num_samples": num_samples, "thinning": thinning}
