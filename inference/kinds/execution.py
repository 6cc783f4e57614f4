"""Carrying a job out, for any kind of model: prepare the data, run the scheme, make the fit."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ...data.files import require_replaceable
from ...models import serialise
from ...models.core.arguments import argument_or_flag
from ..engine.chains import Chains
from ..engine.job import Job, scope
from ..engine.restarts import Restarts
from ..engine.run import Outcome, name_of_runs
from ..engine.runner import Runs, run_to_end
from ..results.fit_data import AnyFit, FitData
from ..runtime.hosts import Hosts
from ..runtime.progress import activity, reporting
from .assembly import Source, assemble
from .protocol import ModelKind, Request


class Checkpoints(NamedTuple):
    """These say where the fit so far goes, now and then, while a run lasts."""

    keep: Callable[[Any], object] | None = None
    interval: float = 0.0  # seconds

    @classmethod
    def of(cls, checkpoint: Any, interval: float, hosts: Hosts) -> "Checkpoints":
        """Check `fit`'s arguments `checkpoint` and `checkpoint_interval`."""
        if not (isinstance(interval, Real) and float(interval) >= 0):
            name = argument_or_flag("checkpoint_interval")
            raise ValueError(f"{name} must be seconds, from 0 up, not {interval!r}.")
        hosts.require_same("whether they keep a checkpoint", checkpoint is not None)
        if checkpoint is None or callable(checkpoint):
            return cls(checkpoint, interval)
        if not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(
                f"checkpoint must be a path or a function of a fit, not {checkpoint!r}."
            )
        if hosts.rank > 0:
            return cls(lambda _: None, interval)
        require_replaceable(Path(checkpoint))
        return cls(lambda fit: fit.save(checkpoint, data=not hosts.several), interval)

    def attempt(self, make: Callable[[], FitData]) -> None:
        """No failure may end the run that the checkpoint was to protect."""
        try:
            if self.keep:
                self.keep(make())
        except Exception as error:
            message = (
                f"A checkpoint could not be kept ({type(error).__name__}: {error}). The fit is not "
                "affected, but a crash would lose it. Mend the cause, or save the result yourself."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def kept(self, result: AnyFit) -> AnyFit:
        self.attempt(lambda: result)
        return result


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
