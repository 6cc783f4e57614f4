"""The intervals of an optimum: by linear response after vb, and by standard errors after em."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_hess
from zoo import cells, in_xla

from mixzoo.diagnostics import check, summary
from mixzoo.inference import fit
from mixzoo.inference.mixtures.posterior import response
from mixzoo.models import (
    Categorical,
    CovariateWeights,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LogisticRegression,
    Mixture,
    NegativeBinomial,
    Poisson,
    PoissonRegression,
    StudentT,
)


def overlapping(kind, num_rows=3000, seed=0):
    """A model of two components, and rows on which the mean-field factor is much too narrow."""
    rng = np.random.default_rng(seed)
    t, noise = rng.normal(size=(2, num_rows))
    second = rng.random(num_rows) < (1 / (1 + np.exp(0.6 - t)) if kind == "covariates" else 0.35)
    y = noise + 2.5 * second
    gaps = rng.random((num_rows, 2)) < [0.2, 0.5]
    slopes = np.where(second, 1.0, -0.25) * t
    family, rows = {
        "gaussian": (Gaussian(), np.column_stack([y, t])),
        "missing": (Gaussian(), np.where(gaps, np.nan, np.column_stack([y, t + 0.8 * y]))),
        "covariates": (Gaussian(), pd.DataFrame({"y": y, "t": t})),
        "student": (StudentT(), rng.standard_t(4, num_rows) + 3.5 * second),
        "poisson": (Poisson(), rng.poisson(3 + 4 * second)),
        "negative": (NegativeBinomial(), rng.negative_binomial(10, 10 / (15 + 15 * second))),
        "items": (Categorical(), 1 * (rng.random((6, num_rows)) < 0.35 + 0.35 * second).T),
        "counts": (
            PoissonRegression("y"),
            pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.7 * slopes)), "t": t}),
        ),
        "logistic": (
            LogisticRegression("y", trials=5),
            pd.DataFrame({"y": rng.binomial(5, 1 / (1 + np.exp(-2 * slopes))), "t": t}),
        ),
    }[kind]
    weights = CovariateWeights(2, ["t"]) if kind == "covariates" else DirichletWeights(2)
    return Mixture(family, weights), rows


KINDS = [
    "gaussian",
    "missing",
    "covariates",
    "student",
    "poisson",
    "negative",
    "items",
    "counts",
    "logistic",
]


def narrow(result):
    return [one for one in check(result).findings if one.kind == "narrow intervals"]


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    "kind", cells(KINDS, quick=[("gaussian",), ("poisson",)], often=[("items",)])
)
def test_linear_response_and_standard_errors_give_the_spread_of_gibbs(kind):
    model, rows = overlapping(kind)
    plain = fit(model, rows, "vb", num_restarts=3)
    corrected = fit(model, rows, "vb", init=plain, linear_response=True)
    table = summary(fit(model, rows, "gibbs", init=plain, num_chains=2, num_samples=10_000))
    # The factor has no spread in a t's dof. An sd's relative error is about 1 / √(2 ESS).
    table = table[~table.index.str.startswith("dof")]
    slack = 0.1 + 3 / np.sqrt(2 * table["ess_bulk"].clip(upper=128))

    def ratios(result):
        return summary(result)["sd"][table.index] / table["sd"]

    assert ratios(plain).min() < 0.6
    assert (abs(ratios(corrected) - 1) < slack).all()
    assert (abs(ratios(fit(model, rows, "em", init=plain)) - 1) < slack).all()
    assert (len(narrow(plain)), len(narrow(corrected))) == (1, 0)


def test_the_default_has_the_intervals_of_gibbs_where_the_number_of_clusters_is_learnt():
    """One table cannot show coverage: here even the exact interval misses the true weight."""
    model, rows = overlapping("gaussian", 6000)
    table = summary(fit(DPMixture(Gaussian()), rows))
    exact = summary(fit(model, rows, "gibbs", num_samples=6000)).loc[["weights[1]", "means[1, x0]"]]
    assert table.loc["num_clusters", "mean"] == 2
    np.testing.assert_allclose(table["sd"][exact.index], exact["sd"], rtol=0.2)
    for end in ("lower", "upper"):
        assert (abs(table[end][exact.index] - exact[end]) < 0.6 * exact["sd"]).all()


def test_a_named_vb_keeps_its_factor_and_says_nothing_of_separate_clusters(faithful):
    result = fit(GaussianMixture(2, learn=False), faithful, "vb", num_restarts=2)
    assert not narrow(result)
    share = result.params["weights"][0]
    sd = summary(result).loc["weights[0]", "sd"]
    assert sd == pytest.approx((share * (1 - share) / 275) ** 0.5, rel=0.08)


def test_widened_draws_stay_inside_their_support():
    """Four classes are too many for three items, so the likelihood is flat in many directions."""
    rows = overlapping("items", 300)[1][:, :3]
    model = Mixture(Categorical(), DirichletWeights(4))
    draws = fit(model, rows, "vb", init=np.arange(300) % 4, linear_response=True).idata["posterior"]
    assert draws["weights"].min() >= 0
    np.testing.assert_allclose(draws["weights"].sum("component"), 1)
    assert 0 <= draws["level_probs"].min() < draws["level_probs"].max() <= 1
    model, rows = overlapping("gaussian", 60)
    draws = fit(model, rows, "vb", linear_response=True, num_restarts=2).idata["posterior"]
    assert np.linalg.eigvalsh(draws["covariances"]).min() > 0


@pytest.mark.slow
@pytest.mark.unoptimised
def test_xla_widens_as_numpy_does():
    model, rows = overlapping("poisson")
    sds = summary(fit(model, rows, "vb", linear_response=True, num_restarts=2))["sd"]
    with in_xla():
        theirs = summary(fit(model, rows, "vb", linear_response=True, num_restarts=2))["sd"]
    np.testing.assert_allclose(sds, theirs, rtol=0.25)


def test_a_few_slow_directions_are_found_among_many():
    rng = np.random.default_rng(0)
    rates = np.append([0.97, 0.9, 0.6], 0.05 * rng.random(2000))
    moves = rng.normal(size=(32, len(rates)))
    extra = response._amplified(moves, lambda direction: rates * direction, 96, 0)
    expected = moves * (1 / (1 - rates) - (1 - rates))
    assert np.linalg.norm(extra[:, :3] - expected[:, :3]) < 0.1 * np.linalg.norm(expected[:, :3])


@pytest.mark.parametrize("method", ["em", "map"])
def test_standard_errors_are_those_of_the_hessian(faithful, method):
    x = faithful["waiting"].to_numpy(float)
    table = summary(fit(GaussianMixture(2, learn=False), x, method, tol=1e-13))
    names = table.index.drop("weights[1]")
    maximum = summary(fit(GaussianMixture(2), x, "em", tol=1e-13))["mean"][names].to_numpy()

    def log_likelihood(point):
        share, *means, first, second = point
        return np.log(
            stats.norm.pdf(x[:, None], means, np.sqrt([first, second])) @ [share, 1 - share]
        ).sum()

    hessian = approx_hess(maximum, log_likelihood)
    expected = np.diag(np.linalg.inv(-hessian)) ** 0.5
    np.testing.assert_allclose(table["sd"][names], expected, rtol=2e-3 if method == "em" else 0.05)
    assert (table["lower"] > 0).all()
    assert (table["lower"] < table["mean"]).all()
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * table["sd"], rtol=0.03)


@pytest.mark.parametrize("is_costly", [False, True])
def test_an_overlap_is_found_and_allowed_for_among_many_parameters(is_costly, monkeypatch):
    """A long Gibbs run gives the weight 1.7 times the standard deviation that q does."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 15))
    x[:, 0] += 2.5 * (rng.random(4000) < 0.35)
    if is_costly:  # and so gets only the rough correction
        monkeypatch.setattr(response, "_THOROUGH", response.Effort(0, 0, seconds=0))
    plain = fit(GaussianMixture(2), x, "vb", init=(x[:, 0] > 1.4) * 1)
    corrected = fit(GaussianMixture(2), x, "vb", init=plain, linear_response=True)
    assert "much too narrow" in str(check(plain))
    ratio = summary(corrected)["sd"].iloc[0] / summary(plain)["sd"].iloc[0]
    assert 0.75 < ratio / 1.7 < 1.5
