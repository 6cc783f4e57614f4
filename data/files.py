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


def _require_place_for(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def require_writable(folder: Path) -> None:
    """By trying, since permissions tell little on Windows or on a network's drive."""
    probe = _draft_of(folder / "probe")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise PermissionError(
            f"The folder {folder} cannot be written ({error.strerror}). Choose another."
        ) from None


def require_replaceable(path: Path) -> None:
    """Find out before the work is done whether `replacing` will be able to put it there."""
    _require_place_for(path)
    require_writable(path.parent)
    if not path.exists():
        return
    aside = path.with_name(f"{path.stem}.{secrets.token_hex(4)}{path.suffix}")
    try:
        if os.name == "nt":  # where a read-only file can be moved, and not replaced
            path.open("r+b").close()
        try:
            path.replace(aside)
        finally:
            if aside.exists():
                aside.rename(path)
    except OSError as error:
        raise PermissionError(
            f"{path} cannot be replaced ({error.strerror}). Close it in any program that has it "
            "open, or choose another name."
        ) from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft beside `path`, and move it into place once it is written."""
    path = Path(path)
    _require_place_for(path)
    require_writable(path.parent)
    draft = _draft_of(path)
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
    finally:
        draft.unlink(missing_ok=True)
