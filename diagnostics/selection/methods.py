"""Which method? Run several on one problem, and tabulate their cost and their answers."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from ...inference import Fit
from ...inference import methods as methods_of
from ...inference.inspection import MethodFacts, about, against_first, choose, counted, match_topics
from ...models import Mixture
from ...models.core.arguments import argument_or_flag, between_0_and_1
from ...models.model import Model
from ..plots.style import Figure
from .plots import plot_comparison
from .trials import Rows, blank_rows_note, problems, quiet_fit, require_used, shown

_DEFAULT_METHODS = ("gibbs", "collapsed-gibbs", "vb", "em")
_SHARES = (1 / 64, 1 / 16, 1 / 4)  # of the full run, for the earlier points of a curve


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each method.

        - ``seconds`` is a whole call of `fit`, and ``compile_seconds`` what the first took longer.
        - ``ess_per_second`` is for the quantity that mixes worst.
        - ``held_out`` is the mean log density of a held-out row, or for documents of a token.
        - ``rand_index`` (adjusted; 1 is the same partition) and ``parameter_gap`` (the largest
          relative distance of a variable, on standardised columns) are against the first method.
    curves : pandas.DataFrame
        The ``seconds`` and ``held_out`` of shorter runs too, each a fit of its own.
    fits : dict of Fit
        By method, on the rows that were not held out.
    num_blank : int
        The wholly blank rows, which were neither fitted nor scored.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    fits: dict[str, Fit]
    num_blank: int = 0

    def __repr__(self) -> str:
        return "\n".join([shown(self.table), *blank_rows_note(self.num_blank)])

    def plot(self) -> Figure:
        """Held-out log density against time."""
        return plot_comparison(self.curves, next(iter(self.fits.values())).model.textual)


def compare(
    model: Model,
    data: Any,
    methods: Iterable[str] | None = None,
    *,
    held_out: float = 0.2,
    seed: int = 0,
    sample_weight: ArrayLike | None = None,
    known_labels: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Comparison:
    """Fit one model by several methods, and score each on the same held-out rows.

    Parameters
    ----------
    methods
        The first is the reference for agreement. By default, those of ``gibbs``,
        ``collapsed-gibbs``, ``vb`` and ``em`` that fit the model.
    held_out
        The share of the rows that is scored and not fitted.
    **settings
        For `fit`. Each goes to the methods that take it.

    Examples
    --------
    >>> compare(GaussianMixture(2), load("faithful"), ["gibbs", "vb", "nuts"])  # doctest: +SKIP
    """
    from sklearn.metrics import adjusted_rand_score

    working = methods_of(model)
    settings = settings | {"seed": seed}
    between_0_and_1("held_out", held_out)
    rows = Rows.of(model, data, sample_weight, known_labels)
    [(seen, held)] = rows.folds(held_out, 1, seed)
    if methods is None:
        usual = [one for one in _DEFAULT_METHODS if "collapsed" not in one or not seen.table.known]
        methods = [name for name in usual if name in working] or working
    asked = [methods] if isinstance(methods, str) else methods
    if not (names := list(dict.fromkeys(choose(model, name, seen.table) for name in asked))):
        option = argument_or_flag("methods")
        raise ValueError(f"{option} is empty. Give some of {', '.join(working)}.")
    require_used(model, names, settings)

    fits: dict[str, Fit] = {}
    table = {}
    points = []
    for name in counted("compare", progress, names):
        result, seconds, compiling = _timed(model, seen, name, settings)
        fits[name] = result
        score = _score(result, held.data)
        for shorter in _shorter_runs(result):
            early, taken, _ = _timed(model, seen, name, settings | shorter)
            points.append((name, taken, _score(early, held.data)))
        points.append((name, seconds, score))
        table[name] = {
            "seconds": seconds,
            "compile_seconds": compiling,
            "ess_per_second": np.fmin.reduce([np.nan, *(one.ess for one in about(result).mixing)])
            / seconds,
            "held_out": score,
            **({"perplexity": np.exp(-score)} if model.textual else {}),
            "components": len(result.params["weights"]),
            "rand_index": adjusted_rand_score(fits[names[0]].labels, result.labels),
            "parameter_gap": _parameter_gap(fits[names[0]], result, seen.data),
            "problems": ", ".join(problems([result])),
        }
    curves = pd.DataFrame(points, columns=["method", "seconds", "held_out"])
    frame = pd.DataFrame.from_dict(table, "index").rename_axis("method")
    return Comparison(frame, curves, fits, len(rows.table) - len(rows.counted.table))


def _timed(model: Model, rows: Rows, method: str, settings: dict) -> tuple[Fit, float, float]:
    """Return a fit, its seconds and those of compiling. If it compiled, it is run again."""
    events: list[str] = []

    def listen(event: str, duration_secs: float, **details: object) -> None:
        events.append(event)

    def once() -> tuple[Fit, float]:
        clock = time.perf_counter()
        return quiet_fit(model, rows, method, settings), time.perf_counter() - clock

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result, first = once()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    seconds = once()[1] if any("backend_compile" in event for event in events) else first
    return result, seconds, max(first - seconds, 0.0)


def _shorter_runs(result: Fit) -> list[dict[str, int]]:
    """List settings that cut the run short. A kernel that adapts keeps its whole warm-up."""
    settings = about(result).settings
    runs = []
    adapts = MethodFacts(result.model, result.method).adapts
    for share in _SHARES:
        if not about(result).is_sampler:
            run = {"max_iter": math.ceil(share * len(result.objective))}
        else:
            steps = math.ceil(share * settings["num_samples"])
            run = {"num_samples": steps, "thinning": min(settings["thinning"], steps)}
            run["num_warmup"] = math.ceil((1 if adapts else share) * settings["num_warmup"])
        runs += [] if run in runs else [run]
    return runs


def _score(result: Any, held: Any) -> float:
    if result.model.textual:
        return -np.log(result.perplexity(held))
    return result.log_prob(held).mean()


def _parameter_gap(reference: Fit, result: Fit, rows: Any) -> float:
    """Find the largest relative distance between two fits' variables, with components matched."""
    pair = (reference, result)
    params = [one.params for one in pair]
    if isinstance(result.model, Mixture):
        shared = reference.predict_proba(rows).T @ result.predict_proba(rows)
        places = linear_sum_assignment(shared, maximize=True)
        params = [about(one).resolved.in_working_units(one.params) for one in pair]
    else:
        places = slice(None), match_topics(*(one["topics"] for one in params))
    gaps = []
    for name in params[0].keys() - {"proportions", "alpha", "eta"}:
        matched = zip(params, places, strict=True)
        first, second = (against_first({name: one[name][order]})[name] for one, order in matched)
        floor = about(reference).num_rows ** -0.5  # or a variable near zero would dominate
        gaps.append(np.linalg.norm(first - second) / max(float(np.linalg.norm(first)), floor))
    return max(gaps)
