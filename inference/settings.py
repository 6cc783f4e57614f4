"""The lengths of a run and a method's own options: their defaults, and their checks."""

import dataclasses
from numbers import Real
from typing import Any

import numpy as np

from ..data.table import Table
from ..models.arguments import whole_number
from ..models.lda import LDA
from ..models.mixture import Mixture
from . import memory
from .convergence import Finding
from .placement import Placement
from .problem import SPLIT_CELLS
from .scheme import Scheme


def default_thinning(model: Mixture | LDA, table: Table, defaults: dict, asked: dict) -> int:
    """Draws of topics are large, and take longer to sum up than a sweep takes."""
    chains, steps = (
        defaults[name] if asked[name] is None else whole_number(name, asked[name])
        for name in ("num_chains", "num_samples")
    )
    if isinstance(model, LDA):
        return defaults["thinning"] or (10 if steps >= 100 else 1)
    needed = 8 * chains * steps * model.weights.size * len(table.columns) * model.textual
    return min(max(-(-needed // memory.VARIATIONAL_BUDGET), 1), steps)


def with_options(scheme: Scheme, method: str, options: dict[str, Any]) -> Scheme:
    known = [field.name for field in dataclasses.fields(scheme) if not field.name.startswith("_")]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"Neither fit nor {method} takes {unknown[0]!r}. "
            f"The options of {method} are: {', '.join(known) or 'none'}."
        )
    return dataclasses.replace(scheme, **options)


def settled(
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
    cause = f"{method} does not use {', '.join(unused)}."
    remedy = f"It takes {', '.join(settings)}."
    return settings, [Finding("settings", cause, remedy)] if unused else []


def placed(
    placement: Placement, method: str, scheme: Scheme, settings: dict[str, Any], table: Table
) -> Placement:
    """Rows are sharded if they are many, or if the runs are too few to fill the devices."""
    num_runs = settings.get("num_chains") or settings["num_restarts"]
    cells = table.values.counts.nnz if hasattr(table.values, "counts") else table.values.size
    worth = cells >= SPLIT_CELLS or num_runs < len(placement.devices)
    return placement.for_method(method, scheme.shardable, worth)
