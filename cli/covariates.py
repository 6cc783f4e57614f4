"""The other columns of a file of documents, to which the topics are related."""

import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd

from ..data.display import listed_names
from ..data.parsing.stacks import TEXT
from ..data.reading import TableFile
from .flag_values import listed_in
from .rows import OtherColumns
from .tables import with_categories
from .terminal import notify

MAX_UNNAMED = 6


def covariates_among(
    cells: pd.DataFrame, path: Path, named: str | None, categories: list[str] | None
) -> pd.DataFrame:
    """Read the `named` columns as covariates, or else the first few that can serve."""
    known = list(cells)
    asked = listed_in([named] if named else None, known)
    as_levels = listed_in(categories, known)
    require_beside_text(asked + as_levels, cells, path)
    if named is not None:
        return pd.DataFrame({n: _covariate(cells[n], path, as_levels) for n in asked if n})
    covariates: dict[str, pd.Series] = {}
    for name in known:
        if len(covariates) == MAX_UNNAMED:
            break
        with suppress(ValueError):
            covariates[name] = _covariate(cells[name], path, as_levels)
    used = list(covariates)
    if known:
        others = listed_names(name for name in known if name not in used)
        remarks = [f"The topics are related to {listed_names(used)}."] * bool(used)
        remarks += [f"Not used as covariates: {others}."] * bool(others)
        notify("Note", " ".join([*remarks, "--covariates chooses."]))
    return pd.DataFrame(covariates)


def covariates_again(cells: pd.DataFrame, path: Path, record: OtherColumns) -> pd.DataFrame:
    """Read the covariates of a fit that is resumed, as far as the file has them."""
    names = [name for name in record.covariates if name in cells]
    return pd.DataFrame({n: _covariate(cells[n], path, record.categories) for n in names})


def require_beside_text(names: list[str], cells: pd.DataFrame, path: Path) -> None:
    if unknown := [name for name in names if name not in cells]:
        choice = f"Choose from {listed_names(cells)}" if cells.shape[1] else ""
        choice = choice or "Give a CSV file that has it"
        raise ValueError(f"{path} has no column {unknown[0]!r} beside its text. {choice}.")


def _covariate(cells: pd.Series, path: Path, as_levels: list[str]) -> pd.Series:
    """Read a column as a covariate, and raise an error if it cannot serve as one."""
    from ..diagnostics.topics.covariates import covariates_in

    name = str(cells.name)
    categories = [name] * (name in as_levels)
    column = cells.astype(TEXT).str.strip().to_frame()
    frame = with_categories(TableFile(path).typed(column, [name], categories), categories)
    with warnings.catch_warnings(action="ignore"):  # the report will say it
        covariates_in(frame)
    return frame[name]
