"""Choosing the model for a file when --model is not given."""

import copy
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..data.files import opened, suffix_of
from ..data.reading import TableFile
from ..data.roles import MAX_CATEGORIES, Role, roles_of
from . import tables
from .flags import FOR_DOCUMENTS_TOO, TOPIC_FLAGS, Declared, Model, Source, TableColumns
from .terminal import notify

_TEXTUAL = (".jsonl", ".ndjson", ".ldac", ".lda-c", ".mtx")
_TABULAR = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".sav", ".zsav", ".dta", ".parquet", ".npy")
_METHODS_OF_HDP = ("auto", "collapsed-gibbs", "vb", "online-vb")
_MOST_CODES = 2  # columns of whole numbers, such as a year and a rating, beside documents
_WORDS_OF_A_DOCUMENT = 15  # on average over all rows; a column of remarks has fewer
_NUM_LOOKED_AT = 1000
_COLUMNS_LOOKED_AT = 200  # which, like the first rows, nearly always settle it
_BYTES_LOOKED_AT = 2**22
_WORDS_OF_A_TEXT = 4  # on average; a category's name has fewer


def topic_model(declared: Declared, components: str, method: str) -> Model:
    """Choose HDP, unless a flag asks for what only LDA has."""
    asks_for_lda = components != "auto" or declared.alpha or declared.seeds
    return Model.lda if asks_for_lda or method not in _METHODS_OF_HDP else Model.hdp


def holds_documents(path: Path, source: Source, declared: Declared) -> bool:
    """Say whether the file's name, or a flag on how to read it, shows that it holds documents."""
    is_told = any(vars(source.text).values()) or declared.seeds is not None
    return path.is_dir() or suffix_of(path) in _TEXTUAL or is_told


def with_class_covariates(chosen: TableColumns, declared: Declared) -> TableColumns:
    """Count --covariates among --class-covariates, as it is for a table outside a regression."""
    named = [*(chosen.class_covariates or ()), *filter(None, [declared.covariates])]
    return replace(chosen, class_covariates=named or None)


def is_prose(path: Path) -> bool:
    """Say whether a file's lines are words, of no fixed number, with few numerals among them."""
    if not path.is_file() or suffix_of(path) in _TABULAR:
        return False
    with opened(path) as file:
        start = file.read(_BYTES_LOOKED_AT).splitlines()[:_NUM_LOOKED_AT]
    lines = [line.decode(errors="replace") for line in start]
    words = [line.split() for line in lines if line.strip()]
    lengths = [len(line) for line in words]
    numerals = sum(bool(re.search(r"\d|\0", word)) for line in words for word in line)
    is_ragged = len(set(lengths)) > 1 or all(re.search(r"[.!?]\s*$", line) for line in lines)
    return is_ragged and sum(lengths) >= max(_WORDS_OF_A_TEXT * len(words), 5 * numerals, 1)


def model_for(
    file: TableFile, cells: pd.DataFrame, source: Source, declared: Declared
) -> Model | None:
    """Choose a table's model, or None for documents. If none suits, Gaussian gives the error."""
    chosen = source.chosen if declared.response else with_class_covariates(source.chosen, declared)
    may_be_text = Path(file.path).is_file() and not (
        source.chosen.columns or source.chosen.concern_classes
    )
    if cells.shape[1] > _COLUMNS_LOOKED_AT and not any(vars(chosen).values()):
        corner = cells.iloc[:_NUM_LOOKED_AT, :_COLUMNS_LOOKED_AT]
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            roles = roles_of(copy.deepcopy(file).typed(corner))
            if list(roles.values()).count(Role.numbers) > _MOST_CODES:
                return Model.gaussian
    for some in (cells.head(_NUM_LOOKED_AT), cells)[len(cells) <= _NUM_LOOKED_AT :]:
        with warnings.catch_warnings(action="ignore"):  # the reading that counts will warn
            choice = tables.choose(copy.deepcopy(file), some, chosen, Declared(Model.mixed), True)
        if numbers := [name for name in choice.used if choice.roles[name] == Role.numbers]:
            is_text = may_be_text and _are_documents(choice.frame, numbers, source, declared)
            return None if is_text else Model.gaussian
    if may_be_text and (
        is_prose(Path(file.path)) or any(_is_free_text(one) for _, one in choice.frame.items())
    ):
        return None
    return Model.categorical if choice.used else Model.gaussian


def _are_documents(
    frame: pd.DataFrame, numbers: list[str], source: Source, declared: Declared
) -> bool:
    """Say whether a table holds long texts and no measurements, and no flag asks for a mixture."""
    of_topics = {"covariates", *(flag for names in TOPIC_FLAGS.values() for flag in names)}
    flags = vars(declared) | vars(source.table) | vars(source.chosen) | FOR_DOCUMENTS_TOO
    if any(value is not None for flag, value in flags.items() if flag not in of_topics):
        return False
    if len(numbers) > _MOST_CODES or (frame[numbers] % 1 > 0).any(axis=None):
        return False
    return any(
        _is_free_text(one, _WORDS_OF_A_DOCUMENT / one.notna().mean())
        for _, one in frame.dropna(axis=1, how="all").items()
    )


def _is_free_text(cells: pd.Series, least_words: float = _WORDS_OF_A_TEXT) -> bool:
    """Say whether a column holds varied, long answers. One that many rows repeat is a category."""
    texts = list(map(str, cells.array.dropna().tolist()))
    is_varied = len(set(texts)) > min(len(texts) / 2, MAX_CATEGORIES)
    return is_varied and sum(len(text.split()) for text in texts) >= least_words * len(texts)


def announce(path: Path, model: Model) -> None:
    if model.textual:
        notify("Note", f"{path} holds documents, so it is fitted as text: --model {model}.")
    elif model == Model.categorical:
        notify(
            "Note",
            f"{path} has no numbers to model, so it is fitted as categories: --model {model}.",
        )
