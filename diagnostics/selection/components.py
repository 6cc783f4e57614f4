"""How many components, and of which shape or family? Fit each candidate, and judge it."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.advice import argument
from ...data.table import has_missing
from ...inference import Fit, FitWarning, methods
from ...inference.inspection import choose, counted
from ...models import Categorical, Mixture
from ...models.core.arguments import argument_or_flag, one_of, whole_number
from ...models.model import Model
from . import searching
from .bootstrap import p_value
from .criteria import CRITERIA, FEWEST_TABLES, LEVEL, PENALISED, Candidate, Key
from .selection import Selection
from .trials import Rows, problems, require_used
from .variants import variants_of

# A family that is wrong, or has spare components, crawls long after its density has settled.
_FOLDS_OF_FAMILIES = {"num_restarts": 3, "tol": 1e-6}


def select(
    model: Model | Callable[[int], Model],
    data: Any,
    num_components: Iterable[int] = range(1, 10),
    *,
    covariances: str | Iterable[str] | None = None,
    families: Any = None,
    criteria: str | Iterable[str] | None = None,
    method: str | None = None,
    seed: int = 0,
    sample_weight: ArrayLike | None = None,
    known_labels: Any = None,
    num_bootstraps: int = 200,
    progress: bool = True,
    **settings: Any,
) -> Selection:
    """Fit each number of components, and choose among them.

    Parameters
    ----------
    model
        A finite mixture or LDA, whose own number is ignored; or a function from a number to one.
    covariances
        Shapes to try for a `Gaussian` or a `StudentT`: a list of codes or names, or ``"all"``.
    families
        Families to try in place of the model's: a list, or a dict that names them. They must
        model the same columns, and are ranked by held-out log density unless `criteria` is set.
        All are fitted by one method: ``vb`` if each has it, and otherwise ``em``.
    criteria
        Any of ``"bic"``, ``"icl"``, ``"aic"``, ``"sabic"``, ``"caic"``, ``"entropy"``, ``"blrt"``,
        ``"elbo"``, ``"loo"``, ``"held-out"``, ``"perplexity"`` and ``"coherence"``. The first
        decides. Higher is better, except for perplexity: the first five are 2 log L less a
        penalty, which is the negative of what poLCA and Mplus print. ``"blrt"`` is the p-value of
        a bootstrap test against one component fewer, and chooses the last number before the
        first that fails at 5%. By default: BIC and ICL, and for categories the next three too; for
        documents perplexity and coherence; and otherwise held-out log density.
    known_labels
        As for `fit`. Numbers of components that are too few for its classes are not tried.
    num_bootstraps
        The tables that each bootstrap test simulates. With fewer than 19 it could never reject.
    method
        For the criteria that can use it. Each has a default: ``em``, ``vb`` or a sampler.
    **settings
        For `fit`. Each goes to the methods that take it.

    Examples
    --------
    >>> select(GaussianMixture(1), load("faithful"), range(1, 4)).best
    2
    >>> select(GaussianMixture(1), load("faithful"), covariances="all").variants["bic"]
    'EEE'
    """
    if not isinstance(num_components, Iterable) or not (sizes := list(num_components)):
        raise ValueError(
            f"num_components must list numbers, as range(1, 10) does, not {num_components!r}."
        )
    sizes = sorted({whole_number("Each number of components", size) for size in sizes})
    build = model.with_size if isinstance(model, Model) else model
    if not callable(build):
        raise TypeError(
            f"model must be one such as GaussianMixture(1), or a function, not {model!r}."
        )
    num_bootstraps = whole_number("num_bootstraps", num_bootstraps, FEWEST_TABLES)
    by_size = {size: build(size) for size in sizes}
    axis, changes = variants_of(by_size[sizes[-1]], data, covariances, families, known_labels)
    variants = {name: change(by_size[sizes[-1]]) for name, change in changes.items()}
    rows = {name: Rows.of(one, data, sample_weight, known_labels) for name, one in variants.items()}
    first = rows[next(iter(rows))]
    fewest = 1 + first.table.known.numbers.max() if first.table.known else 1
    sizes = [size for size in sizes if size >= fewest]
    models = {(name, n): change(by_size[n]) for n in sizes for name, change in changes.items()}
    largest = list(variants.values())
    settings = {name: one for name, one in settings.items() if one is not None} | {"seed": seed}
    names = _criteria(largest, "held-out" if families and criteria is None else criteria)
    if axis and "blrt" in names:
        extras = argument("covariances and families", "--covariances and --families")
        raise ValueError(
            f"blrt compares numbers of components within one model. Leave out {extras}, or use "
            "another criterion."
        )
    plan = _methods(largest, names, method, first.counted)
    require_used(largest[0], plan.values(), settings)

    defaults = _FOLDS_OF_FAMILIES if axis == "family" else {}
    candidates = {key: Candidate(models[key], rows[key[0]], settings, defaults) for key in models}
    if axis == "covariance" and searching.suits(models.values(), first, names, settings):
        searching.search(candidates, first, settings, progress)
        progress = progress and has_missing(first.counted.table.values)  # or nothing is left to fit

    scores: dict[str, dict[Key, Any]] = {name: {} for name in names}
    remarks = {}
    described = {}
    for key, candidate in counted("select", progress, list(candidates.items())):
        if "blrt" in names and key[1] > fewest:
            null = build(key[1] - 1)
            candidate.bootstrap_test = partial(p_value, candidate, null, num_bootstraps, progress)
        for name in names:
            scores[name][key] = CRITERIA[name].score(candidate, plan[name])
        if any(CRITERIA[name].methods == ("em",) for name in names):
            described[key] = candidate.described(is_brief=bool(axis))
        remarks[key] = ", ".join(problems(candidate.fits.values()) + candidate.remarks)
        if candidate.fits:  # only the leader's are worth their memory
            for other in candidates.keys() - {_judged(names[0], scores[names[0]])[1]}:
                candidates[other].fits.clear()

    columns: dict[str, pd.Series] = {}
    winners = {}
    for name in names:
        scored, winners[name] = _judged(name, scores[name])
        columns |= scored
    others = pd.DataFrame.from_dict(described, "index")
    columns |= {name: others[name] for name in others if name not in columns}
    if (best := winners[names[0]]) is None:
        if sizes == [1] and names[0] == "entropy":
            raise ValueError("One component has no entropy. Try two or more.")
        elbo = argument("criteria='elbo'", "--criteria elbo")
        raise ValueError(f"No fit has a {names[0]}: each has a collapsed component. Use {elbo}.")
    result = candidates[best].whole(plan[names[0]])
    _warn(result, best, sizes, fewest)
    table = pd.DataFrame(columns | {"problems": pd.Series(remarks)})
    table = table.rename_axis([axis, "components"]).loc[list(changes)]
    return Selection(
        table=table if axis else table.droplevel(0),
        best=best[1],
        choices={name: key and key[1] for name, key in winners.items()},
        result=result,
        best_model=models[best],
        variants={name: key and key[0] for name, key in winners.items() if axis},
    )


def _warn(result: Fit, best: Key, sizes: list[int], fewest: int) -> None:
    name, size = best
    which = f"{name} and {size}" if name else size
    doubts = [f"With {which} component(s): {warning}" for warning in result.warnings]
    if len(sizes) > 1 and size in (sizes[-1], sizes[0] * (sizes[0] > fewest)):
        doubts.append(f"The best number, {size}, is at an end of those tried. Widen the range.")
    if doubts:
        warnings.warn("\n".join(doubts), FitWarning, stacklevel=3)


def _common_methods(models: list[Model]) -> set[str]:
    """Return the methods that can fit every one of the models."""
    return set.intersection(*(set(methods(model)) for model in models)) | {"auto"}


def _criteria(models: list[Model], asked: Any) -> list[str]:
    model = models[0]
    working = _common_methods(models)
    if asked is None:
        asked = ("bic", "icl") if "em" in working else "held-out"
        if isinstance(model, Mixture) and isinstance(model.family, Categorical) and "em" in working:
            asked = PENALISED
        asked = ("perplexity", "coherence") if model.textual else asked
    names = list(dict.fromkeys([asked] if isinstance(asked, str) else asked))
    usable = [
        name for name, one in CRITERIA.items() if one.suits(model) and working & set(one.methods)
    ]
    which = "this model" if len(models) == 1 else "all these models"
    for name in names or [None]:
        one_of(f"For {which}, a criterion", name, usable)
    return names


def _methods(
    models: list[Model], names: list[str], asked: str | None, rows: Rows
) -> dict[str, str]:
    """Choose the method for each criterion. All candidates share it, so that they compare."""
    working = _common_methods(models)
    model = models[0]
    if asked is not None:
        for one in models:
            asked = choose(one, asked, rows.table, rows.weight)
        if not any(CRITERIA[name].accepts(model, asked) for name in names):
            suited = [
                name
                for name, one in CRITERIA.items()
                if one.suits(model) and one.accepts(model, asked)
            ]
            raise ValueError(
                f"{asked} gives no {' or '.join(names)}. "
                f"Set {argument_or_flag('criteria')} to {', '.join(suited)}."
            )

    def usual(name: str) -> str:
        method = next(one for one in CRITERIA[name].methods if one in working)
        if method == "auto" and len(models) > 1 and "em" in working:
            return "em"
        return choose(model, method, rows.table, rows.weight)

    return {
        name: asked if asked and CRITERIA[name].accepts(model, asked) else usual(name)
        for name in names
    }


def _judged(name: str, scores: dict[Key, Any]) -> tuple[dict[str, pd.Series], Key | None]:
    """Return a criterion's columns of the table, and the candidate that it chooses.

    Spare components cost a predictive score almost nothing, so there the choice is the fewest
    that come within two standard errors of the highest, and of their variants the first.
    """
    totals = pd.Series({key: np.sum(score) for key, score in scores.items()}, dtype=float)
    keys = list(scores)
    if name == "blrt":  # components are added while the test calls for them
        return {name: totals}, keys[(totals.iloc[1:] <= LEVEL).cummin().sum()]
    if totals.isna().all():
        return {name: totals}, None
    top = keys[(CRITERIA[name].sign * totals).argmax()]
    if np.ndim(scores[top]) == 0:
        return {name: totals}, top
    errors = pd.Series(
        {key: np.std(one - scores[top]) * len(one) ** 0.5 for key, one in scores.items()}
    )
    return {name: totals, f"{name}_se": errors}, keys[(totals >= totals[top] - 2 * errors).argmax()]
