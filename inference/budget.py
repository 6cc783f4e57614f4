"""The budget of ``auto``, within which it follows the advice of the checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..data.advice import argument
from ..models.core.arguments import argument_or_flag
from .auto import policy_of
from .engine.job import Job
from .engine.run import Settings
from .fitted import Fit
from .kinds.protocol import ModelKind, Request
from .results.convergence import GOOD_ESS, MAX_RHAT, MIN_ESS, Finding, is_lone_optimum
from .results.fit_data import is_unfinished

BUDGET = 15.0
_FIRST_RUNS = 4.5  # in the default budget of one method, whose first run may then double twice
UNMIXED = ("too short", "different modes")
_MENDED = {*UNMIXED, "stopped early", "truncation"}
_POLISH = 0.1  # the share of a default budget for a run that lacks only precise intervals
_MOST_RESTARTS = 100
_LONGEST_ADVICE = 8  # times the run so far, to pass. The advice aims eight times as high again


@dataclass
class Budget:
    """Seconds on two cores, as `Costs` estimates them."""

    seconds: float
    is_given: bool = False  # by a user, who is then willing to wait for all of it
    reserve: float = 0.0  # the share that is kept for a last stage
    spent: float = 0.0

    @property
    def spare(self) -> float:
        return (1 - self.reserve) * self.seconds - self.spent

    def __str__(self) -> str:
        return f"the budget of about {self.seconds:.3g} seconds"


def checked_budget(budget: Any) -> float | None:
    is_number = isinstance(budget, Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and 0 < float(budget) < np.inf):
        raise ValueError(f"{argument_or_flag('budget')} must be seconds above 0, not {budget!r}.")
    return budget and float(budget)


class Attempt(NamedTuple):
    kind: ModelKind
    job: Job
    request: Request


Runner = Callable[[Attempt], Fit]
Price = Callable[[Attempt], float]
"""It estimates the seconds of an attempt's steps, from the first on."""


def finished(run: Runner, first: Attempt, budget: Budget, price: Price, each: float = 0.0) -> Fit:
    """Return the first fit that passes its checks, or else the last that the budget allows.

    Summing a run up takes `each` seconds more.
    """
    attempt = first
    cost = price(first)
    while True:
        budget.spent += cost + each
        result = run(attempt)
        if (following := _following(first, attempt, result)) is None:
            return result
        is_resumed = following.request.earlier is not None
        cost = price(following) - price(attempt) * is_resumed
        needed = max(cost, price(attempt) * (shortfall(result) - 1)) + each
        fails = bool(_problems(result) & _MENDED)
        share = 1 if fails or budget.is_given or not attempt.job.is_sampler else _POLISH
        if needed > min(budget.spare, share * budget.seconds):
            return _given_up(result, budget) if fails else result
        attempt = following


def one_method(run: Runner, first: Attempt, seconds: float | None) -> Fit:
    """Finish the fit of a model that has no search."""

    def price(attempt: Attempt) -> float:
        here = policy_of(attempt.kind.model).seconds(attempt.job, attempt.request.table)
        return attempt.job.placement.hosts.largest(here)

    budget = Budget(seconds or max(BUDGET, _FIRST_RUNS * price(first)), is_given=bool(seconds))
    return finished(run, first, budget, price)


def _problems(result: Fit) -> set[str]:
    return {finding.kind for finding in result.details.findings if finding.serious}


def shortfall(result: Fit) -> float:
    """Estimate how many times as long the chains must be. R-hat² - 1 falls as one over that."""
    if "too short" not in _problems(result) or result.model.textual:  # whose chains never agree
        return 1.0
    each = [
        (MIN_ESS / ess, (r_hat**2 - 1) / (MAX_RHAT**2 - 1))
        for *_, r_hat, ess in result.details.mixing
    ]
    return float(np.fmax.reduce(np.ravel(each), initial=1))


def _given_up(result: Fit, budget: Budget) -> Fit:
    findings = result.details.findings
    if shortfall(result) > _LONGEST_ADVICE:
        remedy = "No practical run would be long enough, so try fewer components or columns."
        findings = tuple(replace(f, remedy=remedy) if f.kind in UNMIXED else f for f in findings)
    remedy = (
        f"Raise {argument_or_flag('budget')}, or go on with {argument('resume', 'mixzoo resume')}."
    )
    spent = Finding("budget", f"A longer run would go beyond {budget}.", remedy, False)
    return with_findings(result, (*findings, spent))


def with_findings(result: Fit, findings: tuple[Finding, ...]) -> Fit:
    return replace(result, details=replace(result.details, findings=findings))


def _following(first: Attempt, last: Attempt, result: Fit) -> Attempt | None:
    problems = _problems(result)
    if is_unfinished(result):
        return None
    if "truncation" in problems and (model := policy_of(last.kind.model).roomier()):
        return first._replace(kind=type(first.kind)(model))
    is_rough = any(one.kind == "few draws" for one in result.details.findings)
    if problems & {*UNMIXED, "stopped early"} or (is_rough and last.kind.averages_draws):
        discards = "different modes" in problems or not last.kind.averages_draws
        settings = last.job.settings | _longer(first.job.settings, last.job, discards)
        known = tuple(one for one in result.details.findings if one.kind in ("data", "settings"))
        request = replace(last.request, init=None, findings=known, earlier=result)
        return Attempt(last.kind, replace(last.job, settings=settings), request)
    if _wants_more_starts(result) and (count := last.job.settings["num_restarts"]) < _MOST_RESTARTS:
        settings = last.job.settings | {"num_restarts": max(3 * count, 10)}
        return Attempt(last.kind, replace(last.job, settings=settings), first.request)
    return None


def _wants_more_starts(result: Fit) -> bool:
    """On many words, no two starts ever agree."""
    details = result.details
    if details.optima is None or result.model.textual or len(details.optima) == 1:
        return False
    threshold = details.settings["tol"] * details.num_counted
    return is_lone_optimum(details.optima, result.objective, threshold)


def _longer(first: Settings, job: Job, discards: bool) -> Settings:
    """Return lengths that at most double the run. If it `discards`, all so far is warm-up."""
    last = job.settings
    if not job.is_sampler:
        return {"max_iter": 2 * last["max_iter"]}
    if job.scheme.adapts:  # its warm-up is over for good, and its draws are too costly to thin
        return {"num_samples": 2 * last["num_samples"]}
    num_warmup = last["num_warmup"] + discards * last["num_samples"]
    num_samples = num_warmup - first["num_warmup"] if discards else 2 * last["num_samples"]
    has_enough = last["num_chains"] * job.schedule.num_kept() >= 2 * GOOD_ESS
    thinning = last["thinning"] * (num_samples // last["num_samples"] if has_enough else 1)
    return {"num_warmup": num_warmup, "num_samples": num_samples, "thinning": thinning}
