"""What a user gets from a text model."""

import subprocess
import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import digamma
from sklearn.metrics import adjusted_rand_score
from topic_corpora import BARS, bars
from zoo import SUBJECTS, cells, two_subjects

from mixzoo.data import Corpus, TextWarning, Tokenizer
from mixzoo.diagnostics import report, summary
from mixzoo.inference import Fit, FitWarning, fit, methods
from mixzoo.inference.results.text.quality import coherence, match_topics, stability
from mixzoo.inference.results.text.thinning import without_finished_runs
from mixzoo.inference.runtime import memory
from mixzoo.inference.topics.samplers import numba_steps
from mixzoo.models import LDA, DPMixture, Multinomial, MultinomialMixture

TEXTS = ["" if number in (0, 2, 59) else text for number, text in enumerate(two_subjects(60))]


@pytest.fixture(
    scope="module", params=[LDA(2, [0.3, 0.2]), MultinomialMixture(2)], ids=["lda", "mixture"]
)
def result(request):
    corpus = Corpus.from_texts(TEXTS, tokenizer=Tokenizer(["the", "and", "zebra"]))
    return fit(request.param, corpus, "vb" if request.param_index else "auto")


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (MultinomialMixture(2), "vb"),
        pytest.param(DPMixture(Multinomial(prior_count=1.0)), "auto", marks=pytest.mark.slow),
        pytest.param(MultinomialMixture(2), "gibbs", marks=pytest.mark.slow),
        pytest.param(DPMixture(Multinomial()), "auto", marks=pytest.mark.slow),
        pytest.param(DPMixture(Multinomial()), "vb", marks=pytest.mark.slow),
        pytest.param(DPMixture(Multinomial()), "partially-collapsed-gibbs", marks=pytest.mark.slow),
    ],
)
@pytest.mark.unoptimised
def test_two_multinomials_are_recovered(model, method):
    topics = np.repeat([[1, 9], [9, 1]], 4, axis=1) / 40
    labels = np.repeat([0, 1], [120, 80])
    found = fit(model, np.random.default_rng(0).multinomial(30, topics[labels]), method)
    assert adjusted_rand_score(labels, found.labels) == 1
    errors = np.sqrt(topics * (1 - topics) / (30 * np.bincount(labels)[:, None]))
    assert (np.abs(found.params["topics"] - topics) < 4.5 * errors).all()


@pytest.mark.parametrize(
    "method",
    cells(
        [name for name in methods(LDA(10)) if name not in ("nuts", "svi")],
        often=[("vb",), ("collapsed-gibbs",)],
    ),
)
def test_lda_recovers_the_bars(method):
    found = fit(LDA(10, 0.5), bars(600), method)
    order = match_topics(BARS, found.params["topics"])
    assert np.minimum(BARS, found.params["topics"][order]).sum(axis=1).min() > 0.9
    assert (np.diff(found.params["weights"]) <= 0).all()
    assert np.abs(found.predict_proba(bars(600)) - found.params["proportions"]).mean() < 0.02
    drawn = found.idata["posterior"]["topics"].values[found.details.chains[0]].mean(axis=0)
    np.testing.assert_allclose(drawn, found.params["topics"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_the_gradient_methods_find_two_subjects(method):
    found = fit(LDA(2, 0.8, 0.8), TEXTS[:30], method)
    assert set(found.top_words(4).loc[0, "word"]) == set(SUBJECTS[0])


LEARNT = LDA(10, dist.Gamma(1.0, 1.0), dist.Gamma(1.0, 1.0))


@pytest.mark.slow
def test_the_posterior_of_a_learnt_alpha_holds_the_truth():
    """The truth is one draw from the posterior, whose mean has a Monte Carlo error besides."""
    found = fit(LEARNT, bars(600), "collapsed-gibbs", num_chains=1, num_samples=1000)
    draws = found.idata["posterior"]["alpha"].mean("topic").values
    error = np.hypot(draws.std(), array_stats.mcse(draws))
    assert abs(found.params["alpha"].mean() - 0.5) < 4.5 * error < 0.25 * 0.5
    assert "eta" in summary(found).index


@pytest.mark.often
def test_a_variational_alpha_is_a_fixed_point_near_the_truth_and_the_elbo_never_falls():
    """It has no Monte Carlo error. It has a bias, since the factor's proportions are too narrow."""
    found = fit(LEARNT, bars(600), "vb")
    assert found.params["alpha"].mean() == pytest.approx(0.5, rel=0.25)
    assert "eta" in summary(found).index
    assert (np.diff(found.objective) >= 0).all()

    found = fit(LEARNT, bars(600), "vb", num_restarts=1, tol=1e-8)
    alpha = found.params["alpha"]
    # The slope in log alpha of the documents' counts' log probability, and of the prior on the log.
    counts = found.params["proportions"] * (100 + alpha.sum()) - alpha
    gained = (digamma(alpha + counts) - digamma(alpha)).sum(axis=0)
    lost = 600 * (digamma(100 + alpha.sum()) - digamma(alpha.sum()))
    np.testing.assert_allclose(alpha * gained + 1, alpha * (lost + 1), rtol=1e-3)


def test_a_topic_has_one_number_everywhere(result):
    for topic, words in enumerate(SUBJECTS):
        assert set(result.top_words(4).loc[topic, "word"]) == set(words)
        assert set(result.top_words(4, relevance=0).loc[topic, "word"]) == set(words)
        assert set(result.describe_topics(4).loc[topic, "words"].split(", ")) == set(words)
        assert result.predict([" ".join(words)]) == topic
        typical = result.typical_documents().loc[topic]
        assert (result.labels[typical["document"]] == topic).all()
        assert list(typical["text"]) == [TEXTS[number] for number in typical["document"]]
    arrays = result.to_pyldavis()
    np.testing.assert_array_equal(arrays["doc_topic_dists"].argmax(axis=1), result.labels)
    assert arrays["term_frequency"].sum() == arrays["doc_lengths"].sum() == 57 * 12
    assert result.idata["posterior"]["topics"].dims == ("chain", "draw", "topic", "word")
    assert (result.stability > 0.95).all()


def test_the_intervals_of_separate_topics_are_those_of_their_counts(result):
    top = result.top_words(1).loc[1, 0]
    count = sum(text.count(top["word"]) for text in TEXTS)
    expected = stats.beta.interval(0.95, count + 0.1, 18 * 12 + 0.7 - count)
    np.testing.assert_allclose(top[["lower", "upper"]].astype(float), expected, atol=0.005)


def test_empty_documents_keep_their_place_at_the_prior(result):
    found = result.predict_proba(["", "taxes", "", "team", ""])
    prior = [0.6, 0.4] if isinstance(result.model, LDA) else result.params["weights"]
    np.testing.assert_allclose(found[::2], [prior] * 3)
    assert list(found[1::2].argmax(axis=1)) == [0, 1]
    assert result.log_prob(["", "taxes"])[0] == pytest.approx(0, abs=1e-12)


def test_a_document_is_judged_alike_alone_and_among_copies(result):
    texts = [" ".join(TEXTS[first : first + 2]) for first in range(3, 23)]
    assert result.perplexity(texts * 10) == pytest.approx(result.perplexity(texts))
    assert result.log_prob(texts)[7] == pytest.approx(result.log_prob(texts[7:8])[0])
    assert result.perplexity(TEXTS) == pytest.approx(4, rel=0.06)


def test_a_saved_fit_treats_raw_text_as_before(result, tmp_path):
    new = ["The zebra and an okapi's TAXES", "team"]
    for data in (True, False):
        result.save(tmp_path / "fit.nc", data=data)
        loaded = Fit.load(tmp_path / "fit.nc")
        with pytest.warns(TextWarning, match="Skipped 2 of 4 tokens"):
            np.testing.assert_allclose(
                loaded.predict_proba(new), result.predict_proba(["taxes", "team"])
            )
        assert loaded.top_words().equals(result.top_words())
        np.testing.assert_array_equal(loaded.stability, result.stability)
        page = report(loaded, tmp_path / "report.html").read_text("utf-8")
        assert "stability" in page
        assert (result.typical_documents()["text"].iloc[0] in page) == data


def test_simulated_documents_follow_the_fit(result):
    simulated = result.sample(given=np.full(2000, 10))
    assert (simulated.lengths == 10).all()
    share = (
        simulated.counts[:, [result.vocabulary.index(word) for word in SUBJECTS[0]]].sum() / 20_000
    )
    assert share == pytest.approx(result.predict_proba([""])[0, 0], abs=4.5 * 0.5 / 2000**0.5)
    idata = result.to_idata()
    assert idata["log_likelihood"]["obs"].dims == ("chain", "draw", "document")
    np.testing.assert_array_equal(
        idata["posterior_predictive"]["obs"][0, 0].sum("word")[:3], [0, 12, 0]
    )


def test_coherence_has_its_textbook_values():
    corpus = Corpus([[1, 1, 0], [2, 1, 0], [1, 0, 0], [0, 0, 1]])
    pairs = np.array([[0, 1], [0, 2]])
    np.testing.assert_allclose(coherence(corpus, pairs, "npmi"), [np.log(4 / 3) / np.log(2), -1])
    np.testing.assert_allclose(coherence(corpus, pairs, "umass"), np.log([3 / 3, 1 / 3]))


def test_stability_is_the_mass_shared_with_a_matched_topic():
    merged = np.array([BARS[2], (BARS[0] + BARS[1]) / 2, BARS[3]])
    np.testing.assert_allclose(
        np.sort(stability(BARS[:3], [BARS[[2, 0, 1]], merged])), [0.5, 0.75, 1]
    )


def test_chains_in_different_modes_are_never_averaged():
    """Two topics for three equal subjects: each chain joins another pair."""
    counts = np.kron(np.eye(3), np.full((20, 4), 5))
    found = fit(LDA(2), counts, num_chains=8)
    mass = found.params["topics"].reshape(2, 3, 4).sum(axis=2)
    np.testing.assert_allclose(np.sort(mass), [[0, 0.5, 0.5], [0, 0, 1]], atol=0.05)
    # A chain in another mode shares half of each topic.
    drawn = found.idata["posterior"]["topics"].values.mean(axis=1).reshape(8, 2, 3, 4).sum(axis=3)
    num_apart = (drawn.max(axis=1).argmax(axis=1) != mass.max(axis=0).argmax()).sum()
    assert num_apart > 0
    np.testing.assert_allclose(found.stability, 1 - num_apart / 7 / 2, atol=0.01)


@pytest.mark.often
def test_draws_are_thinned_to_their_budget_and_the_means_are_not(monkeypatch):
    whole = fit(LDA(10, 0.5), bars(600))
    monkeypatch.setattr(memory, "TOPICS_BUDGET", 3 * 4 * 8 * 250)
    thin = fit(LDA(10, 0.5), bars(600))
    assert thin.idata["posterior"].sizes["draw"] == 2  # every 16th of 30, as a stride of 8 gives 4
    assert "proportions" not in thin.idata["posterior"]
    np.testing.assert_array_equal(thin.params["topics"], whole.params["topics"])


@pytest.mark.often
def test_a_chain_on_several_cores_makes_the_draws_of_one(monkeypatch):
    monkeypatch.setattr(numba_steps, "_TOKENS_A_SPAN", 5000)
    runs = []
    for cores in (1, 2):
        monkeypatch.setattr(numba_steps, "num_cores", lambda cores=cores: cores)
        runs.append(fit(LDA(10, 0.5), bars(600), "partially-collapsed-gibbs", num_chains=1))
    np.testing.assert_array_equal(runs[0].objective, runs[1].objective)
    assert stability(BARS, [runs[1].params["topics"]]).min() > 0.9


def test_a_chain_that_still_climbs_warns():
    with pytest.warns(FitWarning, match="still climbing"):
        assert not fit(LDA(10, 0.5), bars(600), num_warmup=0, num_samples=20).converged


@pytest.mark.parametrize("method", cells(["vb", "online-vb", "cvb0"]))
def test_many_topics_under_tiny_priors_sum_to_one_in_float32(method):
    counts = np.random.default_rng(0).multinomial(8, np.full(100, 0.01), 200)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*had not converged", FitWarning)
        found = fit(LDA(300, 1 / 300, 1 / 300), counts, method, dtype="float32", num_restarts=1)
    assert np.isfinite(found.objective).all()
    np.testing.assert_allclose(found.params["topics"].sum(axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose(found.idata["posterior"]["topics"].sum("word"), 1, rtol=1e-4)


GROWTH = """
import resource, numpy as np
from scipy import sparse
from mixzoo.inference import fit
from mixzoo.models import LDA, MultinomialMixture
def peak(num_documents, longest):
    owners = np.repeat(np.arange(num_documents + 1), [50] * num_documents + [longest])
    words = np.random.default_rng(0).integers(20_000, size=len(owners))
    counts = sparse.coo_array((np.ones(len(words)), (owners, words)), (num_documents + 1, 20_000))
    fit({}).predict_proba(counts)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
small = peak(2000, 50)
print(small, peak(2000, 20_000))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
@pytest.mark.parametrize(
    "call",
    [
        "LDA(5), counts, num_warmup=5, num_samples=5",
        "MultinomialMixture(5), counts, 'em', max_iter=5, num_restarts=1",
    ],
)
def test_one_long_document_is_not_padded_to(call):
    """Padding would take 2,001 by 12,600 entries of 16 bytes: 385 MiB."""
    small, large = map(
        float, subprocess.check_output([sys.executable, "-c", GROWTH.format(call)]).split()
    )
    assert large - small < 250


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LDA(3, [1, 2]), r"alpha has shape \(2,\)"),
        (lambda: LDA(3, eta=0), "eta must be a positive"),
        (lambda: fit(LDA(2, eta=[1, 2]), TEXTS), "eta has shape"),
        (lambda: fit(LDA(2), TEXTS, "em"), "mixtures only.*collapsed-gibbs"),
        (lambda: fit(LDA(2), ["the", "and"]), "no words"),
        (lambda: fit(LDA(2), TEXTS, init="k-means++"), "For LDA and HDP, init"),
        (lambda: fit(LDA(2), TEXTS, sample_weight=np.ones(60)), "no sample_weight"),
        (lambda: LDA(2)(given=[3, 4]), "one entry a word"),
    ],
)
def test_a_mistake_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_top_word_that_the_reference_lacks_lowers_coherence_with_a_warning():
    texts = two_subjects(30)
    result = fit(LDA(2), texts)
    word = result.top_words(1)["word"].iloc[0]
    reference = [text.replace(word, "") for text in texts]
    for measure in ("umass", "npmi"):
        with pytest.warns(TextWarning, match=f"such as '{word}', are in none of the documents"):
            found = result.coherence(measure, 4, documents=reference)
        assert np.isfinite(found).all()
        assert found[0] < result.coherence(measure, 4)[0]


@pytest.mark.parametrize(("model", "method"), [(LDA(2), "auto"), (MultinomialMixture(2), "em")])
def test_typical_documents_are_distinct_when_texts_repeat(model, method):
    texts = two_subjects(10)
    table = fit(model, texts + [texts[0] * 5] * 3, method).typical_documents(3)
    assert table.groupby("topic")["text"].nunique().tolist() == [3, 3]


def test_a_mixture_of_documents_has_the_same_optimum_in_float32():
    single, double = (
        fit(MultinomialMixture(2), two_subjects(40), "em", dtype=dtype, num_restarts=2)
        for dtype in ("float32", "float64")
    )
    assert single.objective[-1] == pytest.approx(double.objective[-1], rel=1e-5)


def test_restarts_that_have_converged_are_saved_without_their_states(tmp_path):
    corpus = Corpus.from_texts(TEXTS)
    whole = fit(LDA(2, [0.3, 0.2]), corpus, "vb")
    slim = without_finished_runs(whole, max_bytes=0)
    assert memory.size_of(slim.details.runs) < memory.size_of(whole.details.runs) / 100
    slim.save(tmp_path / "fit.nc")
    resumed = Fit.load(tmp_path / "fit.nc").resume(max_iter=2000)
    np.testing.assert_array_equal(resumed.params["topics"], whole.params["topics"])
