"""Printing, which cannot fail. A user's text is shown as text, never as markup or control codes."""

import io
import os
import sys
from contextlib import suppress
from typing import TextIO

import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from ..data.display import shortened, with_short_quotes

_IN_WORDS = ("name", "words", "use", "values", "column", "set apart by")
_LONGEST_CELL = 72
_LONGEST_WORDS = 160


def _printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _print(content: Text, stream: TextIO | None) -> None:
    """Print, escaping what the stream cannot encode. A stream that fails is given up."""
    if stream is None or stream.closed:
        return
    console = Console(file=stream, soft_wrap=True)
    try:
        with console.capture() as captured:
            console.print(content)
        encoded = captured.get().encode(console.encoding, "backslashreplace")
        stream.write(encoded.decode(console.encoding))
        stream.flush()
    except OSError:
        _discard(stream)


def _discard(stream: TextIO) -> None:
    """Point a broken stream at nothing, since Python flushes it again as it exits."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def say(*lines: str) -> None:
    _print(Text("\n".join(map(_printable, lines))), sys.stdout)


def notify(kind: str, text: str) -> None:
    """Print one line on standard error."""
    line = with_short_quotes(" ".join(text.splitlines()))
    _print(Text.assemble((f"{kind}: ", "bold"), _printable(line)), sys.stderr)


def print_csv(frame: pd.DataFrame) -> None:
    """Print a table of results. No letter of it is escaped, and a full disk is an error."""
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


def show_table(frame: pd.DataFrame, limit: int | None = None) -> None:
    """Print a frame of text, whole even in a narrow terminal."""
    shown = frame.iloc[:limit]
    columns = [[frame.index.name or "", *shown.index]]
    columns += [[name, *cells] for name, cells in shown.items()]
    padded = []
    for place, (name, *cells) in enumerate(columns):
        is_worded = name in _IN_WORDS
        longest = _LONGEST_WORDS if name in ("words", "set apart by") else _LONGEST_CELL
        texts = [_printable(shortened(one, longest)) for one in (name, *cells)]
        widths = list(map(cell_len, texts))
        width = max(widths)
        gaps = (" " * (width - text_width) for text_width in widths)
        pairs = zip(texts, gaps, strict=True)
        padded.append([a + gap if is_worded or not place else gap + a for a, gap in pairs])
    heading, *rows = (" " + "  ".join(row) for row in zip(*padded, strict=True))
    is_unicode = (getattr(sys.stdout, "encoding", None) or "").lower().startswith("utf")
    rule = " " + ("─" if is_unicode else "-") * (cell_len(heading) - 1)
    body = "\n".join(["", rule, *map(str.rstrip, rows), ""])
    _print(Text.assemble("\n", (heading.rstrip(), "bold"), body), sys.stdout)
    if limit and len(frame) > limit:
        say(f"The report has {len(frame) - limit} more.")
