"""Turning a file's bytes into text, in whichever encoding it was saved."""

import codecs
import io
import os
import re
import warnings
from collections.abc import Iterator

from ..advice import TextWarning, argument
from ..files import opened, with_short_lines

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Read the text of a file, gzipped or not."""
    with opened(path) as file:
        raw = with_short_lines(file, path).read()
    encoding = encoding or encoding_of(raw, path, TextWarning)
    return "".join(lines_of(io.BytesIO(raw), encoding, path))


def lines_of(file: io.BufferedIOBase, encoding: str, path: object) -> Iterator[str]:
    """Yield the lines with their endings, and without a byte-order mark."""
    try:
        text = io.TextIOWrapper(file, encoding, newline="")  # type: ignore[type-var]
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    try:
        for line in text:
            if "\0" in line:
                raise ValueError(f"{path} is not text. Save it as plain text or CSV in UTF-8.")
            yield line.removeprefix("\ufeff").removesuffix("\x1a")
    except UnicodeError:
        raise ValueError(
            f"{path} is not {encoding} text, or it was cut short. Name its encoding with "
            f"{argument('encoding=', '--encoding')}, or save it in UTF-8."
        ) from None


def encoding_of(raw: bytes, path: object, doubt: type[Warning]) -> str:
    """Name the encoding of a file that begins with `raw`, and warn if that is a guess.

    charset_normalizer is asked only for a code page. It misses some valid UTF-8, refuses UTF-16
    that has many symbols, and cannot take a stream's start, which may end within a letter.
    """
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    if b"\0" in (start := raw[:4096]):
        even = start[::2].count(0)
        odd = start[1::2].count(0)
        if max(even, odd) < 10 * min(even, odd) or even + odd < len(start) / 10:
            raise ValueError(f"{path} is not text. Save it as plain text or CSV in UTF-8.")
        return "utf-16-be" if even > odd else "utf-16-le"
    if raw.isascii() or _decodes(raw, "utf-8"):
        return "utf-8"
    guess = _code_page(raw)
    message = (
        f"{path} is not UTF-8, and was read as {guess}. If letters look wrong, name another "
        f"encoding with {argument('encoding=', '--encoding')}."
    )
    warnings.warn(message, doubt, stacklevel=2)
    return guess


def _decodes(raw: bytes, encoding: str) -> bool:
    """Say whether `raw` is valid. A long one may be a file's start, and end within a letter."""
    try:
        codecs.getincrementaldecoder(encoding)().decode(raw, final=len(raw) < 4096)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(raw: bytes) -> str:
    """Guess a code page: a Western one if accents come singly, or else that of another script.

    Left to choose among the Latin ones too, charset_normalizer misreads from a tenth to a half of
    the files in Windows-1252, and so does chardet. It gets the words alone, since numbers dilute
    what it measures.
    """
    runs = re.findall(rb"[\x80-\xff]+", raw)[:10_000]
    if sum(map(len, runs)) > 2 * len(runs):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", raw)[:10_000])
        if best := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return next(name for name in ("cp1252", "cp1250", "latin-1") if _decodes(raw, name))
