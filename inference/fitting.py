"""`fit`: check the arguments, run a scheme, and return the result."""

import dataclasses
import warnings
from numbers import Real
from typing import Any

import numpy as np

from ..data.table import Table
from ..models.arguments import one_of, whole_number
from ..models.columns import Columns
from ..models.lda import LDA
from ..models.mixture import Mixture
from . import memory
from .assembly import assemble
from .convergence import Finding, FitWarning
from .cores import serial_blas
from .precision import precision
from .problem import pose
from .registry import choose, schemes_for
from .result import Fit
from .scheme import Job, Sampler, Scheme
from .starts import Starts, are_several
from .topics.assembly import assemble_topics
from .topics.starts import TopicStarts


def fit(
    model: Mixture | LDA,
    data: Any,
    method: str = "auto",
    *,
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    num_restarts: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    sample_weight: Any = None,
    init: Any = None,
    dtype: str = "float64",
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a model to a table or to documents.

    Parameters
    ----------
    model
        Such as ``GaussianMixture(3)``.
    data
        Rows by columns: a data frame, an array or nested lists. A vector is one column.
        For a text model: a `Corpus`, strings, lists of tokens, or sparse or dense counts.
    method
        One of ``methods(model)``. ``"auto"`` samples while that is quick and uses variational
        Bayes beyond; ``result.method`` says which.
    seed
        Fixes the starts and every draw.
    num_chains, num_warmup, num_samples, thinning
        For samplers. The defaults are 4 chains and no thinning, with 500 + 2,000 steps for
        the Gibbs samplers, 500 + 1,000 for ``nuts`` and 5,000 + 10,000 for ``metropolis``.
        `num_samples` counts before thinning. For variational methods it is the number of
        draws from q. LDA takes 300 + 300 sweeps, and keeps every tenth.
    num_restarts, max_iter, tol
        For optimisers. The defaults are 10 restarts (1 from a given `init`) of at most 1,000
        passes over the data. A run stops when its objective gains less than `tol` a row;
        ``tol=0`` runs every pass.
    sample_weight
        How many times each row counts. Samplers take whole numbers only.
    init
        ``"k-means++"``, ``"random"``, a label for each row, a dict with some or all of
        ``Fit.params``, or a `Fit`; for a mixture also a list of dicts or fits, which the chains
        or restarts take in turn. By default chains use k-means++ and restarts mix the kinds.
    dtype : {"float64", "float32"}
    progress
        Whether a fit that lasts shows a progress bar.
    **options
        The method's own, such as ``accelerate`` for ``em`` or ``proposal`` for ``metropolis``.

    Warns
    -----
    FitWarning
        Once, if the data or the run gives cause for doubt.

    Examples
    --------
    >>> result = fit(GaussianMixture(2), load("faithful"), method="em")
    >>> result.params["weights"].round(2)
    array([0.64, 0.36])
    """
    schemes, seed = schemes_for(model), whole_number("seed", seed, 0)
    dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    one_of("dtype", dtype, ("float64", "float32"))
    table, num_given = model.tabulate(data, dtype)
    method = choose(model, method, table)
    scheme = _with_options(schemes[method], method, options)
    if isinstance(init, Fit):
        init = _params_of(init, table)
    elif are_several(init):
        init = [_params_of(one, table) if isinstance(one, Fit) else one for one in init]
    asked = {
        "num_chains": num_chains,
        "num_warmup": num_warmup,
        "num_samples": num_samples,
        "thinning": thinning,
        "num_restarts": num_restarts,
        "max_iter": max_iter,
        "tol": tol,
    }
    if isinstance(scheme, Sampler) and thinning is None:
        asked["thinning"] = _default_thinning(model, table, scheme.defaults, asked)
    num_given_starts = len(init) if are_several(init) else int(not isinstance(init, str | None))
    settings, unused = _settings(scheme, method, asked, num_given_starts)
    job = Job(method, None, settings, seed, dtype, progress, keep_labels=sample_weight is None)
    with precision(dtype), serial_blas():
        if isinstance(model, Mixture):
            result = _fit_mixture(model, table, num_given, scheme, job, init, sample_weight, unused)
        elif sample_weight is None:
            starts = TopicStarts.of(
                model.bind(Columns(table.columns)), table.values, init, settings.get("max_iter")
            )
            job = dataclasses.replace(job, starts=starts)
            result = assemble_topics(job, scheme, scheme.run(job), unused)
        else:
            raise ValueError("LDA takes no sample_weight. Repeat the documents instead.")
    if result.warnings:
        warnings.warn("\n".join(result.warnings), FitWarning, stacklevel=2)
    return result


def _fit_mixture(
    model: Mixture,
    table: Table,
    num_given: int,
    scheme: Scheme,
    job: Job,
    init: Any,
    sample_weight: Any,
    unused: list[Finding],
) -> Fit:
    sample_weight = checked_weights(sample_weight, len(table))
    counted, weight, init = _counted(table, sample_weight, init, isinstance(scheme, Sampler))
    scheme, model = scheme.prepare(model, len(counted))
    bound = model.bind(
        Columns(table.columns) if model.textual else _describe(counted, num_given, weight)
    )
    doubts = model.family.concerns(counted) + _too_few_rows(counted, model)
    concerns = [Finding("data", *doubt) for doubt in doubts] + unused
    starts = Starts(bound, pose(bound, counted.values, weight), counted.values, weight, init)
    job = dataclasses.replace(job, starts=starts)
    return assemble(job, scheme, scheme.run(job), table, sample_weight, concerns)


def _default_thinning(model: Mixture | LDA, table: Table, defaults: dict, asked: dict) -> int:
    """Draws of topics are large, and take longer to sum up than a sweep takes."""
    chains, steps = (
        defaults[name] if asked[name] is None else whole_number(name, asked[name])
        for name in ("num_chains", "num_samples")
    )
    if isinstance(model, LDA):
        return defaults["thinning"] or (10 if steps >= 100 else 1)
    needed = 8 * chains * steps * model.weights.size * len(table.columns) * model.textual
    return min(max(-(-needed // memory.VARIATIONAL_BUDGET), 1), steps)


def _with_options(scheme: Scheme, method: str, options: dict[str, Any]) -> Scheme:
    known = [field.name for field in dataclasses.fields(scheme) if not field.name.startswith("_")]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"Neither fit nor {method} takes {unknown[0]!r}. "
            f"The options of {method} are: {', '.join(known) or 'none'}."
        )
    return dataclasses.replace(scheme, **options)


def _settings(
    scheme: Scheme, method: str, asked: dict[str, Any], num_given_starts: int
) -> tuple[dict, list[Finding]]:
    """The method's settings, and a warning for any that were set but do not concern it."""
    asked = {name: value for name, value in asked.items() if value is not None}
    for name, value in asked.items():
        if name != "tol":
            asked[name] = whole_number(name, value, 0 if name == "num_warmup" else 1)
        elif not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise ValueError(f"tol must be a number from 0 up, not {value!r}.")
        else:
            asked[name] = float(value)
    settings = dict(scheme.defaults)
    if num_given_starts and "num_restarts" in settings:
        settings["num_restarts"] = num_given_starts
    unused = [name for name in asked if name not in settings]
    settings |= {name: value for name, value in asked.items() if name in settings}
    if num_given_starts > (num_runs := settings.get("num_chains") or settings["num_restarts"]):
        raise ValueError(f"init has {num_given_starts} starts for {num_runs} run(s). Give fewer.")
    if "thinning" in settings and settings["thinning"] > settings["num_samples"]:
        raise ValueError("thinning is above num_samples, so no draw would be kept. Lower it.")
    cause, remedy = (
        f"{method} does not use {', '.join(unused)}.",
        f"It takes {', '.join(settings)}.",
    )
    return settings, [Finding("settings", cause, remedy)] if unused else []


def _params_of(earlier: Fit, table: Table) -> dict[str, np.ndarray]:
    columns = earlier.details.bound.columns.names
    if earlier.details.named and table.named and columns != table.columns:
        if earlier.model.textual:
            raise ValueError("The fit in init has another vocabulary. Give the corpus its words.")
        raise ValueError(f"The fit in init has the columns {columns}. Give those, in that order.")
    if isinstance(earlier.model, LDA):  # its other variables would not suit a mixture
        return {"topics": earlier.params["topics"]}
    return earlier.params


def checked_weights(sample_weight: Any, num_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weight = np.array(sample_weight, dtype=np.float64)
    if weight.shape != (num_rows,):
        raise ValueError(
            f"sample_weight has shape {weight.shape}. Give one for each of {num_rows} rows."
        )
    if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.any()):
        raise ValueError("sample_weight must be finite, never negative, and not all zero.")
    return weight


def counted_rows(weight: np.ndarray, who: str, remedy: str) -> np.ndarray:
    """The position of each row, as often as it counts."""
    if (weight != np.floor(weight)).any():
        raise ValueError(
            f"{who} counts rows in whole numbers, and sample_weight has fractions. {remedy}."
        )
    memory.require(
        8 * weight.sum(), memory.draws_budget() / 4, "The copies of the rows", "Use em, map or vb."
    )
    return np.repeat(np.arange(len(weight)), weight.astype(int))


def _counted(
    table: Table, weight: np.ndarray | None, init: Any, copies: bool
) -> tuple[Table, np.ndarray, Any]:
    """The rows that count, their weights and the start. A sampler labels each copy of a row."""
    if weight is None:
        return table, np.ones(len(table)), init
    rows = np.flatnonzero(weight)
    if copies:
        rows = counted_rows(weight, "A sampler", "Round them, or use em, map or vb")
    if not are_several(init) and np.shape(init) == weight.shape:
        init = np.asarray(init)[rows]
    return table.take(rows), np.ones(len(rows)) if copies else weight[rows], init


def _describe(table: Table, num_given: int, weight: np.ndarray) -> Columns:
    with np.errstate(over="ignore", invalid="ignore"):
        columns = Columns.describe(table.values, table.columns, num_given, weight, table.levels)
    for name, variance, column in zip(
        table.columns, columns.measured[1], table.values.T, strict=True
    ):
        if not 1e-280 < variance < 1e280 and np.nanmin(column) < np.nanmax(column):
            raise ValueError(f"Column {name!r} is too large or too small to square. Rescale it.")
    return columns


def _too_few_rows(table: Table, model: Mixture) -> list[tuple[str, str]]:
    size = 1 if model.weights.infinite else model.weights.size
    # The first rows nearly always settle it, which saves sorting them all.
    for rows in (table.values[: 20 * size], table.values):
        if (
            distinct := len(rows if model.textual else np.unique(np.nan_to_num(rows), axis=0))
        ) >= size:
            return []
    return [
        (
            f"The data have {distinct} distinct row(s) for {size} components.",
            "Use fewer components.",
        )
    ]
