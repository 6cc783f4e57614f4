"""SPSS and Stata files, whose columns have declared types, value labels and missing codes."""

import codecs
import io
import math
import re
import struct
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from ..advice import TableWarning, argument, warn
from ..levels import level_name
from .decoding import encoding_of
from .limits import require_few_columns
from .stacks import TEXT
from .statistics_dates import as_declared

MARKS = {
    "SPSS": re.compile(rb"\$FL[23]"),
    "Stata": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
}
_WITHOUT_ENCODING = re.compile(rb"<stata_dta><header><release>117|[\x68-\x73]")
"""Stata 13 and earlier wrote the code page of their machine, and did not say which."""
_BYTES = "ISO-8859-1"  # which gives each byte a letter of its own
_NUM_NAMED = 3


@dataclass
class Codebook:
    """What a file declares of its columns.

    A column whose codes all have labels is one of categories, in the order of its codes.
    """

    whole: dict[str, dict[Any, str]] = field(default_factory=dict)
    partial: dict[str, dict[Any, str]] = field(default_factory=dict)
    strings: set[str] = field(default_factory=set)
    weights: str | None = None  # the column by which the file weights its rows
    announced: set[str] = field(default_factory=set)

    def labelled(self, name: str, codes: pd.Series, converted: Any) -> Any:
        """Put labels in place of codes. A labelled code is never missing, however it is spelt."""
        if labels := self.whole.get(name):
            return codes.map(labels).astype(pd.CategoricalDtype(list(labels.values())))
        if not (some := self.partial.get(name)):
            return converted
        if name not in self.announced:
            self.announced.add(name)
            shown = ", ".join(f"{level_name(c)} = {some[c]!r}" for c in list(some)[:_NUM_NAMED])
            warn(
                f"Column {name!r} has labels for only some of its values ({shown}), and was read "
                "as its codes. If one marks a missing cell, name it with "
                f"{argument('missing=', '--missing')}."
            )
        if name in self.strings:
            return converted.mask(codes.isin(list(some)), codes.astype(object))
        return converted


def statistics_table(
    raw: bytes, kind: str, path: object, missing: Collection[str], encoding: str | None
) -> tuple[pd.DataFrame, Codebook]:
    """Read the codes and the codebook. What the file or `missing` declares missing is blank.

    `missing` may name a code or a label.
    """
    frame, about, is_decoded = _read(raw, kind, encoding)
    require_few_columns(frame.shape[1], "it")
    decoded = str if is_decoded else _decoder(raw, frame, about, path, encoding)
    codes = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna()
    book = Codebook()
    columns = {}
    for key, cells in frame.items():
        name = decoded(key)
        labels = {
            decoded(code).strip() if isinstance(code, str) else code: decoded(text).strip()
            for code, text in about.variable_value_labels.get(key, {}).items()
        }
        unwanted = [c for c, text in labels.items() if text in missing or level_name(c) in missing]
        if about.readstat_variable_types[key] == "string":
            book.strings.add(name)
            cells = cells.fillna("").map(decoded).astype(TEXT).str.strip()
            cells = cells.mask(cells.isin([*map(str, unwanted), *missing]), "")
        else:
            dtype = np.float32 if about.readstat_variable_types[key] == "float" else float
            unwanted = [c for c in unwanted if not isinstance(c, str)] + list(codes.astype(dtype))
            cells = _numbers(cells.astype(float), unwanted)
            cells = as_declared(cells, about.original_variable_types[key] or "")
        columns[name] = cells
        used = sorted(code for code in cells.dropna().unique() if code != "") if labels else []
        if in_use := {code: labels[code] for code in used if labels.get(code)}:
            (book.whole if len(in_use) == len(used) else book.partial)[name] = _distinct(in_use)
    if kind == "SPSS" and (key := _weight_column(raw, about.variable_storage_width)):
        book.weights = decoded(key)
    return pd.DataFrame(columns), book


def _read(raw: bytes, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any, bool]:
    """Return the table, its metadata, and whether its text is decoded or still bytes."""
    import pyreadstat

    errors = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError)
    read = pyreadstat.read_sav if kind == "SPSS" else pyreadstat.read_dta
    if not (encoding or _WITHOUT_ENCODING.match(raw)):
        with suppress(*errors, UnicodeError):
            return *read(io.BytesIO(raw), disable_datetime_conversion=True), True
    try:
        return *read(io.BytesIO(raw), disable_datetime_conversion=True, encoding=_BYTES), False
    except errors as error:
        raise ValueError(str(error)) from None


def _decoder(
    raw: bytes, frame: pd.DataFrame, about: Any, path: object, given: str | None
) -> Callable[[str], str]:
    """Return a function from the text of a file that was read as `_BYTES` to what was meant."""
    encoding = given or "utf-8"
    if not given and _WITHOUT_ENCODING.match(raw):
        labels = (text for by_code in about.value_labels.values() for text in by_code.values())
        strings = (name for name, kind in about.readstat_variable_types.items() if kind == "string")
        cells = (text for name in strings for text in frame[name].dropna().unique())
        texts = " ".join([*frame.columns, *labels, *cells])
        encoding = encoding_of(texts.encode(_BYTES), path, TableWarning)
    try:
        encoding = codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None

    def decoded(text: str) -> str:
        try:
            return text.encode(_BYTES).decode(encoding)
        except UnicodeDecodeError:
            if given is not None:
                raise ValueError(f"its text is not {encoding}") from None
        warn(
            f"Some text in {path} is not {encoding}, and was read as Latin-1. If letters look "
            f"wrong, name another encoding with {argument('encoding=', '--encoding')}."
        )
        return text

    return decoded


def _numbers(cells: pd.Series, unwanted: list[float]) -> pd.Series:
    """Blank the `unwanted` codes, and make integers of a column of whole numbers."""
    numbers = cells.to_numpy()
    numbers = np.where(np.isin(numbers, unwanted), np.nan, numbers) if unwanted else numbers
    is_whole = ((numbers == np.floor(numbers)) & (abs(numbers) < 2**53)).all()
    return pd.Series(numbers.astype(np.int64) if is_whole else numbers, name=cells.name)


def _weight_column(raw: bytes, widths: dict[str, int]) -> str | None:
    """Name the weight column, which SPSS's header gives as an 8-byte slot, counted from 1."""

    def num_slots(width: int) -> int:
        """A string of over 255 bytes is kept in segments, each of which counts for 252."""
        segments = (width - 1) // 252 if width > 255 else 0
        return 32 * segments + math.ceil((width - 252 * segments) / 8)

    order = "<" if struct.unpack_from("<i", raw, 64)[0] in (2, 3) else ">"
    firsts = accumulate(map(num_slots, widths.values()), initial=1)
    return dict(zip(firsts, widths, strict=False)).get(struct.unpack_from(f"{order}i", raw, 76)[0])


def _distinct(labels: dict[Any, str]) -> dict[Any, str]:
    """Add its code to each label that several codes share, so that they stay separate levels."""
    uses = Counter(labels.values())
    return {c: text + f" ({level_name(c)})" * (uses[text] > 1) for c, text in labels.items()}
