"""The one converter from arrays to ArviZ's schema."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...data import Corpus
from ...data.table import Table, Values
from ...models.core.prior import Variables
from ...models.model import ResolvedModel
from .diagonals import as_matrices, held_values

DATA_GROUPS = (
    *("observed_data", "constant_data", "row_names", "outcomes", "covariates"),
    *("left_out", "left_out_summary", "effects_summary"),
)
KEPT_STEPS = "kept_steps"
"""The group with every draw of the small variables, where those of the topics had to be thinned."""

_DRAW = ("chain", "draw")
_FOR_TEXT = {"component": "topic", "observation": "document", "feature": "word"}
_EXCERPT = 300  # characters of each document that a fit keeps


def dims_of(resolved: ResolvedModel) -> dict[str, tuple[str, ...]]:
    """The dimensions of each array that a fit may hold, after those of the draws."""
    return {
        "sizes": ("component",),
        "shares": ("component",),
        "num_clusters": (),
        "labels": ("observation",),
        "sample_weight": ("observation",),
        "known_labels": ("observation",),
        "group_name": ("named_group",),
        "obs": ("observation", "feature"),
        "given": ("observation", "given_column"),
        "raw_component": ("component",),
        **dict.fromkeys(("count", "document_id", "word_id"), ("entry",)),
        **dict.fromkeys(("name", "excerpt"), ("observation",)),
    } | resolved.dims


def group(
    resolved: ResolvedModel, arrays: Mapping[str, np.ndarray], leading: tuple[str, ...] = _DRAW
) -> xr.Dataset:
    """A labelled group. Each array has the `leading` dimensions, and then those of its name."""
    names = resolved.columns.all_names
    num_features = resolved.columns.num_features
    dims = dims_of(resolved)
    labels = {"feature": names[:num_features], "given_column": names[num_features:]}
    labels |= resolved.model.coords(resolved.columns)
    diagonal = resolved.model.diagonal_variables
    dataset = xr.Dataset(
        {
            name: xr.Variable(
                (*leading, *dims.get(name, ()))[: np.ndim(value)],
                as_matrices(value) if name in diagonal else value,
            )
            for name, value in arrays.items()
        },
        attrs={"inference_library": "mixzoo", "inference_library_version": version("mixzoo")},
    )
    coords = {
        dim: np.array(labels[dim], dtype=object) if dim in labels else pd.RangeIndex(size)
        for dim, size in dataset.sizes.items()
        if dim not in ("entry", "token")  # millions of positions say nothing
    }
    renamed = {
        old: new for old, new in _FOR_TEXT.items() if old in coords and resolved.model.textual
    }
    # As a variable, the labels would get a line or a panel for each row in all that ArviZ shows.
    return dataset.assign_coords(coords).rename(renamed).set_coords({"labels"} & set(arrays))


def to_datatree(
    resolved: ResolvedModel,
    posterior: Variables,
    sample_stats: Variables,
    kept_steps: Variables,
    table: Table | None,
    sample_weight: np.ndarray | None,
) -> xr.DataTree:
    """Make a fit's tree, of its draws and, if there is a `table`, its data."""
    observed, constants = ({}, {}) if table is None else _data_arrays(resolved, table)
    if sample_weight is not None:
        constants["sample_weight"] = sample_weight
    groups = {
        "posterior": group(resolved, posterior),
        "sample_stats": group(resolved, sample_stats),
        KEPT_STEPS: group(resolved, kept_steps),
        "observed_data": group(resolved, observed, ()),
        "constant_data": group(resolved, constants, ()),
    }
    return xr.DataTree.from_dict({name: data for name, data in groups.items() if data.data_vars})


def _data_arrays(resolved: ResolvedModel, table: Table) -> tuple[Variables, Variables]:
    """The arrays of the groups ``observed_data`` and ``constant_data``."""
    values = table.values
    constants = {"known_labels": table.known.numbers} if table.known else {}
    for name in set(resolved.model.id_columns) & set(table.levels):
        constants["group_name"] = np.array(list(map(_storable, table.levels[name])), object)
    if isinstance(values, Corpus):
        entries = values.counts.tocoo()
        texts = [""] * len(values) if values.texts is None else values.texts
        observed = {"count": entries.data, "document_id": entries.row, "word_id": entries.col}
        return observed, constants | {
            "name": _printable(values.names),
            "excerpt": _printable(texts),
        }
    rows, given = np.split(values.copy(), [resolved.columns.num_features], axis=1)
    return {"obs": rows}, constants | ({"given": given} if given.size else {})


def arrays_in(idata: xr.DataTree, name: str = "posterior") -> Variables:
    """A group's variables, as `held_values`, and its labels. A group that is absent has none."""
    if name not in idata.children:
        return {}
    dataset = idata.children[name].to_dataset()
    dataset = dataset.reset_coords({"labels"} & set(dataset.coords))
    return {str(key): held_values(value) for key, value in dataset.data_vars.items()}


def _printable(texts: Iterable[str]) -> np.ndarray:
    """The start of each text, on one line."""

    def start(text: str) -> str:
        line = " ".join(_storable(text[: 4 * _EXCERPT]).split())
        return line if len(line) <= _EXCERPT else line[: _EXCERPT - 1] + "…"

    return np.array([start(text) for text in texts], dtype=object)


def _storable(text: str) -> str:
    """Replace nulls and lone surrogates, which netCDF cannot hold."""
    return text.replace("\0", " ").encode(errors="replace").decode()


def excerpts_of(idata: xr.DataTree) -> np.ndarray:
    return arrays_in(idata, "constant_data")["excerpt"]


def rows_of(idata: xr.DataTree) -> Values | None:
    """The fitted rows, conditioning columns last, or None if they were not saved."""
    observed = arrays_in(idata, "observed_data")
    constants = arrays_in(idata, "constant_data")
    if "count" in observed:
        words = np.asarray(idata["posterior"]["word"])
        cells = observed["count"], (observed["document_id"], observed["word_id"])
        counts = sparse.coo_array(cells, (len(constants["name"]), len(words)))
        return Corpus(counts, words, names=constants["name"])
    if "given" in constants:
        return np.concatenate([observed["obs"], constants["given"]], axis=1)
    return observed.get("obs")


def weights_of(idata: xr.DataTree) -> np.ndarray | None:
    """The fitted rows' weights, if they had any and were saved."""
    return arrays_in(idata, "constant_data").get("sample_weight")


def chain_in(idata: xr.DataTree, chain: int, stride: int = 1) -> tuple[Variables, Variables]:
    """Every `stride`-th draw of one chain: its posterior variables, and its sample statistics."""
    posterior, stats = (
        {name: value[chain, ::stride] for name, value in arrays_in(idata, group).items()}
        for group in ("posterior", "sample_stats")
    )
    return posterior, stats
