"""What each column of a table is for: measurements, or a way to tell its rows apart."""

import re
from enum import StrEnum

import numpy as np
import pandas as pd

MAX_CATEGORIES = 50
_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^id[\W_])|[a-z](Id|ID)$")
_ROW_NAMES = (
    "row",
    "rows",
    "rowid",
    "rownames",
    "index",
    "unnamed: 0",
    "no",
    "no.",
    "nr",
    "obs",
    "#",
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}-\d\d|\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}"
    rf"|{_MONTH}[- ](\d\d?,? )?\d{{2,4}}|\d\d?:\d\d(:\d\d)?)([T ].*)?",
    re.IGNORECASE,
)


class Role(StrEnum):
    numbers = "numbers"
    categories = "categories"
    text = "text"
    dates = "dates"
    ids = "ids"
    row_numbers = "row numbers"
    empty = "empty"


def is_id_name(name: str) -> bool:
    return bool(_ID.search(name))


def roles_of(frame: pd.DataFrame, counted: bool = False) -> dict[str, Role]:
    """The values of a table whose rows are `counted` may well run 0, 1, 2 and so on."""
    roles = {str(name): _role(str(name), cells.dropna()) for name, cells in frame.items()}
    numbers = [name for name, role in roles.items() if role == Role.numbers]
    serial = [name for name in numbers if len(frame) >= 10 and _counts_up(frame[name])]
    if not counted and len(serial) < len(numbers):
        roles |= dict.fromkeys(serial, Role.row_numbers)
    return roles


def _counts_up(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iuf" and bool((np.diff(cells.to_numpy(float)) == 1).all())


def _role(name: str, cells: pd.Series) -> Role:
    if cells.empty:
        return Role.empty
    if is_id_name(name):
        return Role.ids
    start = cells.iloc[:200].astype(str)
    if cells.dtype.kind in "iuf":
        if re.search(r"(?i)(^|[\W_])(date|timestamp)($|[\W_])", name) and cells.min() > 1e7:
            return Role.dates
        serial = name.lower() in _ROW_NAMES and cells.dtype.kind != "f" and cells.is_unique
        return Role.row_numbers if serial else Role.numbers
    if cells.dtype.kind in "mM" or np.mean([bool(_DATE.fullmatch(one)) for one in start]) > 0.8:
        return Role.dates
    distinct = cells.astype(str).nunique()
    if distinct == len(cells) > 2:
        return Role.ids if start.str.len().max() <= 60 else Role.text
    return Role.categories if distinct <= MAX_CATEGORIES else Role.text
