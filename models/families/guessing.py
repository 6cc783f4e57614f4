"""A family for each column of a table, from the values that it holds."""

from collections.abc import Collection

import pandas as pd

from .data_checks import FEW_VALUES

_SMALL_COUNT = 20  # a median above it is more likely a rounded measurement


def kinds_of(frame: pd.DataFrame, categories: Collection[str] = ()) -> dict[str, list[str]]:
    """List the columns under the name of the family that suits them."""
    kinds: dict[str, list[str]] = {"Gaussian": [], "Poisson": [], "Categorical": []}
    for name, cells in frame.items():
        kinds["Categorical" if name in categories else _kind(cells.dropna())].append(str(name))
    return {kind: names for kind, names in kinds.items() if names}


def _kind(cells: pd.Series) -> str:
    if cells.dtype.kind not in "iuf" or cells.nunique() <= min(FEW_VALUES, len(cells) // 5):
        return "Categorical"
    counts = ((cells >= 0) & (cells % 1 == 0)).all() and cells.median() <= _SMALL_COUNT
    return "Poisson" if counts else "Gaussian"
