"""What a saved fit keeps of the columns that are not in its model.

It holds the cells of a column only if the user has named that column for a role. Of the others it
holds their names and a summary.
"""

import json
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd
import xarray as xr

from ...data.display import listed_names
from ...diagnostics.reporting import effects, tables
from ...diagnostics.reporting.classes import OUTCOMES
from ...inference import Fit
from ...inference.inspection import about
from ..memberships import as_text
from ..rows import RECORD, OtherColumns, Rows, record_in
from ..terminal import notify
from .folders import MEMBERSHIPS_FILE

_SAME_LABELS = 0.95  # the share of the rows from which a resumed fit keeps its earlier summaries


def with_named_columns(result: Fit, rows: Rows) -> Fit:
    """Add the cells of the columns that have a role, and the names of all."""
    idata = result.idata.copy()
    idata["posterior"].attrs[RECORD] = json.dumps(asdict(rows.others or _record_of(rows)))
    if (names := rows.saved_names) is not None:
        cells = {"name": ("observation", names.to_numpy(object))}
        attrs = {"column": str(names.name), "num_dropped": rows.num_dropped}
        idata["row_names"] = xr.Dataset(cells, attrs=attrs)
    if not rows.outcomes.empty:
        idata[OUTCOMES] = tables.as_group(rows.outcomes)
    if rows.adjusted and not rows.covariates.empty:
        idata[effects.COVARIATES] = effects.as_covariates(rows.covariates)
    return replace(result, idata=idata)


def with_other_columns(result: Fit, rows: Rows) -> Fit:
    """Add the named columns, and the summaries of the others."""
    result = with_named_columns(result, rows)
    if not rows.left_out.empty:
        summary = tables.left_out_table(result, rows.left_out)
        result.idata[tables.LEFT_OUT_SUMMARY] = tables.as_summary(summary)
    if not (rows.adjusted or rows.covariates.empty):
        summaries = effects.all_effects(result, rows.covariates)
        result.idata[effects.EFFECTS_SUMMARY] = effects.as_summary(summaries)
    for name, group in rows.summaries.items():
        result.idata[name] = group
    return result


def _record_of(rows: Rows) -> OtherColumns:
    frames = (rows.left_out, rows.outcomes, rows.covariates)
    return OtherColumns(
        id=None if rows.names is None else str(rows.names.name),
        id_checksum=0 if rows.names is None else _checksum(rows.names),
        left_out=list(rows.left_out),
        outcomes=list(rows.outcomes),
        covariates=list(rows.covariates),
        categories=[name for frame in frames for name in frame.select_dtypes("category")],
        adjusted=rows.adjusted,
    )


def _checksum(names: pd.Series) -> int:
    """Compute a checksum of the names as memberships.csv spells them."""
    return zlib.crc32("\n".join(map(as_text, names)).encode(errors="replace"))


def to_resume(result: Fit, folder: Path, read: Rows | None) -> Rows:
    """Return the fit's own rows, completed by those that were `read` again from their file."""
    record = record_in(result)
    if read is None:
        facts = about(result)
        data = facts.rows("resume") if result.model.textual else facts.table("resume")
        names = _earlier_ids(record, folder)
        held = tables.saved_names(result)
        names = held if names is None else names
        read = Rows(data, names, held, num_dropped=tables.num_dropped(result))
    covariates, adjusted = effects.saved_covariates(result)
    saved = {
        "left_out": tables.saved_frame(result, tables.LEFT_OUT),
        "outcomes": tables.saved_frame(result, OUTCOMES),
        "covariates": covariates,
    }
    frames = {name: frame for name, frame in saved.items() if not frame.empty}
    return replace(read, **frames, adjusted=record.adjusted if record else adjusted, others=record)


def _earlier_ids(record: OtherColumns | None, folder: Path) -> pd.Series | None:
    """Read the ids that the fit does not hold from the memberships that were written with it."""
    if record and record.id:
        with suppress(OSError, ValueError):
            table = pd.read_csv(folder / MEMBERSHIPS_FILE, usecols=[0], dtype=str, na_filter=False)
            if _checksum(names := table.iloc[:, 0]) == record.id_checksum:
                return names.rename(record.id)
    return None


def after_resuming(rows: Rows, earlier: Fit, result: Fit) -> Rows:
    """Keep the summaries that cannot be made anew, if they still hold, and say what is lacking."""
    if not (record := rows.others):
        return rows
    textual = result.model.textual
    group = effects.EFFECTS_SUMMARY if textual else tables.LEFT_OUT_SUMMARY
    read = rows.covariates if textual else rows.left_out
    lacking = [name for name in record.covariates + record.left_out if name not in read]
    is_alike = len(earlier.params["weights"]) == len(result.params["weights"])
    is_wanted = read.empty and group in earlier.idata and is_alike
    if is_wanted and (earlier.labels == result.labels).mean() >= _SAME_LABELS:
        summary = earlier.idata[group].to_dataset().assign_attrs({tables.FROM_EARLIER: 1})
        rows = replace(rows, summaries={group: summary})
        lacking = []
    lacking += [name for name in record.outcomes if name not in rows.outcomes]
    if record.id and (rows.names is None or rows.names.name != record.id):
        lacking.append(record.id)
    if lacking:
        notify(
            "Note",
            f"The fit does not hold the cells of {listed_names(lacking)}, so these results lack "
            "them. To get them back, name the data's file: mixzoo resume FIT DATA.",
        )
    return rows
