"""How many components? Fit each number, and judge it."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...inference import Fit, FitWarning, methods
from ...inference.inspection import choose, counted
from ...models.core.arguments import one_of, whole_number
from ...models.model import Model
from ..plots.style import Figure
from .criteria import CRITERIA, Candidate
from .plots import plot_selection
from .trials import Rows, problems, require_used, shown


@dataclass(frozen=True, repr=False)
class Selection:
    """The outcome of `select`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each number of components, a column for each criterion, and the ``problems`` of
        its fits. ``loo_se`` and ``held-out_se`` are the errors of the difference from the highest.
    best : int
        The number that the first criterion chooses.
    choices : dict
        The number that each criterion chooses, or None if it has no value.
    result : Fit
        The fit with `best` components, to all the data.
    """

    table: pd.DataFrame
    best: int
    choices: dict[str, int | None]
    result: Fit

    def __repr__(self) -> str:
        choices = ", ".join(f"{size} by {name}" for name, size in self.choices.items())
        return f"{shown(self.table)}\nBest number of components: {choices}."

    def plot(self) -> Figure:
        """Each criterion against the number of components, with its choice ringed."""
        return plot_selection(self.table, self.choices)


def select(
    model: Model | Callable[[int], Model],
    data: Any,
    num_components: Iterable[int] = range(1, 10),
    *,
    criteria: str | Iterable[str] | None = None,
    method: str | None = None,
    seed: int = 0,
    sample_weight: ArrayLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> Selection:
    """Fit each number of components, and choose among them.

    Parameters
    ----------
    model
        A finite mixture or LDA, whose own number is ignored; or a function from a number to one.
    criteria
        Any of ``"bic"``, ``"icl"``, ``"elbo"``, ``"loo"``, ``"held-out"``, ``"perplexity"`` and
        ``"coherence"``. The first decides. Higher is better, except for perplexity. By default:
        BIC and ICL; for documents perplexity and coherence; and otherwise held-out log density.
    method
        For the criteria that can use it. Each has a default: ``em``, ``vb`` or a sampler.
    **settings
        For `fit`. Each goes to the methods that take it.

    Examples
    --------
    >>> select(GaussianMixture(1), load("faithful"), range(1, 4)).best
    2
    """
    sizes = _sizes(num_components)
    build = model.with_size if isinstance(model, Model) else model
    if not callable(build):
        raise TypeError(
            f"model must be one such as GaussianMixture(1), or a function, not {model!r}."
        )
    models = {size: build(size) for size in sizes}
    first = models[sizes[0]]
    settings = settings | {"seed": seed}
    names = _criteria(first, criteria)
    rows = Rows.of(first, data, sample_weight)
    plan = _methods(models[sizes[-1]], names, method, rows)
    require_used(first, plan.values(), settings)

    scores: dict[str, dict[int, Any]] = {name: {} for name in names}
    remarks = {}
    leader = None
    for size in counted("select", progress, sizes):
        candidate = Candidate(models[size], rows, settings)
        for name in names:
            scores[name][size] = CRITERIA[name].score(candidate, plan[name])
        remarks[size] = ", ".join(problems(candidate.fits.values()) + candidate.remarks)
        if _judged(names[0], scores[names[0]])[1] == size:  # the fits of the others are let go
            leader = candidate, size

    columns: dict[str, pd.Series] = {}
    choices = {}
    for name in names:
        found, choices[name] = _judged(name, scores[name])
        columns |= found
    best = choices[names[0]]
    if best is None:
        raise ValueError(
            f"No fit has a {names[0]}: each has a collapsed component. Use criteria='elbo'."
        )
    chosen = leader[0] if leader and leader[1] == best else Candidate(models[best], rows, settings)
    result = chosen.whole(plan[names[0]])
    doubts = [f"With {best} component(s): {warning}" for warning in result.warnings]
    if len(sizes) > 1 and best in (sizes[-1], sizes[0] * (sizes[0] > 1)):
        doubts.append(f"The best number, {best}, is at an end of those tried. Widen the range.")
    if doubts:
        warnings.warn("\n".join(doubts), FitWarning, stacklevel=2)
    table = pd.DataFrame(columns | {"problems": remarks}).rename_axis("components")
    return Selection(table, best, choices, result)


def _sizes(asked: object) -> list[int]:
    sizes = (
        {whole_number("Each number of components", one) for one in asked}
        if isinstance(asked, Iterable)
        else ()
    )
    if not sizes:
        raise ValueError(f"num_components must list numbers, as range(1, 10) does, not {asked!r}.")
    return sorted(sizes)


def _criteria(model: Model, asked: Any) -> list[str]:
    working = set(methods(model)) | {"auto"}
    if asked is None:
        asked = ("bic", "icl") if "em" in working else "held-out"
        asked = ("perplexity", "coherence") if model.textual else asked
    names = list(dict.fromkeys([asked] if isinstance(asked, str) else asked))
    usable = [
        name for name, one in CRITERIA.items() if one.suits(model) and working & set(one.methods)
    ]
    for name in names or [None]:
        one_of("For this model, a criterion", name, usable)
    return names


def _methods(model: Model, names: list[str], asked: str | None, rows: Rows) -> dict[str, str]:
    """The method for each criterion. It is the same for every number of components."""
    working = {*methods(model), "auto"}
    if asked is not None:
        asked = choose(model, asked, rows.table, rows.weight)
        if not any(CRITERIA[name].accepts(model, asked) for name in names):
            suited = [
                name
                for name, one in CRITERIA.items()
                if one.suits(model) and one.accepts(model, asked)
            ]
            raise ValueError(
                f"{asked} gives no {' or '.join(names)}. Set criteria to {', '.join(suited)}."
            )
    return {
        name: asked
        if asked and CRITERIA[name].accepts(model, asked)
        else choose(
            model,
            next(one for one in CRITERIA[name].methods if one in working),
            rows.table,
            rows.weight,
        )
        for name in names
    }


def _judged(name: str, scores: dict[int, Any]) -> tuple[dict[str, pd.Series], int | None]:
    """A criterion's columns and its choice.

    Spare components cost a predictive score almost nothing, so there the choice is the fewest
    that come within two standard errors of the highest.
    """
    totals = pd.Series({size: np.sum(score) for size, score in scores.items()}, dtype=float)
    if totals.isna().all():
        return {name: totals}, None
    top = int((CRITERIA[name].sign * totals).idxmax())
    if np.ndim(scores[top]) == 0:
        return {name: totals}, top
    errors = pd.Series(
        {size: np.std(one - scores[top]) * len(one) ** 0.5 for size, one in scores.items()}
    )
    return {name: totals, f"{name}_se": errors}, int((totals >= totals[top] - 2 * errors).idxmax())
