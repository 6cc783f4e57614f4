"""Words that go together, such as "social security": finding them, and joining them."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

Phrase = tuple[str, ...]

_LEAST_DOCUMENTS = 5
_LEAST_NPMI = 0.5


class Phrases:
    """A set of phrases, which cuts a clause into those and single words."""

    def __init__(self, phrases: Sequence[Phrase]) -> None:
        self._known = frozenset(phrases)
        self._longest = {phrase[0]: len(phrase) for phrase in sorted(phrases, key=len)}

    def cut(self, words: Sequence[str]) -> Iterator[Phrase]:
        """Cut the words into phrases and single words, from the left and the longest first."""
        start = 0
        while start < len(words):
            part = tuple(words[start : start + self._longest.get(words[start], 1)])
            while len(part) > 1 and part not in self._known:
                part = part[:-1]
            yield part
            start += len(part)


def frequent_phrases(
    documents: Sequence[list[list[str]]], keeps: Callable[[str], bool]
) -> list[Phrase]:
    """Find the phrases of documents that are lists of clauses. Pairs may pair up once more."""
    vocabulary = {word for clauses in documents for words in clauses for word in words}
    kept = set(filter(keeps, vocabulary))
    phrases: set[Phrase] = set()
    for _ in range(2):
        phrases |= set(_close_pairs(documents, Phrases(list(phrases)), kept))
    return sorted(phrases)


def _close_pairs(
    documents: Sequence[list[list[str]]], known: Phrases, kept: set[str]
) -> Iterator[Phrase]:
    """Yield neighbours with a high normalised pointwise mutual information (Bouma 2009)."""
    singles: Counter[Phrase] = Counter()
    pairs: Counter[tuple[Phrase, Phrase]] = Counter()
    spread: Counter[tuple[Phrase, Phrase]] = Counter()
    for clauses in documents:
        parts = [list(known.cut(words)) for words in clauses]
        singles.update(part for clause in parts for part in clause)
        neighbours = (pair for clause in parts for pair in pairwise(clause))
        in_document = [(a, b) for a, b in neighbours if a != b and a[0] in kept and b[0] in kept]
        pairs.update(in_document)
        spread.update(set(in_document))
    total = singles.total()
    for (first, second), count in pairs.items():
        information = math.log(count * total / (singles[first] * singles[second]))
        is_close = information >= _LEAST_NPMI * math.log(total / count)
        if is_close and spread[first, second] >= _LEAST_DOCUMENTS:
            yield first + second
