"""Warnings about data, and advice that names a flag at the command line or else an argument."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# It holds for the whole process, since a fit's worker threads would not inherit a `ContextVar`.
_is_in_command = False


class TableWarning(UserWarning):
    """A file could be read in more than one way, or some of a table was left out."""


class TextWarning(UserWarning):
    """Some of the text was left out. The message says how much."""


def warn(message: str) -> None:
    """Give a `TableWarning`, from the place that called this function's caller."""
    warnings.warn(message, TableWarning, stacklevel=3)


def argument(python: str, command: str) -> str:
    """Return `command` while the command runs, and `python` otherwise.

    Call it when the message is made, and not on import.
    """
    return command if _is_in_command else python


def is_in_command() -> bool:
    return _is_in_command


@contextmanager
def in_command() -> Iterator[None]:
    """Word all advice, in every thread, for a user of the command."""
    global _is_in_command
    before = _is_in_command
    _is_in_command = True
    try:
        yield
    finally:
        _is_in_command = before
