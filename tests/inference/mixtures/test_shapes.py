"""The 14 shapes of covariance matrices: against mclust, their own definitions, and each other."""

import numpy as np
import pytest
from numpyro import handlers
from scipy import optimize, stats
from scipy.spatial.transform import Rotation
from zoo import blanked, cells, in_xla

from mixzoo.diagnostics import select
from mixzoo.inference import Fit, fit, methods
from mixzoo.inference.mixtures.starts.agglomeration import agglomerated
from mixzoo.models import DirichletWeights, DPMixture, Gaussian, GaussianMixture, Mixture, StudentT
from mixzoo.models.families.gaussian.shapes import CODES, CONJUGATE, NAMES

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
LABELS = np.repeat([0, 1, 2], [60, 40, 25])


def far_groups():
    """No row is in doubt, so EM's end is one M-step's. The columns' scales differ."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 3, 3)) + np.eye(3)
    noise = np.matvec(roots[LABELS], rng.normal(size=(len(LABELS), 3)))
    return (noise + 60 * np.eye(3)[LABELS]) * [1.0, 4.0, 0.3] + 100


def best_by_search(code, x):
    """The log likelihood that a general optimiser finds, and the numbers that it was given."""
    volume, shape, orientation = ({"I": 0, "E": 1, "V": 3}[letter] for letter in code)
    ends = np.cumsum([volume, 2 * shape, 3 * orientation])
    scatters = [np.cov(x[np.equal(LABELS, k)].T, ddof=0) for k in range(3)]
    sizes = np.bincount(LABELS)

    def loss(numbers):
        volumes, shapes, angles, _ = np.split(numbers, ends)
        total = 0
        for k, (size, scatter) in enumerate(zip(sizes, scatters, strict=True)):
            own = shapes.reshape(-1, 2)[k % shape] if shape else np.zeros(2)
            logs = volumes[k % volume] + np.append(own, -own.sum())
            turn = angles.reshape(-1, 3)[k % orientation] if orientation else np.zeros(3)
            axes = Rotation.from_rotvec(turn).as_matrix()
            total += size * (logs.sum() + np.diag(axes.T @ scatter @ axes) @ np.exp(-logs))
        return total / 2

    rng = np.random.default_rng(0)
    starts = rng.normal(size=(20 if code in ("EVE", "VVE") else 4, ends[-1]))
    least = min(optimize.minimize(loss, start).fun for start in starts)
    return sizes @ np.log(sizes / len(x)) - x.size * np.log(2 * np.pi) / 2 - least, ends[-1] + 11


@pytest.mark.parametrize("code", cells(CODES, quick=[("EVI",), ("VEV",)], often=[("VVE",)]))
def test_em_and_the_search_find_the_constrained_maximum_and_count_its_parameters(code):
    x = far_groups()
    best, count = best_by_search(code, x)
    for method in ("em", "hard-em"):
        result = fit(GaussianMixture(3, code), x, method)
        assert result.objective[-1] == pytest.approx(best, abs=1e-3)
    parts = zip(*(result.params[name] for name in ("weights", "means", "covariances")), strict=True)
    densities = sum(share * stats.multivariate_normal.pdf(x, *own) for share, *own in parts)
    np.testing.assert_allclose(result.log_prob(x), np.log(densities), rtol=1e-9)
    bic = 2 * best - count * np.log(len(x))
    for more in ({}, {"covariances": [code]}):
        found = select(GaussianMixture(1, code), x, [3], **more)
        assert found.table["bic"].item() == pytest.approx(bic, abs=2e-3)


@pytest.mark.parametrize("code", cells(CODES, quick=[("EVE",)]))
@pytest.mark.unoptimised
def test_numba_numpy_and_xla_agree_on_overlapping_weighted_rows(code, faithful):
    weight = 1 + np.arange(272) % 3
    model = GaussianMixture(2, code)
    found = select(model, faithful, [2], covariances=[code], sample_weight=weight).table
    plain = select(model, faithful, [2], sample_weight=weight)
    np.testing.assert_allclose(found[["bic", "icl"]], plain.table[["bic", "icl"]], atol=0.05)
    with in_xla():
        compiled = fit(model, faithful, "em", sample_weight=weight, num_restarts=2)
    assert compiled.objective[-1] == pytest.approx(plain.result.objective[-1], abs=1e-4)


def test_the_search_is_at_least_as_good_as_mclusts_table_for_iris(reference):
    theirs = reference("mclust_bic_iris").set_index("K")
    iris = reference("labelled/iris").drop(columns="truth")
    found = select(GaussianMixture(1), iris, covariances="all")
    ours = found.table["bic"].unstack(0)[theirs.columns]
    np.testing.assert_allclose(ours.loc[1], theirs.loc[1], atol=1e-3)
    assert ((ours > theirs - 1e-3) | theirs.isna()).all(axis=None)
    assert (found.best, found.best_model.family.covariance) == (2, "VEV")
    assert 2 * found.result.objective[-1] - 26 * np.log(150) == pytest.approx(-561.7285, abs=1e-3)


@pytest.mark.parametrize("code", cells(CODES))
def test_a_plain_fit_is_at_least_as_good_as_mclusts_table_for_iris(code, reference):
    theirs = reference("mclust_bic_iris").set_index("K")[code].dropna()
    iris = reference("labelled/iris").drop(columns="truth")
    ours = select(GaussianMixture(1, code), iris, theirs.index, criteria="bic").table["bic"]
    assert (ours > theirs - 1e-3).all()


def test_em_reaches_mclusts_best_model_for_wine(reference):
    wine = reference("labelled/wine").drop(columns="truth")
    found = select(GaussianMixture(1, "VVE"), wine, [3])
    assert found.result.objective[-1] > -3015.3
    assert found.table.loc[3, "bic"] == 2 * found.result.objective[-1] - 158 * np.log(178)


@pytest.mark.often
def test_a_large_table_is_searched_from_a_sample_and_judged_on_all_its_rows():
    rng = np.random.default_rng(0)
    truth = rng.choice(3, 6000, p=[0.6, 0.37, 0.03])
    x = 5 * np.eye(3)[truth] + rng.normal(size=(6000, 3)) * np.array([1, 0.5, 2])[truth, None]
    found = select(GaussianMixture(1), x, range(2, 5), covariances="all")
    assert (found.best, found.variants["bic"]) == (3, "VII")
    best = 2 * fit(GaussianMixture(3, "VII"), x, "em").objective[-1] - 14 * np.log(6000)
    assert found.table["bic"].max() == pytest.approx(best, abs=0.01)


def test_a_run_that_collapses_onto_repeated_values_has_no_bic():
    x = np.random.default_rng(0).normal(size=(60, 2))
    x[:30] = [9.0, 9.0]
    found = select(GaussianMixture(1), x, [1, 2], covariances=["EII", "VII", "EVV"]).table
    assert found["bic"].isna().tolist() == [False, False, False, True, False, False]
    assert found.loc[("VII", 2), "problems"] == "collapsed component"


@pytest.mark.parametrize("code", cells(["VEI", "EVI", "VEE", "VVE", "EEV"], quick=[("VEI",)]))
@pytest.mark.parametrize("family", [Gaussian, StudentT])
def test_the_likelihood_never_falls_with_missing_cells(family, code, faithful):
    x = blanked(faithful, 0.15)
    result = fit(Mixture(family(code), DirichletWeights(3)), x, "em", num_restarts=2)
    assert result.converged
    assert np.diff(result.objective).min() > -1e-8
    assert result.log_prob(x).sum() == pytest.approx(result.objective[-1])


def test_the_four_names_are_four_of_the_codes(faithful):
    for name, code in NAMES.items():
        named, coded = (fit(GaussianMixture(2, one), faithful, "em") for one in (name, code))
        np.testing.assert_array_equal(named.objective, coded.objective)


def test_a_shape_without_a_prior_is_for_em_alone_and_says_so(faithful, tmp_path):
    for code in CODES:
        expected = methods(GaussianMixture(2)) if code in CONJUGATE else ["em", "hard-em"]
        assert methods(GaussianMixture(2, code)) == expected
    result = fit(GaussianMixture(2, "VEV"), faithful)
    assert result.method == "em"
    result.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        Fit.load(tmp_path / "fit.nc").log_prob(faithful), result.log_prob(faithful)
    )
    for attempt in (
        lambda: fit(GaussianMixture(2, "VEV"), faithful, "gibbs"),
        lambda: handlers.seed(GaussianMixture(2, "VEV"), 0)(faithful),
        lambda: Gaussian("VEV", prior_count=1.0),
    ):
        with pytest.raises(ValueError, match="has no prior"):
            attempt()
    with pytest.raises(ValueError, match="needs a fixed number of components"):
        fit(DPMixture(Gaussian("VEV")), faithful)


def test_agglomeration_finds_far_groups_and_counts_weights_as_copies():
    x = far_groups()
    members = agglomerated(x, np.ones(len(x)), 3, 300)
    assert sorted(map(tuple, members)) == sorted(map(tuple, np.eye(3)[LABELS].T))
    weight = 1 + np.arange(len(x)) % 2
    copied = agglomerated(x.repeat(weight, axis=0), np.ones(weight.sum()), 7, 300)
    np.testing.assert_array_equal(agglomerated(x, 1.0 * weight, 7, 300).repeat(weight, 1), copied)
