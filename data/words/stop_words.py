"""The stop words of each language, and the language whose stop words a corpus is full of."""

from collections.abc import Iterator, Sequence

import numpy as np

LANGUAGES = dict(
    entry.split(":")
    for entry in """
    afrikaans:af arabic:ar armenian:hy basque:eu bengali:bn breton:br bulgarian:bg catalan:ca
    chinese:zh croatian:hr czech:cs danish:da dutch:nl english:en esperanto:eo estonian:et
    finnish:fi french:fr galician:gl german:de greek:el gujarati:gu hausa:ha hebrew:he hindi:hi
    hungarian:hu indonesian:id irish:ga italian:it japanese:ja korean:ko kurdish:ku latin:la
    latvian:lv lithuanian:lt malay:ms marathi:mr norwegian:no persian:fa polish:pl portuguese:pt
    romanian:ro russian:ru slovak:sk slovenian:sl somali:so sotho:st spanish:es swahili:sw
    swedish:sv tagalog:tl thai:th turkish:tr ukrainian:uk urdu:ur vietnamese:vi yoruba:yo zulu:zu
    """.split()  # noqa: SIM905
)
"""It maps each language to its code in ISO 639-1."""

_ELIDED = {
    "ca": "d l m n s t",
    "fr": "c d j l m n s t qu jusqu lorsqu puisqu quoiqu",
    "it": "c d l m n s t v all com dall dell nell quell quest sull un",
}
_PRONOUNS = ("i", "you", "he", "she", "it", "we", "they", "who", "that", "there")
_NEGATED = "ai are ca could did does do had has have is must should was were wo would"

_LEAST_TOKENS = 500
_NUM_COMMON = 200
_TELLING_SHARE = 0.2  # of the tokens. Prose has about 0.4 in its own language's list


def code_of(language: str) -> str | None:
    """Return a language's code, given its name in English or the code itself."""
    name = language.strip().lower()
    return name if name in LANGUAGES.values() else LANGUAGES.get(name)


def stop_words_of(languages: str) -> Iterator[str]:
    """Yield the stop words of languages named with commas. An elided one ends in an apostrophe."""
    for language in languages.split(","):
        if (code := code_of(language)) is None:
            raise ValueError(
                f"stop_words is {languages!r}. Give a list of words, None, or a language: "
                f"{', '.join(LANGUAGES)}."
            )
        yield from _english() if code == "en" else _listed(code)
        yield from (f"{word}'" for word in _ELIDED.get(code, "").split())


def likely_language(vocabulary: Sequence[str], frequencies: np.ndarray) -> str | None:
    """Name a language besides English whose stop words make up much of these tokens."""
    if frequencies.sum() < _LEAST_TOKENS:
        return None
    common = {vocabulary[word]: frequencies[word] for word in frequencies.argsort()[-_NUM_COMMON:]}
    covered = {
        name: sum(common[word] for word in _listed(code) & common.keys())
        for name, code in LANGUAGES.items()
        if code != "en"
    }
    best = max(covered, key=covered.__getitem__)
    return best if covered[best] > _TELLING_SHARE * frequencies.sum() else None


def _listed(code: str) -> set[str]:
    import stopwordsiso

    return stopwordsiso.stopwords(code)


def _english() -> Iterator[str]:
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    yield from ENGLISH_STOP_WORDS
    yield from (f"{word}'{end}" for word in _PRONOUNS for end in ("m", "re", "ve", "ll", "d"))
    yield from (f"{verb}n't" for verb in _NEGATED.split())
