"""The calls that the prose of the released manuals names, with what it says of them.

Tests may be added here for a new release. None is changed, unless CHANGELOG.md gives the step by
which a user's program is to be changed in the same way.
"""

import shlex

import arviz_stats
import jax
import numpy as np
import numpyro
import pandas as pd
import pyreadstat
import pytest
from numpyro.distributions import Gamma
from numpyro.infer import Predictive
from zoo import at_once, two_subjects

from mixzoo import diagnostics, models
from mixzoo.cli import main
from mixzoo.data import Corpus, Stream, Tokenizer, load, read_corpus, read_table
from mixzoo.inference import Fit, fit, methods
from mixzoo.models import DirichletWeights, GaussianMixture, Mixture

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

ERUPTIONS = load("faithful")
RNG = np.random.default_rng(0)
AGE = RNG.uniform(20, 80, 300)
WORRIED = RNG.logistic(size=300) < (AGE - 55) / 15
ITEMS = pd.DataFrame(1 * (RNG.random((300, 5)) < 0.2 + 0.6 * WORRIED[:, None]), columns=[*"abcde"])


def simulated(model, *arguments, **keywords):
    predictive = Predictive(model, num_samples=2)
    return at_once(lambda: predictive(jax.random.key(0), *arguments, **keywords))


@pytest.fixture(scope="module")
def sampled():
    return fit(GaussianMixture(2), ERUPTIONS, "gibbs", num_warmup=100, num_samples=200)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        assert not stop.value.code, line

    return command


@pytest.mark.every_run
@pytest.mark.unoptimised
def test_default_priors_simulate_in_each_of_three_ways(sampled):
    model = GaussianMixture(2)
    assert simulated(model, ERUPTIONS, num_rows=3)["obs"].shape == (2, 3, 2)
    assert simulated(model.with_defaults(ERUPTIONS), num_rows=3)["obs"].shape == (2, 3, 2)
    drawn = simulated(sampled.model, num_rows=3, latents="enumerated")
    assert (drawn["obs"].shape, drawn["labels"].shape) == ((2, 3, 2), (2, 3))
    assert "stick_logits" in simulated(models.DPMixture(models.Poisson()), [1, 2], num_rows=3)
    scoped = numpyro.handlers.scope(model, "first")
    assert "first/covariances" in simulated(scoped, ERUPTIONS, num_rows=3)
    corpus = Corpus.from_texts(two_subjects(9))
    documents = simulated(models.LDA(2), corpus, num_rows=3, given=[50, 20, 80])["obs"]
    assert documents.sum(axis=2).tolist() == [[50, 20, 80]] * 2


def test_the_members_of_a_fit(sampled, tmp_path):
    assert sampled.params["covariances"].shape == (2, 2, 2)
    assert sampled.idata["posterior"]["labels"].shape == (4, 200, 272)
    assert sampled.idata["sample_stats"]["raw_component"].shape == (4, 200, 2)
    assert (sampled.predict(ERUPTIONS[["waiting", "eruptions"]]) == sampled.labels).all()
    assert sampled.predict_proba().shape == (272, 2)
    assert sampled.log_prob([[3.0, 70.0]]).shape == (1,)
    assert sampled.component_names == ("0", "1")
    assert list(sampled.describe_clusters()) == ["size", "share", "certainty", "set_apart_by"]
    assert list(sampled.outliers([[3.0, 700.0]])["column"]) == ["waiting"]
    assert sampled.sample(5).shape == (5, 2)
    assert 50 < sampled.impute([[3.0, None]]).cells["value"].item() < 80
    assert arviz_stats.loo(sampled.to_idata()).elpd < 0
    assert sampled.resume(num_samples=10).objective.shape == (4, 210)
    sampled.save(tmp_path / "fit.nc", data=False)
    assert Fit.load(tmp_path / "fit.nc").resume(ERUPTIONS, num_samples=10).method == "gibbs"


def test_every_draw_has_a_label_for_every_row_also_for_a_blank_one():
    birds = load("penguins")[["bill_length_mm", "flipper_length_mm"]]
    result = fit(GaussianMixture(3), birds, "gibbs", num_warmup=20, num_samples=20)
    assert result.idata["posterior"]["labels"].shape[-1] == len(result.labels) == 344


def test_the_questions_of_the_diagnostics(sampled):
    found = diagnostics.check(sampled)
    assert found.ok
    assert {"num_warmup", "num_samples", "thinning"} == set(found.suggested)
    assert diagnostics.label_switching(sampled).verdict in ("none", "permuted only")
    assert len(diagnostics.estimate_partition(sampled, "binder").labels) == 272
    assert diagnostics.coclustering(sampled, rows=[0, 1]).shape == (2, 2)
    assert "posterior" in diagnostics.raw_draws(sampled)
    ordered = diagnostics.relabel(sampled, "order", by=("means", "waiting"))
    assert ordered.params["means"][0, 1] < ordered.params["means"][1, 1]


def test_the_starts_and_options_of_the_methods(sampled):
    model = GaussianMixture(2)
    assert {"em", "vb", "gibbs", "nuts"} <= set(methods(model))
    starts = ["k-means++", "random", sampled.labels, sampled, sampled.params, [sampled, sampled]]
    for init in starts:
        result = fit(model, ERUPTIONS, "em", init=init, num_restarts=2, accelerate=False)
        assert result.objective[-1] == pytest.approx(-1130.264, abs=1e-2)
    assert len(fit(model, ERUPTIONS, "em", tol=0, max_iter=7, num_restarts=1).objective) == 7
    doubled = fit(model, ERUPTIONS, "em", sample_weight=np.full(272, 2), init=sampled)
    assert doubled.objective[-1] == pytest.approx(2 * -1130.264, abs=1e-2)


def test_the_steps_of_a_latent_class_analysis():
    plain = Mixture(models.Categorical(), DirichletWeights(2))
    found = diagnostics.select(plain, ITEMS, [1, 2], num_restarts=2)
    wanted = {"log_likelihood", "parameters", "aic", "bic", "sabic", "caic", "entropy", "g2", "df"}
    assert wanted <= set(found.table)
    assert found.best == 2
    frame = ITEMS.assign(age=AGE, sleep=7.5 - WORRIED).mask(ITEMS.index.to_series() < 9, axis=0)
    model = Mixture(models.Categorical(), models.CovariateWeights(2, ["age"], prior_sd=2.0))
    result = fit(model, frame.drop(columns="sleep").dropna(), "em", num_restarts=2)
    assert not result.params["weight_coefficients"][0].any()
    assert list(diagnostics.odds_ratios(result, reference=1)["cluster"]) == [0]
    assert set(diagnostics.distal_outcomes(result, frame["sleep"])["count"]) == {291}
    known = ITEMS.assign(mood=np.where(WORRIED, "worried", "calm")).mask(frame["sleep"].notna())
    named = fit(plain, known.fillna(ITEMS), "em", known_labels="mood", num_restarts=1)
    assert set(named.component_names) & {"worried", "calm"}


def test_the_ways_to_make_words_and_to_read_topics(tmp_path):
    text = "Die Steuern and the state of the union"
    assert "die" not in Tokenizer("german,english")(text) + Tokenizer("de")(text)
    assert "the" in Tokenizer(None)(text) + Tokenizer(["a", "list"])(text)
    assert "state_of_the_union" in Tokenizer(phrases=["state of the union"])(text)
    assert "Steuern" in Corpus.from_texts([text], tokenizer=str.split).vocabulary
    (tmp_path / "texts.txt").write_text("\n".join(two_subjects(60)))
    corpus = read_corpus(tmp_path / "texts.txt", "lines", min_df=2, max_df=0.9)
    result = fit(models.LDA(2, alpha=Gamma(1.0, 1.0)), corpus, num_warmup=50, num_samples=50)
    assert result.params["proportions"].shape == (60, 2)
    assert len(result.top_words(3, relevance=0.6)) == len(result.typical_documents(3)) == 6
    assert (result.stability > 0.9).all()
    assert result.coherence("umass").shape == (2,)
    assert 1 < result.perplexity(*corpus.split(0.1)) < 8
    assert list(result.sample(given=[5, 9]).lengths) == [5, 9]
    assert "topic_term_dists" in result.to_pyldavis()


@pytest.mark.every_run
def test_the_keywords_of_files_and_streams(tmp_path):
    (path := tmp_path / "rows.csv").write_text("Title\n" + ERUPTIONS.to_csv(sep=";", decimal=","))
    options = {"skip": 1, "header": True, "delimiter": "semicolon", "decimal": ",", "missing": "79"}
    table = read_table(path, columns=["eruptions", "waiting"], encoding="utf-8", **options)
    assert table["waiting"].isna().sum() == (ERUPTIONS["waiting"] == 79).sum()
    stream = Stream.of_table(path, columns=["eruptions"], **options)
    assert fit(GaussianMixture(2), stream, "online-vb").update([[2.0]]).params["means"][0] > 4


@pytest.mark.every_run
def test_the_commands_for_latent_classes(command):
    survey = ITEMS.assign(age=AGE, sex=np.arange(300) % 2, sleep=RNG.normal(7.5 - WORRIED))
    labels = {name: {0: "no", 1: "yes"} for name in ITEMS} | {"sex": {0: "male", 1: "female"}}
    pyreadstat.write_sav(survey, "survey.sav", variable_value_labels=labels)
    visits = pd.DataFrame({"person": np.arange(300) // 5, "week": np.arange(300) % 5})
    visits["fits"] = RNG.poisson(np.exp(1 + 0.4 * visits["week"] * (visits["person"] < 20)))
    visits.to_stata("visits.dta", write_index=False)
    items = "survey.sav --columns a,b,c,d,e"
    command(f"select {items} --components 1-2 --criteria bic,aic,blrt --fit-table --out table")
    assert "BIC" in pd.read_csv("table/selection.csv")
    command(f"fit {items} --components 2 --class-covariates age,sex --outcomes sleep --method em")
    assert set(pd.read_csv("mixzoo-results/odds_ratios.csv")["term"]) == {"age", "sex=female"}
    assert set(pd.read_csv("mixzoo-results/outcomes.csv")["outcome"]) == {"sleep"}
    command("resume mixzoo-results")
    command("report mixzoo-results --force")
    flags = "--model poisson-regression --response fits --groups person --components 2"
    command(f"fit visits.dta {flags} --method em --force")
    assert list(pd.read_csv("mixzoo-results/memberships.csv"))[:2] == ["person", "label"]
