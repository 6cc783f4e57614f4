"""Carrying a job out: bind the model to its data, run the scheme, assemble and checkpoint."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..data.files import require_writable
from ..data.table import Table
from ..models import serialise
from ..models.columns import Columns, moments_of, pooled
from ..models.lda import LDA
from ..models.mixture import Mixture
from . import memory
from .assembly import assemble
from .convergence import Finding, FitWarning
from .cores import serial_blas
from .fingerprint import fingerprints
from .hosts import Hosts
from .posing import pose
from .precision import precision
from .result import Fit
from .sampler import Sampler
from .scheme import Job, Outcome, Scheme
from .starts import Starts
from .topics.assembly import assemble_topics
from .topics.starts import TopicStarts
from .weighting import checked_weights, counted

Prepared = tuple[Job, Scheme, Callable[[Outcome], Fit]]
"""The job with its starts, the scheme that is to run it, and what makes a fit of its outcome."""


def execute(job: Job, prepare: Callable[[Job], Prepared], checkpoint: Any, interval: float) -> Fit:
    keep = keeper(checkpoint, interval, job.placement.hosts)
    with scope(job):
        job, scheme, finish = prepare(job)
        if keep:
            job = replace(
                job, checkpoint=lambda found: keep(finish(found)), checkpoint_interval=interval
            )
        result = finish(scheme.run(job))
    if keep:
        keep(result)
    return result


@contextmanager
def scope(job: Job) -> Iterator[None]:
    """Where a job computes."""
    device = job.placement.first
    try:
        with (
            precision(job.dtype),
            serial_blas(),
            jax.default_device(device) if device else nullcontext(),
        ):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not job.placement.hosts.several or not re.search("Gloo|NCCL|[Cc]onnection", str(error)):
            raise
        raise ConnectionError(
            "Another process has stopped or cannot be reached. Start them all again, and resume "
            "from the checkpoint."
        ) from error


def warn_of(result: Fit, stacklevel: int) -> Fit:
    if result.warnings:
        warnings.warn("\n".join(result.warnings), FitWarning, stacklevel=stacklevel + 1)
    return result


def keeper(checkpoint: Any, interval: Any, hosts: Hosts) -> Callable[[Fit], Any] | None:
    if not (isinstance(interval, Real) and float(interval) >= 0):
        raise ValueError(f"checkpoint_interval must be seconds, from 0 up, not {interval!r}.")
    hosts.require_same("whether they keep a checkpoint", checkpoint is not None)
    if checkpoint is None or callable(checkpoint):
        return checkpoint
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path or a function of a fit, not {checkpoint!r}.")
    if hosts.rank > 0:
        return lambda _: None
    require_writable(Path(checkpoint))
    return partial(save_or_warn, path=checkpoint, data=not hosts.several)


def save_or_warn(result: Fit, path: Any, data: bool = True) -> None:
    """A full disk should not end the run that the checkpoint was to protect."""
    try:
        result.save(path, data)
    except OSError as error:
        message = f"The checkpoint {path} could not be written ({error.strerror}). Make room."
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def prepared(
    scheme: Scheme,
    model: Mixture | LDA,
    table: Table,
    num_given: int,
    init: Any,
    sample_weight: Any,
    concerns: list[Finding],
    job: Job,
) -> Prepared:
    hosts, sample_weight = job.placement.hosts, checked_weights(sample_weight, len(table))
    hosts.require_same("the model", serialise.to_json(model) if hosts.several else None)
    hosts.require_same("their settings", [job.method, job.recorded_settings, job.options])
    if hosts.several:
        job = replace(
            job, keep_labels=False, fingerprint=fingerprints(table.values, sample_weight, hosts)
        )
    _require_room(model, table, job.settings)
    if isinstance(model, LDA):
        if sample_weight is not None:
            raise ValueError("LDA takes no sample_weight. Repeat the documents instead.")
        passes = 1 if job.earlier else job.settings.get("max_iter")
        topics = TopicStarts.of(
            model.bind(Columns(table.columns)), table.values, init, passes, job.placement
        )
        job = replace(job, starts=topics)
        return job, scheme, lambda outcome: assemble_topics(job, scheme, outcome, concerns)

    rows, weight, init = counted(table, sample_weight, init, isinstance(scheme, Sampler))
    scheme, model = scheme.prepare(model, len(rows))
    if job.earlier:
        bound = job.earlier.details.bound
    else:
        bound = model.bind(
            Columns(table.columns) if model.textual else _describe(rows, num_given, weight, hosts)
        )
        doubts = model.family.concerns(rows) + _too_few_rows(rows, model)
        concerns = [Finding("data", *doubt) for doubt in doubts] + concerns
    problem = pose(bound, rows.values, weight, job.placement.shards)
    starts = Starts(bound, problem, rows.values, weight, init, hosts)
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


def _describe(table: Table, num_given: int, weight: np.ndarray, hosts: Hosts) -> Columns:
    with np.errstate(over="ignore", invalid="ignore"):
        moments = pooled(hosts.gathered(moments_of(table.values, weight)))
    columns = Columns.of_moments(moments, table.columns, num_given, table.levels)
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
        distinct = len(rows if model.textual else np.unique(np.nan_to_num(rows), axis=0))
        if distinct >= size:
            return []
    cause = f"The data have {distinct} distinct row(s) for {size} components."
    return [(cause, "Use fewer components.")]
