"""SPSS and Stata files, whose codes have value labels and may be declared missing."""

import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ..levels import level_name
from ..table import TableWarning
from .numerals import TEXT

MARKS = {
    "SPSS": re.compile(rb"\$FL[23]"),
    "Stata": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
}
_NUM_NAMED = 3


@dataclass
class ValueLabels:
    """A column whose codes all have labels is one of categories, in the order of its codes."""

    whole: dict[str, dict[Any, str]] = field(default_factory=dict)
    partial: dict[str, dict[Any, str]] = field(default_factory=dict)  # until each is warned of

    def applied(self, cells: pd.Series) -> pd.Series:
        name = str(cells.name)
        if some := self.partial.pop(name, None):
            shown = ", ".join(f"{level_name(c)} = {some[c]!r}" for c in list(some)[:_NUM_NAMED])
            message = (
                f"Column {name!r} has labels for only some of its values ({shown}), and was read "
                "as its codes. If one marks a missing cell, name it with --missing (missing=)."
            )
            warnings.warn(message, TableWarning, stacklevel=2)
        if name not in self.whole:
            return cells
        labels = self.whole[name]
        return cells.map(labels).astype(pd.CategoricalDtype(list(labels.values())))


def statistics_table(
    raw: bytes, kind: str, missing: Collection[str]
) -> tuple[pd.DataFrame, ValueLabels]:
    """The codes, with those that the file or `missing` declares blank; and their labels.

    `missing` may name a code or a label.
    """
    import pyreadstat

    read = pyreadstat.read_sav if kind == "SPSS" else pyreadstat.read_dta
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "table")).write_bytes(raw)
        try:
            frame, about = read(str(copy), dates_as_pandas_datetime=True)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(str(error)) from None
    found = ValueLabels()
    for name, cells in frame.items():
        labels = {
            code: text.strip() for code, text in about.variable_value_labels.get(name, {}).items()
        }
        unwanted = [c for c, text in labels.items() if text in missing or level_name(c) in missing]
        cells = _plain(cells.mask(cells.isin(unwanted)) if unwanted else cells)
        frame[name] = cells
        used = sorted(code for code in cells.dropna().unique() if code != "") if labels else []
        used = [code for code in used if level_name(code) not in missing]
        if own := {code: labels[code] for code in used if labels.get(code)}:
            (found.whole if len(own) == len(used) else found.partial)[name] = _distinct(own)
    return frame, found


def _plain(cells: pd.Series) -> pd.Series:
    """Both programs hold whole numbers as floats. Text is parsed as a text file's is."""
    if cells.dtype.kind == "f":
        return cells.astype("int64") if ((cells % 1 == 0) & (cells.abs() < 2**53)).all() else cells
    is_text = pd.api.types.infer_dtype(cells) == "string"
    return cells.astype(TEXT).fillna("").str.strip() if is_text else cells


def _distinct(labels: dict[Any, str]) -> dict[Any, str]:
    """Two codes with one label stay two levels."""
    uses = Counter(labels.values())
    return {c: text + f" ({level_name(c)})" * (uses[text] > 1) for c, text in labels.items()}
