"""`Fit.resume`: go on from a fit's saved runs, on the same data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.advice import argument
from ..data.containers import in_order_of_rows
from ..data.table import Table
from ..models.core.arguments import argument_or_flag, whole_number
from ..models.families.numba_kinds import has_numba_posterior
from ..models.serialise import UNSAVED, plain
from .engine.job import Job
from .engine.run import Schedule, Settings
from .engine.settings import placed, settled, with_options
from .kinds.execution import Checkpoints, execute
from .kinds.protocol import Request
from .kinds.row_weights import checked_weights
from .registry import kind_of, require_method
from .results import datatree
from .results.fit_data import AnyFit, FitData, fingerprints, fingerprints_of, fitted_rows
from .results.text.thinning import has_finished_runs
from .runtime.devices import Placement
from .runtime.hosts import Hosts

_FIRST_RUN = 1000  # steps


def resume(
    earlier: AnyFit,
    data: Any,
    further: dict[str, int | None],
    sample_weight: ArrayLike | None,
    devices: Any,
    progress: bool,
    checkpoint: Any,
    checkpoint_interval: float,
    options: dict[str, Any],
) -> AnyFit:
    details = earlier.details
    if not details.runs:
        raise ValueError(
            "A streamed or updated fit has no run to go on from. Use update, or give it as init."
        )
    kind = kind_of(earlier.model)
    is_sampler = details.approach == "sampler"
    shards = details.settings.get("shards", 0)
    several = len(details.fingerprint or ()) > 1
    as_before = "all" if several else shards if shards and is_sampler else None
    placement = Placement.of(devices or as_before)
    if "platform" not in details.settings and not placement.devices:  # it ran on a CPU
        placement = placement.on_cpu()
    placement.hosts.require_same("the checkpoint", [int(run["num_steps"]) for run in details.runs])
    sample_weight = in_order_of_rows("sample_weight", sample_weight, data)
    table, weight = _same_data(earlier, data, sample_weight, placement.hosts)
    checkpoints = Checkpoints.of(checkpoint, checkpoint_interval, placement.hosts)
    findings = tuple(finding for finding in details.findings if finding.kind == "data")
    blank = None if details.num_blank is None else earlier.model.blank_rows(table)
    request = Request(
        table, details.resolved.columns.num_given, weight, None, findings, earlier, blank
    )
    if (
        "budget" in details.settings
        and further["max_iter" if is_sampler else "num_samples"] is not None
    ):
        job = _other_method(earlier, further, table, progress, placement)
        request = replace(request, init=earlier.params, earlier=None)
        return checkpoints.kept(
            _with_stats(execute(type(earlier), kind, job, request, checkpoints), earlier)
        )
    options = _same_options(details.options, options)
    require_method(kind, earlier.method)
    scheme = with_options(kind.schemes[earlier.method], earlier.method, options)
    settings = _extended(earlier, further)
    if has_finished_runs(earlier):
        return checkpoints.kept(earlier)
    seed = settings.pop("seed")
    dtype = settings.pop("dtype")
    settings.pop("shards", None)
    settings.pop("platform", None)
    placement = placed(placement, earlier.method, scheme, settings, table)
    if is_sampler:  # its state depends on how the rows lie
        if shards and len(placement.devices) != shards:
            raise ValueError(f"These chains ran on {shards} devices. Give resume as many.")
        placement = replace(placement, sharded=bool(shards))

    job = Job(earlier.method, scheme, settings, options, seed, dtype, progress, placement)
    result = execute(type(earlier), kind, job, request, checkpoints)
    return checkpoints.kept(_with_stats(result, earlier))


def _with_stats(result: AnyFit, earlier: FitData) -> AnyFit:
    """A default fit's sampler keeps the statistics of the optimum that it started from."""
    stats = result.details.stats or earlier.details.stats
    return replace(result, details=replace(result.details, stats=stats))


def _other_method(
    earlier: FitData, further: Settings, table: Table, progress: bool, placement: Placement
) -> Job:
    """Plan to take a default fit's optimum to the sampler, or its draws to the optimiser."""
    if None not in further.values():
        raise ValueError(f"Give {' or '.join(map(argument_or_flag, further))}, not both.")
    kind = kind_of(earlier.model)
    before = earlier.details.settings
    options = {}
    if further["num_samples"] is None:
        method = "vb"
        options["linear_response"] = True
    else:
        moves = has_numba_posterior(earlier.model.family) and placement.is_cpu
        moves = moves and kind.is_infinite and not kind.refusal(kind.schemes["split-merge"], table)
        method = "split-merge" if moves else "gibbs"
        # The steps are further to those of a first run.
        num_samples = _FIRST_RUN + whole_number("num_samples", further["num_samples"])
        further = {"num_warmup": _FIRST_RUN // 4, "num_samples": num_samples}
    scheme = with_options(kind.schemes[method], method, options)
    settings = settled(scheme, further, 1, partial(kind.default_thinning, table))[0]
    placement = placed(placement, method, scheme, settings, table)
    return Job(
        method, scheme, settings, options, before["seed"], before["dtype"], progress, placement
    )


def _same_data(
    earlier: FitData, data: Any, sample_weight: ArrayLike | None, hosts: Hosts
) -> tuple[Table, np.ndarray | None]:
    if data is None and "observed_data" not in earlier.idata:
        raise ValueError("This fit was saved without its data. Give resume the same data again.")
    if earlier.details.resolved.columns.anchored and "observed_data" not in earlier.idata:
        raise ValueError(
            "This fit was saved without its data, and so without its known labels. Start a new fit "
            "with those, and with this one as init."
        )
    predictor = kind_of(earlier.model).predictor(earlier)
    values = fitted_rows(earlier, "resume") if data is None else predictor.rows(data)
    if sample_weight is None and len(values) == earlier.details.num_rows:
        sample_weight = datatree.weights_of(earlier.idata)
    fitted = np.array(fingerprints_of(earlier))
    weight = checked_weights(sample_weight, len(values))
    given = np.array(fingerprints(values, weight, hosts))
    if len(given) != len(fitted):
        difference = f"they lie with {len(given)} process(es), not {len(fitted)}"
    elif given[:, 0].sum() != fitted[:, 0].sum():
        difference = f"they have {given[:, 0].sum():,} rows, not {fitted[:, 0].sum():,}"
    elif (given != fitted).any():
        difference = "a cell, a weight or the order of the rows differs"
    else:
        table = predictor.fitted_table(values)
        if (index := earlier.details.index) is not None:
            table = replace(table, index=index, is_indexed=True)
        return replace(table, index=table.index.rename(earlier.details.numbering)), weight
    raise ValueError(
        f"These are not the data that were fitted: {difference}. Give those, or start a new fit "
        "with this one as init."
    )


def _same_options(saved: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    for name in [*saved, *given]:
        if saved.get(name) == UNSAVED and name not in given:
            raise ValueError(f"A file cannot hold the option {name}. Give it to resume again.")
        if name in given and plain(saved.get(name)) not in (UNSAVED, plain(given[name])):
            raise TypeError(
                f"resume cannot change {name!r}. Start a new fit with this one as init."
            )
    return saved | given


def _extended(earlier: FitData, further: dict[str, int | None]) -> Settings:
    """Return the settings of the whole run, from its first step."""
    settings = dict(earlier.details.settings)
    length = "num_samples" if earlier.details.approach == "sampler" else "max_iter"
    if wrong := [name for name, value in further.items() if name != length and value is not None]:
        right_name, wrong_name = map(argument_or_flag, (length, wrong[0]))
        cause = f"{earlier.method} goes on by {right_name}, not {wrong_name}"
        raise ValueError(f"{cause}. Give that.")
    schedule = Schedule.of(settings)
    taken = max(int(run["num_steps"]) for run in earlier.details.runs)
    if further[length] is not None:
        done = max(taken - schedule.num_warmup, 0)
        settings[length] = done + whole_number(length, further[length])
        if settings[length] < schedule.thinning:
            cause = argument("thinning is above num_samples", "--thinning is above --num-samples")
            raise ValueError(f"{cause}, so no draw would be kept. Raise it.")
    elif taken == schedule.num_steps:
        settings[length] *= 2
    return settings
