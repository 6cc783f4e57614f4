"""A fit as one netCDF file: ArviZ's groups, and one of our own. There is no pickle in it."""

import dataclasses
import json
import math
import os
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..data import Tokenizer
from ..data.files import replacing
from ..models import serialise
from ..models.columns import Columns
from ..models.lda import LDA
from ..models.mixture import Mixture
from .convergence import Finding, Mixing
from .datatree import DATA_GROUPS
from .fingerprint import fingerprints_of
from .result import Details, Fit, statistics_like
from .resuming import UNSAVED
from .states import Leaves
from .text_result import TextDetails, TextFit
from .topics.result import TopicFit

FORMAT_VERSION = 1
_OURS = "mixzoo"


def save(result: Fit, path: str | os.PathLike[str], data: bool) -> None:
    details = result.details
    columns = details.bound.columns
    arrays = {
        "objective": result.objective,
        "chains": details.chains,
        "optima": details.optima,
        "column_moments": np.stack(columns.moments) if columns.moments else None,
        "labels": result.labels if "observed_data" in result.idata else details.labels,
        **{f"params.{name}": value for name, value in result.params.items()},
        **{f"stats.{name}": leaf for name, leaf in details.stats.items()},
        **{f"factor.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(details.factor))},
    }
    packed, contents = _packed(details.runs)
    arrays |= {f"runs.{dtype}": numbers for dtype, numbers in packed.items()}
    description = {
        "converged": result.converged,
        "findings": [dataclasses.asdict(finding) for finding in details.findings],
        "mixing": [one._asdict() for one in details.mixing],
        "params": list(result.params),
        "columns": columns.names,
        "inputs": details.inputs,
        "num_given": columns.num_given,
        "runs": contents,
        "options": {name: _plain(value) for name, value in details.options.items()},
        "fingerprint": fingerprints_of(result),
        **{name: getattr(details, name) for name in _PLAIN_DETAILS},
    }
    if text := details.text:
        arrays |= {"topic_sd": text.topic_sd, "stability": text.stability}
        description["column"] = text.column
        description["tokenizer"] = text.tokenizer and dataclasses.asdict(text.tokenizer)
    groups = {
        name: node.to_dataset()
        for name, node in result.idata.children.items()
        if data or name not in DATA_GROUPS
    }
    groups[_OURS] = xr.Dataset(
        {
            name: ([f"{name}.dim_{axis}" for axis in range(np.ndim(value))], value)
            for name, value in arrays.items()
            if value is not None
        },
        attrs={"description": json.dumps(description)},
    )
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "format_version": FORMAT_VERSION,
        "model": serialise.to_json(result.model),
        "method": result.method,
    }
    with replacing(path) as draft:
        # Through memory, because HDF5 can crash when its own write meets a full disk.
        draft.write_bytes(tree.to_netcdf(engine="h5netcdf"))


def _plain(option: Any) -> Any:
    return UNSAVED if callable(option) else np.asarray(option).tolist()


def _packed(runs: list[Leaves]) -> tuple[dict[str, np.ndarray], list[dict]]:
    """One vector for each dtype, since netCDF is slow over many small arrays, and the contents."""
    parts = defaultdict(list)
    for leaf in (leaf for run in runs for leaf in run.values()):
        parts[leaf.dtype.name].append(leaf.ravel())
    contents = [{name: (leaf.dtype.name, leaf.shape) for name, leaf in run.items()} for run in runs]
    return {dtype: np.concatenate(own) for dtype, own in parts.items()}, contents


def _unpacked(arrays: dict[str, np.ndarray], contents: list[dict]) -> list[Leaves]:
    used: Counter[str] = Counter()

    def following(dtype: str, shape: list[int]) -> np.ndarray:
        first = used[dtype]
        used[dtype] += math.prod(shape)
        return arrays[f"runs.{dtype}"][first : used[dtype]].reshape(shape)

    return [{name: following(*entry) for name, entry in run.items()} for run in contents]


_PLAIN_DETAILS = ("named", "num_rows", "kind", "objective_name", "settings")


def load(path: str | os.PathLike[str], model: Mixture | None) -> Fit:
    tree = _read(Path(path))
    saved = serialise.from_json(tree.attrs["model"], model)
    try:
        return _rebuild(tree, saved)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it, or fit again.") from None


def _read(path: Path) -> xr.DataTree:
    path.open("rb").close()  # for the system's own words on a file that is absent or locked
    foreign = f"{path} is not a mixzoo fit, or it was cut short. Give a file that Fit.save wrote."
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            tree.load()
    except (OSError, ValueError, KeyError, RuntimeError):
        raise ValueError(foreign) from None
    version = tree.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or "model" not in tree.attrs:
        raise ValueError(foreign)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this mixzoo reads up to {FORMAT_VERSION}. "
            "Upgrade mixzoo."
        )
    return tree


def _rebuild(tree: xr.DataTree, model: Mixture | LDA) -> Fit:
    arrays: dict[Any, Any] = {name: value.values for name, value in tree[_OURS].data_vars.items()}
    description = json.loads(tree[_OURS].attrs["description"])
    names, moments = tuple(description["columns"]), tuple(arrays.get("column_moments", ())) or None
    bound = model.bind(Columns(names, description["num_given"], moments))
    details = Details(
        bound=bound,
        chains=arrays["chains"],
        inputs=tuple(description["inputs"]),
        factor=_statistics(bound, arrays) if "factor.0" in arrays else None,
        optima=arrays.get("optima"),
        runs=_unpacked(arrays, description["runs"]),
        stats={name[6:]: leaf for name, leaf in arrays.items() if name.startswith("stats.")},
        options=description["options"],
        fingerprint=description["fingerprint"],
        findings=tuple(Finding(**fields) for fields in description["findings"]),
        mixing=tuple(Mixing(**fields) for fields in description["mixing"]),
        labels=arrays.get("labels"),
        text=_text(description, arrays) if model.textual else None,
        **{name: description[name] for name in _PLAIN_DETAILS},
    )
    groups = {name: node.to_dataset() for name, node in tree.children.items() if name != _OURS}
    result = TopicFit if isinstance(model, LDA) else TextFit if model.textual else Fit
    return result(
        method=tree.attrs["method"],
        idata=xr.DataTree.from_dict(groups),
        params={name: arrays[f"params.{name}"] for name in description["params"]},
        objective=arrays["objective"],
        converged=description["converged"],
        details=details,
    )


def _text(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> TextDetails:
    tokenizer = description["tokenizer"] and Tokenizer(**description["tokenizer"])
    return TextDetails(tokenizer, description["column"], arrays["topic_sd"], arrays["stability"])


def _statistics(bound: Any, arrays: dict[str, np.ndarray]) -> Any:
    tree: Any = jax.tree.structure(statistics_like(bound))
    return tree.unflatten([arrays[f"factor.{i}"] for i in range(tree.num_leaves)])
