"""The lengths of a run and a method's own options: their defaults, and their checks."""

import dataclasses
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ...data import Corpus
from ...data.advice import argument
from ...data.table import Table
from ...models.core.arguments import argument_or_flag, whole_number
from ..runtime.devices import Placement
from .problem import LARGE_CELLS
from .run import Settings, num_runs
from .scheme import Scheme, options_of


def with_options(scheme: Scheme, method: str, options: dict[str, Any]) -> Scheme:
    known = options_of(scheme)
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"Neither fit nor {method} takes {unknown[0]!r}. "
            f"The options of {method} are: {', '.join(known) or 'none'}."
        )
    return dataclasses.replace(scheme, **options)


def settled(
    scheme: Scheme,
    asked: Settings,
    num_given_starts: int,
    default_thinning: Callable[[Settings], int],
) -> tuple[Settings, list[str]]:
    """Check and complete a method's settings, and list any that were set but do not concern it."""
    asked = {name: value for name, value in asked.items() if value is not None}
    for name, value in asked.items():
        if name != "tol":
            asked[name] = whole_number(name, value, 0 if name == "num_warmup" else 1)
        elif not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise ValueError(
                f"{argument_or_flag('tol')} must be a number from 0 up, not {value!r}."
            )
        else:
            asked[name] = float(value)
    settings = dict(scheme.defaults)
    if num_given_starts and "num_restarts" in settings:
        settings["num_restarts"] = num_given_starts
    unused = [name for name in asked if name not in settings]
    settings |= {name: value for name, value in asked.items() if name in settings}
    if num_given_starts > (count := num_runs(settings)):
        raise ValueError(f"init has {num_given_starts} starts for {count} run(s). Give fewer.")
    if "thinning" in settings and "thinning" not in asked:
        settings["thinning"] = default_thinning(settings)
    if "thinning" in settings and settings["thinning"] > settings["num_samples"]:
        cause = argument("thinning is above num_samples", "--thinning is above --num-samples")
        raise ValueError(f"{cause}, so no draw would be kept. Lower it.")
    return settings, unused


def placed(
    placement: Placement, method: str, scheme: Scheme, settings: Settings, table: Table
) -> Placement:
    """Rows are sharded if they are many, or if the runs are too few to fill the devices."""
    has_idle_devices = num_runs(settings) < len(placement.devices)
    is_worth_sharding = _num_cells(table) >= LARGE_CELLS or has_idle_devices
    return placement.for_method(method, scheme.shardable, is_worth_sharding)


def suited_to(table: Table, num_rows: int, placement: Placement) -> Placement:
    """Unless devices are named, the CPU takes small data: it ends before a GPU has compiled.

    The table may be a sample of the `num_rows` rows.
    """
    is_large = _num_cells(table) * num_rows >= LARGE_CELLS * len(table)
    return placement if placement.devices or is_large else placement.on_cpu()


def _num_cells(table: Table) -> int:
    return table.values.counts.nnz if isinstance(table.values, Corpus) else table.values.size
