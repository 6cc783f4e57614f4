"""The hierarchical Dirichlet process: its exactness, the number of topics, and what a fit holds."""

from itertools import product

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive
from scipy.special import gammaln, logsumexp
from topic_corpora import BARS, bars, simulated
from zoo import SUBJECTS, assert_mean, cells, two_subjects

from mixzoo.data import Corpus, Stream
from mixzoo.diagnostics import check, exact_posterior, geweke_test, relabel, select, summary
from mixzoo.inference import CollapsedGibbs, Fit, FitWarning, fit, methods
from mixzoo.inference.inspection import about
from mixzoo.inference.results.text.quality import stability
from mixzoo.inference.runtime import memory
from mixzoo.models import HDP
from mixzoo.models.admixture import tokens_of
from mixzoo.models.hdp import InfiniteAdmixture
from mixzoo.models.weights.partition_priors import canonical

CORPUS = Corpus([[2, 1, 0], [0, 0, 0], [0, 1, 1], [1, 0, 1]])
ETA = np.array([0.4, 0.8, 0.25])
LEARNT = {"concentration": dist.Gamma(3.0, 2.0), "document_concentration": dist.Gamma(4.0, 2.0)}
FEW_TOKENS = pytest.mark.filterwarnings("ignore:The truncation at")
SHORT = {"num_chains": 2, "num_warmup": 150, "num_samples": 100}


def test_the_enumeration_agrees_with_integrating_over_three_sticks():
    """Given the sticks it is LDA, whose assignments are listed. The sticks are on a grid."""
    owners, words = tokens_of(CORPUS)
    assignments = np.array(list(product(range(3), repeat=7)))
    taken = np.eye(3)[assignments]

    def log_polya(counts, prior):
        each = (gammaln(counts + prior) - gammaln(prior)).sum(axis=(1, 2))
        return each - (gammaln(counts.sum(axis=2) + prior.sum()) - gammaln(prior.sum())).sum(axis=1)

    nodes, masses = np.polynomial.legendre.leggauss(8)  # exact for this polynomial
    sticks = (nodes + 1) / 2
    masses = masses * (1 - sticks)  # under Beta(1, 2)
    log_joint = log_polya(taken.mT @ np.eye(3)[words], ETA) + logsumexp(
        [
            log_polya(
                np.eye(4)[owners].T @ taken, 1.5 * np.array([a, (1 - a) * b, (1 - a) * (1 - b)])
            )
            + np.log(first * second)
            for (a, first), (b, second) in product(zip(sticks, masses, strict=True), repeat=2)
        ],
        axis=0,
    )
    exact = exact_posterior(HDP(2.0, 1.5, ETA, 3), CORPUS, truncated=True)
    assert exact.log_evidence == pytest.approx(logsumexp(log_joint) + np.log(3 * 2 * 2))
    digits = 7 ** np.arange(7)[::-1]
    places = np.searchsorted(exact.partitions @ digits, canonical(assignments) @ digits)
    expected = np.bincount(places, np.exp(log_joint - logsumexp(log_joint)), len(exact.probs))
    np.testing.assert_allclose(exact.probs, expected, atol=1e-12)


@FEW_TOKENS
@pytest.mark.exactness("HDP", method="collapsed-gibbs")
@pytest.mark.parametrize(
    ("model", "truncated"),
    [
        pytest.param(HDP(2.0, 1.5, ETA, 3), True, id="three sticks"),
        pytest.param(HDP(1.0, 2.0, ETA), False, id="infinite", marks=pytest.mark.often),
        pytest.param(HDP(), False, id="default", marks=pytest.mark.slow),
        pytest.param(
            HDP(**LEARNT, eta=dist.Gamma(3.0, 4.0), truncation=4),
            True,
            id="learnt",
            marks=pytest.mark.often,
        ),
    ],
)
def test_the_sampler_visits_partitions_as_the_posterior_says(model, truncated):
    steps = 1000 if model.truncation == 3 else 4000
    result = fit(model, CORPUS, num_chains=2, num_samples=2 * steps, thinning=2)
    outcome = exact_posterior(model, CORPUS, truncated=truncated).test(result)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)
    if model.truncation == 3:
        assert not exact_posterior(model, CORPUS).test(result).passed


@pytest.mark.slow
def test_one_token_teaches_the_concentrations_nothing():
    model = HDP(**LEARNT, truncation=30)
    posterior = fit(model, [[1, 0]], num_chains=2, num_samples=4000, thinning=1).idata["posterior"]
    assert_mean(posterior["concentration"], 1.5)
    assert_mean(posterior["document_concentration"], 2.0)


@pytest.mark.slow
@pytest.mark.in_numpyro
def test_the_kernel_is_exact_in_numpyros_mcmc():
    model = HDP(**LEARNT, eta=ETA, truncation=4)
    mcmc = MCMC(CollapsedGibbs(model), num_warmup=50, num_samples=40_000, progress_bar=False)
    mcmc.run(jax.random.key(0), CORPUS, extra_fields=["labels"])
    exact = exact_posterior(model, CORPUS, truncated=True)
    assert exact.test(mcmc.get_extra_fields()["labels"]).passed
    draws = {name: value[:50] for name, value in mcmc.get_samples().items()}
    counts = Predictive(model, draws)(jax.random.key(1), given=[5, 0, 2, 7])["obs"]
    np.testing.assert_array_equal(counts.sum(axis=2), np.tile([5, 0, 2, 7], (50, 1)))


@pytest.mark.often
@pytest.mark.exactness("HDP", method="collapsed-gibbs")
def test_the_learnt_concentrations_pass_gewekes_test():
    outcome = geweke_test(HDP(**LEARNT, eta=dist.Gamma(3.0, 4.0), truncation=4), given=[4, 1, 3])
    assert {"concentration centre", "document_concentration spread"} <= set(outcome.z_scores.index)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)


@pytest.mark.slow
def test_gewekes_test_catches_a_miscounted_table(monkeypatch):
    right = InfiniteAdmixture.given_tables

    def wrong(joint, rng_key, tables, totals, current):
        more = tables.proportions + (tables.proportions > 1)
        return right(joint, rng_key, tables._replace(proportions=more), totals, current)

    monkeypatch.setattr(InfiniteAdmixture, "given_tables", wrong)
    assert not geweke_test(HDP(**LEARNT, truncation=4), given=[4, 1, 3]).passed


@pytest.mark.parametrize("method", cells(methods(HDP()), quick=[("collapsed-gibbs",)]))
def test_it_finds_the_bars(method):
    result = fit(HDP(), bars(600), method)
    assert len(result.params["weights"]) == result.idata["posterior"].sizes["topic"] == 10
    assert stability(BARS, [result.params["topics"]]).min() > 0.9
    assert result.stability.min() > 0.9
    assert result.params["document_concentration"] == pytest.approx(5, rel=0.3)
    assert np.abs(result.predict_proba(bars(600)) - result.params["proportions"]).mean() < 0.02
    drawn = result.idata["posterior"]["topics"].values
    np.testing.assert_allclose(drawn.mean(axis=(0, 1)), result.params["topics"], atol=0.01)
    likely = result.params["topics"] > 0.1
    spread = (
        drawn[about(result).chains[0]].std(axis=0)[likely] / about(result).text.topic_sd[likely]
    )
    assert spread.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 10, 30])
def test_it_finds_the_number_of_topics_on_four_seeds_of_five(size):
    corpora = [bars(1000, 1.0, s) if size == 10 else simulated(size, s)[0] for s in range(5)]
    found = [fit(HDP(), corpus, seed=seed) for seed, corpus in enumerate(corpora)]
    assert sum(len(one.params["weights"]) == size for one in found) >= 4


@pytest.mark.parametrize("method", cells(["collapsed-gibbs", "vb"]))
def test_a_truncation_that_binds_is_warned_of(method):
    with pytest.warns(FitWarning, match="truncation at 6 topics binds"):
        fit(HDP(truncation=6), bars(200), method)


@pytest.mark.often
def test_auto_raises_its_own_truncation(monkeypatch):
    monkeypatch.setattr("mixzoo.models.hdp.TRUNCATION", 8)
    result = fit(HDP(truncation=8), bars(400, 0.1))
    assert (result.model.truncation, len(result.params["weights"])) == (16, 10)


@pytest.fixture(scope="module")
def result():
    return fit(HDP(), two_subjects(60), **SHORT)


def test_a_fit_has_the_topics_in_use_and_no_others(result):
    for topic, words in enumerate(SUBJECTS):
        assert set(result.top_words(4).loc[topic, "word"]) == set(words)
        assert result.predict([" ".join(words)]) == topic
    assert len(result.describe_topics()) == len(result.params["alpha"]) == 2
    np.testing.assert_allclose(result.params["weights"], [2 / 3, 1 / 3], atol=0.01)
    np.testing.assert_allclose(result.params["proportions"].sum(axis=1), 1)
    table = summary(result)
    assert table.index.is_unique
    assert table.loc["num_topics", "mean"] == 2
    assert check(result).ok
    assert result.perplexity(two_subjects(60)) == pytest.approx(4, rel=0.06)
    assert result.to_idata()["log_likelihood"]["obs"].shape == (2, 10, 60)
    assert (result.sample(given=[3, 8]).lengths == [3, 8]).all()


def test_it_can_be_relabelled_and_started_from(result):
    moved = relabel(result, by="weights")
    np.testing.assert_array_equal(moved.params["topics"], result.params["topics"][::-1])
    np.testing.assert_array_equal(relabel(result).labels, result.labels)
    again = fit(HDP(), two_subjects(60), init=result, num_warmup=0, num_samples=20)
    np.testing.assert_allclose(again.params["topics"], result.params["topics"], atol=0.01)
    with pytest.raises(ValueError, match="HDP learns its number"):
        select(HDP(), two_subjects(60), [1, 2])


def test_the_summary_has_every_step_when_the_topics_draws_are_thinned(result, monkeypatch):
    monkeypatch.setattr(memory, "TOPICS_BUDGET", 1)
    thin = fit(HDP(), two_subjects(60), **SHORT)
    assert thin.idata["posterior"].sizes["draw"] == 1
    assert summary(thin).equals(summary(result))
    moved = summary(relabel(thin, by="weights"))
    assert moved.loc["alpha[0]"].equals(summary(result).loc["alpha[1]"])


def test_a_fit_without_draws_of_its_topics_predicts_and_resumes(result, tmp_path):
    about(result).with_fewer_draws(1).save(tmp_path / "fit.nc")
    light = Fit.load(tmp_path / "fit.nc")
    assert "topics" not in light.idata["posterior"]
    assert summary(light).equals(summary(result))
    np.testing.assert_array_equal(light.predict_proba(), result.predict_proba())
    assert len(light.sample(5)) == 5
    np.testing.assert_array_equal(light.resume().params["topics"], result.resume().params["topics"])


@pytest.mark.slow
def test_it_is_updated_and_streamed():
    corpus, topics = simulated(5, 0, num_documents=9000)
    updated = fit(HDP(), corpus[:500], "vb").update(corpus[500:1000])
    streamed = fit(HDP(), Stream(lambda: (corpus[n : n + 1000] for n in range(0, 9000, 1000))))
    for result in (updated, streamed):
        assert len(result.params["weights"]) == 5
        assert stability(topics, [result.params["topics"]]).min() > 0.9
