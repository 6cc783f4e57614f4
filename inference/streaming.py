"""Variational fits that never hold their data: passes over a stream, and `Fit.update`."""

import time
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from ..data.table import Table
from ..models.lda import LDA
from .datatree import DATA_GROUPS
from .execution import keeper, scope, warn_of
from .interruption import Interruption
from .learners import Learner, MixtureLearner, TopicLearner, added
from .online import num_remembered
from .result import Fit
from .scheme import Job
from .surveying import Survey
from .weighting import checked_weights

_UPDATE = {"max_iter": 200, "tol": 1e-6}


def _learner(first: Fit) -> Learner:
    return (TopicLearner if isinstance(first.model, LDA) else MixtureLearner)(first)


def _table(first: Fit, rows: Any) -> Table:
    return Table.of_corpus(first._rows(rows)) if first.model.textual else first._table(rows)


def _without_rows(result: Fit, first: Fit, num_rows: int, **details: Any) -> Fit:
    groups = {
        name: node.to_dataset()
        for name, node in result.idata.children.items()
        if name not in DATA_GROUPS
    }
    known, text = first.details, result.details.text
    text = text and text._replace(tokenizer=known.text.tokenizer, column=known.text.column)
    details |= {"num_rows": num_rows, "inputs": known.inputs, "named": known.named, "text": text}
    return replace(
        result, idata=xr.DataTree.from_dict(groups), details=replace(result.details, **details)
    )


def fit_stream(job: Job, first: Fit, survey: Survey, checkpoint: Any, interval: float) -> Fit:
    """Memoised passes, as in `OnlineVB`, from the fit to the survey's sample.

    The first pass only fills the memory. The objective sums the batches as they were visited, so
    it is the ELBO once the factor has settled.
    """
    learner, keep = _learner(first), keeper(checkpoint, interval, job.placement.hosts)
    few, settings = _table(first, survey.sample[:1]), job.settings
    stats = jax.tree.map(lambda leaf: leaf * (survey.num_rows / len(survey.sample)), learner.stats)
    memory: list[Any] = [None] * num_remembered(survey.num_batches, stats)
    trace, converged = list[float](), False

    def result(stopped_at: int | None = None) -> Fit:
        known = {"converged": converged, "stopped_at": stopped_at}
        return _without_rows(
            learner.assembled(job, stats, few, np.array(trace), **known), first, survey.num_rows
        )

    bar = tqdm(desc=job.method, unit=" rows", delay=2, leave=False, disable=not job.progress)
    with scope(job), bar, Interruption() as interruption:
        saved_at, stopped = time.monotonic(), False
        while len(trace) < settings["max_iter"] and not (converged or stopped):
            (factor, divergence), level, group, seen = learner.factor(stats), 0.0, None, 0
            for number, batch in enumerate(survey.stream):
                if stopped := bool(trace) and interruption.poll():
                    break
                values = _table(first, batch).values
                own, found = learner.tally(factor, values, np.ones(len(values)))
                level, group, seen = level + own, added(group, found), seen + len(values)
                bar.update(len(values))
                place, following = (
                    (number + n) * len(memory) // survey.num_batches for n in (0, 1)
                )
                if place < following <= len(memory):
                    memory[place], group = group, None
                    if trace:
                        factor = learner.factor(reduce(added, memory))[0]
            if stopped:
                break
            if seen != survey.num_rows or group is not None:
                raise ValueError(
                    f"The stream had {survey.num_rows:,} rows and then {seen:,}, or other batches. "
                    "Give one that is the same each time, or an iterator."
                )
            stats = reduce(added, memory)
            trace.append(level - (divergence + learner.factor(stats)[1]) / 2)
            threshold = settings["tol"] * learner.size(stats)
            converged = len(trace) > 1 and bool(abs(trace[-1] - trace[-2]) < threshold)
            if keep and time.monotonic() - saved_at >= interval:
                keep(result(len(trace)))
                saved_at = time.monotonic()
        final = result(len(trace) if stopped else None)
    if keep:
        keep(final)
    return final


def update(earlier: Fit, new_rows: Any, sample_weight: Any) -> Fit:
    """Streaming variational Bayes (Broderick et al. 2013)."""
    details = earlier.details
    if not details.stats:
        raise ValueError(
            f"update adds to the statistics of a variational fit, and {earlier.method} keeps none. "
            "Fit with vb or online-vb."
        )
    if sample_weight is not None and isinstance(earlier.model, LDA):
        raise ValueError("LDA takes no sample_weight. Repeat the documents instead.")
    learner, table = _learner(earlier), _table(earlier, new_rows)
    weight = checked_weights(sample_weight, len(table))
    weight = np.ones(len(table)) if weight is None else weight
    values, weight = table.values[weight > 0], weight[weight > 0]
    settings = _UPDATE | {"num_samples": details.settings["num_samples"]}
    job = Job(
        earlier.method, settings, {}, details.settings["seed"], details.settings["dtype"], False
    )
    stats, trace, converged = learner.stats, list[float](), False
    before = stats
    with scope(job):
        while len(trace) < _UPDATE["max_iter"] and not converged:
            level, found = learner.tally(learner.factor(stats)[0], values, weight)
            stats = added(before, found)
            trace.append(level)
            threshold = _UPDATE["tol"] * learner.size(found)
            converged = len(trace) > 1 and bool(abs(trace[-1] - trace[-2]) <= threshold)
        result = learner.assembled(
            job, stats, table.take(np.arange(1)), np.array(trace), converged=converged
        )
    name = "expected log likelihood of the new rows"
    return warn_of(
        _without_rows(result, earlier, details.num_rows + len(table), objective_name=name), 3
    )
