"""Saying what a long call is doing: in a bar on a terminal, and in plain lines elsewhere.

Nothing is shown for the first two seconds, and a failure to print ends no run.
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")

QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.25
_SETTLED_TICKS = 3  # that an activity must last to get a line
_LINE_SECONDS = 15.0  # between the lines of one activity


class Progress:
    """What a call is doing now. A thread of its own shows it, since compiling does not look up."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.activity = "starting"
        self._began = time.monotonic()
        self._steps: tuple[int, int, str] | None = None
        self._first = (0, self._began)

    def count(self, done: int, total: int, note: str = "") -> None:
        if self.activity != "step":
            self._first = (done, time.monotonic())
        self._steps = (done, total, note)
        self.activity = "step"

    def _line(self, width: int | None) -> str:
        """Describe the activity. Given a `width`, steps are shown as a bar."""
        now = time.monotonic()
        if self.activity != "step" or self._steps is None:
            return f"{self.name}: {self.activity} ({now - self._began:.0f} s)"
        done, total, note = self._steps
        if width is None:
            counted = f"{done:,} of {total:,}" + f", {note}" * bool(note)
            return f"{self.name}: {counted} ({now - self._began:.0f} s)"
        is_ascii = "utf" not in str(getattr(sys.stderr, "encoding", "")).lower()
        initial, since = self._first
        return tqdm.format_meter(
            done, total, now - since, width, self.name, is_ascii, postfix=note, initial=initial
        )

    def show_bar(self, ended: threading.Event) -> None:
        shown = ""
        while not ended.wait(_TICK_SECONDS):
            line = self._line(shutil.get_terminal_size().columns - 1)
            _write(f"\r{line:<{len(shown)}}")
            shown = line
        _write(f"\r{'':<{len(shown)}}\r" * bool(shown))

    def show_lines(self, ended: threading.Event) -> None:
        activity = told = ""
        ticks = 0
        told_at = 0.0
        while not ended.wait(_TICK_SECONDS):
            ticks = ticks + 1 if activity == self.activity else 1
            activity = self.activity
            is_due = activity != told or time.monotonic() - told_at > _LINE_SECONDS
            if is_due and ticks >= _SETTLED_TICKS:
                _write(self._line(None) + "\n")
                told = activity
                told_at = time.monotonic()


_shown: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(name: str, shown: bool) -> Iterator[Progress]:
    """Report a call's progress. If it is not `shown`, an outer report gets each `activity`."""
    if (outer := _shown.get()) and outer.name == name:
        yield outer
        return
    progress = Progress(name)
    if not shown:
        yield progress
        return
    ended = threading.Event()

    def show() -> None:
        if not ended.wait(QUIET_SECONDS):
            (progress.show_bar if _is_terminal() else progress.show_lines)(ended)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    token = _shown.set(progress)
    try:
        yield progress
    finally:
        _shown.reset(token)
        ended.set()
        thread.join()


@contextmanager
def activity(name: str) -> Iterator[None]:
    progress = _shown.get() or Progress("")
    before = progress.activity
    progress.activity = name
    try:
        yield
    finally:
        progress.activity = before


def announce(line: str) -> None:
    _write(line + "\n")


def _is_terminal() -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return sys.stderr.isatty()
    return False


def _write(text: str) -> None:
    """Standard error may be closed, absent, a broken pipe, or a file on a full disk."""
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()


def counted(name: str, shown: bool, items: Sequence[_Item]) -> Iterator[_Item]:
    """Yield the items, and report how many are done."""
    with reporting(name, shown) as progress:
        for done, item in enumerate(items):
            progress.count(done, len(items))
            yield item
