"""The clusters and the outliers of a fit, as tables of text for the report and the terminal."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.display import shortened
from ...data.roles import Role, roles_of
from ...data.table import in_pandas
from ...inference import Fit
from ...inference.inspection import about, median, rounded, sample_by_cluster

LEFT_OUT_SUMMARY = "left_out_summary"
"""The group of a fit's tree in which the command keeps its `left_out_table`."""
LEFT_OUT = "left_out"
"""The group in which formats 1 and 2 hold the cells of the columns outside the model."""
FROM_EARLIER = "from_earlier"
"""The attribute of a summary that was made before its fit was resumed."""

MAX_LEFT_OUT = 12
DESCRIBABLE = (Role.numbers, Role.categories)  # ids, dates and free text describe no cluster
FEWEST_ROWS = 5
"""A level or a cluster with fewer rows, or groups, is not described. It could single people out."""
_NUM_LEVELS = 3
_LEAST_SHARE = 0.05


def cluster_table(result: Fit) -> pd.DataFrame:
    facts = about(result)
    is_given = facts.columns.num_given or facts.columns.label_names
    if is_given and not facts.has_rows:  # it cannot simulate rows
        shares = pd.Series(result.params["weights"]).rename_axis("cluster")
        return shares.map("{:.1%}".format).to_frame("share")
    clusters = result.describe_clusters()
    return pd.DataFrame(
        {
            **({"name": clusters["name"]} if "name" in clusters else {}),
            **({"groups": clusters["size"].map("{:,.0f}".format)} if "rows" in clusters else {}),
            "rows": clusters.get("rows", clusters["size"]).map("{:,.0f}".format),
            "share": clusters["share"].map("{:.1%}".format),
            "certainty": clusters["certainty"].map("{:.0%}".format, na_action="ignore").fillna(""),
            "set apart by": clusters["set_apart_by"],
        }
    )


def outlier_table(result: Fit, names: pd.Series | None) -> pd.DataFrame:
    """Tabulate the outliers as text. Rows without `names` are counted from 1."""
    if "observed_data" not in result.idata:
        return pd.DataFrame()
    outliers = result.outliers()
    index = pd.Index(outliers.index + 1, name="row").astype(str)
    if names is not None:
        index = pd.Index(names.iloc[outliers.index])
    cells = {
        "column": outliers["column"],
        "value": outliers["value"].map("{:.10g}".format),
        "sd away": outliers["distance"].map("{:,.1f}".format),
        "nearest cluster": outliers["nearest"].map(str),
    }
    return pd.DataFrame(cells).set_axis(index)


def saved_names(result: Fit) -> pd.Series | None:
    """The rows' ids or lines, if the command has saved them."""
    group = result.idata.children.get("row_names")
    return pd.Series(group["name"].values, name=group.attrs["column"]) if group else None


def num_dropped(result: Fit) -> int:
    """The rows that the command was told to leave out, for a missing covariate."""
    names = result.idata.children.get("row_names")
    return int(names.attrs.get("num_dropped", 0)) if names else 0


def as_group(frame: pd.DataFrame) -> xr.Dataset:
    """Encode a frame for a fit's tree, since netCDF takes neither every name nor a missing text."""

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
    """Decode a frame that `as_group` encoded. It is empty if the fit has no such group."""
    if not (group := result.idata.children.get(name)):
        return pd.DataFrame()
    names = json.loads(group.attrs["columns"])
    columns = (pd.Series(group[f"column_{place}"].values) for place in range(len(names)))
    decoded = (cells if cells.dtype.kind == "f" else cells.map(json.loads) for cells in columns)
    frame = pd.DataFrame(dict(zip(names, decoded, strict=True)))
    orders = json.loads(group.attrs.get("levels", "{}"))
    return frame.astype({name: pd.CategoricalDtype(levels) for name, levels in orders.items()})


def left_out_of(result: Fit, table: Any = None) -> pd.DataFrame:
    """Describe the clusters by `table`'s columns outside the model, or by those that were saved."""
    if table is None:
        if LEFT_OUT_SUMMARY in result.idata:
            return saved_frame(result, LEFT_OUT_SUMMARY)
        return left_out_table(result, saved_frame(result, LEFT_OUT))
    facts = about(result)
    frame = in_pandas(facts.in_fitted_order(table))
    frame = frame.loc[:, [str(name) not in facts.inputs for name in frame]]
    roles = roles_of(frame)
    return left_out_table(result, frame.loc[:, [roles[str(name)] in DESCRIBABLE for name in frame]])


def as_summary(table: pd.DataFrame) -> xr.Dataset:
    """Encode a `left_out_table` for a fit's tree."""
    return as_group(table).rename(observation="component")


def left_out_table(result: Fit, frame: pd.DataFrame) -> pd.DataFrame:
    """Describe each component by each column's median or its commonest levels."""
    if frame.empty:
        return pd.DataFrame()
    facts = about(result)
    weight = np.ones(len(frame)) if facts.row_weights is None else facts.row_weights
    rows, weight = sample_by_cluster(result.labels, weight)
    owners = np.arange(len(frame))
    if result.model.id_columns:  # the rows of a group may all be one person's
        if not facts.has_rows:
            return pd.DataFrame()
        owners = facts.cases("this").by_row(owners)
    sample = pd.DataFrame({"cluster": result.labels[rows], "owner": owners[rows], "weight": weight})
    clusters = range(len(result.params["weights"]))
    descriptions = {
        str(name): _descriptions(sample.assign(cell=cells.array[rows]).dropna(), clusters)
        for name, cells in frame.iloc[:, :MAX_LEFT_OUT].items()
    }
    return pd.DataFrame(descriptions, dtype=object)


def _descriptions(rows: pd.DataFrame, clusters: range) -> list[str]:
    """Describe one column in each cluster, from the `rows` that have a cell in it."""
    if not (is_numeric := rows["cell"].dtype.kind in "iuf"):
        rows = rows.assign(cell=list(map(str, rows["cell"])))
        is_common = rows.groupby("cell")["owner"].nunique() >= FEWEST_ROWS

    def describe(members: pd.DataFrame) -> str:
        if members["owner"].nunique() < FEWEST_ROWS:
            return ""
        if is_numeric:  # unrounded, a median would be somebody's cell
            middle = median(members["cell"].to_numpy(float), members["weight"].to_numpy())
            return rounded(float(f"{middle:.4g}"))
        totals = members.groupby("cell")["weight"].sum()
        shares = (totals / totals.sum())[is_common[totals.index]].nlargest(_NUM_LEVELS)
        shown = shares[shares >= min(_LEAST_SHARE, shares.max())]
        return ", ".join(f"{shortened(level)} {share:.0%}" for level, share in shown.items())

    return [describe(rows[rows["cluster"] == cluster]) for cluster in clusters]
