"""The one converter from arrays to ArviZ's schema."""

from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..models.mixture import Bound

_DRAW = ("chain", "draw")


def dims_of(bound: Bound) -> dict[str, tuple[str, ...]]:
    """The dimensions of each array that a fit may hold, after those of the draws."""
    return bound.joint.dims | {
        "sizes": ("component",),
        "num_clusters": (),
        "labels": ("observation",),
        "sample_weight": ("observation",),
        "obs": ("observation", "feature"),
        "given": ("observation", "given_column"),
        "raw_component": ("component",),
    }


def group(bound: Bound, arrays: dict[str, Any], leading: tuple[str, ...] = _DRAW) -> xr.Dataset:
    """A labelled group. Each array has the `leading` dimensions, and then those of its name."""
    names, num_features = bound.columns.names, bound.columns.num_features
    dims = dims_of(bound)
    labels = {"feature": names[:num_features], "given_column": names[num_features:]}
    labels |= bound.model.family.coords(bound.columns)
    dataset = xr.Dataset(
        {
            name: ((*leading, *dims.get(name, ()))[: np.ndim(value)], value)
            for name, value in arrays.items()
        },
        attrs={"inference_library": "mixzoo", "inference_library_version": version("mixzoo")},
    )
    coords = {
        dim: np.array(labels[dim], dtype=object) if dim in labels else np.arange(size)
        for dim, size in dataset.sizes.items()
    }
    return dataset.assign_coords(coords)


def to_datatree(
    bound: Bound,
    posterior: dict[str, np.ndarray],
    sample_stats: dict[str, np.ndarray],
    values: np.ndarray,
    sample_weight: np.ndarray | None,
) -> xr.DataTree:
    observed, given = np.split(values, [bound.columns.num_features], axis=1)
    constants = {"given": given if given.size else None, "sample_weight": sample_weight}
    groups = {
        "posterior": group(bound, posterior),
        "sample_stats": group(bound, sample_stats),
        "observed_data": group(bound, {"obs": observed}, ()),
        "constant_data": group(bound, {n: v for n, v in constants.items() if v is not None}, ()),
    }
    return xr.DataTree.from_dict({name: data for name, data in groups.items() if data.data_vars})


def rows_of(idata: Any) -> np.ndarray | None:
    """The fitted rows, conditioning columns last, or None if they were not saved."""
    if "observed_data" not in idata:
        return None
    observed = idata["observed_data"]["obs"].values
    if "constant_data" in idata and "given" in idata["constant_data"]:
        return np.concatenate([observed, idata["constant_data"]["given"].values], axis=1)
    return observed
