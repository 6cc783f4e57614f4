import numpy as np
import pandas as pd
import pytest

from mixzoo.data import Corpus, TableWarning, TextWarning, Tokenizer
from mixzoo.data.dates import as_dates, in_years
from mixzoo.data.words.stop_words import LANGUAGES
from mixzoo.inference import Fit, fit
from mixzoo.models import LDA

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

FILLERS = [first + second for first in ("ka", "lo", "mi", "nu", "po") for second in "bdfgpstvxz"]


def with_fillers(phrase, count):
    rng = np.random.default_rng(0)
    return [
        " ".join([*rng.choice(FILLERS, 8), phrase, *rng.choice(FILLERS, 8)]) for _ in range(count)
    ]


def saved_and_loaded(texts, tokenizer, tmp_path):
    result = fit(LDA(2), Corpus.from_texts(texts, tokenizer=tokenizer), num_samples=5, num_warmup=5)
    result.save(tmp_path / "fit.nc")
    return result, Fit.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("language", "text", "words"),
    [
        ("german", "Die Steuern und der Haushalt", ["steuern", "haushalt"]),
        ("FR", "L’impôt et la dette d'une nation", ["impôt", "dette", "nation"]),
        ("italian", "Il bilancio dell'economia", ["bilancio", "economia"]),
        ("es", "Los impuestos y la deuda", ["impuestos", "deuda"]),
        ("russian", "Налоги и бюджет для нас", ["налоги", "бюджет"]),
        ("english, german", "The taxes und die debts", ["taxes", "debts"]),
        ("english", "O'Brien's d'Artagnan", ["o'brien", "d'artagnan"]),
    ],
)
def test_a_language_has_its_stop_words_and_elisions(language, text, words):
    assert Tokenizer(language)(text) == words


def test_every_language_has_a_list_and_another_name_is_refused():
    assert min(len(Tokenizer(language).stop_words) for language in LANGUAGES) > 20
    with pytest.raises(ValueError, match=r"'klingon'.*german"):
        Tokenizer("klingon")


def test_english_stop_words_on_another_language_draw_a_warning():
    texts = [f"Der {word} ist in der Stadt und die Leute sind auf dem Markt" for word in FILLERS]
    with pytest.warns(TextWarning, match="german"):
        Corpus.from_texts(texts * 2)
    assert "der" not in Corpus.from_texts(texts * 2, tokenizer=Tokenizer("de")).vocabulary


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["经济 发展 很 快", "人民 经济"], {"经济", "发展", "很", "快", "人民"}),
        (["经济发展很快，人民经济"], set("经济发展很快人民")),
        (["経済 が 成長 する"], {"経済", "成長", "する"}),
        (["물 과 산 경제"], {"물", "과", "산", "경제"}),
    ],
)
def test_segmented_text_stays_as_it_is(texts, words):
    assert set(Corpus.from_texts(texts).vocabulary) == words


def test_a_fit_to_segmented_text_does_not_split_a_lone_word(tmp_path):
    _, loaded = saved_and_loaded(["经济 发展", "人民 经济"] * 3, None, tmp_path)
    np.testing.assert_equal(loaded.predict_proba(["经济"]), loaded.predict_proba([["经济"]]))


def test_frequent_phrases_are_joined_and_nothing_else_is():
    texts = with_fillers("Social Security Act", 30) + with_fillers("rare pair", 4)
    texts += with_fillers("ends. Begins", 30)
    corpus = Corpus.from_texts(texts, tokenizer=Tokenizer(phrases=True))
    assert [word for word in corpus.vocabulary if "_" in word] == ["social_security_act"]
    assert corpus.lengths.sum() == 64 * 16 + 30 + 2 * 34
    with pytest.raises(ValueError, match="whole corpus"):
        Tokenizer(phrases=True)("social security")


def test_listed_phrases_may_hold_stop_words():
    tokenizer = Tokenizer(phrases=["State of the Union", "state aid"])
    assert tokenizer("The State of the Union, state of aid") == [
        "state_of_the_union",
        "state",
        "aid",
    ]
    with pytest.raises(ValueError, match="'union' needs at least two"):
        Tokenizer(phrases=["union"])


def test_a_saved_fit_keeps_its_stop_words_and_phrases(tmp_path, monkeypatch):
    texts = with_fillers("l'union européenne", 20)
    result, loaded = saved_and_loaded(texts, Tokenizer("french", phrases=True), tmp_path)
    monkeypatch.setattr("stopwordsiso.stopwords", lambda _: {"kab"})
    expected = result.predict_proba([["union_européenne", "kab"]])
    for one in (loaded, Fit.load(tmp_path / "fit.nc")):
        np.testing.assert_equal(one.predict_proba(["L'Union européenne et le kab"]), expected)


def test_a_fit_of_format_1_keeps_its_rules():
    from mixzoo.data.words.tokenizer import described, restored

    old = restored({"stop_words": ["l'"], "lowercase": True, "min_length": 2})
    for tokenizer in (old, restored(described(old))):
        assert tokenizer("经济 发展 물 l'eau") == ["经", "济", "发", "展", "l'eau"]


def at_bars(text):
    return text.split("|")


def test_a_function_splits_the_fitted_and_the_new_texts(tmp_path):
    texts = ["The|C++|3", "C++|New York"] * 3
    result, loaded = saved_and_loaded(texts, at_bars, tmp_path)
    assert set(result.vocabulary) == {"The", "C++", "3", "New York"}
    with pytest.raises(ValueError, match=r"at_bars.*Corpus.from_texts"):
        loaded.predict_proba(texts)
    again = Corpus.from_texts(texts, tokenizer=at_bars)
    np.testing.assert_equal(loaded.predict_proba(again), result.predict_proba(texts))
    assert Tokenizer(split=at_bars)("The|C++|3|New York") == ["c++", "new york"]


@pytest.mark.parametrize("function", [str.lower, len, lambda text: [1]])
def test_a_function_that_gives_no_words_is_refused(function):
    with pytest.raises(TypeError, match="list of strings"):
        Corpus.from_texts(["some text"], tokenizer=function)


@pytest.mark.parametrize(
    "cells",
    [
        ["1999-01-31", None, "2021-07-15"],
        ["31/01/1999", None, "15/07/2021"],
        ["January 31, 1999", None, "July 15, 2021"],
        [19990131, None, 20210715],
        [917740800, None, 1626307200],
        [917740800000, None, 1626307200000],
        pd.to_datetime(["1999-01-31", None, "2021-07-15"]),
        pd.PeriodIndex(["1999-01-31", None, "2021-07-15"], freq="D"),
    ],
)
def test_dates_of_each_form_give_the_same_years(cells):
    years = in_years(pd.Series(cells, index=[5, 5, 2]))
    np.testing.assert_allclose(years, [1999.083, np.nan, 2021.536], atol=0.003)
    assert abs(as_dates(years[:1])[0] - np.datetime64("1999-01-31")) <= np.timedelta64(1, "s")


def test_dates_in_doubt_are_not_guessed_silently():
    with pytest.warns(TableWarning, match="month first"):
        in_years(pd.Series(["01/02/2020", "03/04/2020"], name="sent"))
    assert in_years(pd.Series(["2020-01-31", "last spring"])) is None
