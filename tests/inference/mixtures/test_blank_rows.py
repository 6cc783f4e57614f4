"""A case that says nothing leaves every estimate, criterion and share as it is without it."""

import numpy as np
import pandas as pd
import pytest
from zoo import blobs, cells, two_subjects

from mixzoo import diagnostics
from mixzoo.data import Corpus, Stream
from mixzoo.inference import Fit, fit
from mixzoo.inference.streaming import first_pass
from mixzoo.models import (
    LDA,
    Binomial,
    Categorical,
    CovariateWeights,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
    MultinomialMixture,
)

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

RNG = np.random.default_rng(0)
AGE = RNG.normal(size=300)
CLASS = RNG.logistic(size=300) < AGE - 0.5
ITEMS = pd.DataFrame(1.0 * (RNG.random((300, 5)) < 0.2 + 0.6 * CLASS[:, None])).add_prefix("q")
POINTS = pd.DataFrame(blobs(300, 2, 2, distance=4)[0]).add_prefix("v")
CLASSES = Mixture(Categorical(), DirichletWeights(2))
IS_BLANK = np.arange(400) % 4 == 0


def with_blanks(frame, **filled):
    whole = frame.set_axis(np.flatnonzero(~IS_BLANK)).reindex(range(400))
    return whole.fillna(filled)


def assert_same_fit(first, second):
    for name, value in first.params.items():
        np.testing.assert_allclose(second.params[name], value, rtol=1e-9)
    pd.testing.assert_frame_equal(second.describe_clusters(), first.describe_clusters())


@pytest.mark.parametrize(
    ("model", "frame", "options"),
    [
        (CLASSES, ITEMS, {"criteria": ["bic", "icl", "blrt", "held-out"], "num_bootstraps": 19}),
        (GaussianMixture(2), POINTS, {"covariances": ["EII", "VVV"]}),
    ],
    ids=["items", "shapes"],
)
def test_select_gives_the_table_of_the_other_rows_with_a_note(model, frame, options):
    plain, padded = (
        diagnostics.select(model, one, [1, 2], num_restarts=2, **options)
        for one in (frame, with_blanks(frame))
    )
    pd.testing.assert_frame_equal(padded.table, plain.table)
    assert "100 wholly blank row(s)" in repr(padded)
    assert "blank" not in repr(plain)
    assert len(padded.result.labels) == 400


def test_people_without_a_measured_visit_are_not_counted():
    visits = pd.DataFrame({"person": np.arange(300) // 3, "week": np.arange(300) % 3})
    visits["y"] = RNG.normal(size=300) + 2 * visits["week"] * (visits["person"] < 40)
    absent = visits[:90].assign(person=lambda own: own["person"] + 1000, y=np.nan)
    model = Mixture(LinearRegression("y"), DirichletWeights(2), groups="person")
    plain, padded = (
        diagnostics.select(model, one, [2], num_restarts=1)
        for one in (visits, pd.concat([absent, visits], ignore_index=True))
    )
    pd.testing.assert_frame_equal(padded.table, plain.table)
    assert "30 group(s) are wholly blank" in repr(diagnostics.check(padded.result))


@pytest.mark.parametrize(
    "method",
    cells(
        ["em", "hard-em", "vb", "gibbs", "auto", "map", "cvb0", "online-vb", "nuts"],
        quick=[("em",), ("hard-em",), ("vb",), ("gibbs",), ("auto",)],
    ),
)
def test_every_method_gives_the_fit_of_the_other_rows(method):
    model = DPMixture(Gaussian()) if method == "auto" else GaussianMixture(2)
    lengths = {"num_warmup": 50, "num_samples": 100} if method in ("gibbs", "nuts", "auto") else {}
    plain, padded = (fit(model, one, method, **lengths) for one in (POINTS, with_blanks(POINTS)))
    assert_same_fit(plain, padded)
    np.testing.assert_array_equal(padded.labels[~IS_BLANK], plain.labels)


def test_a_sampler_keeps_their_labels_and_goes_on_as_if_unbroken(tmp_path):
    def sampled(num_samples):
        return fit(CLASSES, with_blanks(ITEMS), "gibbs", num_warmup=50, num_samples=num_samples)

    sampled(100).save(tmp_path / "fit.nc", data=False)
    resumed = Fit.load(tmp_path / "fit.nc").resume(with_blanks(ITEMS), num_samples=100)
    whole = sampled(200).idata["posterior"]
    np.testing.assert_array_equal(resumed.idata["posterior"]["labels"], whole["labels"])
    drawn = whole["labels"].values[..., IS_BLANK]
    error = (0.25 / drawn.size) ** 0.5
    assert abs(drawn.mean() - whole["weights"].values[..., 1].mean()) < 4.5 * error
    assert Fit.load(tmp_path / "fit.nc").describe_clusters()["size"].sum() == 300


def test_their_covariates_and_outcomes_move_no_share_and_no_test():
    model = Mixture(Categorical(), CovariateWeights(2, "age"))
    frame = ITEMS.assign(age=AGE, income=CLASS + RNG.normal(size=300))
    frames = [frame, with_blanks(frame, age=3.0, income=50.0)]
    fits = [fit(model, one.drop(columns="income"), "em", num_restarts=2) for one in frames]
    assert_same_fit(*fits)
    pd.testing.assert_frame_equal(*map(diagnostics.odds_ratios, fits))
    incomes = (one["income"] for one in frames)
    pd.testing.assert_frame_equal(*map(diagnostics.distal_outcomes, fits, incomes))


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_the_partition_is_that_of_the_other_rows(method):
    plain, padded = (
        diagnostics.estimate_partition(fit(GaussianMixture(2), one, method))
        for one in (POINTS, with_blanks(POINTS))
    )
    assert padded.expected_loss == plain.expected_loss
    np.testing.assert_array_equal(padded.labels[~IS_BLANK], plain.labels)
    np.testing.assert_allclose(padded.uncertainty[IS_BLANK], np.bincount(plain.labels).min() / 300)


def test_the_plots_of_a_fit_that_was_saved_without_its_rows_leave_them_out(tmp_path):
    def shown(frame):
        result = fit(GaussianMixture(2), frame, "gibbs", num_warmup=50, num_samples=100)
        result.save(tmp_path / "fit.nc", data=False)
        result = Fit.load(tmp_path / "fit.nc")
        return (
            diagnostics.plot_sizes(result).axes[0].lines[0].get_ydata(),
            diagnostics.plot_coclustering(result).axes[0].images[0].get_array().data,
            diagnostics.plot_confusion(result, frame["v0"].to_numpy() > 0).axes[0].get_title(),
        )

    np.testing.assert_equal(shown(with_blanks(POINTS)), shown(POINTS))


def test_a_known_label_says_something():
    known = np.where(IS_BLANK, 1, -1)
    result = fit(GaussianMixture(2), with_blanks(POINTS), "em", known_labels=known)
    assert result.describe_clusters()["size"].sum() == 400


@pytest.mark.often
def test_rows_without_trials_and_empty_documents_say_nothing():
    hits = pd.DataFrame({"hits": RNG.binomial(9, 0.2 + 0.5 * CLASS), "n": 9})
    texts = pd.DataFrame({"text": two_subjects(300)})
    for model, plain, padded in [
        (Mixture(Binomial("n"), DirichletWeights(2)), hits, with_blanks(hits, hits=0, n=0)),
        (MultinomialMixture(2), texts, with_blanks(texts, text="")),
    ]:
        tables = (
            diagnostics.select(model, one, [2], criteria="bic").table for one in (plain, padded)
        )
        pd.testing.assert_frame_equal(*tables)


def test_empty_documents_change_no_coherence():
    texts = [f"{one} extra" * (n % 2) or one for n, one in enumerate(two_subjects(30))]
    result = fit(LDA(2), Corpus.from_texts(texts), num_warmup=20, num_samples=10)
    np.testing.assert_array_equal(result.coherence(documents=texts + [""] * 20), result.coherence())


@pytest.mark.often
def test_streams_and_updates_pass_over_them(monkeypatch):
    monkeypatch.setattr(first_pass, "SAMPLE_ROWS", 100)
    first = fit(GaussianMixture(2), POINTS, "vb")
    assert_same_fit(first.update(POINTS), first.update(with_blanks(POINTS)))
    assert_same_fit(first, first.update(POINTS * np.nan))
    batches = Stream(lambda: [POINTS, POINTS[:200] * np.nan])
    streamed = fit(GaussianMixture(2), batches, "online-vb")
    assert streamed.describe_clusters()["size"].sum() == 300
    np.testing.assert_allclose(streamed.params["weights"], first.params["weights"], atol=1e-3)
