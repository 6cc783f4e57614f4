"""Making a fit from a kind's estimates, which is done alike for every model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data import Corpus, Tokenizer
from ...data.advice import argument
from ...data.containers import numbering_of
from ...data.table import Table
from ..engine.job import Job
from ..engine.pytrees import leaves_of
from ..engine.run import Outcome
from ..engine.scheme import Optimiser
from ..results.convergence import Finding, divergence_findings, search_findings, unfinished_finding
from ..results.datatree import to_datatree
from ..results.fit_data import AnyFit, Details, TextDetails, fingerprints, has_named_topics
from ..results.text.quality import stability
from ..runtime.hosts import Hosts
from .protocol import Estimates, ModelKind, Request


class Source(NamedTuple):
    """What a fit records of its data."""

    inputs: tuple[str, ...]
    named: bool
    num_rows: int
    tokenizer: Tokenizer | None = None
    column: str | None = None
    table: Table | None = None  # None for a fit that holds no rows
    sample_weight: np.ndarray | None = None
    fingerprint: list[list[int]] | None = None
    num_blank: int | None = None
    blank: np.ndarray | None = None

    @classmethod
    def of_request(cls, request: Request, hosts: Hosts) -> "Source":
        table = request.table
        values = table.values
        weight = request.sample_weight
        text = (
            (values.tokenizer, values.attrs.get("column"))
            if isinstance(values, Corpus)
            else (None, None)
        )
        # A fit that holds all the rows can work its fingerprint out when it is saved.
        fingerprint = fingerprints(values, weight, hosts) if hosts.several else None
        blank = None if request.blank is None else np.flatnonzero(request.blank)
        form = (table.inputs, table.named, len(table), *text)
        return cls(*form, table, weight, fingerprint, None if blank is None else len(blank), blank)

    @classmethod
    def like(cls, details: Details, num_rows: int, num_blank: int) -> "Source":
        """Describe rows that are not kept, and that have the form of an earlier fit's."""
        text = details.text[:2] if details.text else (None, None)
        return cls(details.inputs, details.named, num_rows, *text, num_blank=num_blank)


def assemble(
    result_class: type[AnyFit],
    kind: ModelKind,
    job: Job,
    source: Source,
    known: Sequence[Finding],
    outcome: Outcome,
    estimates: Estimates,
) -> AnyFit:
    """Make the fit. `known` holds the findings from before the run."""
    findings, converged = _judged(job, outcome, estimates)
    objective_name = kind.chain_objective_name
    if isinstance(job.scheme, Optimiser):
        objective_name = job.scheme.objective_name
    text = None
    if estimates.topic_sd is not None:
        resolved = estimates.resolved
        groups = resolved.exchangeable_groups() if has_named_topics(resolved) else None
        stable = stability(estimates.params["topics"], estimates.other_topics, groups)
        text = TextDetails(source.tokenizer, source.column, estimates.topic_sd, stable)
    details = Details(
        resolved=estimates.resolved,
        inputs=source.inputs,
        named=source.named,
        num_rows=source.num_rows,
        approach=job.approach,
        objective_name=objective_name,
        settings=job.recorded_settings,
        chains=estimates.chains,
        factor=estimates.factor,
        optima=outcome.optima,
        runs=outcome.runs,
        options=job.options,
        stats=leaves_of(outcome.stats),
        fingerprint=source.fingerprint,
        findings=tuple(dict.fromkeys([*estimates.data_findings, *known, *findings])),
        mixing=tuple(estimates.mixing),
        text=text,
        index=source.table.index if source.table and source.table.is_indexed else None,
        numbering=numbering_of(source.table.index) if source.table else None,
        num_blank=source.num_blank,
        blank=source.blank,
    )
    draws = (estimates.posterior, estimates.sample_stats, estimates.kept_steps)
    idata = to_datatree(estimates.resolved, *draws, source.table, source.sample_weight)
    return result_class(
        job.method, idata, estimates.params, estimates.objective, converged, details
    )


def _judged(job: Job, outcome: Outcome, estimates: Estimates) -> tuple[list[Finding], bool]:
    """The findings about the run, and whether it has converged."""
    if outcome.stopped_at is not None:  # of a run that has steps left, nothing else is worth saying
        return [unfinished_finding(outcome.stopped_at, job.schedule, bool(outcome.runs))], False
    if job.is_sampler:
        diverging = estimates.sample_stats.get("diverging")
        findings = [*estimates.chain_findings, *divergence_findings(diverging)]
        converged = not any(finding.serious for finding in findings)
    else:
        converged = outcome.converged
        findings = search_findings(job.method, converged, job.settings)
    return [*findings, *estimates.model_findings], converged


def topics_of_other_runs(outcome: Outcome) -> list[np.ndarray]:
    return [topics for run, topics in enumerate(outcome.run_means) if run != outcome.best_run]


def require_finite(job: Job, arrays: list[np.ndarray]) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        wider = argument("Use dtype='float64'", "Use --dtype float64")
        remedy = wider if job.dtype == "float32" else "Try the default priors"
        raise FloatingPointError(
            f"{job.method} lost all precision in {job.dtype}, which happens when a prior or a "
            f"start is on a very different scale from the data. {remedy}."
        )
