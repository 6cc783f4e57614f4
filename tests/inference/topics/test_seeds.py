"""Topics that the user seeds with words."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from topic_corpora import BARS, bars
from zoo import SUBJECTS, cells, two_subjects

from mixzoo.data import Corpus, TextWarning
from mixzoo.diagnostics import check, geweke_test, plot_topics, relabel, report, summary
from mixzoo.inference import Fit, FitWarning, fit, methods
from mixzoo.inference.topics.problem import TopicProblem
from mixzoo.inference.topics.seeding import order_by_seeds
from mixzoo.models import LDA

TEXTS = two_subjects(60)
NAME = "<b>$port$"


@pytest.fixture(scope="module")
def result():
    return fit(LDA(2, seeds={NAME: ["Team", "coach"]}), TEXTS)


@pytest.mark.parametrize("method", cells(methods(LDA(2)), quick=[("collapsed-gibbs",), ("vb",)]))
def test_the_smaller_subject_comes_first_if_it_is_seeded(method):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ draws diverged", FitWarning)
        found = fit(LDA(2, 0.8, 0.8, seeds={"sport": ["team"]}), TEXTS[:30], method)
    assert set(found.top_words(4).loc["sport", "word"]) == set(SUBJECTS[1])
    assert (found.idata["posterior"]["weights"].sel(topic="sport").mean("draw") < 0.45).all()


@pytest.mark.parametrize("method", cells(["collapsed-gibbs", "vb"], quick=[("collapsed-gibbs",)]))
def test_two_words_pick_their_bar_out_in_every_run(method):
    found = fit(LDA(10, 0.5, seeds={"column": ["4", "9"], "row": ["5", "6"]}), bars(600), method)
    assert (found.params["topics"][:2] * (BARS[[9, 1]] > 0)).sum(axis=1).min() > 0.95
    assert found.stability[:2].min() > 0.9
    assert np.minimum(found.params["topics"][:2], BARS[[9, 1]]).sum(axis=1).min() > 0.9
    assert (np.diff(found.params["weights"][2:]) <= 0).all()


def test_a_seeded_topic_has_its_name_everywhere(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    for found in (result, Fit.load(tmp_path / "fit.nc"), relabel(result), result.resume()):
        assert found.model.seeds == result.model.seeds
        assert found.component_names == (NAME, "1")
        assert list(found.describe_topics().index) == [NAME, 1]
        assert list(found.describe_clusters()["name"]) == [NAME, "1"]
        assert found.top_words().loc[(NAME, 0), "word"] in SUBJECTS[1]
        assert (found.labels[found.typical_documents().loc[NAME, "document"]] == 0).all()
        assert f"weights[{NAME}]" in summary(found).index
    assert plot_topics(result, topics=[NAME]).axes[0].get_title().startswith(r"<b>\$port\$: 3")
    page = report(result, tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;$port$</bdi> (seeded)" in page
    assert NAME not in page
    with pytest.raises(ValueError, match="Seeded topics keep their places"):
        relabel(result, by="weights")


def test_a_seed_counts_for_half_of_its_words_tokens_unless_that_would_swamp_its_topic():
    corpus = Corpus([[4, 60, 900, 300, 6736]], list("abcde"))
    seeds = {"rare": ["a", "b"], "common": {"c": None, "d": None, "e": 7}}
    found = LDA(2, seeds=seeds).for_corpus(corpus)[0].seeds
    assert found["rare"] == {"a": 5, "b": 30}
    assert found["common"] == pytest.approx({"c": 150, "d": 50, "e": 7})


def test_a_seeded_topic_changes_places_with_the_one_that_has_its_words():
    corpus = Corpus(bars(20))
    joint = TopicProblem.of(
        LDA(10, seeds={"a": {"4": 9, "9": 9}, "b": {"0": 9, "5": 9}}), corpus
    ).joint
    eta = np.full(25, 0.1)
    order = order_by_seeds(joint, 500 * BARS, eta)
    assert list(order[:2]) == [9, 5]
    assert sorted(order) == list(range(10))
    assert order_by_seeds(joint, 500 * BARS[order], eta) is None


@pytest.mark.slow
def test_seeds_weigh_no_more_in_a_sample_of_a_large_corpus(monkeypatch):
    monkeypatch.setattr("mixzoo.inference.topics.samplers.pilots._SAMPLE_TOKENS", 30_000)
    found = fit(LDA(10, 0.5, seeds={"column": ["4", "9"], "row": ["5", "6"]}), bars(3000), "vb")
    assert np.minimum(found.params["topics"][:2], BARS[[9, 1]]).sum(axis=1).min() > 0.9


def test_an_absent_seed_word_is_named():
    with pytest.warns(TextWarning, match=r"'zebra' \(of 'sport'\), 'the' \(of 'sport'\)"):
        found = fit(LDA(2, seeds={"sport": ["zebra", "team", "the"]}), TEXTS)
    assert list(found.model.seeds["sport"]) == ["team"]
    assert "zebra" in repr(check(found))


@pytest.mark.parametrize(
    ("seeds", "message"),
    [
        ({"a": ["team"], "zoo": ["zebra"]}, "No seed word of the topic 'zoo'"),
        ({"a": ["team"], "b": ["debt"], "c": ["goals"]}, "seeds names 3 topics"),
        ({"a": "team"}, "Give a list of words"),
        ({"a": []}, "Give a list of words"),
        ({"a": {"team": -1}}, "positive pseudo-counts"),
        ({"1": ["team"]}, "not a number"),
        (["team", "debt"], "Give a dict"),
        ([["team", "goals"], ["debt", "taxes"]], "Give a"),
    ],
)
def test_a_mistake_names_its_cause(seeds, message):
    with pytest.raises(ValueError, match=message):
        fit(LDA(2, seeds=seeds), TEXTS)


@pytest.mark.slow
@pytest.mark.exactness("LDA")
@pytest.mark.parametrize("method", ["gibbs", "partially-collapsed-gibbs", "collapsed-gibbs"])
@pytest.mark.unoptimised
def test_learnt_concentrations_beside_seeds_pass_gewekes_test(method):
    model = LDA(3, dist.Gamma(3.0, 4.0), dist.Gamma(3.0, 4.0), seeds={"a": {"y": 2.0}})
    outcome = geweke_test(model, method, given=Corpus([[2, 1, 1], [0, 3, 0]], ["x", "y", "z"]))
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)
