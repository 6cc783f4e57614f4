"""Fitting, predicting and imputing with missing cells."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score
from zoo import CASES, assert_same_posterior, blanked, blobs, cells

from mixzoo.data import load
from mixzoo.inference import CollapsedGibbs, Fit, fit, methods
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.models import (
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
    PoissonMixture,
)

MIXING = np.array([[1.0, 0.6, -0.3], [0.0, 0.8, 0.4], [0.0, 0.0, 0.7]])
WHOLE, TRUTH = blobs(150, 3, 2, distance=4)
X = blanked(WHOLE @ MIXING, 0.25)
COUNTS = blanked(np.random.default_rng(0).poisson(np.array([[2, 9, 4], [7, 3, 9]])[TRUTH]), 0.25)
QUIET = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")


def gaussian_scores(means, covariances):
    scores = np.zeros((2, len(X)))
    seen = ~np.isnan(X)
    for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
        rows = (seen == pattern).all(axis=1)
        for k in range(2):
            marginal = means[k, pattern], covariances[k][np.ix_(pattern, pattern)]
            scores[k, rows] = stats.multivariate_normal.logpdf(X[rows][:, pattern], *marginal)
    return scores


def observed_log_likelihood(kind, vector):
    """From SciPy alone, as a function of unconstrained numbers."""
    centres = vector[1:7].reshape(2, 3)
    rest = vector[7:]
    if kind == "poisson":
        scores = np.nansum(stats.poisson.logpmf(COUNTS, np.exp(centres)[:, None]), axis=2)
    else:
        roots = np.zeros((2, 3, 3))
        if kind in ("full", "tied"):
            roots[(slice(None), *np.tril_indices(3))] = rest.reshape(-1, 6)
        else:
            roots[:, range(3), range(3)] = rest.reshape(2, -1)
        scores = gaussian_scores(centres, (roots + np.eye(3)) @ (roots + np.eye(3)).mT)
    return special.logsumexp(scores + special.log_softmax([vector[0], 0])[:, None], axis=0).sum()


@pytest.mark.parametrize(
    ("kind", "num_more"),
    [
        pytest.param("full", 12, marks=pytest.mark.often),
        ("poisson", 0),
        *(
            pytest.param(*one, marks=pytest.mark.slow)
            for one in [("tied", 6), ("diagonal", 6), ("spherical", 2)]
        ),
    ],
)
def test_em_reaches_the_optimum_that_a_general_optimiser_finds(kind, num_more):
    model, x = (PoissonMixture(2), COUNTS) if kind == "poisson" else (GaussianMixture(2, kind), X)
    centres = np.array([np.nanmean(x[k == TRUTH], axis=0) for k in range(2)])
    start = np.r_[
        0, (np.log(centres) if kind == "poisson" else centres).ravel(), np.zeros(num_more)
    ]
    best = optimize.minimize(lambda vector: -observed_log_likelihood(kind, vector), start)
    result = fit(model, x, "em", tol=1e-12)
    assert result.objective[-1] == pytest.approx(-best.fun, abs=1e-5)
    assert result.log_prob(x).sum() == pytest.approx(-best.fun, abs=1e-5)
    assert len(result.labels) == len(x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["full", "tied", "spherical", "poisson"])
def test_gibbs_agrees_with_nuts(kind):
    """On few rows, so that the prior and the missing cells both matter."""
    model, x = (PoissonMixture(2), COUNTS) if kind == "poisson" else (GaussianMixture(2, kind), X)
    x = x[:60][~np.isnan(x[:60]).all(axis=1)]
    assert_same_posterior(fit(model, x, "gibbs", num_samples=5000), fit(model, x, "nuts"))


@pytest.mark.parametrize(
    ("covariance", "method"), cells(["full", "tied"], ["map", "vb"], quick=[("full", "vb")])
)
def test_plain_ascent_never_falls(covariance, method):
    settings = {"accelerate": False, "init": "random", "num_restarts": 1}
    result = fit(GaussianMixture(2, covariance), X, method, **settings)
    assert len(result.objective) > 5
    assert np.diff(result.objective).min() > -1e-9


@QUIET
@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "infinite"),
    [("product", False), ("full", True), ("diagonal", True), ("regression", False)],
)
@pytest.mark.unoptimised
def test_every_method_fits_missing_cells_or_names_those_that_can(family, infinite):
    case = CASES[family]
    model = (
        DPMixture(case.family, truncation=4)
        if infinite
        else Mixture(case.family, DirichletWeights(2))
    )
    x = blanked(case.rows(np.random.default_rng(0), 12), 0.25, num_given=case.num_given)
    short = {"num_chains": 1, "num_warmup": 5, "num_samples": 5, "num_restarts": 1, "max_iter": 8}
    for method in methods(model):
        settings = {
            name: value
            for name, value in short.items()
            if name in MixtureKind.schemes[method].defaults
        }
        if family in ("product", "full") and method == "cvb0":
            with pytest.raises(
                ValueError, match=r"cells are missing.*vb, gibbs, .*split-merge, nuts"
            ):
                fit(model, x, method)
        else:
            result = fit(model, x, method, **settings)
            assert np.isfinite(result.log_prob(x)).all()
            assert result.impute(num_draws=10).values.notna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "vb"])
def test_an_infinite_mixture_finds_its_clusters_through_missing_cells(method):
    x, truth = blobs(300, 4, 3)
    result = fit(DPMixture(Gaussian()), blanked(x, 0.15), method)
    assert len(result.params["weights"]) == 3
    assert adjusted_rand_score(truth, result.labels) > 0.95


@pytest.mark.parametrize(
    ("share", "least"),
    [
        pytest.param(0, 0.9, marks=pytest.mark.often),
        pytest.param(0.2, 0.75, marks=pytest.mark.slow),
    ],
)
def test_penguins_are_told_apart(share, least):
    penguins = load("penguins")
    result = fit(GaussianMixture(3), blanked(penguins.iloc[:, 2:6], share))
    assert adjusted_rand_score(penguins["species"], result.labels) >= least


@pytest.mark.often
def test_imputation_is_the_gaussian_conditional(faithful):
    result = fit(GaussianMixture(2), faithful, "em")
    rows = pd.DataFrame({"waiting": [None, 70.0, 60.0], "eruptions": [3.0, None, 2.0]}, [*"abc"])
    found = result.impute(rows, num_draws=20_000)
    params = result.params
    assert found.cells.index.tolist() == [("a", "waiting"), ("b", "eruptions")]
    assert found.values.loc["c"].tolist() == [2.0, 60.0]

    means = params["means"]
    covariances = params["covariances"]
    mass = params["weights"] * stats.norm.pdf(3.0, means[:, 0], covariances[:, 0, 0] ** 0.5)
    np.testing.assert_allclose(result.predict_proba(rows)[0], mass / mass.sum())
    assert result.log_prob(rows)[0] == pytest.approx(np.log(mass.sum()))
    slopes = covariances[:, 0, 1] / covariances[:, 0, 0]
    centres = means[:, 1] + slopes * (3.0 - means[:, 0])
    mean = np.average(centres, weights=mass)
    variances = covariances[:, 1, 1] - slopes * covariances[:, 0, 1] + (centres - mean) ** 2
    sd = np.average(variances, weights=mass) ** 0.5
    cell = found.cells.loc["a", "waiting"]
    assert cell["value"] == pytest.approx(mean, abs=4.5 * sd / 20_000**0.5)
    assert cell["sd"] == pytest.approx(sd, rel=4.5 / 20_000**0.5)
    assert result.impute().cells.empty


@pytest.mark.often
def test_intervals_cover_the_blanked_cells_and_survive_saving(tmp_path):
    fit(GaussianMixture(2), X, "vb").save(tmp_path / "fit.nc")
    found = Fit.load(tmp_path / "fit.nc").impute().cells
    truth = (WHOLE @ MIXING)[np.isnan(X)]
    covered = ((found["lower"] < truth) & (truth < found["upper"])).sum()
    assert stats.binomtest(covered, len(truth), 0.95).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_numpyro_program_integrates_missing_cells_out():
    result = fit(GaussianMixture(2), X, "em")
    site = log_density(result.model, (X,), {}, result.params)[1]["obs"]
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), result.log_prob(X), atol=1e-9)
    mcmc = MCMC(CollapsedGibbs(result.model), num_warmup=20, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.key(0), X)
    means = np.sort(mcmc.get_samples()["means"], axis=1).mean(axis=0)
    np.testing.assert_allclose(means, np.sort(result.params["means"], axis=0), rtol=0.05, atol=0.3)


def test_a_missing_covariate_is_named():
    model = Mixture(LinearRegression("y"), DirichletWeights(1))
    with pytest.raises(ValueError, match="Row 1, column 'x' is missing, and the model conditions"):
        fit(model, {"y": [1, 2, None], "x": [1, None, 3]})
