import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from zoo import CASES, blanked, blobs, cells, often, two_subjects

from mixzoo.data import Stream, read_corpus, streams
from mixzoo.diagnostics import check, relabel, report, summary
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.inference.runtime.interruption import Interruption
from mixzoo.inference.streaming import first_pass
from mixzoo.models import (
    LDA,
    Categorical,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    Mixture,
    MultinomialMixture,
)

X = pd.DataFrame(blobs(3000, 2, 3, distance=3.0)[0], columns=["a", "b"]).sort_values("a")


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for name, size in {"SAMPLE_ROWS": 500, "SAMPLE_DOCUMENTS": 30}.items():
        monkeypatch.setattr(first_pass, name, size)
    for name, size in {"BATCH_ROWS": 400, "BATCH_DOCUMENTS": 16}.items():
        monkeypatch.setattr(streams, name, size)


def assert_same_optimum(found, data):
    """That of batch VB under the same priors."""
    whole = fit(found.model, data, "vb", tol=1e-12)
    assert found.objective[-1] == pytest.approx(whole.objective[-1], abs=0.02)
    for name in found.params:
        np.testing.assert_allclose(found.params[name], whole.params[name], atol=0.01)


@pytest.mark.slow
def test_batches_of_sorted_rows_lead_to_the_batch_optimum():
    result = fit(GaussianMixture(3), X, "online-vb", batch_size=300, tol=1e-9)
    assert (np.diff(result.objective) > -1e-8).all()
    assert_same_optimum(result, X)


@pytest.mark.often
@pytest.mark.parametrize("source", ["csv", "parquet", "iterator"])
def test_a_sorted_stream_leads_to_the_batch_optimum(source, tmp_path):
    data = (X[first : first + 700] for first in range(0, 3000, 700))
    if source != "iterator":
        getattr(X, f"to_{source}")(data := tmp_path / "rows", index=False)
    result = fit(GaussianMixture(3), data, "online-vb", tol=1e-9)
    assert_same_optimum(result, X)
    result.save(tmp_path / "fit.nc")
    loaded = Fit.load(tmp_path / "fit.nc")
    assert (loaded.details.num_rows, list(loaded.idata.children)) == (3000, ["posterior"])
    np.testing.assert_array_equal(loaded.predict(X[["b", "a"]]), result.predict(X))


def test_ctrl_c_in_a_stream_keeps_the_last_whole_pass(monkeypatch):
    readings = []
    kept = []

    def batches():
        readings.append(threading.current_thread())
        return (X[first : first + 700] for first in range(0, 3000, 700))

    arguments = (GaussianMixture(3), Stream(batches), "online-vb")
    whole = fit(*arguments, tol=1e-9, checkpoint=kept.append, checkpoint_interval=0)
    assert [len(one.objective) for one in kept] == list(range(1, len(whole.objective) + 1))
    # One reading is the first pass, so the fourth is the third of the fit.
    readings.clear()
    monkeypatch.setattr(Interruption, "poll", lambda _: len(readings) == 4)
    with pytest.warns(FitWarning, match="stopped at step 2 of"):
        part = fit(*arguments, tol=1e-9)
    np.testing.assert_equal((part.objective, part.params), (kept[1].objective, kept[1].params))
    assert set(readings) == {threading.current_thread()}


@pytest.mark.often
def test_a_level_that_comes_once_is_known_to_the_model():
    frame = pd.DataFrame({"kind": ["x", "y"] * 5000 + ["z"]})
    stream = Stream(lambda: (frame[first : first + 999] for first in range(0, len(frame), 999)))
    result = fit(Mixture(Categorical(), DirichletWeights(1)), stream)
    np.testing.assert_allclose(result.params["level_probs"] * 10_004, [[5001, 5001, 2]])


@pytest.mark.slow
def test_memory_does_not_follow_the_length_of_a_stream():
    def peak(num_batches):
        batches = (blobs(4000, 2, 1, seed=0)[0] for _ in range(num_batches))
        tracemalloc.start()
        fit(GaussianMixture(1), batches, "online-vb", num_restarts=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)  # compiles
    assert peak(200) - peak(20) < 180 * 4000 * 2 * 8 / 10


@pytest.mark.parametrize(
    ("model", "suffix"), cells([LDA(2), MultinomialMixture(2)], ["txt", "csv"])
)
def test_streamed_documents_lead_to_the_batch_optimum(model, suffix, tmp_path):
    texts = [*two_subjects(99), "zebra"]
    path = tmp_path / f"texts.{suffix}"
    lines = ["id,text", *(f'{n},"{text}\n"' for n, text in enumerate(texts))]
    path.write_text("\n".join(lines if suffix == "csv" else texts))
    result = fit(model, Stream.of_corpus(path, min_df=2), "online-vb", tol=1e-9)
    assert "zebra" not in result.vocabulary
    assert_same_optimum(result, read_corpus(path, min_df=2))
    assert list(result.predict(["Taxes!", "The team"])) == [0, 1]
    assert "taxes" in report(result, tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "share"),
    cells(
        CASES,
        [0, 0.2],
        often=[("diagonal", 0.2)],
        without=lambda name, share: (name == "multinomial") == bool(share),
    ),
)
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.unoptimised
def test_updating_one_component_is_fitting_all_the_rows(name, share):
    """New rows have gaps where the old had none."""
    case = CASES[name]
    rows = case.rows(np.random.default_rng(0), 60)
    model = Mixture(case.family, DirichletWeights(1))
    rows[30:] = blanked(rows[30:], share, num_given=case.num_given)
    updated = fit(model, rows[:30], "vb", num_restarts=1).update(rows[30:])
    whole = fit(model, rows, "vb", num_restarts=1, tol=1e-12)
    for variable, value in whole.params.items():
        np.testing.assert_allclose(updated.params[variable], value, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(
    "model",
    [*often(GaussianMixture(3)), pytest.param(DPMixture(Gaussian()), marks=pytest.mark.slow)],
)
def test_updates_of_a_saved_fit_keep_the_clusters_that_they_do_not_see(model, tmp_path):
    x, labels = blobs(600, 2, 3)
    fit(model, x[:300], "vb").save(tmp_path / "fit.nc", data=False)
    new = x[300:][labels[300:] == 0]
    result = Fit.load(tmp_path / "fit.nc").update(new[:20]).update(new[20:])
    whole = fit(result.model, np.vstack([x[:300], new]), "vb")
    for name, value in whole.params.items():
        np.testing.assert_allclose(result.params[name], value, atol=1e-3)
    assert len(summary(result)) == len(summary(whole))
    with pytest.raises(ValueError, match="updated"):
        _ = result.labels


@pytest.mark.often
def test_updating_lda_adds_the_new_documents_words():
    texts = two_subjects(60)
    result = fit(LDA(2), texts[:30], "vb").update(texts[30:])
    np.testing.assert_allclose(
        result.params["topics"], fit(LDA(2), texts, "vb").params["topics"], atol=1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(GaussianMixture(2), iter(X.to_numpy()), "online-vb"), "one row .* or a batch"),
        (lambda: fit(GaussianMixture(2), iter([]), "online-vb"), "is empty"),
        (lambda: fit(GaussianMixture(2), iter([X, X[["a"]]]), "online-vb"), "differ in their col"),
        (lambda: fit(GaussianMixture(2), Stream(lambda: [X]), "em"), "Use method='online-vb'"),
        (lambda: fit(GaussianMixture(3), X, "em").update(X), "Fit with vb"),
    ],
)
def test_a_mistake_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("model", [GaussianMixture(2), LDA(2), MultinomialMixture(2)], ids=repr)
def test_a_fit_without_rows_is_checked_relabelled_saved_and_reported(model, faithful, tmp_path):
    data = two_subjects(40) if model.textual else faithful
    fit(model, data, "vb", num_restarts=1).update(data).save(tmp_path / "fit.nc")
    result = relabel(Fit.load(tmp_path / "fit.nc"), by="weights")
    assert result.params["weights"][0] <= result.params["weights"][1]
    assert check(result).verdict in report(result, tmp_path / "page.html").read_text("utf-8")
