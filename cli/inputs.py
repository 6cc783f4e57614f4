"""From flags and files to a model and its data."""

import inspect
from pathlib import Path
from typing import Any

import pandas as pd

from ..data import read_table
from ..data.table import default_names
from .terminal import notify


def read_columns(path: Path, header: bool | None, columns: list[str] | None) -> pd.DataFrame:
    """The chosen columns of a file, or by default its numeric ones."""
    frame = read_table(path, header=header)
    named = _with_names(frame)
    if columns:
        return named[_chosen(list(named), columns, path)]
    numeric = named.select_dtypes("number")
    if numeric.shape[1] == 0:
        raise ValueError(f"{path} has no column of numbers. Check that it is a CSV file.")
    if text := [name for name in named if name not in numeric]:
        notify("Note", f"Left out the text column(s) {', '.join(text)}.")
        return numeric
    return frame


def read_new_rows(path: Path, header: bool | None, result: Any) -> pd.DataFrame:
    """A file's rows for a fit, which matches columns by name if it can and else by position."""
    frame = read_table(path, header=header)
    named = _with_names(frame)
    return named if set(result.details.bound.columns.names) <= set(named) else frame


def _with_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns of a file without a header are x0, x1 and so on."""
    if isinstance(frame.columns[0], str):
        return frame
    return frame.set_axis(default_names(frame.shape[1]), axis="columns")


def _chosen(known: list[str], columns: list[str], path: Path) -> list[str]:
    names = [
        n.strip() for entry in columns for n in ([entry] if entry in known else entry.split(","))
    ]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{path} has no column {unknown[0]!r}. Choose from {', '.join(known)}.")
    return names


def numbers(flag: str, text: str) -> Any:
    """One number, or several separated by commas."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} is {text!r}. Give a number, or several with commas.") from None
    return values[0] if len(values) == 1 else values


def build_model(
    name: str, components: int, concentration: str | None, arguments: dict[str, str | None]
) -> Any:
    """The mixture that the flags describe. `arguments` are the family's."""
    from .. import models

    family: Any = {"gaussian": models.Gaussian, "poisson": models.Poisson}[name]
    given = {}
    for argument, text in arguments.items():
        flag = "--" + argument.replace("_", "-")
        if text is None:
            continue
        if argument not in inspect.signature(family).parameters:
            raise ValueError(f"{flag} does not apply to --model {name}. Leave it out.")
        given[argument] = numbers(flag, text) if argument.startswith("prior_") else text
    strength = 1.0 if concentration is None else numbers("--concentration", concentration)
    return models.Mixture(family(**given), models.DirichletWeights(components, strength))
