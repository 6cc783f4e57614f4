"""`Fit.resume`: go on from a fit's saved runs, on the same data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.table import Table
from ..models.arguments import whole_number
from . import datatree
from .execution import execute, prepared, warn_of
from .fingerprint import fingerprints, fingerprints_of
from .hosts import Hosts
from .placement import Placement
from .registry import choose, schemes_for
from .result import Fit, fitted_rows, labelled
from .scheme import Job, Scheme
from .settings import placed, with_options
from .weighting import checked_weights

UNSAVED = {"unsaved": True}
"""What a file holds in place of an option that is code."""


def resume(
    earlier: Fit,
    data: Any,
    further: dict[str, int | None],
    sample_weight: Any,
    devices: Any,
    progress: bool,
    checkpoint: Any,
    checkpoint_interval: float,
    options: dict[str, Any],
) -> Fit:
    details, model = earlier.details, earlier.model
    if not details.runs:
        raise ValueError(
            "A streamed or updated fit has no run to go on from. Use update, or give it as init."
        )
    shards = details.settings.get("shards", 0)
    several = len(details.fingerprint or ()) > 1
    placement = Placement.of(
        devices or ("all" if several else shards if shards and details.kind == "sampler" else None)
    )
    placement.hosts.require_same("the checkpoint", [int(run["num_steps"]) for run in details.runs])
    table, sample_weight = _same_data(earlier, data, sample_weight, placement.hosts)
    options = _same_options(details.options, options)
    scheme = with_options(
        schemes_for(model)[choose(model, earlier.method)], earlier.method, options
    )
    settings = _extended(earlier, scheme, further)
    seed, dtype = settings.pop("seed"), settings.pop("dtype")
    settings.pop("shards", None)
    placement = placed(placement, earlier.method, scheme, settings, table)
    if details.kind == "sampler":  # its state depends on how the rows lie
        if shards and len(placement.devices) != shards:
            raise ValueError(f"These chains ran on {shards} devices. Give resume as many.")
        placement = replace(placement, sharded=bool(shards))
    job = Job(earlier.method, settings, options, seed, dtype, progress, placement)
    job = replace(job, keep_labels="labels" in earlier.idata["posterior"], earlier=earlier)
    concerns = [finding for finding in details.findings if finding.kind == "data"]
    num_given = details.bound.columns.num_given
    prepare = partial(prepared, scheme, model, table, num_given, None, sample_weight, concerns)
    return warn_of(execute(job, prepare, checkpoint, checkpoint_interval), stacklevel=3)


def _same_data(
    earlier: Fit, data: Any, sample_weight: Any, hosts: Hosts
) -> tuple[Table, np.ndarray | None]:
    if data is None and "observed_data" not in earlier.idata:
        raise ValueError("This fit was saved without its data. Give resume the same data again.")
    values: Any = fitted_rows(earlier, "resume") if data is None else earlier._rows(data)
    if sample_weight is None and len(values) == earlier.details.num_rows:
        sample_weight = datatree.weights_of(earlier.idata)
    fitted = np.array(fingerprints_of(earlier))
    found = np.array(fingerprints(values, checked_weights(sample_weight, len(values)), hosts))
    if len(found) != len(fitted):
        difference = f"they lie with {len(found)} process(es), not {len(fitted)}"
    elif found[:, 0].sum() != fitted[:, 0].sum():
        difference = f"they have {found[:, 0].sum():,} rows, not {fitted[:, 0].sum():,}"
    elif (found != fitted).any():
        difference = "a cell, a weight or the order of the rows differs"
    else:
        return _table(earlier, values), sample_weight
    raise ValueError(
        f"These are not the data that were fitted: {difference}. Give those, or start a new fit "
        "with this one as init."
    )


def _table(earlier: Fit, values: Any) -> Table:
    if not (text := earlier.details.text):
        return labelled(earlier, values)
    held = "constant_data" in earlier.idata
    texts = datatree.excerpts_of(earlier.idata) if held else values.texts
    attrs = {"column": text.column}
    return Table.of_corpus(replace(values, texts=texts, tokenizer=text.tokenizer, attrs=attrs))


def _same_options(saved: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    for name in [*saved, *given]:
        if saved.get(name) == UNSAVED and name not in given:
            raise ValueError(f"A file cannot hold the option {name}. Give it to resume again.")
        if name in given and saved.get(name) not in (UNSAVED, given[name]):
            raise TypeError(
                f"resume cannot change {name!r}. Start a new fit with this one as init."
            )
    return saved | given


def _extended(earlier: Fit, scheme: Scheme, further: dict[str, int | None]) -> dict[str, Any]:
    """The settings of the whole run, from its first step."""
    settings = dict(earlier.details.settings)
    length = "num_samples" if earlier.details.kind == "sampler" else "max_iter"
    if wrong := [name for name, value in further.items() if name != length and value is not None]:
        raise ValueError(f"{earlier.method} goes on by {length}, not {wrong[0]}. Give that.")
    schedule = scheme.schedule(settings)
    taken = max(int(run["num_steps"]) for run in earlier.details.runs)
    if further[length] is not None:
        done = max(taken - schedule.num_warmup, 0)
        settings[length] = done + whole_number(length, further[length])
        if settings[length] < schedule.thinning:
            raise ValueError("thinning is above num_samples, so no draw would be kept. Raise it.")
    elif taken == schedule.num_steps:
        settings[length] *= 2
    return settings
