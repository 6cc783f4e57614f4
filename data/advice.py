"""Advice in the reader's own terms: a flag at the command line, and an argument in Python."""

from collections.abc import Iterator
from contextlib import contextmanager

# It holds for the whole process, since a fit's worker threads would not inherit a `ContextVar`.
_is_in_command = False


def argument(python: str, command: str) -> str:
    """Return `command` while the command runs, and `python` otherwise.

    Call it when the message is made, and not on import.
    """
    return command if _is_in_command else python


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
