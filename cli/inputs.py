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


def check_components(text: str) -> None:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"--components is {text!r}. Give a number from 1 up, or auto.")


def refuse(flags: dict[str, Any], model: str) -> None:
    """Raise an error if any of these flags was set."""
    if given := [name for name, value in flags.items() if value is not None]:
        flag = "--" + given[0].replace("_", "-")
        raise ValueError(f"{flag} does not apply to --model {model}. Leave it out.")


def build_model(
    name: str,
    arguments: dict[str, str | None],
    components: str,
    concentration: str | None,
    truncation: int | None,
) -> Any:
    """The mixture that the flags describe. `arguments` are the family's."""
    from .. import models

    given: dict[str, Any] = {} if truncation is None else {"truncation": truncation}
    if concentration is not None:
        given["concentration"] = numbers("--concentration", concentration)
    if components == "auto":
        return models.DPMixture(_family(name, arguments), **given)
    if truncation is not None:
        raise ValueError("--truncation applies to --components auto only. Leave it out.")
    weights = models.DirichletWeights(int(components), **given)
    return models.Mixture(_family(name, arguments), weights)


def _family(name: str, arguments: dict[str, str | None]) -> Any:
    from .. import models

    family = getattr(models, "LinearRegression" if name == "regression" else name.title())
    parameters = inspect.signature(family).parameters
    given: dict[str, Any] = {}
    for argument, text in arguments.items():
        flag, parameter = "--" + argument.replace("_", "-"), parameters.get(argument)
        if text is None:
            if parameter and parameter.default is parameter.empty:
                raise ValueError(f"--model {name} needs {flag}. Give a column's name.")
        elif parameter is None:
            refuse({argument: text}, name)
        elif argument == "trials" and text.isdecimal():
            given[argument] = int(text)
        else:
            given[argument] = numbers(flag, text) if argument.startswith("prior_") else text
    return family(**given)
