"""Columns of categories, as positions among their levels."""

from typing import Any

import numpy as np
import pandas as pd

MAX_LEVELS = 1000

Levels = tuple[str, ...]


def level_name(value: Any) -> str:
    """A whole number has one name, whether or not a missing cell made floats of its column."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def coded(cells: pd.Series, known: Levels | None) -> tuple[np.ndarray, Levels]:
    """Each cell's position, which is NaN if it is missing and -1 if unknown, and the levels.

    Unless they are `known`, the levels are a categorical's own, or else the sorted values.
    """
    categorical = pd.Categorical(cells)
    names = [level_name(value) for value in categorical.categories]
    levels = known or tuple(dict.fromkeys(name for name in names if name))
    places = {name: place for place, name in enumerate(levels)} | {"": np.nan}
    return np.array([places.get(name, -1) for name in [*names, ""]])[categorical.codes], levels
