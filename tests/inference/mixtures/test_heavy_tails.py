"""The t and the negative binomial, and what all the families with local statistics must do."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from zoo import (
    FAMILIES,
    LEARNT_LOCAL,
    LOCAL,
    assert_same_mean,
    assert_same_posterior,
    blanked,
    cells,
    given_for,
)

from mixzoo.diagnostics import check, geweke_test, select, summary
from mixzoo.inference import FitWarning, fit
from mixzoo.models import (
    Categorical,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    Mixture,
    NegativeBinomial,
    Poisson,
    PoissonMixture,
    Product,
    StudentT,
)

ONE = DirichletWeights(1)
TWO = DirichletWeights(2)


def t_rows(seed=0):
    return np.random.default_rng(seed).standard_t(3, 400)


def overdispersed(seed=0):
    return np.random.default_rng(seed).negative_binomial(2, 2 / 32, 400)


@pytest.mark.parametrize("dof", [None, 4.0])
def test_one_t_is_scipys_fit(dof):
    x = 50 + 7 * t_rows()
    theirs = stats.t.fit(x, dof or 5, loc=50, scale=5, **({"fdf": dof} if dof else {}))
    result = fit(Mixture(StudentT(dof=dof), ONE), x, "em")
    found = [result.params["dof"], result.params["means"], result.params["scales"] ** 0.5]
    np.testing.assert_allclose([one.item() for one in found], theirs, rtol=1e-3)
    assert result.objective[-1] > stats.t.logpdf(x, *theirs).sum() - 1e-6


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_one_t_with_missing_cells_is_a_general_optimisers_fit(covariance):
    x = blanked(LOCAL["student"].rows(np.random.default_rng(0), 200)[:, :2], 0.2)
    x = x[~np.isnan(x).all(axis=1)]

    def loss(numbers):
        root = np.array([[np.exp(numbers[2]), 0], [numbers[3] * (covariance == "full"), 1]])
        root[1, 1] = np.exp(numbers[4])
        scale = root @ root.T
        return -sum(
            stats.multivariate_t.logpdf(
                x[(~np.isnan(x) == seen).all(axis=1)][:, seen],
                numbers[:2][seen],
                scale[np.ix_(seen, seen)],
                np.exp(numbers[5]),
            ).sum()
            for seen in np.array([[True, True], [True, False], [False, True]])
        )

    best = -optimize.minimize(loss, [1, -2, 0, 0, 0, 1]).fun
    result = fit(Mixture(StudentT(covariance), ONE), x, "em", num_restarts=2)
    assert result.objective[-1] == pytest.approx(best, abs=1e-4)


def test_a_missing_cell_of_a_t_is_imputed_from_its_conditional():
    x = LOCAL["student"].rows(np.random.default_rng(0), 300)[:, :2] @ [[1, 0.8], [0, 1]]
    result = fit(Mixture(StudentT(dof=4.0), ONE), x, "em")
    mean, scale = (result.params[name][0] for name in ("means", "scales"))
    offset = 6.0
    centre = mean[1] + scale[0, 1] / scale[0, 0] * offset
    width = (scale[1, 1] - scale[0, 1] ** 2 / scale[0, 0]) * (4 + offset**2 / scale[0, 0]) / 5
    draws = result.impute(np.tile([mean[0] + offset, np.nan], (100, 1)), num_draws=100).draws
    assert stats.kstest(draws.ravel(), stats.t(5, centre, width**0.5).cdf).pvalue > 1e-4


def test_one_negative_binomial_and_one_poisson_with_exposures_are_statsmodels_fits():
    rng = np.random.default_rng(0)
    hours = rng.uniform(1, 30, 300)
    frame = pd.DataFrame({"hours": hours, "calls": rng.poisson(hours * rng.gamma(2, 0.4, 300))})
    given = (frame["calls"].to_numpy(), np.ones(300))
    theirs = sm.NegativeBinomial(*given, exposure=hours).fit(method="newton", disp=False)
    result = fit(Mixture(NegativeBinomial(exposure="hours"), ONE), frame, "em")
    found = [np.log(result.params["rates"].item()), 1 / result.params["dispersions"].item()]
    np.testing.assert_allclose(found, theirs.params, rtol=1e-4)
    assert result.objective[-1] == pytest.approx(theirs.llf, abs=1e-6)
    result = fit(Mixture(Poisson(exposure="hours"), ONE), frame, "em")
    assert result.objective[-1] == pytest.approx(sm.Poisson(*given, exposure=hours).fit(disp=0).llf)


@pytest.mark.parametrize(
    ("family", "limit", "x"),
    [
        (StudentT(), Gaussian(), np.random.default_rng(0).uniform(size=300)),
        (NegativeBinomial(), Poisson(), np.random.default_rng(0).binomial(10, 0.5, 300)),
        (NegativeBinomial(), Poisson(), np.zeros(30)),
    ],
    ids=["t", "negative binomial", "zeros"],
)
def test_light_tails_end_finitely_at_the_likelihood_of_the_limit(family, limit, x):
    result, expected = (fit(Mixture(one, ONE), x, "em") for one in (family, limit))
    assert result.converged
    assert result.objective[-1] == pytest.approx(expected.objective[-1], abs=1e-3)


def test_two_t_components_reach_the_optimum_of_the_body_masses(reference):
    assert fit(Mixture(StudentT(), TWO), reference("bmi"), "em").objective[-1] > -6887.705


@pytest.mark.parametrize("method", cells(["em", "vb", "gibbs"], quick=[("em",), ("vb",)]))
def test_uniform_noise_hardly_moves_the_t_components_of_old_faithful(faithful, method):
    rng = np.random.default_rng(0)
    low, high = faithful.min(), faithful.max()
    noisy = np.vstack([faithful, rng.uniform(2 * low - high, 2 * high - low, (14, 2))])
    clean, found = (fit(Mixture(StudentT(), TWO), x, method).params for x in (faithful, noisy))
    shifts = abs(found["means"] - clean["means"]) / faithful.std().to_numpy()
    assert shifts.max() < 0.1
    moved = fit(GaussianMixture(2), noisy, "em").params["means"] - clean["means"]
    assert (abs(moved) / faithful.std().to_numpy()).max() > 2 * shifts.max()


@pytest.mark.parametrize("method", cells(["em", "vb", "gibbs"], quick=[("em",), ("vb",)]))
def test_a_mistyped_value_takes_no_t_component(method):
    x = np.random.default_rng(0).normal(np.repeat([60, 80], 200), 3)
    x[0] = 8000
    result = fit(Mixture(StudentT(), TWO), x, method)
    np.testing.assert_allclose(np.sort(result.params["means"].ravel()), [60, 80], atol=0.7)
    assert result.outliers().index.tolist() == [0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "rows"),
    [(StudentT(), t_rows), (NegativeBinomial(), overdispersed)],
    ids=["t", "negative binomial"],
)
def test_one_group_of_the_right_family_is_one_cluster(family, rows):
    result = fit(DPMixture(family), rows())
    assert len(result.params["weights"]) == 1
    assert check(result).ok


@pytest.mark.slow
def test_a_few_high_counts_among_zeros_keep_their_rate_under_the_negative_binomial():
    rng = np.random.default_rng(0)
    counts = np.append(rng.poisson(0.02, 392), rng.poisson(30, 8))
    rate = summary(fit(Mixture(NegativeBinomial(), TWO), counts, num_samples=8000))
    assert (
        rate.loc["rates[1, x0]", "lower"] < counts[-8:].mean() < rate.loc["rates[1, x0]", "upper"]
    )


@pytest.mark.parametrize("exposure", [None, "hours"])
def test_poissons_that_only_shape_one_group_name_the_negative_binomial(exposure):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"hours": rng.uniform(1, 3, 600) if exposure else 2.0}, range(600))
    frame["calls"] = rng.poisson(frame["hours"] * rng.gamma(6, 1, 600))
    model = Mixture(Poisson(exposure=exposure), DirichletWeights(3))
    result = fit(model, frame if exposure else frame["calls"], "vb")
    [found] = [one for one in check(result).findings if one.kind == "shape"]
    assert "NegativeBinomial()" in found.remedy


@pytest.mark.often
def test_held_out_density_ranks_one_component_of_the_right_family_first():
    found = select(
        PoissonMixture(1),
        overdispersed(),
        [1, 2],
        families=[Poisson(), NegativeBinomial()],
        num_restarts=2,
    )
    assert (found.best, found.variants) == (1, {"held-out": "NegativeBinomial"})
    assert type(found.best_model.family) is type(found.result.model.family) is NegativeBinomial
    named = {"light": Gaussian(), "heavy": StudentT()}
    found = select(GaussianMixture(1), t_rows() ** 3, [1], families=named, num_restarts=2)
    assert found.table["held-out"].idxmax() == ("heavy", 1)


def test_em_fits_a_product_of_local_and_conjugate_families():
    rng = np.random.default_rng(0)
    group = np.arange(150) % 3 == 0
    frame = pd.DataFrame(
        {
            "size": rng.standard_t(5, 150) + 12 * group,
            "visits": rng.negative_binomial(3, np.where(group, 0.1, 0.5)),
            "calls": rng.poisson(1 + 5 * group),
            "kind": np.where(rng.random(150) < 0.2 + 0.6 * group, "x", "y"),
        }
    )
    families = (StudentT(), NegativeBinomial(), Poisson(), Categorical())
    family = Product(*((one, [name]) for one, name in zip(families, frame, strict=True)))
    result = fit(Mixture(family, TWO), frame, "em", num_restarts=2)
    np.testing.assert_array_equal(result.labels, group)


@pytest.mark.parametrize("name", cells(LEARNT_LOCAL))
def test_gibbs_passes_gewekes_test_under_a_hyperprior_and_in_a_product(name):
    model = Mixture(LEARNT_LOCAL[name].family, DirichletWeights(2, [0.8, 1.6]))
    result = geweke_test(model, "gibbs", num_chains=1000, **given_for(name, 5))
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.parametrize("name", cells(["student", "negative-binomial", "poisson-regression"]))
def test_gibbs_passes_gewekes_test_on_sticks(name):
    model = DPMixture(LOCAL[name].family, 1.3, truncation=4)
    result = geweke_test(model, "gibbs", num_chains=1000, **given_for(name, 5))
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.parametrize("name", cells([*LOCAL, "poisson-exposure", "regression-shared", "EEI"]))
def test_gibbs_agrees_with_nuts_on_weighted_rows_with_gaps(name):
    """The components overlap, so they are compared by densities, which no labelling changes."""
    case = FAMILIES[name]
    x = case.rows(np.random.default_rng(0), 30)
    rows = blanked(x, 0.15, num_given=case.num_given)
    model = Mixture(case.family, TWO)
    weight = 1 + np.arange(30) % 2
    lengths = {"gibbs": 20_000, "nuts": 6000}  # a far row's density varies widely between draws
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        pair = [
            fit(model, rows, method, sample_weight=weight, num_samples=count)
            for method, count in lengths.items()
        ]
    first, second = (
        one.to_idata(posterior_predictive=False)["log_likelihood"]["obs"] for one in pair
    )
    for row in np.flatnonzero(first.std(("chain", "draw")) > 1e-9):
        assert_same_mean(first.values[..., row], second.values[..., row], within=0.25)


@pytest.mark.parametrize("name", cells(LOCAL))
def test_gibbs_agrees_with_nuts_on_the_parameters_of_one_component(name):
    case = LOCAL[name]
    rows = case.rows(np.random.default_rng(0), 40)
    assert_same_posterior(*(fit(Mixture(case.family, ONE), rows, one) for one in ("gibbs", "nuts")))


def far_tailed(kind):
    if kind == "half a degree":  # these draws reach 1e11
        return np.random.default_rng(5).standard_t(0.5, 1000)
    return np.append(np.random.default_rng(0).normal(50, 2, 400), [99_999_999] * kind)


@pytest.mark.parametrize("kind", [1, 40, "half a degree"])
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_em_reaches_scipys_maximum_however_far_the_tails_go(kind, covariance):
    x = far_tailed(kind)
    result = fit(Mixture(StudentT(covariance), DirichletWeights(1)), x, "em", num_restarts=2)
    best = stats.t.fit(x, 1, loc=np.median(x), scale=2)
    found = [result.params[name].item() for name in ("dof", "means", "scales")]
    np.testing.assert_allclose([*found[:2], found[2] ** 0.5], best, rtol=2e-3, atol=1e-3)
    assert result.objective[-1] >= stats.t.logpdf(x, *best).sum() - 1e-3


def test_far_codes_do_not_widen_the_default_posterior_of_a_t():
    result = fit(Mixture(StudentT(), DirichletWeights(1)), far_tailed(40), "vb", num_restarts=1)
    assert 0.5 < result.params["scales"].item() ** 0.5 < 2


def test_one_far_row_costs_a_t_no_component_and_is_named_where_it_spoils_a_gaussian():
    x = np.append(far_tailed(1), np.random.default_rng(1).normal(80, 2, 200))
    result = fit(Mixture(StudentT(), DirichletWeights(2)), x, "em")
    np.testing.assert_allclose(result.params["means"].ravel(), [50, 80], atol=0.5)
    with pytest.warns(FitWarning, match="Some cells of 'x0' lie so far out"):
        fit(GaussianMixture(2), x, "em")
