import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mixzoo.cli.covariates import covariates_among
from mixzoo.diagnostics import topic_effects
from mixzoo.inference import Fit
from mixzoo.models import HDP, LDA

MONEY = ["taxes", "debt", "budget", "deficit", "revenue", "bank"]
SPORT = ["team", "goal", "match", "coach", "league", "score"]


@pytest.fixture
def posts(run):
    """Money gives way to sport over the years, and the desk has no effect."""
    rng = np.random.default_rng(0)
    year = rng.integers(1980, 2020, 150)
    texts = [
        " ".join(rng.choice(SPORT if rng.random() < (one - 1975) / 50 else MONEY, 20))
        for one in year
    ]
    table = pd.DataFrame(
        {"year": year, "desk": rng.choice(["=north", "=south"], 150), "text": texts}
    )
    table.to_csv("posts.csv", index=False)
    return table


@pytest.mark.often
def test_text_gets_an_hdp_and_its_other_columns_are_covariates(run, posts, tmp_path):
    code, out, error = run("fit posts.csv --out a")
    assert code == 0
    assert "--model hdp" in error
    assert "related to year, desk" in error
    result = Fit.load("a/fit.nc")
    assert isinstance(result.model, HDP)
    assert len(result.params["topics"]) == 2
    effects = pd.read_csv("a/topic_effects.csv")
    sport = int(result.predict_proba([SPORT]).argmax())
    _, _, _, lower, upper = effects.query(f"term == 'year' and topic == {sport}").iloc[0]
    assert 0 < lower < 1 / 50 < upper
    assert "year" in out
    page = (tmp_path / "a/report.html").read_text("utf-8")
    assert "for each unit of year" in page

    assert run("report a --out again.html")[0] == 0
    assert "unit of year" in (tmp_path / "again.html").read_text("utf-8")
    (tmp_path / "a/topic_effects.csv").unlink()
    assert run("resume a --num-samples 10")[0] == 0
    assert list(pd.read_csv("a/topic_effects.csv")["term"]) == list(effects["term"])


@pytest.mark.often
def test_seeded_topics_keep_their_names_in_every_file(run, posts, tmp_path):
    line = "fit posts.csv --components 2 --seeds money=taxes,zloty --covariates year,desk --out a"
    code, out, error = run(line)
    assert code == 0
    assert "zloty" in error
    result = Fit.load("a/fit.nc")
    assert isinstance(result.model, LDA)
    assert "money" in out
    assert "prob_money" in pd.read_csv("a/memberships.csv")
    assert set(pd.read_csv("a/topics.csv").query("topic == 'money'")["word"][:6]) == set(MONEY)
    written = pd.read_csv("a/topic_effects.csv").query("topic == 'money'")["mean"]
    together = topic_effects(result, posts[["year", "desk"]]).query("topic == 'money'")["mean"]
    np.testing.assert_allclose(written, together)
    (tmp_path / "new.txt").write_text("The debt of the bank\n")
    assert pd.read_csv(io.StringIO(run("predict a new.txt")[1]))["label"][0] == "money"


@pytest.mark.often
@pytest.mark.parametrize("model", ["lda --components 2", "hdp", "multinomial --method vb"])
def test_a_saved_fit_keeps_fewer_draws_and_goes_on(run, posts, monkeypatch, model):
    monkeypatch.setattr("mixzoo.cli.outputs._BYTES_OF_DRAWS", 20_000)
    code, _, error = run(f"fit posts.csv --model {model} --out a")
    assert code == 0
    assert "To stay small" in error
    saved = Fit.load("a/fit.nc").predict_proba(posts["text"]).argmax(axis=1)
    np.testing.assert_array_equal(saved, pd.read_csv("a/memberships.csv")["label"])
    assert run("report a --out again.html")[0] == 0
    assert run("resume a")[0] == 0


def test_the_language_and_phrases_are_flags(run, tmp_path):
    rng = np.random.default_rng(0)
    lines = [f"L'union européenne et la {' '.join(rng.choice(MONEY, 9))}" for _ in range(20)]
    (tmp_path / "avis.txt").write_text("\n".join(lines), "utf-8")
    code, out, _ = run("inspect avis.txt --format lines --stop-words french --phrases")
    assert code == 0
    assert set(out.splitlines()[-1].split(": ")[1].split(", ")) == {*MONEY, "union_européenne"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model hdp --components 3", "--model lda"),
        ("--model hdp --seeds money=taxes", "--seeds does not apply"),
        ("--seeds taxes", "a name and words"),
        ("--seeds money=zloty", "money"),
        ("--covariates month", "Choose from year, desk"),
        ("--stop-words klingon", "klingon"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(run, posts, tmp_path, flags, message):
    code, _, error = run(f"fit posts.csv --text-column text {flags} --out a")
    assert code != 0
    assert message in error.splitlines()[-1]
    assert not (tmp_path / "a").exists()


def test_spaces_after_commas_are_not_part_of_a_covariate():
    cells = pd.DataFrame({"rating": [f" {n * 7.5}" for n in range(60)], "desk": [" a", "b "] * 30})
    found = covariates_among(cells, Path("posts.csv"), None, None)
    assert list(found["rating"]) == [n * 7.5 for n in range(60)]
    assert set(found["desk"]) == {"a", "b"}
