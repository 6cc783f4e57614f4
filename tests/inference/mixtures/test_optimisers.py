from itertools import product

import numpy as np
import pytest
from numpyro.infer.util import log_density
from sklearn.cluster import KMeans
from zoo import FAMILIES, blanked, blobs, cells, families

from mixzoo.data import load
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.engine import runner
from mixzoo.inference.mixtures import problem
from mixzoo.models import (
    DirichletWeights,
    FixedWeights,
    GaussianMixture,
    KnownVarianceGaussian,
    Mixture,
    PoissonMixture,
)
from mixzoo.models.core.columns import Units
from mixzoo.models.core.labels import log_from_one

OPTIMISERS = ["em", "map", "hard-em", "vb"]


def assert_reaches(model, data, best):
    for seed in range(5):
        result = fit(model, data, "em", seed=seed)
        assert result.objective[-1] > best - 0.01
        assert result.log_prob(data).sum() == pytest.approx(result.objective[-1], abs=1e-6)
    return result


def test_em_finds_old_faithfuls_parameters(faithful):
    params = assert_reaches(GaussianMixture(2), faithful, -1130.2640).params
    np.testing.assert_allclose(params["weights"], [0.6441, 0.3559], atol=1e-4)
    np.testing.assert_allclose(params["means"], [[4.2897, 79.9681], [2.0364, 54.4785]], atol=1e-3)


@pytest.mark.parametrize(
    ("covariance", "size", "best"),
    [
        ("tied", 3, -1126.326),
        ("diagonal", 2, (-2346.065 + 9 * np.log(272)) / 2),
        ("spherical", 2, (-3458.305 + 7 * np.log(272)) / 2),
    ],
)
def test_em_reaches_mclusts_likelihoods(faithful, covariance, size, best):
    assert_reaches(GaussianMixture(size, covariance), faithful, best)


def test_em_reaches_the_optimum_of_the_acidity_data(reference):
    assert_reaches(GaussianMixture(2, "tied"), reference("acidity"), -185.9493)


@pytest.mark.parametrize(("size", "best"), [(2, -360.3690), (3, -356.8489), (4, -356.7337)])
def test_em_reaches_the_optima_of_the_earthquakes(reference, size, best):
    assert_reaches(PoissonMixture(size), reference("earthquakes")["count"], best)


@pytest.mark.often
def test_acceleration_finishes_the_death_notices_where_plain_em_crawls():
    result = assert_reaches(PoissonMixture(2), load("deaths"), -1989.946)
    np.testing.assert_allclose(result.params["rates"].ravel(), [2.6634, 1.2561], atol=0.01)

    def passes_needed(accelerate):
        options = {"init": {"rates": [1, 4]}, "max_iter": 5000, "tol": 0, "accelerate": accelerate}
        trace = fit(PoissonMixture(2), load("deaths"), "em", **options).objective
        return np.flatnonzero(trace > -1989.94587)[0]

    assert passes_needed(False) > 5 * passes_needed(True)


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    ("name", "method"),
    cells(
        FAMILIES,
        OPTIMISERS,
        quick=product(["full", "poisson"], OPTIMISERS),
    ),
)
@pytest.mark.unoptimised
def test_the_objective_never_falls(name, method):
    model = Mixture(FAMILIES[name].family, DirichletWeights(3, 1.5))
    x = FAMILIES[name].rows(np.random.default_rng(0), 150)
    for seed in range(4):
        trace = fit(model, x, method, seed=seed, init="random", num_restarts=1, max_iter=60, tol=0)
        assert len(trace.objective) == 60
        assert trace.objective[-1] > trace.objective[0]
        slack = 1e-8
        if any(one.kind == "collapsed component" for one in trace.details.findings):
            # A variance at the floor has a relative error of eps over it, for each of its rows.
            fewest_rows = len(x) * trace.params["weights"].min()  # 0 beside an empty component
            slack = max(slack, fewest_rows * np.finfo(float).eps ** (1 / 3))
        assert np.diff(trace.objective).min() > -slack


@pytest.mark.parametrize(
    "name", families(n for n in FAMILIES if FAMILIES[n].family.offers("log_marginal"))
)
@pytest.mark.usefixtures("x64")
@pytest.mark.unoptimised
def test_the_elbo_of_one_component_is_the_log_evidence(name):
    model = Mixture(FAMILIES[name].family, DirichletWeights(1))
    x = FAMILIES[name].rows(np.random.default_rng(0), 30)
    family = model.resolve(model.arrange(x)[1]).joint.family
    rows = family.encode(
        family.inputs.working_rows(model.arrange(x)[0], Units.identity(x.shape[1]))
    )
    evidence = family.log_marginal(family.statistics(rows, np.ones((1, 30))))
    assert fit(model, x, "vb").objective[-1] == pytest.approx(float(evidence), abs=1e-8)


@pytest.mark.often
@pytest.mark.usefixtures("x64")
def test_maps_objective_is_the_programs_log_density(faithful):
    result = fit(GaussianMixture(2, concentration=3.0), faithful, "map")
    density = log_density(result.model, (faithful,), {}, result.params)[0]
    assert result.objective[-1] == pytest.approx(float(density), abs=1e-6)


def test_hard_em_is_k_means():
    x = blobs(3000, 3, 4, distance=1.5)[0] * [1, 5, 0.2]
    model = Mixture(KnownVarianceGaussian(1.0), FixedWeights(np.full(5, 0.2)))
    result = fit(model, x, "hard-em", init={"means": x[:5]})
    peer = KMeans(5, init=x[:5], n_init=1, tol=0).fit(x)
    np.testing.assert_array_equal(result.labels, peer.labels_)
    np.testing.assert_allclose(result.params["means"], peer.cluster_centers_, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [False, True])
def test_svi_agrees_with_vb(faithful, learn):
    svi, vb = (fit(GaussianMixture(2, learn=learn), faithful, method) for method in ("svi", "vb"))
    if not learn:  # otherwise the bound of vb is one given its estimates of the hyperparameters
        assert svi.objective[-100:].mean() == pytest.approx(vb.objective[-1], abs=1)
    spread = vb.idata["posterior"]["means"].std(("chain", "draw")).values
    assert (np.abs(svi.params["means"] - vb.params["means"]) < 0.3 * spread).all()


def test_every_kind_of_start_reaches_the_optimum(faithful):
    best = fit(GaussianMixture(2), faithful, "em")
    labels = (faithful["waiting"] > 60).astype(int)
    for init in ("k-means++", "random", labels, {"means": [[2, 50], [4, 80]]}, best):
        result = fit(GaussianMixture(2), faithful, "em", init=init)
        assert result.objective[-1] == pytest.approx(best.objective[-1], abs=1e-4)
    again = fit(GaussianMixture(2), faithful, "em", init=best, max_iter=1, tol=0)
    assert again.objective[0] == pytest.approx(best.objective[-1], abs=1e-6)


def test_all_outputs_come_from_the_best_restart(faithful):
    result = fit(GaussianMixture(4), faithful, "em", num_restarts=12)
    assert np.ptp(result.details.optima) > 0.1
    assert result.objective[-1] == pytest.approx(result.details.optima.max())
    assert result.log_prob(faithful).sum() == pytest.approx(result.objective[-1])


def test_a_run_that_is_cut_off_says_so(faithful):
    with pytest.warns(FitWarning, match="Raise max_iter"):
        assert not fit(GaussianMixture(2), faithful, "em", max_iter=2, init="random").converged


def test_a_weight_counts_a_row_that_many_times(faithful):
    x = faithful.to_numpy()
    weight = np.arange(272) % 4
    options = {"init": {"means": [[2, 50], [4, 80]]}}
    outlier = np.where(weight[:, None] == 0, 1e12, x)
    weighted = fit(GaussianMixture(2), outlier, "vb", sample_weight=weight, **options)
    copied = fit(GaussianMixture(2), np.repeat(x, weight, axis=0), "vb", **options)
    assert weighted.objective[-1] == pytest.approx(copied.objective[-1], abs=1e-6)
    assert len(weighted.labels) == 272


@pytest.mark.often
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("method", ["em", "gibbs"])
def test_sharing_a_pass_among_cores_changes_nothing(method, monkeypatch):
    x = blobs(5001, 2, 3, distance=3)[0]
    sampling = {"num_chains": 1, "num_warmup": 3, "num_samples": 12, "thinning": 2}
    settings = sampling if method == "gibbs" else {"num_restarts": 1, "max_iter": 6}
    whole = fit(GaussianMixture(3), x, method, **settings)
    monkeypatch.setattr(problem, "LARGE_CELLS", 0)
    monkeypatch.setattr(runner, "num_cores", lambda: 3)
    shared = fit(GaussianMixture(3), x, method, **settings)
    np.testing.assert_allclose(shared.objective, whole.objective, rtol=1e-10)


@pytest.mark.often
def test_wide_covariances_do_not_deadlock_the_thread_pool():
    x = blobs(3000, 50, 10)[0]
    result = fit(GaussianMixture(10), x, "vb", num_restarts=4, max_iter=15, tol=0, num_samples=2)
    assert np.isfinite(result.objective).all()


@pytest.mark.usefixtures("x64")
def test_the_vectorised_logarithm_is_exact_to_rounding():
    x = np.concatenate([1 + np.geomspace(1e-15, 1e6, 10_000), [1, 2, 2**0.5]])
    np.testing.assert_allclose(log_from_one(x), np.log(x), rtol=1e-15)


@pytest.mark.slow
def test_hopeless_restarts_on_large_data_are_given_up(monkeypatch):
    x = blobs(3000, 4, 8, distance=6.0)[0]
    patient = fit(GaussianMixture(8), x, "em")
    monkeypatch.setattr(problem, "LARGE_CELLS", 1)
    hasty = fit(GaussianMixture(8), x, "em")
    passes = [sum(run["num_steps"] for run in one.details.runs) for one in (hasty, patient)]
    assert passes[0] < passes[1] / 2
    assert hasty.objective[-1] == pytest.approx(patient.objective[-1], abs=1e-3)


@pytest.mark.slow
def test_a_restart_that_was_given_up_is_finished_if_the_leader_collapses():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(np.repeat([-0.9, 0.9], 260_000)), np.zeros(10_000))
    onto_zeros = {"weights": [0.97, 0.03], "means": [0, 0], "covariances": [1.8, 0.02]}
    slow = {"weights": [0.8, 0.2], "means": [-0.3, 1.2], "covariances": [1.5, 1.0]}
    model = GaussianMixture(2)
    settings = {"accelerate": False, "tol": 1e-6}
    alone = fit(model, x, "em", init=slow, **settings)
    kept = []
    together = fit(
        model,
        x,
        "em",
        init=[onto_zeros, slow],
        checkpoint=kept.append,
        checkpoint_interval=0,
        **settings,
    )
    assert len(alone.objective) > 4
    for result in (together, kept[1].resume()):
        assert result.converged
        np.testing.assert_allclose(result.objective, alone.objective, rtol=1e-12)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_start_is_the_same_for_shuffled_rows_and_for_copies_in_place_of_weights(missing):
    rng = np.random.default_rng(0)
    x = blanked(rng.random((40, 3)), missing)
    weight = rng.integers(4, size=40)
    order = rng.permutation(40)
    levels = set()
    for seed in range(4):
        settings = {"num_restarts": 1, "max_iter": 2, "tol": 0, "seed": seed}
        copied = fit(GaussianMixture(3), x.repeat(weight, axis=0), "em", **settings)
        weighted = fit(GaussianMixture(3), x[order], "em", sample_weight=weight[order], **settings)
        np.testing.assert_allclose(weighted.objective, copied.objective, rtol=1e-9)
        levels.add(copied.objective[0].round(6))
    assert len(levels) > 1, "These rows should give the seed a say."
