"""Printing. Whatever came from a user's file is shown as text, never as markup or control codes."""

from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

_MAX_TABLE_ROWS = 60


def _plain(text: str) -> Text:
    return Text("".join(char if char.isprintable() else repr(char)[1:-1] for char in text))


def say(text: str) -> None:
    Console(soft_wrap=True).print(_plain(text))


def notify(kind: str, text: str) -> None:
    """One line on standard error."""
    line = Text.assemble((f"{kind}: ", "bold"), _plain(" ".join(text.splitlines())))
    Console(stderr=True, soft_wrap=True).print(line)


def show_table(frame: "pd.DataFrame", limit: int = _MAX_TABLE_ROWS) -> None:
    """Print a frame of text, whole even in a narrow terminal."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(frame.index.name)
    for column in frame:
        table.add_column(
            column, justify="left" if column in ("words", "use", "values") else "right"
        )
    for name, row in frame.head(limit).iterrows():
        table.add_row(*map(_plain, (name, *row)))
    Console(width=10_000).print(table)
    if len(frame) > limit:
        say(f"{len(frame) - limit} more rows are in the CSV files.")
