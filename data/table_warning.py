"""The warning of everything that reads a table."""


class TableWarning(UserWarning):
    """A file could be read in more than one way, or some of a table was left out."""
