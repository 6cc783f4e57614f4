"""Missing cells: draws from their posterior predictive distribution, and summaries of those."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ....data.table import Table
from ....models.core.cases import Cases, by_row, cells_of
from ....models.families import missing
from ....models.joint import Joint, JointParams
from ....models.numerics.backend import random, xp
from ....models.numerics.batching import mapped
from ...engine.keys import new_key
from ...results.imputation import Imputation
from ...runtime import memory
from ...runtime.compiling import jit
from ...runtime.precision import precision
from .clusters import draw_labels
from .ensemble import Ensemble, blocks

_ROWS_AT_ONCE = 128


def impute(
    posterior: Ensemble, table: Table, cases: Any, num_features: int, num_draws: int, seed: int
) -> Imputation:
    """`cases` are the table's."""
    rows, columns = np.nonzero(np.isnan(table.values))
    remedy = "Lower num_draws, or give fewer rows at a time."
    memory.require(8 * num_draws * len(rows), memory.draws_budget(), "The draws", remedy)
    draws = np.empty((num_draws, len(rows)))
    cells = pd.DataFrame(columns=["value", "sd", "lower", "upper", "probability"], dtype=float)
    filled = table.values.copy()
    if len(rows):
        rng = np.random.default_rng(seed)
        posterior = posterior.take(np.arange(num_draws) * len(posterior) // num_draws)
        incomplete = cells_of(cases)[np.unique(rows)]
        labels = None
        if isinstance(cases, Cases):
            owners = by_row(cases, np.arange(len(cases)))[np.unique(rows)]
            chosen, turns = np.unique(owners, return_inverse=True)
            labels = draw_labels(posterior, cases[chosen], num_draws, rng)[:, turns]
        _draw(posterior, incomplete, labels, incomplete.shape[1] - num_features, rng, draws)
        filled[rows, columns] = cells["value"] = draws.mean(axis=0)
        cells["sd"] = draws.std(axis=0)
        cells["lower"], cells["upper"] = np.quantile(draws, [0.025, 0.975], axis=0)
    modelled = table.columns[:num_features]
    categories = {name: own for name, own in table.levels.items() if name in modelled}
    for name, levels in categories.items():
        own = np.flatnonzero(columns == table.columns.index(name))
        shares = np.array([(draws[:, own] == code).mean(axis=0) for code in range(len(levels))])
        filled[rows[own], columns[own]] = best = shares.argmax(axis=0)
        cells = cells.astype({"value": object})
        cells.loc[own, ["sd", "lower", "upper"]] = np.nan
        cells.loc[own, "value"] = np.array(levels, dtype=object)[best]
        cells.loc[own, "probability"] = shares.max(axis=0)
    places = [table.index[rows].to_flat_index(), np.array(table.columns, dtype=object)[columns]]
    cells.index = pd.MultiIndex.from_arrays(places, names=["row", "column"])
    cells = cells if categories else cells.drop(columns="probability")
    return Imputation(replace(table, values=filled).select(table.inputs).frame(), cells, draws)


def _draw(
    posterior: Ensemble,
    values: np.ndarray,
    labels: np.ndarray | None,
    num_given: int,
    rng: np.random.Generator,
    out: np.ndarray,
) -> None:
    """Each line of `out` comes from one draw of the parameters, and of the `labels` if given."""
    if len(values) <= _ROWS_AT_ONCE:  # NumPy takes the draws one by one
        posterior = posterior.for_rows(len(values))
    joint = posterior.joint.with_missing(values)
    units = posterior.units
    is_missing = np.isnan(values)
    edges = np.append(0, is_missing.sum(axis=1).cumsum())
    for chunk, _, params in posterior.in_blocks():
        for rows, x in blocks(values, len(values) if joint.on_host else _ROWS_AT_ONCE):
            own = None
            if labels is not None:
                shape = len(jax.tree.leaves(params)[0]), len(x)
                own = np.zeros(shape, np.int32)
                own[: chunk.stop - chunk.start, : rows.stop - rows.start] = labels[chunk, rows]
            with precision(posterior.dtype):
                filled = _filled(joint, params, units.apply(x), own, new_key(rng), num_given)
            found = np.asarray(filled)
            found = found[: chunk.stop - chunk.start, : rows.stop - rows.start]
            found = units.shift + units.scale * found
            out[chunk, edges[rows.start] : edges[rows.stop]] = found[:, is_missing[rows]]


@jit(static=(5,))
def _filled(
    joint: Joint,
    params: JointParams,
    x: Array,
    labels: Array | None,
    rng_key: Array,
    num_given: int,
) -> Array:
    rows = joint.encode(x)
    own, given = xp.split(x, [x.shape[1] - num_given], axis=1)

    def one_draw(draw: tuple[JointParams, Array | None, Array]) -> Array:
        params, labels, rng_key = draw
        label_key, cell_key = random.split(rng_key)
        if labels is None:
            labels = rows.labels.sample(label_key, joint.scores(params, rows)).labels
        cells = missing.impute(joint.family, cell_key, params.family, labels, own, given)
        return xp.hstack([cells, given])

    keys = random.split(rng_key, len(jax.tree.leaves(params)[0]))
    return mapped(one_draw, (params, labels, keys))
