"""What a user gets from an infinite mixture."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from zoo import assert_same_mean, blobs, cells

from mixzoo.diagnostics import summary
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.models import DirichletWeights, DPMixture, Gaussian, LinearRegression, Mixture, Poisson


@pytest.mark.parametrize(
    ("shape", "seed"),
    cells([(2000, 2, 5), (20_000, 10, 10)], range(5), often=[((2000, 2, 5), 0)]),
    ids=str,
)
def test_the_default_fit_finds_separated_clusters(shape, seed):
    x, labels = blobs(*shape, seed=seed)
    result = fit(DPMixture(Gaussian()), x, seed=seed)
    assert adjusted_rand_score(labels, result.labels) >= 0.98
    assert len(result.params["weights"]) == shape[2]


@pytest.mark.parametrize("shape", cells([(2000, 2), (20_000, 10)]), ids=str)
def test_one_blob_is_one_cluster(shape):
    result = fit(DPMixture(Gaussian()), np.random.default_rng(0).normal(size=shape))
    np.testing.assert_array_equal(result.params["weights"], [1])
    assert not result.labels.any()


@pytest.mark.parametrize("method", cells(["vb", "collapsed-gibbs"], often=[("collapsed-gibbs",)]))
def test_a_result_is_one_partition_and_survives_saving(method, tmp_path):
    counts = np.random.default_rng(0).poisson(np.repeat([2.0, 20, 70], [90, 60, 30]))
    result = fit(DPMixture(Poisson()), counts, method)
    np.testing.assert_allclose(result.params["rates"].ravel(), [2, 20, 70], rtol=0.2)
    np.testing.assert_array_equal(np.bincount(result.labels), [90, 60, 30])
    assert list(summary(result).index[:2]) == ["num_clusters", "concentration"]
    assert np.exp(result.log_prob(np.arange(1000))).sum() == pytest.approx(1)
    result.save(tmp_path / "fit.nc")
    loaded = Fit.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict_proba(counts), result.predict_proba(counts))
    np.testing.assert_allclose(loaded.log_prob(counts), result.log_prob(counts))
    assert loaded.sample(5).shape == (5, 1)


@pytest.mark.parametrize("method", cells(["vb", "gibbs"]))
def test_sticks_warn_when_the_truncation_binds(method):
    with pytest.warns(FitWarning, match="truncation at 5 components binds"):
        result = fit(DPMixture(Gaussian(), truncation=5), blobs(600, 2, 12)[0], method)
    np.testing.assert_allclose(result.idata["posterior"]["weights"].sum("component"), 1)


@pytest.mark.parametrize("method", cells(["collapsed-gibbs", "split-merge"]))
def test_an_urn_outgrows_its_truncation(method):
    x, labels = blobs(600, 2, 12)
    result = fit(DPMixture(Gaussian(), truncation=5), x, method)
    roomy = fit(DPMixture(Gaussian(), truncation=48), x, "split-merge", seed=1)
    assert_same_mean(*(one.idata["posterior"]["num_clusters"] for one in (result, roomy)), within=1)
    assert len(result.params["weights"]) == len(roomy.params["weights"]) == 12
    assert adjusted_rand_score(labels, result.labels) > 0.9


@pytest.mark.parametrize("method", cells(["vb", "gibbs"]))
def test_a_hundred_sticks_at_a_tiny_concentration_stay_finite_in_float32(method):
    counts = np.random.default_rng(0).poisson(np.repeat([2.0, 40], 50))
    result = fit(DPMixture(Poisson(), 0.01, 100), counts, method, dtype="float32")
    assert np.isfinite(result.objective).all()
    assert np.isfinite(result.log_prob([0, 300])).all()
    np.testing.assert_allclose(result.params["weights"], 0.5, atol=0.05)


@pytest.mark.often
@pytest.mark.parametrize("init", ["random", None])
def test_vb_on_sticks_merges_pieces_and_its_elbo_never_falls(init):
    x, labels = blobs(600, 2, 3)
    result = fit(DPMixture(Gaussian()), x, "vb", init=init)
    assert (np.diff(result.objective) >= -1e-8).all()
    assert adjusted_rand_score(labels, result.labels) == 1


def test_one_regression_is_least_squares_on_the_restaurants(reference):
    table = reference("restaurants")[["DinnerService", "Profit", "SeatingCapacity"]]
    result = fit(Mixture(LinearRegression("Profit"), DirichletWeights(1)), table, "em")
    np.testing.assert_allclose(result.params["coefficients"], [[32150.81, 19939.98, 105.570]], 1e-5)
    simulated = result.sample(given={"SeatingCapacity": [100] * 4000, "DinnerService": [1] * 4000})
    error = (result.params["variances"][0] / 4000) ** 0.5
    assert abs(simulated.mean() - (32150.81 + 19939.98 + 10557.0)) < 4.5 * error
