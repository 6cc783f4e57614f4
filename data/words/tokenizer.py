"""Splitting raw text into words."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any, NoReturn, Self

import regex

from .phrases import Phrases, frequent_phrases
from .stop_words import stop_words_of

# Marks belong to their letters, which Python's own \w does not know.
_LETTERS = r"[\p{L}\p{M}\p{N}]"
_OTHER_LETTERS = rf"[{_LETTERS}--\p{{Han}}]"
_WORD = regex.compile(rf"{_LETTERS}+(?:'{_LETTERS}+)*")
_WORD_OR_HAN = regex.compile(rf"(?V1)\p{{Han}}|{_OTHER_LETTERS}+(?:'{_OTHER_LETTERS}+)*")
_CLAUSE_END = regex.compile(r"[^\p{L}\p{M}\p{N}\s'-]|\s-|--|\n\s*\n")
_UNSPACED_RUN = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}ー]+")
_HAN = regex.compile(r"\p{Han}")
_SYLLABLE = regex.compile("[가-힣]")
_LETTER = regex.compile(r"\p{L}")
_MARKS = str.maketrans({"’": "'", "\u00ad": None, "\u200c": None, "\u200d": None})
_LONGEST_MEAN_WORD = 4.5  # characters of Chinese or Japanese. A clause has more

Splitter = Callable[[str], Iterable[str]]


@dataclass(frozen=True)
class Tokenizer:
    """Splits text at all but letters and digits, in any script, after NFKC normalisation.

    Numbers and a final 's are left out.

    Parameters
    ----------
    stop_words
        A language, such as ``"german"`` or ``"de"``; several, with commas; words of your own; or
        None. One that ends in an apostrophe, such as ``l'``, is cut from the start of a word.
    lowercase
        Whether to put the words in lower case.
    min_length
        The fewest characters in a word. One Han character or Korean syllable is always enough.
    phrases
        True joins the words that often stand together in a corpus, as in ``social_security``.
        A list of phrases joins those.
    segmented
        Whether spaces separate the words of Chinese or Japanese text. If not, each Han character
        is a word. By default the corpus tells.
    split
        Your own function from a text to its words, in place of the rule above. Under
        ``min_length=0``, its numbers and punctuation are kept too.

    Examples
    --------
    >>> Tokenizer()("The Nation's cafés, in 1961")
    ['nation', 'cafés']
    >>> Tokenizer("french", phrases=["chemin de fer"])("L'avenir du chemin de fer")
    ['avenir', 'chemin_de_fer']
    """

    stop_words: Any = "english"
    lowercase: bool = True
    min_length: int = 2
    _: KW_ONLY
    phrases: Any = False
    segmented: bool | None = None
    split: Splitter | None = None
    _first_rules: bool = field(default=False, init=False)  # of a fit in format 1: see `restored`

    def __post_init__(self) -> None:
        words = self.stop_words
        listed = stop_words_of(words) if isinstance(words, str) else () if words is None else words
        # The words themselves are kept, so that a saved fit never depends on another's list.
        listed = sorted({_normalised(word).lower() for word in listed})
        object.__setattr__(self, "stop_words", tuple(listed))
        if not (self.split is None or callable(self.split)):
            raise TypeError(f"split is {self.split!r:.60}. Give a function from a text to words.")
        if not isinstance(self.phrases, bool):
            object.__setattr__(self, "phrases", self._checked_phrases())

    def _checked_phrases(self) -> tuple[tuple[str, ...], ...]:
        if isinstance(self.phrases, str) or not isinstance(self.phrases, Iterable):
            raise ValueError(f"phrases is {self.phrases!r:.60}. Give True, or a list of phrases.")
        phrases = {tuple(self._words(one) if isinstance(one, str) else one) for one in self.phrases}
        if short := [phrase for phrase in phrases if len(phrase) < 2]:
            raise ValueError(f"The phrase {''.join(short[0])!r} needs at least two words.")
        return tuple(sorted(phrases))

    def __repr__(self) -> str:
        parts = [f"{len(self.stop_words)} stop words", f"lowercase={self.lowercase}"]
        parts += [f"min_length={self.min_length}"]
        if self.phrases:
            parts += ["phrases=True" if self.phrases is True else f"{len(self.phrases)} phrases"]
        parts += ["segmented=True"] * bool(self.segmented)
        parts += [f"split={_name_of(self.split)}"] * (self.split is not None)
        return f"Tokenizer({', '.join(parts)})"

    def __call__(self, text: str) -> list[str]:
        if self.phrases is True:
            raise ValueError(
                "Phrases are found in a whole corpus. Pass this tokenizer to Corpus.from_texts, "
                "and call the corpus's own."
            )
        if not self.phrases:
            return list(filter(self._keeps, self._words(text)))
        parts = (part for words in self._clauses(text) for part in self._known_phrases.cut(words))
        return [self._joined(part) for part in parts if len(part) > 1 or self._keeps(part[0])]

    def for_texts(self, texts: Sequence[str]) -> Self:
        """Settle what depends on the corpus: whether it is segmented, and its phrases."""
        settled = self
        if self.segmented is None and self.split is None:
            settled = settled._with(segmented=_is_segmented(texts))
        if self.phrases is True:
            phrases = frequent_phrases(list(map(settled._clauses, texts)), self._keeps)
            settled = settled._with(phrases=tuple(phrases))
        return settled

    def _with(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update({one.name: getattr(self, one.name) for one in fields(self)} | changes)
        return changed

    @cached_property
    def _stopped(self) -> frozenset[str]:
        return frozenset(self.stop_words)

    @cached_property
    def _known_phrases(self) -> Phrases:
        return Phrases(self.phrases)

    def _clauses(self, text: str) -> list[list[str]]:
        """Split a text into clauses of words, since no phrase reaches across punctuation."""
        if self.split is not None:
            return [self._words(text)]
        return list(map(self._words, _CLAUSE_END.split(_normalised(text))))

    def _words(self, text: str) -> list[str]:
        if self.split is not None:
            words = _checked_words(self.split, text)
            return list(map(str.lower, words)) if self.lowercase else words
        text = _normalised(text)
        text = text.lower() if self.lowercase else text
        segmented = _is_segmented([text]) if self.segmented is None else self.segmented
        words = (_WORD if segmented or text.isascii() else _WORD_OR_HAN).findall(text)
        return [self._bare(word) if "'" in word else word for word in words]

    def _bare(self, word: str) -> str:
        word = word.removesuffix("'s")
        start, _, rest = word.partition("'")
        is_elided = rest and f"{start.lower()}'" in self._stopped and not self._first_rules
        return rest if is_elided else word

    def _keeps(self, word: str) -> bool:
        if word.lower() in self._stopped:
            return False
        if not (word.isalpha() or _LETTER.search(word)):
            return self.split is not None and self.min_length == 0
        if len(word) >= self.min_length or _HAN.match(word):
            return True
        return bool(_SYLLABLE.match(word)) and not self._first_rules

    def _joined(self, words: Sequence[str]) -> str:
        """Join a phrase with underscores, or with nothing if it is of unsegmented characters."""
        are_characters = self.segmented is False and all(map(_HAN.fullmatch, words))
        return ("" if are_characters else "_").join(words)


def as_tokenizer(given: Tokenizer | Splitter | None) -> Tokenizer | None:
    """Wrap a function in a tokenizer that takes its tokens as they are."""
    if isinstance(given, Tokenizer | None):
        return given
    if not callable(given) or isinstance(given, type):
        raise TypeError("tokenizer must be a Tokenizer, or a function from a text to its words.")
    return Tokenizer(None, False, 0, split=given)


def described(tokenizer: Tokenizer) -> dict[str, Any]:
    """Describe a tokenizer for a saved fit, which holds a function's name but never its code."""
    values = {one.name.lstrip("_"): getattr(tokenizer, one.name) for one in fields(tokenizer)}
    return values | {"split": None if tokenizer.split is None else _name_of(tokenizer.split)}


def restored(description: dict[str, Any]) -> Tokenizer:
    """Rebuild a tokenizer from its description in a saved fit.

    One of format 1 cuts no elided word, splits all Han, and holds Korean to `min_length` too.
    """
    given: dict[str, Any] = {"first_rules": True, "segmented": False, "split": None} | description
    first_rules = given.pop("first_rules")
    given["split"] = given["split"] and _UnsavedFunction(given["split"])
    return Tokenizer(**given)._with(_first_rules=first_rules)


def with_function_of(tokenizer: Tokenizer, other: Tokenizer | None) -> Tokenizer:
    """Give a loaded tokenizer the other's function, which its file could not hold."""
    if isinstance(tokenizer.split, _UnsavedFunction) and other and other.split is not None:
        return tokenizer._with(split=other.split)
    return tokenizer


@dataclass(frozen=True)
class _UnsavedFunction:
    name: str

    def __call__(self, text: str) -> NoReturn:
        raise ValueError(
            f"This fit split its texts with the function {self.name}, and a saved fit holds no "
            "code. Give it Corpus.from_texts(texts, tokenizer=that_function), or lists of tokens."
        )


def _name_of(function: Any) -> str:
    if isinstance(function, _UnsavedFunction):
        return function.name
    return getattr(function, "__qualname__", type(function).__qualname__)


def _checked_words(split: Splitter, text: str) -> list[str]:
    returned = split(text) if text else []
    is_list = isinstance(returned, Iterable) and not isinstance(returned, str)
    words: list[Any] = list(returned) if is_list else [None]
    if not all(isinstance(word, str) for word in words):
        raise TypeError(
            f"{_name_of(split)} gave {returned!r:.60} for the text {text!r:.40}. It must give a "
            "list of strings."
        )
    return [word for word in words if word.strip()]


def _is_segmented(texts: Iterable[str]) -> bool | None:
    """Say whether runs of Han and kana are short and mostly touch a space, or None if absent."""
    runs = characters = spaced = 0
    for text in (text for text in texts if not text.isascii()):
        for run in _UNSPACED_RUN.finditer(text):
            start, end = run.span()
            runs += 1
            characters += end - start
            spaced += not {text[start - 1 : start], text[end : end + 1]}.isdisjoint(" \t\u3000")
    return (characters <= _LONGEST_MEAN_WORD * runs and 2 * spaced >= runs) if runs else None


def _normalised(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_MARKS)
