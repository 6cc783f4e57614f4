"""Each sampler against the enumerated posterior, or through Geweke's test where there is none."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import softmax
from zoo import (
    CASES,
    COUNT,
    DOF,
    LEARNT,
    MEAN,
    NEAL_MODEL,
    NEAL_POINTS,
    SCATTER,
    blanked,
    cells,
    given_for,
    in_xla,
)

from mixzoo.diagnostics import exact_posterior, geweke_test
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.fitted import predictor_of
from mixzoo.models import (
    DirichletProcess,
    DirichletWeights,
    DPMixture,
    FixedWeights,
    Mixture,
    PitmanYor,
    SemiConjugateGaussian,
    StickBreaking,
)

URN_SAMPLERS = ["partially-collapsed-gibbs", "collapsed-gibbs", "split-merge"]
WEIGHTS = {
    "dirichlet": DirichletWeights(4, [0.4, 0.8, 1.2, 0.6]),
    "dp": DirichletProcess(1.3, truncation=7),
    "pitman-yor": PitmanYor(0.6, 0.35, truncation=7),
    "learnt-dp": DirichletProcess(dist.Gamma(1.5, 0.8), truncation=7),
    "learnt-pitman-yor": PitmanYor(dist.Gamma(1.5, 0.8), 0.35, truncation=7),
}


@pytest.fixture(params=["numba"])
def engine(request):
    with in_xla() if request.param == "jax" else nullcontext():
        yield


def assert_exact(family, weights, method, missing=0, **options):
    case = (CASES | LEARNT)[family]
    model = Mixture(case.family, weights)
    rows = case.rows(np.random.default_rng(0), 6)
    rows = blanked(rows, missing, num_given=case.num_given)
    if method == "gibbs" and weights.infinite:
        model = model.with_truncation(4)  # so that it differs from the infinite model
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The truncation", FitWarning)
        result = fit(model, rows, method, num_samples=20_000, thinning=2, **options)
    exact = exact_posterior(model, rows, truncated=method == "gibbs")
    assert len(exact.partitions) == 203
    outcome = exact.test(result)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)
    return result


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("family", "weights", "method"),
    cells(
        ["full", "poisson", "multinomial"],
        WEIGHTS,
        ["gibbs", *URN_SAMPLERS],
        without=lambda family, weights, _: family != "poisson" and weights.startswith("learnt"),
    ),
)
@pytest.mark.exactness("mixtures")
def test_samplers_visit_partitions_as_the_posterior_says(family, weights, method):
    assert_exact(family, WEIGHTS[weights], method)


@pytest.mark.exactness("mixtures")
@pytest.mark.parametrize(
    ("family", "method"), cells(["poisson", "diagonal"], ["nuts", "metropolis"])
)
def test_the_samplers_of_the_program_visit_partitions_as_the_posterior_says(family, method):
    """Each draw's labels come from its parameters, so they hold those to the posterior too."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ draws diverged", FitWarning)
        assert_exact(family, DirichletWeights(2, 1.5), method)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("engine", ["jax"], indirect=True)
@pytest.mark.parametrize(
    ("family", "weights", "method"),
    cells(
        ["full", "poisson"],
        ["dirichlet", "learnt-pitman-yor"],
        ["gibbs", "collapsed-gibbs"],
    ),
)
@pytest.mark.exactness("mixtures")
def test_the_jax_sweep_is_exact_too(family, weights, method):
    assert_exact(family, WEIGHTS[weights], method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("tied", "partially-collapsed-gibbs"),
        ("tied", "split-merge"),
        ("diagonal", "split-merge"),
        ("spherical", "collapsed-gibbs"),
        ("binomial-column", "split-merge"),
        ("regression", "split-merge"),
        *product(["EEI", "EII"], ["partially-collapsed-gibbs", "split-merge"]),
        *product(["poisson-exposure"], ["gibbs", "split-merge"]),
        *product(["categorical"], ["gibbs", *URN_SAMPLERS]),
        *product(["product"], ["gibbs", "partially-collapsed-gibbs", "split-merge"]),
    ],
)
@pytest.mark.exactness("mixtures")
def test_the_other_families_are_exact_under_an_urn(family, method):
    assert_exact(family, WEIGHTS["pitman-yor"], method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [
        *product(["poisson", "learnt-poisson"], ["split-merge"]),
        ("spherical", "collapsed-gibbs"),
        ("categorical", "gibbs"),
        ("EEI", "collapsed-gibbs"),
        ("poisson-exposure", "split-merge"),
    ],
)
@pytest.mark.exactness("mixtures")
def test_samplers_stay_exact_with_missing_cells(family, method):
    assert_exact(family, WEIGHTS["pitman-yor"], method, missing=0.3)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("engine", "family", "weights", "method", "missing"),
    [
        *cells(
            ["numba"],
            [
                "full",
                "diagonal",
                "categorical",
                "product",
                "poisson-exposure",
                "learnt-diagonal",
                "rounded-diagonal",
            ],
            ["even", "dp"],
            ["gibbs", "split-merge"],
            [0, 0.15],
            quick=[
                ("numba", "product", "dp", "split-merge", 0),
                ("numba", "diagonal", "even", "gibbs", 0.15),
            ],
            without=lambda _, family, weights, method, missing: (
                (weights, method) == ("dp", "gibbs") or (missing and family in ("full", "product"))
            ),
        ),
        *cells(["jax"], ["full", "diagonal"], ["even"], ["gibbs"], [0]),
    ],
    indirect=["engine"],
)
@pytest.mark.exactness("mixtures")
def test_each_numba_posterior_and_spare_components_are_exact(family, weights, method, missing):
    assert_exact(family, (WEIGHTS | {"even": DirichletWeights(3, 0.7)})[weights], method, missing)


def log_evidence(rows, size):
    """Of the first `size` columns as one cluster, by a chain of predictive t densities."""
    centre, count, dof, scatter = MEAN[:size], COUNT, DOF - 3 + size, SCATTER[:size, :size]
    total = 0.0
    for row in rows[:, :size]:
        free = dof - size + 1
        total += stats.multivariate_t.logpdf(row, centre, scatter * (1 + 1 / count) / free, free)
        scatter = scatter + count / (count + 1) * np.outer(row - centre, row - centre)
        centre, count, dof = centre + (row - centre) / (count + 1), count + 1, dof + 1
    return total


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("engine", "weights", "method"),
    cells(
        ["numba", "jax"],
        ["dirichlet", "pitman-yor"],
        ["gibbs", *URN_SAMPLERS],
        quick=[("numba", "pitman-yor", "split-merge")],
        without=lambda engine, weights, method: (
            (weights, method) == ("pitman-yor", "gibbs")
            or (engine, method) == ("numba", URN_SAMPLERS[0])
        ),
    ),
    indirect=["engine"],
)
def test_samplers_stay_exact_when_they_impute_cells_under_a_full_covariance(weights, method):
    """Where rows lack only their last cells, each column's evidence given the earlier is known."""
    rows = CASES["full"].rows(np.random.default_rng(0), 6)
    rows[[0, 2, 3, 5], 2] = rows[[2, 5], 1] = np.nan

    @cache
    def of_cluster(members):
        own = rows[list(members)]
        having = [own[~np.isnan(own[:, column])] for column in range(3)]
        earlier = [log_evidence(having[size], size) for size in (1, 2)]
        return sum(log_evidence(having[size - 1], size) for size in (1, 2, 3)) - sum(earlier)

    model = Mixture(CASES["full"].family, WEIGHTS[weights])
    exact = exact_posterior(model, np.nan_to_num(rows))
    logs = [
        model.weights.log_partition_prob(labels)
        + sum(of_cluster(tuple(np.flatnonzero(labels == k))) for k in np.unique(labels))
        for labels in exact.partitions
    ]
    result = fit(model, rows, method, num_samples=20_000, thinning=2)
    outcome = replace(exact, probs=softmax(logs)).test(result)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)
    assert not exact.test(result).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "method"),
    [
        (StickBreaking(1.5, 2.0, truncation=4), "gibbs"),
        (FixedWeights([0.5, 0.3, 0.2]), "collapsed-gibbs"),
    ],
)
def test_the_other_weight_priors_are_exact(weights, method):
    assert_exact("poisson", weights, method)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("engine", "family", "weights"),
    cells(
        ["numba", "jax"],
        ["full", "poisson", "multinomial"],
        ["dp", "pitman-yor"],
        without=lambda _, family, weights: family != "full" and weights == "dp",
    ),
    indirect=["engine"],
)
def test_split_merge_is_exact_without_sweeps(family, weights):
    assert_exact(family, WEIGHTS[weights], "split-merge", gibbs_sweeps=False, num_moves=2)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("engine", "weights"),
    cells(["numba", "jax"], [WEIGHTS["dirichlet"], FixedWeights([0.5, 0.3, 0.2])]),
    indirect=["engine"],
    ids=lambda value: type(value).__name__ if not isinstance(value, str) else value,
)
def test_the_moves_of_a_finite_mixture_are_exact_without_sweeps(weights):
    assert_exact("poisson", weights, "split-merge", gibbs_sweeps=False, num_moves=3)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("engine", "family", "weights"),
    [
        *cells(["numba"], ["learnt-full", "learnt-poisson", "rounded"], ["dp", "dirichlet"]),
        *cells(["jax"], ["rounded", "rounded-diagonal", "rounded-regression"], ["dp"]),
    ],
    indirect=["engine"],
)
def test_split_merge_is_exact_with_hyperparameters_and_rounding(family, weights):
    """Geweke's test reaches neither the Numba kernels nor the scores of rounded cells."""
    assert_exact(family, WEIGHTS[weights], "split-merge")


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("engine", "method"),
    cells(
        ["numba", "jax"],
        URN_SAMPLERS,
        without=lambda engine, method: (engine, method) == ("numba", URN_SAMPLERS[0]),
    ),
    indirect=["engine"],
)
def test_a_run_with_too_few_components_grows_and_stays_exact(method):
    result = assert_exact("poisson", PitmanYor(0.6, 0.35, truncation=2), method)
    assert result.idata["posterior"]["num_clusters"].max() == 6


@pytest.mark.parametrize(
    ("weights", "method"),
    cells(
        ["learnt-dp", "learnt-pitman-yor"],
        ["gibbs", "collapsed-gibbs"],
    ),
)
def test_learnt_concentrations_pass_gewekes_test(weights, method):
    prior = WEIGHTS[weights].replace(truncation=5)
    if method != "gibbs":
        # The urn is the infinite model and the program a truncated one, so next to no row may
        # reach the last stick. At a discount of 0.35, one draw in ten would.
        prior = prior.replace(truncation=60, **({"discount": 0.1} if "yor" in weights else {}))
    result = geweke_test(Mixture(CASES["poisson"].family, prior), method, num_chains=1000)
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["semi-conjugate", "semi-conjugate-tied"])
def test_the_semi_conjugate_family_passes_gewekes_test_with_collapsed_weights(name):
    model = Mixture(CASES[name].family, DirichletWeights(2, [0.8, 1.6]))
    result = geweke_test(model, "partially-collapsed-gibbs", **given_for(name, 5))
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.parametrize("method", cells([*URN_SAMPLERS, "gibbs"]))
def test_neals_nine_points_give_the_published_number_of_clusters(method):
    result = fit(NEAL_MODEL, NEAL_POINTS, method, num_samples=5000)
    draws = result.idata["posterior"]["num_clusters"].values
    for found, expected in ((draws, 4.471451), (draws == 4, 0.492313), (draws == 3, 0.063920)):
        assert abs(found.mean() - expected) < 4.5 * array_stats.mcse(found.astype(float))


@pytest.mark.often
def test_log_prob_includes_the_chance_of_a_new_cluster():
    model = DPMixture(CASES["poisson"].family, 1.3, 7)
    counts = np.tile([[1], [2], [3]], (2, 3))
    new = np.array([[2, 2, 2], [15, 20, 12]])
    result = fit(model, counts, "collapsed-gibbs", num_samples=5000)
    evidence = [
        exact_posterior(model, [*counts, *rows]).log_evidence for rows in ([], *new[:, None])
    ]
    batches = (
        np.exp(predictor_of(result).density.log_likelihood(new.astype(float)))
        .reshape(40, -1, 2)
        .mean(axis=1)
    )
    error = np.exp(result.log_prob(new)) - np.exp(np.array(evidence[1:]) - evidence[0])
    assert (np.abs(error) < 4.5 * batches.std(axis=0) / 40**0.5).all()


@pytest.mark.often
def test_the_restaurants_give_the_published_posterior(reference):
    profit = reference("restaurants")["Profit"]
    family = SemiConjugateGaussian(
        tied=True, prior_mean=[[-1.0], [1.0]], prior_variance=1.0, prior_shape=1.0, prior_rate=1.0
    )
    result = fit(Mixture(family, DirichletWeights(2)), (profit - profit.mean()) / profit.std())
    posterior = result.idata["posterior"]
    means = posterior["means"].values[..., 0]
    upper = np.take_along_axis(posterior["weights"].values, means.argmax(axis=2)[..., None], 2)
    found = [means.min(axis=2), means.max(axis=2), upper[..., 0], posterior["variances"][..., 0, 0]]
    published = [(-0.767, 0.049), (0.758, 0.046), (0.503, 0.027), (0.421, 0.031)]
    for draws, (mean, sd) in zip(map(np.asarray, found), published, strict=True):
        # The published figures have Monte Carlo error too, taken here as equal to ours.
        assert abs(draws.mean() - mean) < 4.5 * 2**0.5 * array_stats.mcse(draws) + 0.0005
        error = array_stats.mcse(draws, method="sd")
        assert abs(draws.std() - sd) < 4.5 * 2**0.5 * error + 0.0005
