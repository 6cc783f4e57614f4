"""Opening a file that may be gzipped, and writing one so that a crash leaves the old one whole."""

import gzip
import io
import os
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .parsing.limits import MAX_LINE_BYTES, require_few_columns

STANDARD_INPUT = "-"
HEAD_BYTES = 2**20
"""What ``peek`` shows of an opened file."""


def without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, and for a gzipped file the one before .gz."""
    return without_gz(path).suffix.lower()


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Yield the bytes of a file or of standard input, unzipped."""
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
    """A reader that fills each read, as a pipe need not, and leaves its source open."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._source.readinto(buffer)


def with_short_lines(file: Any, path: object, is_table: bool = False) -> io.BufferedReader:
    """Wrap an opened text file, so that reading stops with an error at a line past the limits."""
    return io.BufferedReader(_ShortLines(file, path, is_table), HEAD_BYTES)


class _ShortLines(_Borrowed):
    def __init__(self, source: Any, path: object, is_table: bool) -> None:
        super().__init__(source)
        self._path = path
        self._length = 0  # of the line so far
        self._in_header = is_table
        self._num_delimiters = 0

    def readinto(self, buffer: Any) -> int:
        part = self._source.read(min(len(buffer), HEAD_BYTES))
        ends = [end for end in (part.find(b"\n"), part.find(b"\r")) if end >= 0]
        rest_of_line = part[: min(ends, default=len(part))]
        self._length += len(rest_of_line)
        if self._length > MAX_LINE_BYTES:
            raise ValueError(
                f"{self._path} has a line of more than {MAX_LINE_BYTES // 2**20} MiB, which is the "
                "limit. Put each row or document on a line of its own."
            )
        if self._in_header:
            self._num_delimiters += max(map(rest_of_line.count, b",;\t|"))
            require_few_columns(self._num_delimiters, self._path)
        if ends:
            self._in_header = False
            self._length = len(part) - 1 - max(part.rfind(b"\n"), part.rfind(b"\r"))
        buffer[: len(part)] = part
        return len(part)

    def readall(self) -> bytes:
        whole = io.BytesIO()
        shutil.copyfileobj(self, whole, HEAD_BYTES)
        return whole.getvalue()


def require_writable(folder: Path) -> None:
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"The folder {folder} cannot be written. Choose another.")


def require_replaceable(path: Path) -> None:
    """Raise an error unless `path` names a file in a folder that can be written."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    require_writable(path.parent)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft beside `path`, and move it into place once it is written."""
    path = Path(path)
    require_replaceable(path)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        try:
            draft.replace(path)
        except OSError as error:  # as when it was opened in Excel during the fit
            beside = draft.replace(path.with_name(f"{path.stem}.mixzoo-new{path.suffix}"))
            raise PermissionError(
                f"{path} cannot be replaced ({error.strerror}), so its new version is {beside}."
            ) from None
    except OSError as error:
        if error.errno and not error.filename:  # the error for a full disk names no file
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
