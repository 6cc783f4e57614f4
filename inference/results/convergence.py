"""The checks behind `Fit.converged`, and the findings of which `fit` warns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...data.advice import argument
from ...models.core.arguments import argument_or_flag
from ..engine.run import Schedule, Settings
from . import ranks
from .subsets import evenly

MAX_RHAT = 1.05
GOOD_RHAT = 1.01
MIN_ESS = 100
GOOD_ESS = 400
_NUM_CHECKED = 64  # entries of each variable; rank statistics on thousands would outlast the fit
_WARMUP_TIMES = 20  # autocorrelation times, after which a start is forgotten (Sokal 1997)
UNFINISHED = "unfinished"  # the kind of finding of a checkpoint, or after Ctrl-C


class FitWarning(UserWarning):
    """The data or the run gives cause to doubt a fit. The message names a remedy."""


@dataclass(frozen=True)
class Finding:
    """What a check found, and what to do. A fit with a `serious` one should not be trusted."""

    kind: str
    cause: str
    remedy: str
    serious: bool = True

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class Mixing(NamedTuple):
    """The worst entry of one quantity. NaN marks one that is constant, or too few draws."""

    name: str
    label_free: bool
    r_hat: float
    ess: float


def chain_statistic(name: str, draws: np.ndarray, **options: object) -> np.ndarray:
    """Return ArviZ's ``rhat``, ``ess`` or ``mcse`` for each column of chains by draws by columns.

    NaN marks a column that is constant, and chains too short to judge. One chain is compared
    with itself, half against half.
    """
    from arviz_stats.base import array_stats

    statistic = partial(getattr(array_stats, name), chain_axis=0, draw_axis=1, **options)
    return _of_columns(name, statistic, draws)


def _of_columns(name: str, statistic: Callable, draws: np.ndarray) -> np.ndarray:
    if name == "rhat" and len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    result = np.full(draws.shape[2], np.nan)
    if draws.shape[1] >= 4 and (varies := np.ptp(draws, axis=(0, 1)) > 0).any():
        with np.errstate(divide="ignore", invalid="ignore"):
            result[varies] = statistic(draws[..., varies])
    return result


def worst(name: str, draws: np.ndarray) -> float:
    """Return the highest ``rhat`` or lowest ``ess`` of some entries of chains by draws by any."""
    shape = draws.shape[2:] or (1,)
    entries: Any = np.unravel_index(evenly(math.prod(shape), _NUM_CHECKED), shape)
    statistic, worse = (ranks.rhat, np.fmax) if name == "rhat" else (ranks.ess, np.fmin)
    values = _of_columns(name, statistic, draws.reshape(*draws.shape[:2], *shape)[(..., *entries)])
    return float(worse.reduce(values))


def mixing_of(quantities: dict[str, np.ndarray]) -> list[Mixing]:
    """Judge each quantity. One with no axis beyond chains and draws is free of the labels."""
    return [
        Mixing(name, draws.ndim == 2, worst("rhat", draws), worst("ess", draws))
        for name, draws in quantities.items()
    ]


def suggested_lengths(
    objective: np.ndarray, least_ess: float, settings: Settings
) -> dict[str, int]:
    """Suggest a run that forgets its start, and keeps enough nearly independent draws.

    The warm-up is extended by the transient that the kept steps still show: the cut that
    minimises the squared standard error of what is left (White's MSER rule), if it halves that.
    """
    num_draws = objective.shape[1]
    thinning = settings["thinning"]
    memory = thinning * max(objective.size / least_ess, 1)
    cuts = np.unique(np.linspace(0, num_draws // 2, 21).astype(int))
    errors = np.array([objective[:, cut:].var(axis=1).mean() / (num_draws - cut) for cut in cuts])
    transient = cuts[errors.argmin()] * thinning * (errors.min() < errors[0] / 2)
    num_warmup = max(settings["num_warmup"] + transient, _WARMUP_TIMES * memory)
    # Twice what is needed, since a short run overrates its effective size.
    num_samples = 2 * GOOD_ESS * memory / settings["num_chains"] * (least_ess < GOOD_ESS)
    return {
        "num_warmup": _rounded_up(num_warmup),
        "num_samples": max(_rounded_up(num_samples), settings["num_samples"]),
        "thinning": round(memory),
    }


def _rounded_up(count: float) -> int:
    step = 10 ** max(len(str(int(count))) - 1, 1) // 2
    return step * math.ceil(count / step)


def mixing_findings(
    mixing: list[Mixing], objective: np.ndarray, settings: Settings
) -> list[Finding]:
    judged = [one for one in mixing if not np.isnan(one.r_hat + one.ess)]
    if not judged:
        cause = "The chains are too short to check, or never moved."
        return [Finding("too short", cause, _raise("num_samples"))]
    highest = max(judged, key=lambda one: one.r_hat)
    lowest = min(judged, key=lambda one: one.ess)
    if highest.r_hat <= GOOD_RHAT and lowest.ess >= GOOD_ESS:
        return []
    evidence = (
        f"after aligning labels, R-hat reaches {highest.r_hat:.3f} ({highest.name}) and the "
        f"effective sample size falls to {lowest.ess:.0f} ({lowest.name})."
    )
    lengths = suggested_lengths(objective, min(lowest.ess, GOOD_ESS - 1), settings)
    lengths["num_samples"] = max(lengths["num_samples"], 2 * settings["num_samples"])
    failing = [one for one in judged if one.r_hat > MAX_RHAT or one.ess < MIN_ESS]
    if not failing:
        cause = f"Means are usable, but the ends of intervals are rough: {evidence}"
        remedy = argument("Try num_samples={num_samples}.", "Try --num-samples {num_samples}.")
        return [Finding("few draws", cause, remedy.format(**lengths), False)]
    cause = f"The chains have not mixed: {evidence}"
    if not any(one.label_free for one in failing):
        cause += " Quantities that ignore the labels have mixed, so the density is less in doubt."
    both = argument("num_warmup and num_samples", "--num-warmup and --num-samples")
    remedy = f"Raise {both}: try {lengths['num_warmup']} and {lengths['num_samples']}."
    return [Finding("too short", cause, remedy)]


def _raise(name: str) -> str:
    return f"Raise {argument_or_flag(name)}."


def different_modes_finding() -> Finding:
    cause = (
        "The chains sit in different modes, not just under different labels, so the estimates come "
        "from the best chain alone."
    )
    remedy = argument(
        "Run a longer warm-up, start from an optimiser's fit with init=, or try another number of "
        "components.",
        "Raise --num-warmup, or try another number of --components.",
    )
    return Finding("different modes", cause, remedy)


def divergence_findings(diverging: np.ndarray | None) -> list[Finding]:
    if diverging is None or not diverging.any():
        return []
    cause = f"{diverging.sum()} draws diverged, so the posterior may be biased."
    remedy = argument("Raise target_accept_prob, or use method='gibbs'.", "Use --method gibbs.")
    return [Finding("divergences", cause, remedy)]


def search_findings(method: str, converged: bool, settings: Settings) -> list[Finding]:
    if settings["tol"] == 0:
        cause = "The stopping rule was turned off, so convergence was not checked."
        remedy = f"Look at the objective, or set {argument_or_flag('tol')} above 0."
        return [Finding("unchecked", cause, remedy, False)]
    cause = f"{method} had not converged after {settings['max_iter']} passes."
    return [] if converged else [Finding("stopped early", cause, _raise("max_iter"))]


def is_lone_optimum(optima: np.ndarray, trace: np.ndarray, threshold: float) -> bool:
    """Say whether no other start ended as high as the one with this `trace` of objectives.

    Runs stop short of their optimum, by some multiple of the gain at whose `threshold` they stop,
    and a stochastic objective also jitters.
    """
    jitter = -np.diff(trace[-50:]).min(initial=0)
    return bool((abs(optima - trace[-1]) <= 0.1 + 100 * threshold + jitter).sum() < 2)


def component_findings(degenerate: np.ndarray, sizes: np.ndarray) -> list[Finding]:
    """Find reasons to distrust components of a point estimate. `sizes` are expected rows."""
    findings = []
    if degenerate.any():
        cause = (
            f"Component(s) {listed(degenerate)} collapsed onto repeated or too few rows, and "
            "only a floor on the variance keeps the likelihood finite."
        )
        remedy = "Use fewer components, or a method with a prior, such as map, vb or gibbs."
        findings.append(Finding("collapsed component", cause, remedy))
    if (sizes < 0.5).any():
        cause = f"Component(s) {listed(sizes < 0.5)} hold no rows."
        findings.append(Finding("empty component", cause, "Use fewer components."))
    return findings


def truncation_findings(sizes: np.ndarray, sampled: bool) -> list[Finding]:
    """Warn if the last stick, which stands for all beyond it, is in use too often.

    An optimiser only loses components as it goes, so it is held back well before the last.
    """
    occupied = sizes > 0.5
    size = sizes.shape[-1]
    if (share := occupied[..., -1].mean()) > 0.05:
        evidence = f"the last one holds rows with probability {share:.2f}"
    elif not sampled and (used := occupied.sum(axis=-1).mean()) > 0.75 * size:
        evidence = f"{used:.0f} of them hold rows"
    else:
        return []
    cause = f"The truncation at {size} components binds: {evidence}, so clusters may be missing."
    return [Finding("truncation", cause, _raise("truncation"))]


def listed(chosen: np.ndarray) -> str:
    """List the positions at which a mask is true."""
    return ", ".join(map(str, np.flatnonzero(chosen)))


def unused_settings_findings(method: str, unused: list[str], settings: Settings) -> list[Finding]:
    cause = f"{method} does not use {', '.join(map(argument_or_flag, unused))}."
    remedy = f"It takes {', '.join(map(argument_or_flag, settings))}."
    return [Finding("settings", cause, remedy)] if unused else []


def unfinished_finding(step: int, schedule: Schedule, can_resume: bool) -> Finding:
    cause = f"The run stopped at step {step:,} of {schedule.num_steps:,}"
    if not can_resume:
        remedy = argument("Fit again, with this fit as init.", "Fit again.")
        return Finding(UNFINISHED, f"{cause}.", remedy)
    if not schedule.num_kept(step):
        cause += ", before any draw was kept: each chain's last state stands in for one"
    return Finding(UNFINISHED, f"{cause}.", f"Go on with {argument('resume', 'mixzoo resume')}.")
