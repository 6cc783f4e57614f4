"""The default answer on inputs that mislead fixed priors, and what a fit says of it."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.metrics import adjusted_rand_score
from zoo import blobs, cells

from mixzoo.data import load
from mixzoo.data.table import as_table
from mixzoo.diagnostics import check, relabel, summary
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.inference.auto import policy_of
from mixzoo.inference.results import diagonals
from mixzoo.models import (
    Binomial,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    Mixture,
    Poisson,
    PoissonMixture,
)
from mixzoo.models.numerics.matrices import from_diagonals

pytestmark = pytest.mark.unoptimised
DEFAULT = DPMixture(Gaussian())


def groups(*each):
    """From sizes, means and standard deviations: the rows and their groups."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(mean, sd, size) for size, mean, sd in each])
    return x, np.repeat(np.arange(len(each)), [size for size, *_ in each])


def centred(num_rows, num_columns, size, spread):
    rng = np.random.default_rng(0)
    labels = rng.integers(size, size=num_rows)
    centres = spread * rng.normal(size=(size, num_columns))
    return centres[labels] + rng.normal(size=(num_rows, num_columns)), labels


def assert_finds(result, truth, least=0.95):
    assert len(result.describe_clusters()) == len(set(truth))
    assert adjusted_rand_score(truth, result.labels) >= least


def findings(result, kind):
    return [one for one in check(result).findings if one.kind == kind]


@pytest.mark.slow
def test_the_wines_fall_into_about_their_three_cultivars(reference):
    wine = reference("labelled/wine")
    truth = wine.pop("truth")
    # The posterior is divided on a subgroup of one cultivar, and the chains are slow to agree.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains", FitWarning)
        labels = fit(DEFAULT, wine).labels
    assert np.bincount(labels)[:3].sum() > 0.9 * len(wine)
    assert adjusted_rand_score(truth, labels) > 0.97 - 0.2  # mclust's, less the margin


@pytest.mark.slow
@pytest.mark.parametrize("means", [[67], [61, 73]])
def test_heights_in_whole_inches_give_their_populations(means):
    x, truth = groups(*((1000 // len(means), mean, 3) for mean in means))
    assert_finds(fit(DEFAULT, x.round()), truth, 0.85)


@pytest.mark.slow
def test_heaps_on_multiples_of_five_are_no_clusters():
    x, truth = groups((1000, 67, 4))
    assert_finds(
        fit(DEFAULT, np.where(np.arange(1000) % 5 < 2, (x / 5).round() * 5, x.round())), truth
    )


@pytest.mark.parametrize("method", cells(["vb", "map", "gibbs"]))
def test_no_component_is_narrower_than_the_step_between_values(method):
    answers = np.random.default_rng(0).choice(5, (300, 2), p=[0.05, 0.05, 0.1, 0.1, 0.7])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = fit(GaussianMixture(3), answers, method)
    assert result.params["covariances"].diagonal(0, 1, 2).min() > 1 / 12


@pytest.mark.slow
def test_a_year_does_not_take_the_penguins_over():
    birds = load("penguins")
    assert_finds(fit(DEFAULT, birds.select_dtypes("number"), "vb"), birds["species"], 0.8)


@pytest.mark.parametrize(("num_years", "method"), cells([2, 10, 30], ["auto", "vb"]))
def test_many_years_are_not_cut_into_clusters(num_years, method):
    x, truth = groups((200, 0, 1), (200, 6, 1))
    years = 1990 + np.random.default_rng(0).integers(num_years, size=400)
    result = fit(DEFAULT, pd.DataFrame({"size": x, "year": years}), method)
    assert_finds(result, truth)
    assert ("'year' fill their range evenly" in str(check(result))) == (num_years > 2)


def test_em_keeps_to_a_resolution_that_is_set(faithful):
    plain, rounded = (
        fit(GaussianMixture(1, resolution=steps), faithful, "em").params["covariances"][0]
        for steps in (None, [0, 6])
    )
    np.testing.assert_allclose(rounded - plain, np.diag([0, 6**2 / 6]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("typed", [[8000], [8e9], [8000, 600, 7900, -5000, 810], [-999] * 5])
def test_mistyped_values_are_outliers_beside_the_two_groups(typed):
    x, truth = groups((200, 60, 3), (200, 80, 3))
    x[: len(typed)] = typed
    result = fit(DEFAULT, x)
    assert_finds(result, truth, 0.9)
    assert sorted(result.outliers().index) == list(range(len(typed)))


@pytest.mark.parametrize("method", cells(["auto", "vb"], quick=[("vb",)]))
def test_a_component_that_holds_an_outlier_is_no_cluster(method):
    x, truth = groups((200, 60, 3), (200, 80, 3))
    x[17] = 8000
    with pytest.warns(FitWarning, match=r"Component\(s\) 2 hold only outliers"):
        result = fit(GaussianMixture(3), pd.DataFrame({"speed": x}), method)
    assert_finds(result, truth)
    assert result.outliers()[["column", "value"]].to_dict("index") == {
        17: {"column": "speed", "value": 8000}
    }
    new = pd.DataFrame({"speed": [61, 120, None, 83]}, index=list("abcd"))
    assert list(result.outliers(new).index) == ["b"]


@pytest.mark.slow
def test_a_handful_of_rows_that_stand_apart_together_are_a_cluster():
    x, truth = groups((200, 60, 3), (193, 80, 3), (7, 120, 3))
    result = fit(DEFAULT, x)
    assert_finds(result, truth)
    assert result.outliers().empty


@pytest.mark.slow
def test_a_few_rows_in_the_tails_of_a_group_are_no_cluster():
    rng = np.random.default_rng(1)
    result = fit(DEFAULT, rng.normal(size=(400, 2)) / (rng.chisquare(3, (400, 1)) / 3) ** 0.5)
    sizes = result.describe_clusters()["size"]
    assert result.idata["posterior"]["num_clusters"].mean() > len(sizes) + 2
    assert sizes.min() >= 10


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        (Poisson(), lambda rng, shape: rng.poisson(1.5, shape)),
        (Binomial(20), lambda rng, shape: rng.binomial(20, 0.07, shape)),
        (Binomial(2), lambda rng, shape: rng.binomial(2, 0.5, shape)),
    ],
    ids=["poisson", "binomial", "genotypes"],
)
@pytest.mark.often
def test_small_counts_in_many_columns_are_no_outliers(family, draw):
    x = draw(np.random.default_rng(0), (2000, 500))
    result = fit(Mixture(family, DirichletWeights(1)), x, "em", num_restarts=1)
    assert result.outliers().empty
    if x.max() > 2:
        x[7, 3] = 20
        assert result.outliers(x)["column"].to_dict() == {7: "x3"}


@pytest.mark.parametrize("method", cells(["auto", "vb"], quick=[("vb",)]))
def test_a_far_group_does_not_merge_the_near_ones(method):
    x, truth = groups((180, 10, 1), (180, 20, 2), (40, 2000, 300))
    assert_finds(fit(GaussianMixture(3), x, method), truth)


@pytest.mark.parametrize("method", cells(["auto", "vb"], quick=[("vb",)]))
def test_tight_groups_far_apart_keep_their_spread(method):
    x, _ = groups((180, 0, 1), (180, 100, 1), (40, 200, 1))
    result = fit(GaussianMixture(3), x, method)
    table = summary(result).filter(like="covariances", axis=0)
    assert ((table["lower"] < 1) & (table["upper"] > 1)).all()
    assert not findings(result, "prior")
    assert result.outliers().empty


def test_a_prior_that_outweighs_the_rows_is_noted():
    x, _ = groups((180, 0, 1), (180, 100, 1), (40, 200, 1))
    [found] = findings(fit(GaussianMixture(3, learn=False), x, "vb"), "prior")
    assert "component(s) 0, 1, 2 the prior outweighs" in found.cause


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [(DEFAULT, "auto"), (GaussianMixture(4), "vb")])
def test_four_clusters_are_found_in_fifty_columns(model, method):
    x, truth = centred(400, 50, 4, 1.0)
    assert_finds(fit(model, x, method), truth, 1)


@pytest.mark.slow
def test_embeddings_get_diagonal_covariances_and_a_note():
    x, truth = centred(3000, 384, 12, 0.5)
    result = fit(DEFAULT, x)
    assert_finds(result, truth, 1)
    assert result.model.family.covariance == "diagonal"
    assert "auto chose covariance='diagonal'" in str(check(result))


@pytest.mark.parametrize(
    ("family", "shape", "covariance"),
    [
        (Gaussian(), (60, 50), "full"),
        (Gaussian(), (40, 50), "diagonal"),
        (Gaussian(), (5000, 101), "diagonal"),
        (Gaussian("tied"), (40, 50), "tied"),
        (Gaussian(prior_dof=60.0), (40, 50), "full"),
    ],
)
def test_auto_simplifies_only_a_default_that_the_rows_cannot_support(family, shape, covariance):
    twice = np.tile(np.random.default_rng(0).normal(size=shape), (2, 1))
    model, notes = policy_of(DPMixture(family)).simplified(as_table(twice), None)
    assert model.family.covariance == covariance
    assert len(notes) == (covariance != family.covariance)


@pytest.mark.slow
def test_diagonal_draws_are_not_held_as_matrices(tmp_path):
    x, truth = centred(500, 200, 5, 1.0)
    tracemalloc.start()
    result = fit(GaussianMixture(5, "diagonal"), x)
    assert check(result).ok
    result.save(tmp_path / "fit.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_finds(result, truth, 1)
    assert peak < result.idata["posterior"]["covariances"].nbytes / 10
    assert result.params["covariances"].shape == (5, 200, 200)


def test_nor_do_the_estimates_take_the_memory_of_matrices():
    variances = np.random.default_rng(0).random((3, 6000, 1))
    before = psutil.Process().memory_info().rss
    covariances = from_diagonals(variances)
    assert psutil.Process().memory_info().rss - before < covariances.nbytes / 3
    np.testing.assert_array_equal(covariances[1, :9, :9], np.diag(variances[1, :9, 0]))


@pytest.mark.often
def test_matrices_that_are_filled_in_when_read_are_those_that_are_held(monkeypatch, tmp_path):
    x = blobs(60, 3, 2)[0]

    def drawn():
        result = fit(GaussianMixture(2, "diagonal", learn=False), x, "gibbs", num_samples=300)
        result.save(tmp_path / "fit.nc")
        return relabel(Fit.load(tmp_path / "fit.nc").resume(num_samples=50), by=("means", "x0"))

    held = drawn()
    monkeypatch.setattr(diagonals, "_MOST_BYTES", 0)
    result = drawn()
    found, expected = (one.idata["posterior"]["covariances"] for one in (result, held))
    pd.testing.assert_frame_equal(summary(result), summary(held))
    assert diagonals.unread_diagonals(found) is not None
    for key in [
        (0, 3, 1),
        (..., 1, 1),
        (..., 0, 2),
        (..., 2),
        (1, ..., slice(1, None), slice(2)),
        ...,
    ]:
        np.testing.assert_array_equal(found[key], expected[key])


@pytest.mark.slow
def test_a_few_high_counts_among_zeros_keep_their_rate():
    rng = np.random.default_rng(0)
    counts = np.append(rng.poisson(0.02, 392), rng.poisson(10, 8))
    rate = summary(fit(PoissonMixture(2), counts)).loc["rates[1, x0]"]
    assert rate["lower"] < counts[-8:].mean() < rate["upper"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "draw", "remedy"),
    [
        (
            DPMixture(Poisson()),
            lambda rng: rng.negative_binomial(2, 2 / 32, 400),
            "negative binomial",
        ),
        (DEFAULT, lambda rng: rng.lognormal(size=400), "log transform"),
        (DEFAULT, lambda rng: rng.standard_t(3, size=400), "StudentT()"),
    ],
    ids=["negative binomial", "lognormal", "t"],
)
def test_one_skewed_or_heavy_tailed_group_is_one_cluster_or_said_to_be(model, draw, remedy):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = fit(model, draw(np.random.default_rng(0)))
    said = [one for one in findings(result, "shape") if one.serious and remedy in one.remedy]
    assert len(result.params["weights"]) == 1 or said


def test_components_of_one_skewed_group_are_noted_and_separate_ones_are_not():
    [found] = findings(
        fit(GaussianMixture(3), np.random.default_rng(0).lognormal(size=400), "vb"), "shape"
    )
    assert "log transform" in found.remedy
    x, _ = groups((150, 0, 1), (150, 4, 1), (100, 8, 1))
    assert not findings(fit(GaussianMixture(3), x, "vb"), "shape")


@pytest.mark.parametrize("num_columns", cells([1, 2, 5, 10, 20, 50]))
def test_one_gaussian_gives_one_cluster(num_columns):
    rng = np.random.default_rng(num_columns)
    mixing = np.eye(num_columns) + rng.normal(size=(num_columns, num_columns)) / num_columns
    assert len(fit(DEFAULT, rng.normal(size=(300, num_columns)) @ mixing).params["weights"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("num_factors", [0, 3])
@pytest.mark.parametrize(
    ("method", "lengths"), [("auto", {}), ("split-merge", {"num_warmup": 200, "num_samples": 100})]
)
def test_so_do_few_rows_of_many_columns(num_factors, method, lengths):
    """Unless the count is bounded, the means close up and any partition fits as well as one."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(150, num_factors)) @ rng.normal(size=(num_factors, 50))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains", FitWarning)
        result = fit(DEFAULT, shared + rng.normal(size=(150, 50)), method, **lengths)
    assert len(result.params["weights"]) == 1


def test_clusters_are_described_by_what_sets_them_apart(faithful):
    result = fit(GaussianMixture(2), faithful, "vb")
    table = result.describe_clusters()
    assert table["size"].tolist() == np.bincount(result.labels).tolist()
    np.testing.assert_array_equal(table["share"], result.params["weights"])
    sure = result.predict_proba(faithful).max(axis=1)
    np.testing.assert_allclose(table["certainty"], pd.Series(sure).groupby(result.labels).mean())
    assert table["set_apart_by"][0].startswith("high eruptions (4.333); high waiting (80)")
    assert table["set_apart_by"][1].startswith("low eruptions")


def test_a_cluster_that_draws_cut_in_two_has_the_share_of_all_its_rows(faithful):
    result = fit(DEFAULT, faithful)
    share = pytest.approx((faithful["eruptions"] > 3).mean(), abs=0.01)
    assert result.describe_clusters()["share"][0] == share
    assert result.params["weights"][0] == share
    assert result.idata["posterior"]["shares"][..., 0].mean() == share
    # A share of 272 rows has a standard deviation of 0.03, which the pieces would triple.
    assert summary(result).loc["weights[0]", "sd"] < 0.04


@pytest.mark.slow
def test_auto_raises_a_truncation_that_binds():
    truth = np.arange(6000) % 30
    x = 12 * np.column_stack(np.divmod(truth, 6)) + np.random.default_rng(0).normal(size=(6000, 2))
    assert_finds(fit(DEFAULT, x), truth)
