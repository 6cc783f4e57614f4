"""The table of each row's label and probabilities, and cells that are safe in a spreadsheet."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ..data import TextWarning
from ..data.display import escaped
from ..data.files import replacing
from ..inference import Fit
from ..inference.inspection import about
from .rows import Rows


def memberships(result: Fit, rows: Rows, fitted: bool = False) -> pd.DataFrame:
    """Tabulate each row's label and probabilities. A topic model has its `fitted` ones already."""
    known = result.params.get("proportions") if fitted else None
    keeps_labels = fitted and about(result).columns.anchored
    probabilities = (
        result.predict_proba(None if keeps_labels else rows.data) if known is None else known
    )
    headings = [f"prob_{escaped(name)}" for name in result.component_names]
    table = pd.DataFrame(probabilities, columns=headings)
    labels = np.array(list(map(as_text, result.component_names)), object)
    table.insert(0, "label", labels[probabilities.argmax(axis=1)])
    names = pd.Series(rows.data.names, name="document") if result.model.textual else rows.names
    if names is not None:
        heading = as_text(str(names.name))
        table.insert(0, heading + "_" * (heading in table), names.map(as_text).to_numpy())
    return table


def write_memberships(result: Fit, rows: Rows, path: Path, fitted: bool = False) -> None:
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", newline="") as file,
        warnings.catch_warnings(),
    ):
        if rows.batches:  # its skipped words are those that --min-df left out
            warnings.simplefilter("ignore", TextWarning)
        for number, batch in enumerate(rows.batches or [rows]):
            table = memberships(result, batch, fitted and not rows.batches)
            table.to_csv(file, header=number == 0, index=False, lineterminator="\n")


def as_text(cell: str) -> str:
    """Escape a cell, lest a spreadsheet take it for a formula or a terminal for a command."""
    formula = re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-[0-9.]+", cell)
    return "'" * bool(formula) + escaped(cell)
