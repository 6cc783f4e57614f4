"""A fit as one netCDF file: ArviZ's groups, and one of our own. There is no pickle in it."""

import dataclasses
import json
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.files import replacing
from ...data.words.tokenizer import described, restored
from ...models import serialise
from ...models.core.bulk import Bulk
from ...models.core.columns import Columns
from ...models.model import Model
from ...models.numerics.matrices import diagonals_of, from_diagonals
from ..engine.pytrees import FRESH, Leaves
from .convergence import Finding, Mixing
from .datatree import DATA_GROUPS
from .diagonals import as_loaded, to_save
from .fit_data import Details, FitData, TextDetails, fingerprints_of

FORMAT_VERSION = 4

_OURS = "mixzoo"
_DEFLATED = {"zlib": True, "complevel": 1, "shuffle": True}
_LEAST_COMPRESSED = 4096  # bytes
_PLAIN_DETAILS = (
    *("named", "num_rows", "approach", "objective_name", "settings"),
    *("numbering", "num_blank"),
)
"""The file holds these fields of `Details` as they are."""

_RENAMED_LEAVES = (
    # The methods, and a pattern of the names in formats 1 to 3 with what it is to become.
    (".*", r"^state\.converged$", "converged"),
    ("(?!svi).*", r"^state\.threshold$", "threshold"),
    (".*", r"\.(stats|origin|fallback|memory)\.weights$", r".\1.counts"),
    ("gibbs", r"^state\.tally\.", "state.totals."),
    ("vb|bayesian-kmeans", r"^state\.(ascent|fallback)\.(?!threshold|converged)", r"\g<0>state."),
    ("nuts", r"^state\.(?!window_ends)", "state.kernel."),
)


def save(
    result: FitData, labels: np.ndarray | None, path: str | os.PathLike[str], data: bool
) -> None:
    details = result.details
    columns = details.resolved.columns
    diagonal = result.model.diagonal_variables
    arrays = {
        "objective": result.objective,
        "chains": details.chains,
        "optima": details.optima,
        "column_moments": np.stack(columns.moments) if columns.moments else None,
        "column_bulk": np.stack(columns.bulk) if columns.bulk else None,
        "labels": labels,
        **{
            f"params.{name}": diagonals_of(value) if name in diagonal else value
            for name, value in result.params.items()
        },
        "blank_rows": details.blank if details.num_blank else None,
        "index": _savable(details.index) if data else None,
        **{f"stats.{name}": leaf for name, leaf in details.stats.items()},
        **{f"factor.{i}": leaf for i, leaf in enumerate(details.factor)},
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
        "anchored": columns.anchored,
        "class_names": columns.class_names,
        "dates": dict(columns.dates),
        "runs": contents,
        "options": serialise.plain(details.options),
        "fingerprint": fingerprints_of(result),
        **{name: getattr(details, name) for name in _PLAIN_DETAILS},
    }
    if text := details.text:
        arrays |= {"topic_sd": text.topic_sd, "stability": text.stability}
        description["column"] = text.column
        description["tokenizer"] = text.tokenizer and described(text.tokenizer)
    groups = {
        name: to_save(node.to_dataset())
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
    encoding = {f"/{name}": _compressed(group) for name, group in groups.items()}
    with replacing(path) as draft:
        # Through memory, because HDF5 can crash when its own write meets a full disk.
        draft.write_bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))


def _savable(index: pd.Index | None) -> np.ndarray | None:
    """Return an index of whole numbers or text. Under any other, rows are matched by position."""
    if index is None or index.nlevels > 1 or index.hasnans:
        return None
    if index.inferred_type == "integer":
        return index.to_numpy(np.int64)
    is_text = index.inferred_type == "string" and all(map(str.isprintable, index))
    return index.to_numpy(object) if is_text else None


def _compressed(group: xr.Dataset) -> dict[Hashable, dict[str, Any]]:
    """Have the large arrays deflated, which loses nothing and every reader of netCDF knows."""
    return {
        name: _DEFLATED
        for name, one in group.variables.items()
        if one.dtype.kind in "biuf" and one.nbytes > _LEAST_COMPRESSED
    }


def _packed(runs: list[Leaves]) -> tuple[dict[str, np.ndarray], list[dict]]:
    """Return one vector for each dtype, and their contents. netCDF is slow over many arrays."""
    parts = defaultdict(list)
    for leaf in (leaf for run in runs for leaf in run.values()):
        parts[leaf.dtype.name].append(leaf.ravel())
    contents = [{name: (leaf.dtype.name, leaf.shape) for name, leaf in run.items()} for run in runs]
    return {dtype: np.concatenate(leaves) for dtype, leaves in parts.items()}, contents


def _unpacked(arrays: dict[str, np.ndarray], contents: list[dict]) -> list[Leaves]:
    used: Counter[str] = Counter()

    def following(dtype: str, shape: list[int]) -> np.ndarray:
        first = used[dtype]
        used[dtype] += math.prod(shape)
        return arrays[f"runs.{dtype}"][first : used[dtype]].reshape(shape)

    return [{name: following(*entry) for name, entry in run.items()} for run in contents]


def load(path: str | os.PathLike[str], model: Model | None) -> FitData:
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


def _rebuild(tree: xr.DataTree, model: Model) -> FitData:
    arrays: dict[Any, Any] = {name: value.values for name, value in tree[_OURS].data_vars.items()}
    description = json.loads(tree[_OURS].attrs["description"])
    description["runs"] = _unpacked(arrays, description["runs"])
    if tree.attrs["format_version"] < FORMAT_VERSION:
        _migrate(description, arrays, tree.attrs["method"])
    names = tuple(description["columns"])
    moments = tuple(arrays.get("column_moments", ())) or None
    bulk = Bulk(*arrays["column_bulk"]) if "column_bulk" in arrays else None
    classes: Any = {key: tuple(description[key]) for key in ("anchored", "class_names")}
    dates = description["dates"]
    resolved = model.resolve(
        Columns(names, description["num_given"], moments, bulk=bulk, dates=dates, **classes)
    )
    num_factor_arrays = sum(name.startswith("factor.") for name in arrays)
    details = Details(
        resolved=resolved,
        chains=arrays["chains"],
        inputs=tuple(description["inputs"]),
        factor=tuple(arrays[f"factor.{i}"] for i in range(num_factor_arrays)),
        optima=arrays.get("optima"),
        runs=description["runs"],
        stats={name[6:]: leaf for name, leaf in arrays.items() if name.startswith("stats.")},
        options=description["options"],
        fingerprint=description["fingerprint"],
        findings=tuple(Finding(**fields) for fields in description["findings"]),
        mixing=tuple(Mixing(**fields) for fields in description["mixing"]),
        labels=arrays.get("labels"),
        index=pd.Index(arrays["index"]) if "index" in arrays else None,
        blank=arrays.get("blank_rows"),
        text=_text(description, arrays) if model.textual else None,
        **{name: description[name] for name in _PLAIN_DETAILS},
    )
    groups = {
        name: as_loaded(node.to_dataset()) for name, node in tree.children.items() if name != _OURS
    }
    params = {name: arrays[f"params.{name}"] for name in description["params"]}
    params |= {name: from_diagonals(params[name]) for name in model.diagonal_variables}
    return FitData(
        method=tree.attrs["method"],
        idata=xr.DataTree.from_dict(groups),
        params=params,
        objective=arrays["objective"],
        converged=description["converged"],
        details=details,
    )


def _migrate(description: dict[str, Any], arrays: dict[str, Any], method: str) -> None:
    """Bring the contents of a file in format 1, 2 or 3 up to date, in place."""
    description["approach"] = description["kind"]
    description |= {"anchored": (), "class_names": (), "dates": {}} | description
    description |= dict.fromkeys(["numbering", "num_blank"]) | description
    if len(bulk := arrays.get("column_bulk", ())) == 3:  # its core is taken from its moments
        arrays["column_bulk"] = np.stack([*bulk, bulk[0], bulk[1] ** 0.5])
    if "stats.weights" in arrays:
        arrays["stats.counts"] = arrays.pop("stats.weights")
    if tokenizer := description.get("tokenizer"):
        older_rules = {"first_rules": True, "segmented": False, "split": None}
        description["tokenizer"] = older_rules | tokenizer
    description["runs"] = [_migrated_run(run, method) for run in description["runs"]]


def _migrated_run(run: Leaves, method: str) -> Leaves:
    for methods, pattern, replacement in _RENAMED_LEAVES:
        if re.fullmatch(methods, method):
            run = {re.sub(pattern, replacement, name): leaf for name, leaf in run.items()}
    lacking = {"threshold": FRESH} if "converged" in run else {}
    if method == "nuts":
        lacking["state.window_ends"] = FRESH
    if method == "svi" and "converged" in run:  # its guide's location was not scaled
        vectors = (leaf for name, leaf in run.items() if ".optimiser." in name and leaf.ndim == 1)
        lacking["state.scales"] = np.ones_like(next(vectors))
    return lacking | run


def _text(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> TextDetails:
    tokenizer = description["tokenizer"] and restored(description["tokenizer"])
    return TextDetails(tokenizer, description["column"], arrays["topic_sd"], arrays["stability"])
