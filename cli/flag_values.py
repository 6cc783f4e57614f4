"""Parsing the flags' values, and objecting to flags that do not apply."""

import re
from typing import Any

from .terminal import notify


def numbers(flag: str, text: str) -> Any:
    """Parse one number, or several separated by commas."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} is {text!r}. Give a number, or several with commas.") from None
    return values[0] if len(values) == 1 else values


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def listed_in(entries: list[str] | None, known: list[str]) -> list[str]:
    """Split each entry at its commas, unless it is itself a `known` name."""
    return [name for one in entries or () for name in ([one] if one in known else names_in(one))]


def counts_in(text: str) -> list[int]:
    """List the numbers in a text such as 1-4,10."""
    spans = [re.fullmatch(r" *(\d{1,4}) *(?:- *(\d{1,4}) *)?", part) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) if span else () for span in spans]
    if not all(one and one[0] for one in ranges):
        raise ValueError(f"--components is {text!r}. Give numbers from 1 up, as in 1-9 or 5,10,20.")
    return sorted({count for one in ranges for count in one})


def refuse(flags: dict[str, Any], model: str) -> None:
    """Raise an error if any of these flags was set."""
    if given := given_flags(flags):
        raise ValueError(f"{given[0]} does not apply to --model {model}. Leave it out.")


def note_unused(flags: dict[str, Any], reason: str) -> None:
    """Warn if any of these flags was set."""
    if given := given_flags(flags):
        notify("Warning", f"Not used, since {reason}: {', '.join(given)}.")


def given_flags(flags: dict[str, Any]) -> list[str]:
    return [flag_of(name) for name, value in flags.items() if value is not None]


def flag_of(argument: str) -> str:
    return "--" + argument.replace("_", "-")
