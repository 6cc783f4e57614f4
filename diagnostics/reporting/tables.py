"""What a fit to a table found, as tables of text for the report and the terminal."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.roles import Role, roles_of
from ...data.table import in_pandas
from ...inference import Fit
from ...inference.inspection import about, median, rounded, sample_by_cluster

LEFT_OUT = "left_out"
"""The group of a fit's tree in which the command keeps the columns that it did not model."""

MAX_LEFT_OUT = 12
_NUM_LEVELS = 3
_LEAST_SHARE = 0.05


def cluster_table(result: Fit) -> pd.DataFrame:
    facts = about(result)
    is_given = facts.columns.num_given or facts.columns.label_names
    if is_given and "observed_data" not in result.idata:  # it cannot simulate rows
        shares = pd.Series(result.params["weights"]).rename_axis("cluster")
        return shares.map("{:.1%}".format).to_frame("share")
    found = result.describe_clusters()
    return pd.DataFrame(
        {
            **({"name": found["name"]} if "name" in found else {}),
            **({"groups": found["size"].map("{:,.0f}".format)} if "rows" in found else {}),
            "rows": found.get("rows", found["size"]).map("{:,.0f}".format),
            "share": found["share"].map("{:.1%}".format),
            "certainty": found["certainty"].map("{:.0%}".format, na_action="ignore").fillna(""),
            "set apart by": found["set_apart_by"],
        }
    )


def outlier_table(result: Fit) -> pd.DataFrame:
    """Rows go by their names if the fit has those, and are otherwise counted from 1."""
    if "observed_data" not in result.idata:
        return pd.DataFrame()
    found = result.outliers()
    names = result.idata.children.get("row_names")
    index = pd.Index(found.index + 1, name="row").astype(str)
    if names:
        index = pd.Index(names["name"].values[found.index], name=names.attrs["column"])
    cells = {
        "column": found["column"],
        "value": found["value"].map("{:.10g}".format),
        "sd away": found["distance"].map("{:,.1f}".format),
        "nearest cluster": found["nearest"].map(str),
    }
    return pd.DataFrame(cells).set_axis(index)


def num_dropped(result: Fit) -> int:
    """The rows that the command was told to leave out, for a missing covariate."""
    names = result.idata.children.get("row_names")
    return int(names.attrs.get("num_dropped", 0)) if names else 0


def describable(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns of numbers or categories. Ids, dates and free text describe no cluster."""
    roles = roles_of(frame)
    return frame.loc[:, [roles[str(name)] in (Role.numbers, Role.categories) for name in frame]]


def as_group(frame: pd.DataFrame) -> xr.Dataset:
    """For a fit's tree. netCDF takes neither every name nor a missing text."""

    def saved(cells: pd.Series) -> np.ndarray:
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(float)
        return np.array([json.dumps(None if pd.isna(one) else str(one)) for one in cells], object)

    arrays = {
        f"column_{place}": ("observation", saved(cells))
        for place, (_, cells) in enumerate(frame.items())
    }
    categories = frame.select_dtypes("category").items()
    levels = {str(name): list(map(str, cells.cat.categories)) for name, cells in categories}
    return xr.Dataset(
        arrays, attrs={"columns": json.dumps(list(map(str, frame))), "levels": json.dumps(levels)}
    )


def saved_frame(result: Fit, name: str) -> pd.DataFrame:
    """The inverse of `as_group`. It is empty if the fit has no such group."""
    if not (group := result.idata.children.get(name)):
        return pd.DataFrame()
    names = json.loads(group.attrs["columns"])
    columns = (pd.Series(group[f"column_{place}"].values) for place in range(len(names)))
    found = (own if own.dtype.kind == "f" else own.map(json.loads) for own in columns)
    frame = pd.DataFrame(dict(zip(names, found, strict=True)))
    orders = json.loads(group.attrs.get("levels", "{}"))
    return frame.astype({name: pd.CategoricalDtype(own) for name, own in orders.items()})


def left_out_of(result: Fit, table: Any = None) -> pd.DataFrame:
    """The columns of `table`, or of the fit's own group, that are not in the model."""
    if table is None:
        return saved_frame(result, LEFT_OUT)
    facts = about(result)
    frame = in_pandas(facts.in_fitted_order(table))
    return describable(frame.loc[:, [str(name) not in facts.inputs for name in frame]])


def left_out_table(result: Fit, frame: pd.DataFrame, clusters: pd.Index) -> pd.DataFrame:
    """For each cluster, a column's median or its commonest levels."""
    if frame.empty:
        return pd.DataFrame()
    weight = about(result).row_weights
    rows, weight = sample_by_cluster(
        result.labels, np.ones(len(frame)) if weight is None else weight
    )
    frame = frame.iloc[rows, :MAX_LEFT_OUT]
    members = [result.labels[rows] == cluster for cluster in clusters]
    cells = [[_gist(column[own], weight[own]) for _, column in frame.items()] for own in members]
    return pd.DataFrame(cells, clusters, list(map(str, frame)))


def _gist(cells: pd.Series, weight: np.ndarray) -> str:
    present = cells.notna().to_numpy()
    if not present.any():
        return ""
    if cells.dtype.kind in "iuf":
        return rounded(median(cells[present].to_numpy(float), weight[present]))
    totals = pd.Series(weight[present]).groupby(cells[present].map(str).to_numpy()).sum()
    shares = (totals / totals.sum()).nlargest(_NUM_LEVELS)
    shown = shares[shares >= min(_LEAST_SHARE, shares.max())]
    return ", ".join(f"{level} {share:.0%}" for level, share in shown.items())
