"""What `fit` promises for any method: hard inputs, clear errors and no side effects."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from zoo import blobs, cells, often

from mixzoo.data.table import as_table
from mixzoo.diagnostics import coclustering, summary
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.auto import choose
from mixzoo.models import LDA, GaussianMixture, PoissonMixture

X, TRUTH = blobs(200, 2, 2)
QUIET = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")


@pytest.mark.parametrize("method", cells(["em", "vb", "gibbs"], often=[("gibbs",)]))
def test_shifting_and_scaling_change_no_clustering(method):
    plain = fit(GaussianMixture(2), X, method)
    for shift, scale, dtype in [
        (1e4, 1, "float32"),
        (1e9, 1, "float64"),
        (0, 1e-6, "float32"),
        (0, np.array([1e6, 1e-6]), "float64"),
    ]:
        result = fit(GaussianMixture(2), (X * scale + shift).astype(dtype), method, dtype=dtype)
        np.testing.assert_array_equal(result.labels, plain.labels)
        means = (result.params["means"] - shift) / scale
        np.testing.assert_allclose(means, plain.params["means"], atol=0.01)


DEGENERATE = {
    "distinct row": np.repeat([[0.0, 1.0], [2.0, 5.0]], 100, axis=0),
    "'x1' is constant": np.column_stack([X[:, 0], np.full(200, 0.1)]),
    "linear function": X[:, [0, 0]],
    "10 rows cannot determine": np.random.default_rng(0).normal(size=(10, 50)),
    "1 distinct row": X[:1],
}


@pytest.mark.parametrize("cause", DEGENERATE)
@pytest.mark.parametrize("method", ["em", *often("vb", "gibbs")])
@pytest.mark.unoptimised
def test_degenerate_data_give_a_finite_fit_and_a_finding_with_the_cause(cause, method):
    x = DEGENERATE[cause]
    settings = {"num_samples": 50} if method != "em" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(GaussianMixture(5), x, method, **settings)
    # The allowance for rounding, which em does not make, renders these two harmless.
    is_harmless = method != "em" and cause in ("'x1' is constant", "linear function")
    assert any(cause in one.cause for one in result.details.findings)
    warned = [str(one.message) for one in caught if one.category is FitWarning]
    assert any(cause in message for message in warned) != is_harmless
    assert all(np.isfinite(value).all() for value in [*result.params.values(), result.log_prob(x)])


@pytest.mark.parametrize("method", ["em", "vb", "gibbs"])
def test_huge_counts_are_told_apart(method):
    for low, gap in ((1e7, 2e4), (3e9, 1e6)):
        rates = low + gap * TRUTH
        result = fit(PoissonMixture(2), np.random.default_rng(0).poisson(rates), method)
        found = np.sort(result.params["rates"].ravel())
        np.testing.assert_allclose(found, [low, low + gap], atol=0.5 * low**0.5)


@pytest.mark.often
@QUIET
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_gradient_methods_start_from_an_empty_component(method):
    counts = np.random.default_rng(0).poisson(20 * TRUTH[:77])
    start = {"weights": [1.0, 0.0], "rates": [9.0, 0.0]}
    result = fit(
        PoissonMixture(2), counts, method, init=fit(PoissonMixture(2), counts, "em", init=start)
    )
    assert np.isfinite(result.objective).all()
    assert result.idata["posterior"]["rates"].std("draw").min() > 0


@pytest.mark.often
@QUIET
def test_a_sparse_prior_stays_finite_in_float32():
    result = fit(
        GaussianMixture(20, concentration=1e-3), X, "gibbs", dtype="float32", num_samples=100
    )
    assert np.isfinite(result.log_prob(X)).all()
    assert result.params["weights"][:4].sum() > 0.8


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (PoissonMixture(2), [3, -1], {}, "Row 1, column 'x0': -1 is not a count"),
        (PoissonMixture(2), {"n": [3, 2.5]}, {}, "Row 1, column 'n': 2.5 is not a count"),
        (PoissonMixture(2), [3, 1e7], {"dtype": "float32"}, "Use float64"),
        (GaussianMixture(2), [[1, np.inf]], {}, "Row 0, column 'x1': inf is not finite"),
        (GaussianMixture(2), [[1.0, np.nan]], {}, "Column 'x1' has no values"),
        (GaussianMixture(2), pd.DataFrame({"a": [1, "oops"]}), {}, "Row 1, column 'a': 'oops'"),
        (GaussianMixture(2), [], {}, "0 rows"),
        (GaussianMixture(2), [[1, 2], [3]], {}, "differ in length"),
        (GaussianMixture(2), X * 1e200, {}, "Rescale it"),
        (GaussianMixture(2), X, {"method": "gibs"}, "Methods that work.*gibbs"),
        (GaussianMixture(2, concentration=0.5), X, {"method": "map"}, "no mode.*work.*vb"),
        (GaussianMixture(2), X, {"num_chains": 0}, "num_chains must be"),
        (GaussianMixture(2), X, {"thinning": 9, "num_samples": 3}, "no draw would be kept"),
        (GaussianMixture(2), X, {"init": [0, 1]}, "one label from 0 to 1"),
        (GaussianMixture(2), X, {"init": {"mu": 0}}, "'means'"),
        (GaussianMixture(2), X, {"init": {"covariances": np.zeros((2, 2, 2))}}, "no density"),
        (GaussianMixture(2), X, {"sample_weight": [1]}, "each of 200 rows"),
        (GaussianMixture(2), X, {"sample_weight": [0.5] * 200, "method": "gibbs"}, "fractions"),
    ],
)
def test_a_mistake_names_its_cause(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(model, data, **options)


def test_a_setting_that_the_method_ignores_is_reported():
    with pytest.warns(FitWarning, match="em does not use num_warmup"):
        fit(GaussianMixture(2), X, "em", num_warmup=5)


def test_draws_that_cannot_fit_in_memory_are_refused_first():
    with pytest.raises(MemoryError, match="Raise thinning"):
        fit(GaussianMixture(2), X, "gibbs", num_samples=2_000_000_000)


def test_auto_samples_small_data_and_approximates_large():
    choices = [
        choose(GaussianMixture(5), "auto", as_table(np.ones((n, 4)))) for n in (10**3, 10**4, 10**6)
    ]
    assert choices == ["split-merge", "gibbs", "vb"]


SCRIPT = """
import os, warnings, jax, matplotlib, numpy as np, scipy.linalg, threadpoolctl
def settings():
    return (dict(jax.config.values), dict(os.environ), np.geterr(), np.get_printoptions(),
            np.random.get_state()[1].tolist(), matplotlib.rcParams["figure.dpi"],
            [pool["num_threads"] for pool in threadpoolctl.threadpool_info()])
jax.numpy.zeros(1)
before = settings()
from mixzoo.data import load
from mixzoo.inference import fit
from mixzoo.models import PoissonMixture
result = fit(PoissonMixture(2), load("deaths"), "gibbs", num_samples=50, progress=False)
assert settings() == before
print(result.objective.tolist())
"""


@pytest.mark.often
def test_a_seed_fixes_the_result_across_processes_and_no_global_setting_changes(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # so that a limit left behind would show
    outputs = []
    for hash_seed in ("1", "2"):
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        outputs.append(subprocess.check_output([sys.executable, "-c", SCRIPT]))
    assert outputs[0] == outputs[1]


@pytest.mark.often
@QUIET
def test_a_samplers_weights_are_copies_of_the_rows():
    weight = np.arange(200) % 3
    outlier = np.where(weight[:, None] == 0, 1e12, X)
    weighted = fit(GaussianMixture(2), outlier, "gibbs", sample_weight=weight, num_samples=50)
    copied = fit(GaussianMixture(2), np.repeat(X, weight, axis=0), "gibbs", num_samples=50)
    np.testing.assert_equal(weighted.params, copied.params)


@QUIET
@pytest.mark.slow
def test_many_rows_and_draws_never_meet_in_one_array():
    x = blobs(100_000, 1, 2)[0]
    tracemalloc.start()
    result = fit(GaussianMixture(2), x, "gibbs", num_warmup=0, num_samples=2000)
    summary(result), result.labels, result.log_prob(x[:5000])
    for too_large in (result.to_idata, lambda: coclustering(result)):
        with pytest.raises(MemoryError, match="max_bytes"):
            too_large()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "labels" not in result.idata["posterior"]
    assert peak < 100_000 * 8000 / 2  # half of one byte for each row and draw


@pytest.mark.parametrize(
    ("model", "data", "remedy"),
    [
        (GaussianMixture(10**9), X, "fewer columns or components"),
        (GaussianMixture(2), np.ones((2, 200_000)), "fewer columns or components"),
        (LDA(10**9), np.ones((5, 5)), "fewer topics"),
    ],
    ids=["components", "columns", "topics"],
)
def test_a_model_that_cannot_fit_in_memory_is_refused_first(model, data, remedy):
    with pytest.raises(MemoryError, match=remedy):
        fit(model, data, "vb")


def test_a_column_of_row_numbers_is_pointed_out():
    with pytest.warns(FitWarning, match="'x0' counts the rows"):
        fit(GaussianMixture(2), np.column_stack([np.arange(200), X[:, 0]]), "em")
