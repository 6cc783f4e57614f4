"""Draws from the posterior predictive distribution: of whole rows, and of missing cells."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ....data.table import Table
from ....models.core.cases import Cases
from ....models.core.columns import Units
from ....models.families import missing
from ....models.families.gaussian.normal import untied
from ....models.families.hierarchical.prior import without_hyperprior
from ....models.joint import Joint, JointParams
from ....models.numerics.backend import on_host, random, xp
from ....models.numerics.batching import mapped
from ....models.numerics.draws import categorical
from ....models.program import simulate
from ...engine.keys import new_key
from ...results.prediction import Imputation
from ...runtime import memory
from ...runtime.compiling import jit
from ...runtime.precision import precision
from .clusters import draw_labels
from .ensemble import HOST_SCORES, SMALL_BLOCK, Ensemble, blocks, many_rows

_ROWS_AT_ONCE = 128


def simulated(posterior: Ensemble, given: Cases, rng: np.random.Generator) -> np.ndarray:
    """Simulate each case from a draw of its own. The cells of `given` are conditioned on."""
    draws = rng.integers(len(posterior), size=len(given))
    labels = None if given.is_plain else _prior_labels(posterior, draws, given, rng)[:, None]
    return _rows(posterior, given.by_row(draws), given.cells[:, None], labels, rng)[:, 0]


def replicas(
    posterior: Ensemble, draws: np.ndarray, given: Cases, rng: np.random.Generator
) -> np.ndarray:
    """Simulate all the cases from each of the numbered `draws`."""
    each = (_prior_labels(posterior, np.full(len(given), draw), given, rng) for draw in draws)
    labels = None if given.is_plain else np.array(list(each))
    cells = np.broadcast_to(given.cells, (len(draws), *given.cells.shape))
    return _rows(posterior, draws, cells, labels, rng)


@on_host()
def _prior_labels(
    posterior: Ensemble, draws: np.ndarray, cases: Cases, rng: np.random.Generator
) -> np.ndarray:
    """Label the rows of each case from the weights of its own draw, unless that is known."""
    mass: Any = np.empty((posterior.joint.size, len(cases)))
    order = np.argsort(draws, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(draws[order])) + 1):
        lines = None if cases.covariates is None else cases.covariates[alike]
        mass[:, alike] = np.exp(posterior.take(draws[alike[:1]]).log_weights(lines)[0])
    labels: Any = categorical(mass, xp.asarray(rng.random(len(cases))))
    if cases.known is not None:
        labels = np.where(cases.known < 0, labels, cases.known)
    return cases.by_row(labels)


def _rows(
    posterior: Ensemble, draws: np.ndarray, given: np.ndarray, labels: Any, rng: np.random.Generator
) -> np.ndarray:
    """Simulate rows from the numbered `draws`. `given` is draws by rows by columns.

    Unless there are `labels`, draws by rows, those are drawn from the mean shares.
    """
    shift, scale = posterior.units
    size = len(shift) - given.shape[2]
    given = Units(shift[size:], scale[size:]).apply(given)
    result = np.empty((*given.shape[:2], size))
    if posterior.restricted(posterior.joint.size).for_rows(given.shape[1]).joint.on_host:
        for part, _ in blocks(draws, max(HOST_SCORES // (result[0].size or 1), 1)):
            owners = draws[part].repeat(given.shape[1])
            flat = given[part].reshape(len(owners), given.shape[2])
            chosen = None if labels is None else labels[part].ravel()
            x = _rows_on_host(posterior, owners, flat, chosen, new_key(rng))
            result[part] = x.reshape(-1, *result.shape[1:])
        return shift[:size] + scale[:size] * result
    at_once = min(max(many_rows() // given.shape[1], 1), SMALL_BLOCK)
    order = np.argsort(draws, kind="stable")
    with precision(posterior.dtype):
        for chunk, _, params in posterior.in_blocks():
            first, last = np.searchsorted(draws, [chunk.start, chunk.stop], sorter=order)
            for part, block in blocks(order[first:last], at_once):
                rows = (given[block], None if labels is None else labels[block])
                owners = draws[block] - chunk.start
                x = _rows_in_xla(posterior.joint, params, owners, rows, new_key(rng), size)
                result[order[first:last][part]] = np.asarray(x)[: part.stop - part.start]
    return shift[:size] + scale[:size] * result


@on_host()
def _rows_on_host(posterior: Ensemble, draws: Any, given: Any, labels: Any, rng_key: Any) -> Any:
    """NumPy has no cheap loop over draws, so their components are taken as one mixture's."""
    label_key, row_key = random.split(rng_key)
    weights = posterior.variables["weights"]
    if labels is None:
        labels = categorical(weights[draws].T, random.uniform(label_key, draws.shape))
    chosen, owners = np.unique(draws * weights.shape[1] + labels, return_inverse=True)
    family = untied(without_hyperprior(posterior.joint.family))
    places = np.divmod(chosen, weights.shape[1])
    params = family.parameters({name: posterior.variables[name][places] for name in family.dims})
    return family.simulate(row_key, params, owners, given)


@jit(static=(5,))
def _rows_in_xla(
    joint: Joint, params: JointParams, owners: Array, rows: tuple, rng_key: Array, size: int
) -> Array:
    """`rows` holds their conditioning columns, and their labels or None."""
    units = Units.identity(size + rows[0].shape[2])

    def one_draw(draw: tuple[Array, tuple, Array]) -> Array:
        owner, (given, labels), rng_key = draw
        of_draw = jax.tree.map(lambda leaf: leaf[owner], params)
        return simulate(rng_key, joint, of_draw, units, given, labels)

    return mapped(one_draw, (owners, rows, random.split(rng_key, len(owners))))


def impute(
    posterior: Ensemble, table: Table, cases: Cases, num_features: int, num_draws: int, seed: int
) -> Imputation:
    """Draw the missing cells of a table, which has these `cases`, and sum the draws up."""
    rows, columns = np.nonzero(np.isnan(table.values))
    remedy = "Lower num_draws, or give fewer rows at a time."
    memory.require(8 * num_draws * len(rows), memory.draws_budget(), "The draws", remedy)
    draws = np.empty((num_draws, len(rows)))
    cells = pd.DataFrame(columns=["value", "sd", "lower", "upper", "probability"], dtype=float)
    filled = table.values.copy()
    if len(rows):
        rng = np.random.default_rng(seed)
        posterior = posterior.take(np.arange(num_draws) * len(posterior) // num_draws)
        _draw_cells(posterior, cases, np.unique(rows), num_features, rng, draws)
        filled[rows, columns] = cells["value"] = draws.mean(axis=0)
        cells["sd"] = draws.std(axis=0)
        cells["lower"], cells["upper"] = np.quantile(draws, [0.025, 0.975], axis=0)
    modelled = table.columns[:num_features]
    categories = {name: levels for name, levels in table.levels.items() if name in modelled}
    for name, levels in categories.items():
        gaps = np.flatnonzero(columns == table.columns.index(name))
        shares = np.array([(draws[:, gaps] == code).mean(axis=0) for code in range(len(levels))])
        filled[rows[gaps], columns[gaps]] = best = shares.argmax(axis=0)
        cells = cells.astype({"value": object})
        cells.loc[gaps, ["sd", "lower", "upper"]] = np.nan
        cells.loc[gaps, "value"] = np.array(levels, dtype=object)[best]
        cells.loc[gaps, "probability"] = shares.max(axis=0)
    places = [table.index[rows].to_flat_index(), np.array(table.columns, dtype=object)[columns]]
    cells.index = pd.MultiIndex.from_arrays(places, names=["row", "column"])
    cells = cells if categories else cells.drop(columns="probability")
    return Imputation(replace(table, values=filled).select(table.inputs).frame(), cells, draws)


def _draw_cells(
    posterior: Ensemble,
    cases: Cases,
    incomplete: np.ndarray,
    num_features: int,
    rng: np.random.Generator,
    out: np.ndarray,
) -> None:
    """Fill each line of `out` with the missing cells of the `incomplete` rows, from one draw."""
    values = cases.cells[incomplete]
    labels = None
    if not cases.is_plain:
        owners = cases.by_row(np.arange(len(cases)))[incomplete]
        chosen, turns = np.unique(owners, return_inverse=True)
        labels = draw_labels(posterior, cases[chosen], len(out), rng)[:, turns]
    if len(values) <= _ROWS_AT_ONCE:  # NumPy takes the draws one by one
        posterior = posterior.for_rows(len(values))
    joint = posterior.joint.with_missing(values)
    units = posterior.units
    is_missing = np.isnan(values)
    edges = np.append(0, is_missing.sum(axis=1).cumsum())
    for chunk, variables, params in posterior.in_blocks():
        for rows, x in blocks(units.apply(values), len(values) if joint.on_host else _ROWS_AT_ONCE):
            used = np.s_[: chunk.stop - chunk.start, : rows.stop - rows.start]
            padded = None
            if labels is not None:
                padded = np.zeros((len(variables["weights"]), len(x)), np.int32)
                padded[used] = labels[chunk, rows]
            with precision(posterior.dtype):
                filled = _filled(joint, params, x, padded, new_key(rng), num_features)
            filled = units.shift + units.scale * np.asarray(filled)[used]
            out[chunk, edges[rows.start] : edges[rows.stop]] = filled[:, is_missing[rows]]


@jit(static=(5,))
def _filled(
    joint: Joint, params: JointParams, x: Array, labels: Any, rng_key: Array, num_features: int
) -> Array:
    rows = joint.encode(x)
    modelled, given = xp.split(x, [num_features], axis=1)

    def one_draw(draw: tuple[JointParams, Array | None, Array]) -> Array:
        params, labels, rng_key = draw
        label_key, cell_key = random.split(rng_key)
        if labels is None:
            labels = rows.labels.sample(label_key, joint.scores(params, rows)).labels
        cells = missing.impute(joint.family, cell_key, params.family, labels, modelled, given)
        return xp.hstack([cells, given])

    keys = random.split(rng_key, len(jax.tree.leaves(params)[0]))
    return mapped(one_draw, (params, labels, keys))
