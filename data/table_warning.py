"""The warning of everything that reads a table."""

import warnings


class TableWarning(UserWarning):
    """A file could be read in more than one way, or some of a table was left out."""


def warn(message: str) -> None:
    """Give a `TableWarning`, from the place that called this function's caller."""
    warnings.warn(message, TableWarning, stacklevel=3)
