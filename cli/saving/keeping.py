"""What a saved fit keeps of the columns that are not in its model.

It holds the cells of a column only if the user has named that column for a role. Of the others it
holds their names and a summary.
"""

import json
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ...data.display import listed_names
from ..rows import OtherColumns, Rows
from ..terminal import notify
from ..texts import as_text
from .folders import MEMBERSHIPS_FILE

if TYPE_CHECKING:
    from ...inference import Fit

_RECORD = "other_columns"  # an attribute of the posterior, which a fit has even without its rows
_SAME_LABELS = 0.95  # the share of the rows from which a resumed fit keeps its earlier summaries


def with_named_columns(result: "Fit", rows: Rows) -> "Fit":
    """Add the cells of the columns that have a role, and the names of all."""
    import xarray as xr

    from ...diagnostics.reporting.classes import OUTCOMES
    from ...diagnostics.reporting.effects import COVARIATES, as_covariates
    from ...diagnostics.reporting.tables import as_group

    idata = result.idata.copy()
    idata["posterior"].attrs[_RECORD] = json.dumps(asdict(rows.others or _record_of(rows)))
    if (names := rows.saved_names) is not None:
        cells = {"name": ("observation", names.to_numpy(object))}
        attrs = {"column": str(names.name), "num_dropped": rows.num_dropped}
        idata["row_names"] = xr.Dataset(cells, attrs=attrs)
    if not rows.outcomes.empty:
        idata[OUTCOMES] = as_group(rows.outcomes)
    if rows.adjusted and not rows.covariates.empty:
        idata[COVARIATES] = as_covariates(rows.covariates)
    return replace(result, idata=idata)


def with_other_columns(result: "Fit", rows: Rows) -> "Fit":
    """Add the named columns, and the summaries of the others."""
    from ...diagnostics.reporting import effects, tables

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


def has_covariates(rows: Rows) -> bool:
    return not rows.covariates.empty or bool(rows.summaries)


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


def record_in(result: "Fit") -> OtherColumns | None:
    """Return a fit's record of its other columns, which the command saves from format 3 on."""
    text = result.idata["posterior"].attrs.get(_RECORD)
    return OtherColumns(**json.loads(text)) if text else None


def to_resume(result: "Fit", folder: Path, read: Rows | None) -> Rows:
    """Return the fit's own rows, completed by those that were `read` again from their file."""
    from ...diagnostics.reporting.classes import OUTCOMES
    from ...diagnostics.reporting.effects import saved_covariates
    from ...diagnostics.reporting.tables import LEFT_OUT, num_dropped, saved_frame, saved_names
    from ...inference.inspection import about

    record = record_in(result)
    if read is None:
        facts = about(result)
        data = facts.rows("resume") if result.model.textual else facts.table("resume")
        names = _earlier_ids(record, folder)
        held = saved_names(result)
        read = Rows(data, held if names is None else names, held, num_dropped=num_dropped(result))
    covariates, adjusted = saved_covariates(result)
    saved = {
        "left_out": saved_frame(result, LEFT_OUT),
        "outcomes": saved_frame(result, OUTCOMES),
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


def after_resuming(rows: Rows, earlier: "Fit", result: "Fit") -> Rows:
    """Keep the summaries that cannot be made anew, if they still hold, and say what is lacking."""
    from ...diagnostics.reporting.effects import EFFECTS_SUMMARY
    from ...diagnostics.reporting.tables import FROM_EARLIER, LEFT_OUT_SUMMARY

    if not (record := rows.others):
        return rows
    textual = result.model.textual
    group = EFFECTS_SUMMARY if textual else LEFT_OUT_SUMMARY
    read = rows.covariates if textual else rows.left_out
    lacking = [name for name in record.covariates + record.left_out if name not in read]
    is_alike = len(earlier.params["weights"]) == len(result.params["weights"])
    is_wanted = read.empty and group in earlier.idata and is_alike
    if is_wanted and (earlier.labels == result.labels).mean() >= _SAME_LABELS:
        summary = earlier.idata[group].to_dataset().assign_attrs({FROM_EARLIER: 1})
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
