"""The model for a file when --model is not given: of its numbers, or else of what it has."""

import copy
import re
import warnings
from itertools import islice
from pathlib import Path

import pandas as pd

from ..data.files import opened
from ..data.reading import TableFile
from ..data.roles import MAX_CATEGORIES, Role
from . import tables
from .flags import Declared, Model, Source
from .terminal import notify

_OF_DOCUMENTS = (".jsonl", ".ndjson", ".ldac", ".lda-c", ".mtx")
_OF_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".sav", ".zsav", ".dta", ".parquet", ".npy")
_NUM_LOOKED_AT = 1000
_WORDS_OF_A_TEXT = 4  # on average; a category's name has fewer


def holds_documents(path: Path, source: Source) -> bool:
    """Whether the file's name, or a flag that says how to read it, leaves no doubt of that."""
    return path.is_dir() or _suffix(path) in _OF_DOCUMENTS or any(vars(source.text).values())


def is_prose(path: Path) -> bool:
    """Whether a file's lines are words, of no fixed number, with few numerals among them."""
    if not path.is_file() or _suffix(path) in _OF_TABLES:
        return False
    with opened(path) as file:
        lines = [line.decode(errors="replace") for line in islice(file, _NUM_LOOKED_AT)]
    words = [line.split() for line in lines if line.strip()]
    lengths = [len(line) for line in words]
    numerals = sum(bool(re.search(r"\d|\0", word)) for line in words for word in line)
    is_ragged = len(set(lengths)) > 1 or all(re.search(r"[.!?]\s*$", line) for line in lines)
    return is_ragged and sum(lengths) >= max(_WORDS_OF_A_TEXT * len(words), 5 * numerals, 1)


def model_for(file: TableFile, cells: pd.DataFrame, source: Source) -> Model:
    """Gaussian also where nothing suits, which is then refused as usual."""
    for some in (cells.head(_NUM_LOOKED_AT), cells):  # the first rows nearly always settle it
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the reading that counts will warn
            choice = tables.choose(
                copy.deepcopy(file), some, source.chosen, Declared(Model.mixed), True
            )
        if Role.numbers in (choice.roles[name] for name in choice.used):
            return Model.gaussian
    is_text = is_prose(Path(file.path)) or any(
        map(_is_free_text, (one for _, one in choice.frame.items()))
    )
    is_text = is_text and not source.chosen.concern_classes
    if is_text and not source.chosen.columns and Path(file.path).is_file():
        return Model.lda
    return Model.categorical if choice.used else Model.gaussian


def _is_free_text(cells: pd.Series) -> bool:
    """A long answer that many rows repeat is a category."""
    texts = cells.dropna().astype(str)
    return (
        texts.nunique() > min(len(texts) / 2, MAX_CATEGORIES)
        and texts.str.split().str.len().mean() >= _WORDS_OF_A_TEXT
    )


def announce(path: Path, model: Model) -> None:
    if model.textual:
        notify("Note", f"{path} holds documents, so it is fitted as text: --model {model}.")
    elif model == Model.categorical:
        notify(
            "Note",
            f"{path} has no numbers to model, so it is fitted as categories: --model {model}.",
        )


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
