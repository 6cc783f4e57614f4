"""Printing, which cannot fail. A user's text is shown as text, never as markup or control codes."""

import io
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

_IN_WORDS = ("name", "words", "use", "values", "column", "set apart by")


def _plain(text: str) -> Text:
    return Text("".join(char if char.isprintable() else repr(char)[1:-1] for char in text))


def _print(content: RenderableType, stream: TextIO | None, width: int | None = None) -> None:
    """What the stream cannot encode is escaped, and a stream that cannot be written is let be."""
    if stream is None or stream.closed:
        return
    console = Console(file=stream, width=width, soft_wrap=width is None)
    try:
        with console.capture() as captured:
            console.print(content)
        stream.write(
            captured.get().encode(console.encoding, "backslashreplace").decode(console.encoding)
        )
        stream.flush()
    except OSError:
        _discard(stream)


def _discard(stream: TextIO) -> None:
    """Python flushes it again as it exits, and would then fail."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def say(*lines: str) -> None:
    _print(Text("\n").join(map(_plain, lines)), sys.stdout)


def notify(kind: str, text: str) -> None:
    """One line on standard error."""
    _print(Text.assemble((f"{kind}: ", "bold"), _plain(" ".join(text.splitlines()))), sys.stderr)


def print_csv(frame: "pd.DataFrame") -> None:
    """This is a result, so no letter is escaped, and a full disk is an error."""
    text = frame.to_csv(index=False, lineterminator="\n")
    if isinstance(sys.stdout, io.TextIOWrapper):
        try:
            text.encode(sys.stdout.encoding)
        except UnicodeEncodeError:
            notify("Note", f"The table is in UTF-8, since {sys.stdout.encoding} cannot hold it.")
            sys.stdout.reconfigure(encoding="utf-8")
    try:
        print(text, end="", flush=True)
    except BrokenPipeError:  # its reader, such as head, has had enough
        _discard(sys.stdout)


def show_table(frame: "pd.DataFrame", limit: int | None = None) -> None:
    """Print a frame of text, whole even in a narrow terminal."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(_plain(frame.index.name or ""))
    for column in frame:
        table.add_column(_plain(column), justify="left" if column in _IN_WORDS else "right")
    for name, row in frame.iloc[:limit].iterrows():
        table.add_row(*map(_plain, (name, *row)))
    _print(table, sys.stdout, width=10_000)
    if limit and len(frame) > limit:
        say(f"The report has {len(frame) - limit} more.")
