"""Progress bars, whose failure to print ends no run."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from tqdm import tqdm


class _StandardError:
    """It may be closed, absent, a broken pipe, or a file on a full disk."""

    @property
    def encoding(self) -> str | None:
        return getattr(sys.stderr, "encoding", None)

    def fileno(self) -> int:
        return sys.stderr.fileno()

    def write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):
            sys.stderr.write(text)
            sys.stderr.flush()


def progress_bar(name: str, shown: bool, items: Iterable | None = None, **options: Any) -> tqdm:
    """It appears after two seconds, and leaves no trace."""
    return tqdm(
        items,
        name,
        file=_StandardError(),
        dynamic_ncols=True,
        delay=2,
        leave=False,
        disable=not shown,
        **options,
    )
