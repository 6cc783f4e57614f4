"""The other columns of a file of documents, to which the topics are related."""

import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd

from ..data.parsing.stacks import TEXT
from ..data.reading import TableFile
from .declaring import listed_in
from .tables import with_categories
from .terminal import notify

MAX_UNNAMED = 6


def covariates_among(
    cells: pd.DataFrame, path: Path, named: str | None, categories: list[str] | None
) -> pd.DataFrame:
    """Those that are `named`, or else the first few that can serve."""
    from ..diagnostics.topics.covariates import covariates_in

    known = list(cells)
    asked = listed_in([named] if named else None, known)
    as_levels = listed_in(categories, known)
    if unknown := [name for name in asked + as_levels if name not in known]:
        choice = f"Choose from {', '.join(known)}" if known else "Give a CSV file that has it"
        raise ValueError(f"{path} has no column {unknown[0]!r} beside its text. {choice}.")

    def typed(name: str) -> pd.Series:
        own = [name] * (name in as_levels)
        column = cells[name].astype(TEXT).str.strip().to_frame()
        frame = with_categories(TableFile(path).typed(column, [name], own), own)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the report will say it
            covariates_in(frame)  # or raises
        return frame[name]

    if named is not None:
        return pd.DataFrame({name: typed(name) for name in asked if name})
    found = {}
    for name in known:
        with suppress(ValueError):
            found[name] = typed(name)
    used = list(found)[:MAX_UNNAMED]
    if known:
        others = ", ".join(name for name in known if name not in used)
        remarks = [f"The topics are related to {', '.join(used)}."] * bool(used)
        remarks += [f"Not used as covariates: {others}."] * bool(others)
        notify("Note", " ".join([*remarks, "--covariates chooses."]))
    return pd.DataFrame({name: found[name] for name in used})
