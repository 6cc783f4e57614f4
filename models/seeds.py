"""The words with which a user seeds topics, as pseudo-counts in those topics' priors."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..data import TextWarning, Tokenizer
from .core.arguments import argument_or_flag

_SHARE_OF_WORD = 0.5
_SHARE_OF_TOPIC = 0.05  # much more, and a topic sheds its other words to suit its seeds
_LEAST_COUNT = 5.0


class Seeds(Mapping[str, dict[str, float | None]]):
    """A map from each seeded topic's name to its words' pseudo-counts. None means the default."""

    def __init__(self, given: Any) -> None:
        pairs = list(given.items()) if isinstance(given, Mapping) else given
        if not (isinstance(pairs, list) and all(map(_is_pair, pairs))):
            raise ValueError(
                f"seeds is {given!r:.60}. Give a dict from each topic's name to its words, such as "
                "{'war': ['army', 'troops']}."
            )
        self._topics = tuple((_checked_name(name), _words(name, words)) for name, words in pairs)

    def __getitem__(self, name: str) -> dict[str, float | None]:
        return dict(dict(self._topics)[name])

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._topics)

    def __len__(self) -> int:
        return len(self._topics)

    def __hash__(self) -> int:
        return hash(self._topics)

    def __eq__(self, other: object) -> bool:
        """The order of the topics counts."""
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __repr__(self) -> str:
        return repr({n: words if any(words.values()) else list(words) for n, words in self.items()})

    def to_pairs(self) -> list:
        """List the seeds as pairs, since in a file a user's word must not pass for a key."""
        return [[name, list(map(list, words))] for name, words in self._topics]

    def matched(
        self,
        vocabulary: Sequence[str],
        frequencies: np.ndarray,
        tokenizer: Tokenizer | None,
        num_topics: int,
    ) -> tuple["Seeds", str | None]:
        """Spell the seeds as the vocabulary does, set every count, and return any warning too."""
        tokens_of = dict(zip(vocabulary, frequencies, strict=True))
        topic_tokens = float(frequencies.sum()) / num_topics
        by_topic = {}
        absent = []
        for name, words in self.items():
            counts = {}
            for word, count in words.items():
                spelt = [word] if word in tokens_of or not tokenizer else tokenizer(word)
                if len(spelt) == 1 and spelt[0] in tokens_of:
                    counts[spelt[0]] = count
                else:
                    absent.append(f"{word!r} (of {name!r})")
            if not counts:
                raise ValueError(
                    f"No seed word of the topic {name!r} is in the vocabulary: "
                    f"{', '.join(map(repr, words))}. Give single words that the documents have, "
                    f"and check the stop words and {argument_or_flag('min_df')}."
                )
            by_topic[name] = _with_defaults(counts, tokens_of, topic_tokens)
        if not absent:
            return Seeds(by_topic), None
        cause = (
            f"The seed word(s) {', '.join(absent)} are not in the vocabulary, and were not used."
        )
        warnings.warn(cause, TextWarning, stacklevel=4)
        return Seeds(by_topic), cause

    def pseudo_counts(self, num_topics: int, vocabulary: Sequence[str]) -> np.ndarray:
        """The K by V table of the pseudo-counts, once the seeds are `matched`."""
        places = {word: place for place, word in enumerate(vocabulary)}
        counts = np.zeros((num_topics, len(vocabulary)))
        for topic, words in enumerate(self.values()):
            for word, count in words.items():
                if word not in places or count is None:
                    raise ValueError(
                        f"The seed word {word!r} needs a corpus. Pass one, or know the words by "
                        "number and give each seed its pseudo-count, as in {'war': {'0': 5.0}}."
                    )
                counts[topic, places[word]] = count
        return counts


def _with_defaults(
    counts: dict[str, float | None], tokens_of: Mapping[str, float], topic_tokens: float
) -> dict[str, float]:
    """A default count grows with the word's tokens, so that it holds in a corpus of any size."""
    tokens = {word: float(tokens_of[word]) for word, count in counts.items() if count is None}
    share = min(_SHARE_OF_WORD, _SHARE_OF_TOPIC * topic_tokens / max(sum(tokens.values()), 1))
    return {
        word: count or max(share * tokens[word], _LEAST_COUNT) for word, count in counts.items()
    }


def _is_pair(entry: object) -> bool:
    """Whether an entry is a name and what it stands for, as a saved model has them."""
    return isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)


def _checked_name(name: str) -> str:
    if not name.strip() or name.strip().isdecimal() or not name.isprintable():
        raise ValueError(
            f"A seeded topic is named {name!r}. Give it a printable name that is not a number, "
            "since the other topics go by their numbers."
        )
    return name


def _words(name: str, given: Any) -> tuple[tuple[str, float | None], ...]:
    is_listed = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    entries = list(given.items() if isinstance(given, Mapping) else given) if is_listed else []
    if isinstance(given, set | frozenset):  # whose order differs between processes
        entries.sort(key=str)
    pairs = [(one, None) if isinstance(one, str) else one for one in entries]
    if not pairs or not all(_is_pair(one) and _is_count(one[1]) for one in pairs):
        raise ValueError(
            f"The seeds of {name!r} are {given!r:.60}. Give a list of words, or a dict from words "
            "to positive pseudo-counts."
        )
    return tuple({str(word): count and float(count) for word, count in pairs}.items())


def _is_count(value: object) -> bool:
    return value is None or (isinstance(value, Real) and 0 < float(value) < np.inf)
