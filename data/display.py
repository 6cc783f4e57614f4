"""Users' names and cells as they are shown: without control codes, and not too long to read."""

import re
from collections.abc import Iterable

LONGEST_NAME = 60
_MOST_LISTED = 30
# Tabs and line ends are harmless. The last two ranges would turn the text after them around.
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_QUOTED = re.compile(r"""(?<!\w)(['"])((?:\\.|(?!\1)[^\\])*)\1""")


def escaped(text: str) -> str:
    """Spell out each control code, as Python would."""
    return _CONTROL.sub(lambda code: repr(code[0])[1:-1], text)


def shortened(name: object, longest: int = LONGEST_NAME) -> str:
    """Escape a name, and cut a long one in the middle, since questions often begin alike."""
    text = escaped(str(name))
    tail = longest // 3
    return text if len(text) <= longest else f"{text[: longest - tail - 1]}…{text[-tail:]}"


def listed_names(names: Iterable[object], most: int = _MOST_LISTED) -> str:
    """Join the first names with commas, and count the others."""
    names = list(names)
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(map(shortened, names[:most])) + more


def with_short_quotes(message: str) -> str:
    """Shorten each name or cell that a message quotes."""
    return _QUOTED.sub(lambda quote: quote[1] + shortened(quote[2]) + quote[1], message)
