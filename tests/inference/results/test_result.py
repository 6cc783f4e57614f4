import weakref
from dataclasses import replace
from typing import ClassVar

import arviz_stats
import h5py
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp
from zoo import cells

from mixzoo.data import load
from mixzoo.inference import Fit, fit, methods
from mixzoo.models import DirichletWeights, DPMixture, Family, Gaussian, GaussianMixture, Mixture


@pytest.fixture(scope="module", params=["em", "vb", "gibbs"])
def result(request, faithful):
    draws = {"num_samples": 150} if request.param == "gibbs" else {}  # each is slow to score
    return fit(GaussianMixture(2), faithful, request.param, **draws)


def test_idata_follows_arvizs_schema(result):
    means = result.idata["posterior"]["means"]
    assert means.dims == ("chain", "draw", "component", "feature")
    assert list(means["feature"].values) == ["eruptions", "waiting"]
    assert list(result.params) == ["weights", "means", "covariances"]
    np.testing.assert_allclose(means.mean(("chain", "draw")), result.params["means"], rtol=2e-3)


def test_new_rows_are_matched_by_name_and_scored_alike_in_any_batch(result, faithful):
    swapped = faithful[["waiting", "eruptions"]].assign(note="x")
    np.testing.assert_array_equal(result.predict(swapped), result.labels)
    np.testing.assert_allclose(result.predict_proba(faithful).sum(axis=1), 1)
    many = np.tile(faithful, (9, 1))
    np.testing.assert_allclose(result.log_prob(many), np.tile(result.log_prob(faithful), 9))
    np.testing.assert_allclose(result.log_prob(faithful[:1]), result.log_prob(faithful)[:1])
    with pytest.raises(ValueError, match="no column 'waiting'"):
        result.predict(faithful[["eruptions"]])


@pytest.mark.parametrize("method", cells(["em", "vb", "gibbs"], quick=[("em",)], often=[("vb",)]))
def test_log_prob_is_normalised_and_sample_draws_from_it(method):
    result = fit(GaussianMixture(2), load("faithful")["eruptions"], method)
    grid, step = np.linspace(-5, 12, 3001, retstep=True)
    density = np.exp(result.log_prob(grid))
    assert density.sum() * step == pytest.approx(1, abs=1e-6)
    cumulative = (density.cumsum() - density / 2) * step
    rows = result.sample(5000, seed=1)[:, 0]
    assert stats.kstest(rows, lambda x: np.interp(x, grid, cumulative)).pvalue > 1e-4


def test_to_idata_feeds_loo_and_refuses_what_is_too_large(faithful):
    result = fit(GaussianMixture(2), faithful, "gibbs", num_samples=150)
    idata = result.to_idata()
    assert idata["posterior_predictive"]["obs"].shape == (4, 150, 272, 2)
    table = idata["log_likelihood"]["obs"].values
    np.testing.assert_allclose(table.sum(axis=2), result.objective)
    np.testing.assert_allclose(logsumexp(table, (0, 1)) - np.log(600), result.log_prob(faithful))
    assert 7 < arviz_stats.loo(idata).p < 15  # the model has 11 parameters
    assert "log_likelihood" not in result.idata
    with pytest.raises(MemoryError, match="max_bytes"):
        result.to_idata(max_bytes=1e5)


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_comes_back_whole(result, faithful, tmp_path, data):
    result.save(tmp_path / "fit.nc", data=data)
    loaded = Fit.load(tmp_path / "fit.nc")
    assert (loaded.method, loaded.converged) == (result.method, result.converged)
    assert repr(loaded.model) == repr(result.model)
    assert ("observed_data" in loaded.idata) == data
    xr.testing.assert_equal(*(one.idata["posterior"].to_dataset() for one in (loaded, result)))
    for read in (
        lambda one: (one.params, one.labels, one.objective, one.details.runs),
        lambda one: (one.log_prob(faithful), one.predict_proba(faithful), one.sample(3)),
    ):
        np.testing.assert_equal(read(loaded), read(result))
    loaded.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_a_fit_is_frozen_and_is_freed_without_the_garbage_collector(result):
    own = replace(result)
    assert len(own.labels) == 272
    with pytest.raises(AttributeError):
        own.labels = None
    alive = weakref.ref(own)
    del own
    assert alive() is None


def test_cut_foreign_and_newer_files_are_refused(result, tmp_path):
    path = tmp_path / "fit.nc"
    result.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade mixzoo"):
        Fit.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cut short"):
        Fit.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a mixzoo fit"):
        Fit.load(path)


class Laplace(Family):
    """A user's family with nothing conjugate about it."""

    prior_scale: float = 10.0
    dims: ClassVar = {"centres": ("component", "feature")}

    def sites(self):
        return {"centres": numpyro.sample("centres", dist.Normal(0, self.prior_scale).to_event())}

    def log_likelihood(self, params, rows):
        return dist.Laplace(params["centres"][:, None]).log_prob(rows).sum(axis=2)

    def simulate(self, rng_key, params, labels, given):
        centres = params["centres"][labels]
        return centres + jax.random.laplace(rng_key, centres.shape)


@pytest.mark.often
def test_a_users_family_gets_the_methods_it_can_serve_and_loads_through_model(tmp_path):
    model = Mixture(Laplace(), DirichletWeights(2))
    assert methods(model) == ["nuts", "svi", "metropolis"]
    x = np.random.default_rng(0).laplace(np.repeat([-5.0, 5.0], [70, 30]))
    result = fit(model, x, init={"centres": [-1, 1]})
    medians = [np.median(x[:70]), np.median(x[70:])]
    np.testing.assert_allclose(result.params["centres"].ravel(), medians, atol=0.2)
    result.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="model=model"):
        Fit.load(tmp_path / "fit.nc")
    np.testing.assert_equal(Fit.load(tmp_path / "fit.nc", model).log_prob(x), result.log_prob(x))


def test_a_saved_fit_is_compressed_and_holds_no_slot_that_no_draw_uses(faithful, tmp_path):
    result = fit(DPMixture(Gaussian()), faithful)
    result.save(tmp_path / "fit.nc")
    posterior = result.idata["posterior"]
    assert posterior.sizes["component"] == posterior["num_clusters"].max() + 1
    assert (tmp_path / "fit.nc").stat().st_size < 0.75 * posterior.nbytes
    assert (
        Fit.load(tmp_path / "fit.nc").idata["posterior"].to_dataset().equals(posterior.to_dataset())
    )
