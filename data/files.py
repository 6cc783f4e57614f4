"""Opening a file that may be gzipped, and writing one so that a crash leaves the old one whole."""

import gzip
import io
import os
import secrets
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

STANDARD_INPUT = "-"
HEAD_BYTES = 2**20
"""What ``peek`` shows of an opened file."""


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The bytes of a file or of standard input, unzipped."""
    with ExitStack() as stack:
        source: Any = (
            sys.stdin.buffer
            if str(path) == STANDARD_INPUT
            else stack.enter_context(open(path, "rb"))
        )
        file = io.BufferedReader(_Borrowed(source), HEAD_BYTES)
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = io.BufferedReader(_Borrowed(gzip.GzipFile(fileobj=file)), HEAD_BYTES)
        try:
            yield file
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise ValueError(f"{path} is a damaged gzip file. Copy or download it again.") from None


class _Borrowed(io.RawIOBase):
    """Fills each read, as a pipe need not, and leaves its source open."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._source.readinto(buffer)


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} cannot be written. Choose another.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft beside `path`, and move it into place once it is written."""
    path = Path(path)
    require_writable(path)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
