"""Carrying a job out, for any kind of model: prepare the data, run the scheme, make the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...models import serialise
from ..engine.chains import Chains
from ..engine.job import Job, scope
from ..engine.restarts import Restarts
from ..engine.run import Outcome, name_of_runs
from ..engine.runner import Runs, run_to_end
from ..results.checkpoints import Checkpoints
from ..results.fit_data import AnyFit
from ..runtime.progress import activity, reporting
from .assembly import Source, assemble
from .protocol import ModelKind, Request


def execute(
    result_class: type[AnyFit],
    kind: ModelKind,
    job: Job,
    request: Request,
    checkpoints: Checkpoints,
) -> AnyFit:
    """Run a job. `checkpoints` get the fit so far on the way, and the caller keeps the last."""
    hosts = job.placement.hosts
    with scope(job), reporting(job.method, job.progress):
        hosts.require_same("the model", serialise.to_json(kind.model) if hosts.several else None)
        hosts.require_same("their settings", [job.method, job.recorded_settings, job.options])
        source = Source.of_request(request, hosts)
        kind.require_room(request.table, job.settings)
        scheme, data = kind.prepare(job, request)
        job = replace(job, scheme=scheme.specialised(data, job.settings))
        saved = request.earlier.details.runs if request.earlier else []
        # Saved runs need only one start, which shows the structure of a state.
        alone = replace(job, settings=job.settings | {name_of_runs(job.settings): 1})
        starts = partial(kind.starts, alone if saved else job, request, data)
        runs: Runs
        if job.is_sampler:
            runs = Chains(job, data, starts, saved, kind.recorder(job, request, data))
        else:
            runs = Restarts(job, data, starts, saved)

        def finish(outcome: Outcome) -> AnyFit:
            outcome = kind.without_padding(data, outcome)
            estimates = kind.estimates(job, data, outcome)
            return assemble(result_class, kind, job, source, request.findings, outcome, estimates)

        return completed(runs, finish, checkpoints)


def completed(runs: Runs, finish: Callable[[Outcome], AnyFit], checkpoints: Checkpoints) -> AnyFit:
    """Take the runs to their end, and hand `checkpoints` the fit so far on the way."""

    def checkpoint(outcome_so_far: Callable[[], Outcome]) -> None:
        checkpoints.attempt(lambda: finish(outcome_so_far()))

    outcome = run_to_end(runs, checkpoint if checkpoints.keep else None, checkpoints.interval)
    runs.tasks.clear()  # their states and records may be as large as the fit that is to be made
    with activity("checking and summing up"):
        return finish(outcome)
