"""From raw text to words."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import regex

# Marks belong to their letters, which Python's own \w does not know. Han has no spaces to go by.
_LETTERS = r"[[\p{L}\p{M}\p{N}]--\p{Han}]+"
_WORD = regex.compile(rf"(?V1)\p{{Han}}|{_LETTERS}(?:'{_LETTERS})*")
_HAN = regex.compile(r"\p{Han}")
_LETTER = regex.compile(r"\p{L}")
_MARKS = str.maketrans({"’": "'", "\u00ad": None, "\u200c": None, "\u200d": None})
_PRONOUNS = ("i", "you", "he", "she", "it", "we", "they", "who", "that", "there")
_NEGATED = "ai are ca could did does do had has have is must should was were wo would"


@dataclass(frozen=True)
class Tokenizer:
    """Splits text at all but letters and digits, in any script, after NFKC normalisation.

    Numbers and a final 's are left out, and each Han character is a word.

    Parameters
    ----------
    stop_words
        ``"english"`` (scikit-learn's list, and contractions), words of your own, or None.
    lowercase
        Whether to put the words in lower case.
    min_length
        The fewest characters in a word.

    Examples
    --------
    >>> Tokenizer()("The Nation's cafés, in 1961")
    ['nation', 'cafés']
    """

    stop_words: Any = "english"
    lowercase: bool = True
    min_length: int = 2

    def __post_init__(self) -> None:
        words = self.stop_words
        if isinstance(words, str) and words != "english":
            raise ValueError(f"stop_words is {words!r}. Give 'english', a list of words, or None.")
        listed = _english() if isinstance(words, str) else () if words is None else words
        # The words themselves are kept, so that a saved fit never depends on another's list.
        listed = sorted({_normalised(word).lower() for word in listed})
        object.__setattr__(self, "stop_words", tuple(listed))

    def __repr__(self) -> str:
        return (
            f"Tokenizer({len(self.stop_words)} stop words, lowercase={self.lowercase}, "
            f"min_length={self.min_length})"
        )

    def __call__(self, text: str) -> list[str]:
        text = _normalised(text)
        words = _WORD.findall(text.lower() if self.lowercase else text)
        return [word for word in (word.removesuffix("'s") for word in words) if self._keeps(word)]

    @cached_property
    def _stopped(self) -> frozenset[str]:
        return frozenset(self.stop_words)

    def _keeps(self, word: str) -> bool:
        if word.lower() in self._stopped or not (word.isalpha() or _LETTER.search(word)):
            return False
        return len(word) >= self.min_length or bool(_HAN.match(word))


def _normalised(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_MARKS)


def _english() -> Iterable[str]:
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    yield from ENGLISH_STOP_WORDS
    yield from (f"{word}'{end}" for word in _PRONOUNS for end in ("m", "re", "ve", "ll", "d"))
    yield from (f"{verb}n't" for verb in _NEGATED.split())
