"""Carrying a job out: bind the model to its data, run the scheme, assemble and checkpoint."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..data.files import require_writable
from ..data.table import Table
from ..models.columns import Columns
from ..models.lda import LDA
from ..models.mixture import Mixture
from . import memory
from .assembly import assemble
from .convergence import Finding, FitWarning
from .cores import serial_blas
from .precision import precision
from .problem import pose
from .result import Fit
from .sampler import Sampler
from .scheme import Job, Outcome, Scheme
from .starts import Starts
from .topics.assembly import assemble_topics
from .topics.starts import TopicStarts
from .weighting import checked_weights, counted

Prepared = tuple[Job, Scheme, Callable[[Outcome], Fit]]
"""The job with its starts, the scheme that is to run it, and what makes a fit of its outcome."""


def execute(
    prepare: Callable[[], Prepared], dtype: str, checkpoint: Any, checkpoint_interval: float
) -> Fit:
    keep = _keeper(checkpoint, checkpoint_interval)
    with precision(dtype), serial_blas():
        job, scheme, finish = prepare()
        if keep:
            job = replace(
                job,
                checkpoint=lambda outcome: keep(finish(outcome)),
                checkpoint_interval=checkpoint_interval,
            )
        result = finish(scheme.run(job))
    if keep:
        keep(result)
    return result


def warn_of(result: Fit, stacklevel: int) -> Fit:
    if result.warnings:
        warnings.warn("\n".join(result.warnings), FitWarning, stacklevel=stacklevel + 1)
    return result


def _keeper(checkpoint: Any, interval: Any) -> Callable[[Fit], Any] | None:
    if not (isinstance(interval, Real) and float(interval) >= 0):
        raise ValueError(f"checkpoint_interval must be seconds, from 0 up, not {interval!r}.")
    if checkpoint is None or callable(checkpoint):
        return checkpoint
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path or a function of a fit, not {checkpoint!r}.")
    require_writable(Path(checkpoint))
    return partial(save_or_warn, path=checkpoint)


def save_or_warn(result: Fit, path: Any, data: bool = True) -> None:
    """A full disk should not end the run that the checkpoint was to protect."""
    try:
        result.save(path, data)
    except OSError as error:
        message = f"The checkpoint {path} could not be written ({error.strerror}). Make room."
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def prepared(
    job: Job,
    scheme: Scheme,
    model: Mixture | LDA,
    table: Table,
    num_given: int,
    init: Any,
    sample_weight: Any,
    concerns: list[Finding],
) -> Prepared:
    _require_room(model, table, job.settings)
    if isinstance(model, LDA):
        if sample_weight is not None:
            raise ValueError("LDA takes no sample_weight. Repeat the documents instead.")
        passes = 1 if job.earlier else job.settings.get("max_iter")
        topics = TopicStarts.of(model.bind(Columns(table.columns)), table.values, init, passes)
        job = replace(job, starts=topics)
        return job, scheme, lambda outcome: assemble_topics(job, scheme, outcome, concerns)

    sample_weight = checked_weights(sample_weight, len(table))
    rows, weight, init = counted(table, sample_weight, init, isinstance(scheme, Sampler))
    scheme, model = scheme.prepare(model, len(rows))
    if job.earlier:
        bound = job.earlier.details.bound
    else:
        bound = model.bind(
            Columns(table.columns) if model.textual else _describe(rows, num_given, weight)
        )
        doubts = model.family.concerns(rows) + _too_few_rows(rows, model)
        concerns = [Finding("data", *doubt) for doubt in doubts] + concerns
    starts = Starts(bound, pose(bound, rows.values, weight), rows.values, weight, init)
    job = replace(job, starts=starts, keep_labels=job.keep_labels and sample_weight is None)
    return job, scheme, lambda found: assemble(job, scheme, found, table, sample_weight, concerns)


def _require_room(model: Mixture | LDA, table: Table, settings: dict[str, Any]) -> None:
    """Refuse a model whose runs could not hold a few copies each of its variables."""
    num_rows, width = table.shape
    num_runs = "num_chains" if "num_chains" in settings else "num_restarts"
    if isinstance(model, LDA):
        needed = 24.0 * table.values.lengths.sum()
        memory.require(needed, memory.total() / 2, "The tokens", "Fit fewer documents at once.")
        needed = 48.0 * model.num_topics * (num_rows + width) * settings[num_runs]
        remedy = f"Use fewer topics, lower {num_runs}, or raise min_df."
    else:
        each = sum(width ** (len(dims) - 1) for dims in model.family.dims.values())
        needed = 48.0 * model.weights.size * (each * settings[num_runs] + min(num_rows, 4096))
        remedy = f"Use fewer columns or components, or lower {num_runs}."
    memory.require(needed, memory.total(), "The model", remedy)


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
