"""Columns of categories, as positions among their levels."""

from itertools import count
from typing import Any

import numpy as np
import pandas as pd

MAX_LEVELS = 1000

Levels = tuple[str, ...]


def level_name(value: Any) -> str:
    """Name a level. A whole number has one name, even if a gap made floats of its column."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def level_numbers(levels: Levels) -> tuple[float, ...]:
    """Return the number that stands for each level in an array of numbers.

    A number stands for itself, False and True are 0 and 1, and words take the whole numbers from 0
    up that are left. So where all levels are words, their numbers are their positions.
    """
    owners: dict[float, str] = {}
    for name in levels:  # of "01" and "1", the plainer has the number
        number = _number_in(name)
        if number is not None and (number not in owners or name == level_name(number)):
            owners[number] = name
    for truth in (False, True):
        if str(truth) in levels:
            owners.setdefault(float(truth), str(truth))
    numbers = {name: number for number, name in owners.items()}
    spare = (float(number) for number in count() if number not in owners)
    return tuple(numbers[name] if name in numbers else next(spare) for name in levels)


def _number_in(name: str) -> float | None:
    try:
        number = float(name)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def used_levels(cells: pd.Series) -> Levels:
    """Return the levels that some row has, in their order."""
    positions, levels = coded(cells, None, False)
    return tuple(levels[int(place)] for place in np.unique(positions[~np.isnan(positions)]))


def coded(cells: pd.Series, known: Levels | None, in_array: bool) -> tuple[np.ndarray, Levels]:
    """Return each cell's position (NaN if it is missing, -1 if unknown), and the levels.

    Unless they are `known`, the levels are a categorical's own, or else the sorted values.
    Numbers that came `in_array` are those of `level_numbers`.
    """
    if isinstance(cells.dtype, pd.ArrowDtype):  # pandas trips over the nulls of a dictionary
        cells = pd.Series(cells.tolist(), dtype=object).infer_objects()
    categorical = pd.Categorical(cells)
    names = [level_name(value) for value in categorical.categories]
    levels = known or tuple(dict.fromkeys(name for name in names if name))
    if known and in_array and cells.dtype.kind in "iuf":
        dtype = cells.dtype if cells.dtype.kind == "f" else float
        by_number = dict(zip(np.array(level_numbers(known), dtype).tolist(), known, strict=True))
        names = [by_number.get(*pair) for pair in zip(categorical.categories, names, strict=True)]
    places = {name: place for place, name in enumerate(levels)} | {"": np.nan}
    return np.array([places.get(name, -1) for name in [*names, ""]])[categorical.codes], levels
