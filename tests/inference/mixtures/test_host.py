"""Small tables on a CPU compile nothing, and get the answers of the JAX code."""

import tracemalloc

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pandas as pd
import pytest
from zoo import (
    CASES,
    FAMILIES,
    LEARNT,
    LEARNT_LOCAL,
    LOCAL,
    assert_same_mean,
    assert_same_posterior,
    at_once,
    blanked,
    blobs,
    cells,
    compilations,
    in_xla,
)

from mixzoo.diagnostics import check, exact_posterior, report, select, summary
from mixzoo.inference import Fit, fit
from mixzoo.inference.engine.job import Job
from mixzoo.inference.mixtures.blocking import blocked_problem
from mixzoo.inference.mixtures.problem import label_statistics, pass_at, soft
from mixzoo.inference.mixtures.samplers import collapsed_gibbs
from mixzoo.inference.mixtures.samplers import together as chains_together
from mixzoo.inference.mixtures.samplers.collapsed_sweep import collapsed_sweep
from mixzoo.inference.mixtures.samplers.gibbs import Gibbs
from mixzoo.inference.mixtures.samplers.numba_kernels.driver import NumbaChain
from mixzoo.inference.mixtures.samplers.numba_kernels.partition import recount
from mixzoo.inference.mixtures.samplers.numba_kernels.sweep import sweep
from mixzoo.models import (
    Categorical,
    DirichletProcess,
    DirichletWeights,
    Gaussian,
    GaussianMixture,
    Mixture,
    PitmanYor,
    Poisson,
    Product,
    StudentT,
)
from mixzoo.models.core.cases import Cases
from mixzoo.models.core.labels import Labelling
from mixzoo.models.families.numba_posteriors.hyperprior import apply_hyperparameters
from mixzoo.models.families.numba_posteriors.layout import Posterior, part_of, sliced
from mixzoo.models.families.numba_posteriors.references import put, room_for
from mixzoo.models.numerics import host_random
from mixzoo.models.numerics.backend import on_host

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
TABLES = {
    name: case
    for name, case in (FAMILIES | LEARNT | LEARNT_LOCAL).items()
    if not case.family.inputs.textual
}
WEIGHTS = {
    "finite": DirichletWeights(3),
    "dp": DirichletProcess(truncation=6),
    "pitman-yor": PitmanYor(0.7, 0.2, truncation=6),
}
UNEVEN = DirichletWeights(4, [0.4, 0.8, 1.2, 0.6])


def survey(missing):
    rng = np.random.default_rng(0)
    x, truth = blobs(83, 2, 2)
    frame = pd.DataFrame(x, columns=["x", "y"]).assign(n=rng.poisson(3 + 20 * truth))
    for name in "abc":
        frame[name] = np.where((rng.random(83) < 0.9) == truth, "yes", "no")
    return frame.mask(rng.random(frame.shape) < missing), truth


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    "weights", [DirichletWeights(2), DirichletProcess()], ids=["given", "learnt"]
)
@pytest.mark.parametrize(
    ("family", "columns"),
    [
        (Gaussian(), "xy"),
        (Gaussian("diagonal"), "xy"),
        (Poisson(), "n"),
        (Categorical(), "abc"),
        (Product((Gaussian(), ["x", "y"]), (Poisson(), ["n"]), (Categorical(), ["a"])), "xyna"),
    ],
    ids=["gaussian", "diagonal", "poisson", "categorical", "mixed"],
)
def test_a_default_fit_and_all_that_follows_compile_nothing(
    family, columns, weights, missing, tmp_path
):
    frame, truth = survey(missing)
    frame = frame[list(columns)]
    with compilations() as seen:
        fit(Mixture(family, weights), frame).save(tmp_path / "fit.nc")
        result = Fit.load(tmp_path / "fit.nc").resume(num_samples=30)
        assert check(result).ok
        assert len(summary(result)) > len(result.describe_clusters()) > 1
        assert np.isfinite(result.log_prob(result.sample(20))).all()
        assert len(result.impute().cells) == frame.isna().sum().sum()
    assert not seen
    assert pd.crosstab(result.labels, truth).max(axis=1).sum() > 0.85 * len(truth)


@pytest.mark.parametrize(
    ("name", "weights"),
    cells(
        [name for name in FAMILIES if name in TABLES],
        ["finite", "dp"],
        quick=[(name, "dp") for name in ("student", "negative-binomial", "poisson-regression")]
        + [("regression", "finite"), ("binomial", "finite")],
    ),
)
def test_no_family_compiles_anything_by_default(name, weights, tmp_path):
    case = FAMILIES[name]
    rows = blanked(case.rows(np.random.default_rng(0), 80), 0.05, num_given=case.num_given)
    prior = DirichletWeights(2) if weights == "finite" else DirichletProcess()
    with compilations() as seen:
        result = fit(Mixture(case.family, prior), rows, budget=2)
        report(result, tmp_path / "report.html")
        assert np.isfinite(result.log_prob(rows)).all()
    assert not seen


def gibbs_in_numpy(model, rows, **settings):
    """Only a default fit samples there unasked."""
    with pytest.MonkeyPatch.context() as patch, compilations() as seen:
        patch.setattr(Job, "has_budget", True)
        patch.setattr(Gibbs, "runs_in_numba", staticmethod(lambda _: False))
        result = fit(model, rows, "gibbs", **settings)
    assert not seen
    return result


@pytest.mark.parametrize("together", [True, False])
def test_gibbs_in_numpy_draws_the_exact_posterior_of_the_partitions(together, monkeypatch):
    monkeypatch.setattr(chains_together, "_MOST_SCORES", 100 * together)
    model = Mixture(FAMILIES["poisson"].family, DirichletWeights(3, [0.4, 0.8, 1.2]))
    rows = FAMILIES["poisson"].rows(np.random.default_rng(0), 5)
    result = gibbs_in_numpy(model, rows, num_warmup=50, num_samples=1000 if together else 500)
    assert exact_posterior(model, rows).test(result).passed


@pytest.mark.parametrize(("name", "missing"), cells([*LOCAL, *LEARNT, *LEARNT_LOCAL], [0.1]))
def test_gibbs_in_numpy_has_the_posterior_of_xla(name, missing):
    """The draws of two components are compared in what does not depend on their labels."""
    case = TABLES[name]
    rows = blanked(case.rows(np.random.default_rng(0), 12), missing, num_given=case.num_given)
    model = Mixture(case.family, DirichletWeights(2))
    ours = gibbs_in_numpy(model, rows, num_warmup=200, num_samples=1500)
    with in_xla():
        theirs = fit(model, rows, "gibbs", num_samples=6000)
    assert_same_mean(ours.objective, theirs.objective)
    for variable in ours.idata["posterior"].data_vars:
        ranked = (np.arctan(one.idata["posterior"][variable]) for one in (ours, theirs))
        assert_same_mean(*(one.mean(one.dims[2:]).values for one in ranked))


def test_chains_in_one_array_differ_and_are_resumed_as_one_run():
    case = LEARNT_LOCAL["learnt-student"]
    rows = case.rows(np.random.default_rng(0), 30)
    model = Mixture(case.family, DirichletWeights(2))
    short, long = (gibbs_in_numpy(model, rows, num_warmup=2, num_samples=n) for n in (5, 12))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Job, "has_budget", True)
        np.testing.assert_array_equal(short.resume(num_samples=7).objective, long.objective)
    for name in ("dof", "prior_count", "prior_dof"):
        last = long.idata["posterior"][name].values[:, -1]
        assert len(np.unique(last)) == 4


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("name", ["full", "tied", "student"])
@pytest.mark.unoptimised
def test_common_and_rare_patterns_of_missing_cells_give_the_pass_of_xla(x64, name, is_sorted):
    family = {"full": Gaussian(), "tied": Gaussian("tied"), "student": StudentT()}[name]
    x = blanked(blobs(900, 7, 2, distance=2)[0], 0.15)
    x[0] = np.nan
    model = Mixture(family, DirichletWeights(2))
    values, columns = model.arrange(x)
    resolved = model.resolve(columns)
    ours = blocked_problem(resolved, Cases(values), on_host=True, may_sort=is_sorted)[0]
    with on_host():
        stats = label_statistics(ours, np.arange(900) % 2)
        params = ours.joint.resample(host_random.key(0), stats, None)
        found = pass_at(ours, params, soft)
    theirs = blocked_problem(resolved, Cases(values))[0]
    expected = at_once(lambda: pass_at(theirs, params, soft))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


def test_a_report_and_a_search_for_the_number_compile_nothing(tmp_path):
    x = survey(0.1)[0][["x", "y"]]
    with compilations() as seen:
        criteria = ["bic", "held-out", "loo"]
        found = select(
            GaussianMixture(1), x, [1, 2], criteria=criteria, num_restarts=1, num_samples=100
        )
        report(fit(GaussianMixture(found.best), x), tmp_path / "report.html")
    assert found.best == 2
    assert not seen


@pytest.mark.parametrize(
    ("name", "weights", "method", "missing"),
    cells(
        TABLES,
        WEIGHTS,
        ["em", "vb"],
        [0, 0.2],
        quick=[("rounded", "finite", "vb", 0.2), ("product", "finite", "em", 0)],
        often=[("learnt-poisson", "dp", "vb", 0.2)],
        without=lambda name, weights, method, missing: (
            (method == "em" and (weights != "finite" or name.startswith("learnt")))
            or (
                weights != "finite"
                and (name, missing) not in [("full", 0), ("learnt-poisson", 0.2)]
            )
        ),
    ),
)
@pytest.mark.unoptimised
def test_numpy_takes_the_steps_and_makes_the_predictions_of_xla(name, weights, method, missing):
    case = TABLES[name]
    rows = blanked(case.rows(np.random.default_rng(0), 90), missing, num_given=case.num_given)
    model = Mixture(case.family, WEIGHTS[weights])
    settings = {"init": np.arange(90) % 3, "max_iter": 6, "tol": 0}
    with compilations() as seen:
        ours = fit(model, rows, method, **settings)
    assert not seen
    with in_xla():
        theirs = fit(model, rows, method, **settings)
        expected = theirs.log_prob(rows), theirs.predict_proba(rows)
    np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-7)
    np.testing.assert_allclose(theirs.log_prob(rows), expected[0], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(theirs.predict_proba(rows), expected[1], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "missing"),
    cells(["rounded", "rounded-diagonal", "learnt-poisson", "learnt-product"], [0, 0.2]),
)
@pytest.mark.unoptimised
def test_numba_draws_the_parameters_of_xla_and_records_their_likelihood(name, missing):
    """One component has no labels to switch. `test_exactness` holds the labels to account."""
    case = TABLES[name]
    rows = blanked(case.rows(np.random.default_rng(0), 15), missing)
    model = Mixture(case.family, DirichletWeights(1))
    with in_xla():
        theirs = fit(model, rows, "gibbs", num_samples=5000)
    for method in ("gibbs", "collapsed-gibbs"):
        ours = fit(model, rows, method, num_samples=5000)
        assert_same_posterior(ours, theirs)
        assert_same_mean(ours.objective, theirs.objective)


@pytest.mark.parametrize("method", ["gibbs", "split-merge"])
@pytest.mark.parametrize("name", ["full", "diagonal", "poisson", "product"])
def test_numbas_log_likelihood_is_that_of_its_draws(name, method):
    case = TABLES[name]
    rows = blanked(case.rows(np.random.default_rng(0), 300), 0.1)
    result = fit(Mixture(case.family, WEIGHTS["finite"]), rows, method, num_warmup=0, num_samples=5)
    by_row = result.to_idata(posterior_predictive=False)["log_likelihood"]["obs"]
    np.testing.assert_allclose(result.objective, by_row.sum("observation"), rtol=1e-10)


def peak_of(function):
    function()  # imports and compiling
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_one_nearly_empty_row_does_not_make_the_others_dear():
    x = blobs(1500, 24, 4)[0]
    x[0, :17] = x[:100, 0] = np.nan
    settings = {"num_chains": 1, "num_warmup": 2, "num_samples": 25}
    assert peak_of(lambda: fit(GaussianMixture(4), x, "gibbs", **settings).log_prob(x[:100])) < 2e8


def test_thousands_of_counts_need_no_memory_for_their_pairs():
    x = np.random.default_rng(0).poisson(3, (10, 3000))
    model = Mixture(Poisson(), DirichletWeights(2))
    assert peak_of(lambda: fit(model, x, "gibbs", num_chains=1, num_warmup=2, num_samples=4)) < 5e7


def test_a_start_may_skip_components_and_lack_cells():
    truth = np.arange(100) % 2
    x = 30 * truth[:, None] + np.random.default_rng(0).normal(size=(100, 3))
    x[20:, 0] = np.nan
    model = Mixture(Gaussian(), DirichletProcess())
    result = fit(model, x, "collapsed-gibbs", init=7 * truth, num_warmup=0, num_samples=1)
    assert np.sort(result.idata["posterior"]["sizes"].values)[..., -2:].min() > 45


@numba.njit(_nrt=False)
def one_sweep(arrays):
    count = len(arrays[0].facts)
    posterior = Posterior(room_for(sliced(arrays[0], np.int64(0)), count), count)
    for number in range(count):
        put(part_of(posterior, number), sliced(arrays[0], number))
    cells, partition = room_for(arrays[1], 1), room_for(arrays[2], 1)
    apply_hyperparameters(posterior)
    recount(posterior, cells, partition)
    sweep(posterior, cells, partition, room_for(arrays[3], 1))


@pytest.mark.often
@pytest.mark.parametrize(
    ("family", "weights"),
    [
        ("full", PitmanYor(2.0, 0.3, truncation=40)),
        ("rounded", UNEVEN),
        ("poisson", UNEVEN),
        ("poisson-exposure", UNEVEN),
        ("rounded-diagonal", UNEVEN),
        ("product", PitmanYor(2.0, 0.3, truncation=40)),
        ("multinomial", PitmanYor(2.0, 0.3, truncation=40)),
    ],
)
def test_a_numba_kernel_makes_the_draws_of_the_jax_sweep(x64, family, weights):
    rng = np.random.default_rng(0)
    case = (CASES | LEARNT)[family]
    model = Mixture(case.family, weights)
    values, columns = model.arrange(case.rows(rng, 200))
    problem = blocked_problem(model.resolve(columns), Cases(values))[0]
    scheme = collapsed_gibbs.CollapsedGibbs()
    labels = rng.integers(3, size=200)

    def in_jax():
        nothing = problem.joint.statistics(problem.rows, Labelling(jnp.zeros((weights.size, 200))))
        params = problem.joint.resample(jax.random.key(0), nothing, None)
        state = scheme.init(problem, params, jax.random.key(1), 0)
        scan = scheme.plan(problem, state._replace(labels=jnp.int32(labels)), jax.random.key(2))
        return params, scan.uniforms, collapsed_sweep(problem.rows.cells, scan).labels

    params, uniforms, expected = at_once(in_jax)
    chain = NumbaChain(scheme, problem, num_moves=0, sweeps=True)
    state = collapsed_gibbs.CollapsedState(labels, None, params, 0, False, False, None)
    with on_host():
        posterior, cells, partition, scratch = chain.arrays(jax.device_get(problem), state)
    scratch.uniforms[:] = uniforms
    one_sweep((posterior, cells, partition, scratch))
    assert (expected != labels).sum() > 50
    np.testing.assert_array_equal(partition.labels, expected)
