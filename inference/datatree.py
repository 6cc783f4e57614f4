"""The one converter from arrays to ArviZ's schema."""

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..data import Corpus

DATA_GROUPS = ("observed_data", "constant_data", "row_names")
_DRAW = ("chain", "draw")
_FOR_TEXT = {"component": "topic", "observation": "document", "feature": "word"}
_EXCERPT = 300  # characters of each document that a fit keeps


def dims_of(bound: Any) -> dict[str, tuple[str, ...]]:
    """The dimensions of each array that a fit may hold, after those of the draws."""
    return {
        "sizes": ("component",),
        "num_clusters": (),
        "labels": ("observation",),
        "sample_weight": ("observation",),
        "obs": ("observation", "feature"),
        "given": ("observation", "given_column"),
        "raw_component": ("component",),
        **dict.fromkeys(("count", "document_id", "word_id"), ("entry",)),
        **dict.fromkeys(("name", "excerpt"), ("observation",)),
    } | bound.dims


def group(bound: Any, arrays: dict[str, Any], leading: tuple[str, ...] = _DRAW) -> xr.Dataset:
    """A labelled group. Each array has the `leading` dimensions, and then those of its name."""
    names, num_features = bound.columns.names, bound.columns.num_features
    dims = dims_of(bound)
    labels = {"feature": names[:num_features], "given_column": names[num_features:]}
    labels |= bound.model.coords(bound.columns)
    dataset = xr.Dataset(
        {
            name: ((*leading, *dims.get(name, ()))[: np.ndim(value)], value)
            for name, value in arrays.items()
        },
        attrs={"inference_library": "mixzoo", "inference_library_version": version("mixzoo")},
    )
    coords = {
        dim: np.array(labels[dim], dtype=object) if dim in labels else pd.RangeIndex(size)
        for dim, size in dataset.sizes.items()
        if dim not in ("entry", "token")  # millions of positions say nothing
    }
    renamed = {old: new for old, new in _FOR_TEXT.items() if old in coords and bound.model.textual}
    return dataset.assign_coords(coords).rename(renamed)


def to_datatree(
    bound: Any,
    posterior: dict[str, np.ndarray],
    sample_stats: dict[str, np.ndarray],
    values: Any,
    sample_weight: np.ndarray | None,
) -> xr.DataTree:
    if isinstance(values, Corpus):
        entries = values.counts.tocoo()
        texts = [""] * len(values) if values.texts is None else values.texts
        observed = {"count": entries.data, "document_id": entries.row, "word_id": entries.col}
        constants = {"name": _printable(values.names), "excerpt": _printable(texts)}
    else:
        rows, given = np.split(values.copy(), [bound.columns.num_features], axis=1)
        observed, constants = {"obs": rows}, {"given": given} if given.size else {}
    if sample_weight is not None:
        constants["sample_weight"] = sample_weight
    groups = {
        "posterior": group(bound, posterior),
        "sample_stats": group(bound, sample_stats),
        "observed_data": group(bound, observed, ()),
        "constant_data": group(bound, constants, ()),
    }
    return xr.DataTree.from_dict({name: data for name, data in groups.items() if data.data_vars})


def _printable(texts: Any) -> np.ndarray:
    """The start of each text, on one line. netCDF cannot hold nulls or lone surrogates."""

    def start(text: str) -> str:
        line = " ".join(text[: 4 * _EXCERPT].replace("\0", " ").split())
        line = line if len(line) <= _EXCERPT else line[: _EXCERPT - 1] + "…"
        return line.encode(errors="replace").decode()

    return np.array([start(text) for text in texts], dtype=object)


def excerpts_of(idata: Any) -> np.ndarray:
    return idata["constant_data"]["excerpt"].values


def rows_of(idata: Any) -> Any:
    """The fitted rows, conditioning columns last, or None if they were not saved."""
    if "observed_data" not in idata:
        return None
    if "count" in (entries := idata["observed_data"]):
        words, names = idata["posterior"]["word"].values, idata["constant_data"]["name"].values
        cells = entries["count"].values, (entries["document_id"].values, entries["word_id"].values)
        return Corpus(sparse.coo_array(cells, (len(names), len(words))), words, names=names)
    observed = idata["observed_data"]["obs"].values
    if "constant_data" in idata and "given" in idata["constant_data"]:
        return np.concatenate([observed, idata["constant_data"]["given"].values], axis=1)
    return observed


def weights_of(idata: Any) -> np.ndarray | None:
    """The fitted rows' weights, if they had any and were saved."""
    held = "constant_data" in idata and "sample_weight" in idata["constant_data"]
    return idata["constant_data"]["sample_weight"].values if held else None
