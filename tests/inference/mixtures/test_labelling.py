"""Covariates of the weights, groups and known labels: their densities, estimates and errors."""

import warnings
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_likelihood
from scipy import integrate, special, stats
from sklearn.metrics import adjusted_rand_score
from zoo import FAMILIES, in_xla, two_subjects

from mixzoo.diagnostics import check, coclustering, odds_ratios, raw_draws, relabel, summary
from mixzoo.inference import Fit, FitWarning, fit, methods
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.models import (
    LDA,
    Categorical,
    CovariateWeights,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    LogisticRegression,
    Mixture,
    MultinomialMixture,
    Poisson,
    PoissonMixture,
    Product,
)

RATES = np.array([2.0, 7.0, 16.0])
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 400}
LOGIT = CovariateWeights(3, ["age", "arm"])
WHOLE = Mixture(Poisson(learn=False), LOGIT, groups="person")


def panel(num_people=90, seed=0):
    """One to four counts for each person, in shuffled rows; and the rows' classes."""
    rng = np.random.default_rng(seed)
    age = rng.normal(50, 10, num_people)
    arm = rng.choice(["drug", "placebo"], num_people)
    logits = np.outer(age - 50, [0, 0.06, -0.05]) + np.outer(arm == "drug", [0.5, -0.3, -0.6])
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    owners = rng.permutation(np.repeat(np.arange(num_people), rng.integers(1, 5, num_people)))
    people = pd.DataFrame({"age": age, "arm": arm, "person": [f"p{n}" for n in range(num_people)]})
    frame = people.iloc[owners].reset_index(drop=True)
    return frame.assign(count=rng.poisson(RATES[labels[owners]])), labels[owners]


FRAME, TRUTH = panel()
NAMES = pd.Series(np.array(["rare", "common", "often"])[TRUTH]).where(FRAME["age"] > 57)


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit(*arguments, **keywords)


@pytest.fixture(scope="module")
def estimated():
    return fit(WHOLE, FRAME, "em", tol=1e-12)


@pytest.fixture(scope="module")
def sampled():
    return quietly(WHOLE, FRAME, "gibbs", **SHORT)


def log_joints(params, frame):
    """By hand: people, in order of first appearance, by classes."""
    scores = pd.DataFrame(stats.poisson.logpmf(frame[["count"]], params["rates"].T))
    people = frame.drop_duplicates("person")
    design = np.column_stack([np.ones(len(people)), people["age"], people["arm"] == "placebo"])
    log_weights = special.log_softmax(design @ params["weight_coefficients"].T, axis=1)
    return log_weights, log_weights + scores.groupby(frame["person"].values, sort=False).sum()


# Densities and estimates


def test_a_groups_density_and_its_rows_memberships_are_those_of_the_formula(estimated):
    new = panel(40, seed=1)[0]
    joints = log_joints(estimated.params, new)[1]
    np.testing.assert_allclose(estimated.log_prob(new), special.logsumexp(joints, axis=1))
    memberships = special.softmax(joints.loc[new["person"]], axis=1)
    np.testing.assert_allclose(estimated.predict_proba(new), memberships, atol=1e-12)
    assert estimated.log_prob(FRAME).sum() == pytest.approx(estimated.objective[-1])


def test_the_weights_are_mean_shares_of_groups_and_the_largest_class_is_the_reference(estimated):
    shares = np.exp(log_joints(estimated.params, FRAME)[0]).mean(axis=0)
    np.testing.assert_allclose(estimated.params["weights"], shares)
    assert (np.diff(shares) < 0).all()
    assert not estimated.params["weight_coefficients"][0].any()
    described = estimated.describe_clusters()
    assert [described["size"].sum(), described["rows"].sum()] == [90, len(FRAME)]


def test_with_every_label_known_em_is_a_multinomial_logit():
    rows = FRAME.drop(columns="person")
    result = fit(Mixture(Poisson(), LOGIT), rows, "em", known_labels=TRUTH, tol=1e-13)
    design = np.column_stack([np.ones(len(rows)), rows["age"], rows["arm"] == "placebo"])
    expected = sm.MNLogit(TRUTH, design).fit(disp=False)
    np.testing.assert_allclose(result.params["weight_coefficients"][1:], expected.params.T, 1e-6)
    means = rows["count"].groupby(TRUTH).mean().to_numpy()
    np.testing.assert_allclose(result.params["rates"][:, 0], means)
    of_counts = stats.poisson.logpmf(rows["count"], means[TRUTH]).sum()
    assert result.objective[-1] == pytest.approx(expected.llf + of_counts)
    np.testing.assert_array_equal(result.labels, TRUTH)


def test_the_variational_bound_lies_just_below_the_evidence_by_quadrature():
    """With the labels known, the weights' part of the evidence is an integral in the plane."""
    labels = 1 * (TRUTH == 1)
    family = Poisson(prior_shape=2.0, prior_rate=0.5)
    model = Mixture(family, CovariateWeights(2, "age", prior_sd=[2.0, 0.2], prior_centre=50.0))
    result = fit(model, FRAME[["count", "age"]], "vb", known_labels=labels, tol=1e-12)
    intercepts = np.linspace(-3, 3, 301)[:, None]
    slopes = np.linspace(-0.2, 0.3, 301)
    logs = stats.norm.logpdf(intercepts, 0, 2) + stats.norm.logpdf(slopes, 0, 0.2)
    for age, label in zip(FRAME["age"] - 50, labels, strict=True):
        logs = logs + special.log_expit((2 * label - 1) * (intercepts + slopes * age))
    evidence = np.log(integrate.trapezoid(integrate.trapezoid(np.exp(logs), slopes), dx=0.02))
    for _, counts in FRAME["count"].groupby(labels):
        shape = 2 + counts.sum()
        evidence += special.gammaln(shape) - shape * np.log(0.5 + len(counts)) + 2 * np.log(0.5)
        evidence -= special.gammaln(counts + 1).sum()
    assert evidence - 0.02 < result.objective[-1] < evidence
    mean = (special.softmax(logs) * slopes).sum()
    assert result.params["weight_coefficients"][1, 1] == pytest.approx(mean, abs=2e-4)


def test_the_prior_treats_the_classes_alike():
    weights = CovariateWeights(4, "age", prior_sd=[1.5, 0.3], prior_centre=0.0).expand()
    contrasts = np.eye(6).reshape(6, 3, 2)
    with jax.enable_x64(True):
        found = [weights.variables({"contrasts": one})["weight_coefficients"] for one in contrasts]
    differences = np.array(found)[:, :, None] - np.array(found)[:, None]
    sds = np.sqrt((differences**2).sum(axis=0))[~np.eye(4, dtype=bool)]
    np.testing.assert_allclose(sds, np.broadcast_to([1.5, 0.3], sds.shape))


@pytest.mark.parametrize("method", ["em", pytest.param("vb", marks=pytest.mark.often)])
def test_xla_finds_what_numpy_finds(method):
    options = {"known_labels": NAMES, "init": TRUTH, "max_iter": 12, "tol": 0}
    on_host = quietly(WHOLE, FRAME, method, **options)
    with in_xla():
        compiled = quietly(WHOLE, FRAME, method, **options)
    np.testing.assert_allclose(compiled.objective, on_host.objective, 1e-9)
    for name, value in on_host.params.items():
        np.testing.assert_allclose(compiled.params[name], value, 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"devices": 2}], ids=["blocks", "devices"])
def test_many_groups_in_blocks_give_the_likelihood_of_the_formula(options):
    frame = panel(12_000)[0]
    giant = frame.iloc[[0] * 700].assign(count=frame["count"][0])
    frame = pd.concat([frame, giant], ignore_index=True)
    with in_xla():
        result = fit(WHOLE, frame, "em", num_restarts=1, **options)
    expected = special.logsumexp(log_joints(result.params, frame)[1], axis=1)
    assert result.objective[-1] == pytest.approx(expected.sum(), rel=1e-12)
    np.testing.assert_allclose(result.log_prob(frame), expected)
    on_host = fit(WHOLE, frame, "em", init=result)
    assert on_host.objective[-1] == pytest.approx(expected.sum(), abs=1e-2)


def test_a_weight_counts_as_so_many_copies_of_a_group():
    weight = 1 + FRAME["person"].str[1:].astype(int) % 3
    copies = pd.concat(
        [FRAME[weight > n].assign(person=FRAME["person"] + f"-{n}") for n in range(3)]
    )
    weighted = fit(WHOLE, FRAME, "em", sample_weight=weight, tol=1e-12)
    repeated = fit(WHOLE, copies, "em", tol=1e-12)
    assert weighted.objective[-1] == pytest.approx(repeated.objective[-1])
    pd.testing.assert_frame_equal(odds_ratios(weighted), odds_ratios(repeated), rtol=2e-3)


def test_shifting_and_scaling_a_covariate_changes_only_its_coefficient(estimated):
    moved = fit(WHOLE, FRAME.assign(age=FRAME["age"] * 1e4 + 1.7e9), "em", tol=1e-12)
    assert moved.objective[-1] == pytest.approx(estimated.objective[-1])
    slopes = [one.params["weight_coefficients"][:, 1] for one in (moved, estimated)]
    np.testing.assert_allclose(slopes[0] * 1e4, slopes[1], 1e-4)


def test_a_covariate_may_serve_both_a_regression_and_the_weights():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    labels = rng.logistic(size=600) < 1.5 * x - 0.5
    frame = pd.DataFrame({"x": x, "y": np.where(labels, 4 - x, 2 * x) + rng.normal(0, 0.3, 600)})
    model = Mixture(LinearRegression("y", covariates="x"), CovariateWeights(2, "x"))
    result = fit(model, frame, "em")
    np.testing.assert_allclose(result.params["coefficients"], [[0, 2], [4, -1]], atol=0.1)
    [row] = odds_ratios(result).itertuples()
    assert abs(row.log_odds - 1.5) < 3 * row.sd


def test_a_level_that_rules_a_class_out_is_named_under_em_and_bounded_by_the_prior():
    rows = FRAME[["count"]].assign(site=np.where((TRUTH == 0) & (FRAME["age"] > 55), "new", "main"))
    model = Mixture(Poisson(), CovariateWeights(3, "site"))
    with pytest.warns(FitWarning, match="Separation in the weights: 'site=new'"):
        fit(model, rows, "em", known_labels=TRUTH)
    assert abs(fit(model, rows, "vb", known_labels=TRUTH).params["weight_coefficients"]).max() < 6


def test_float32_refuses_a_covariate_whose_intercept_it_could_not_state():
    with pytest.raises(ValueError, match="'age' is too far from 0 for float32"):
        fit(WHOLE, FRAME.assign(age=FRAME["age"] + 1e8), "em", dtype="float32")


# Starts


@pytest.mark.parametrize("meeting", [0.0, 0.35])
def test_one_start_finds_the_trajectories_of_a_balanced_panel(meeting):
    """All people have the same mean time, but for rounding, which is nothing to cluster by."""
    person = np.repeat(np.arange(200), 8)
    time = np.tile(np.arange(8) / 10, 200)
    y = np.random.default_rng(0).normal(6 * (person % 2) * (time - meeting))
    frame = pd.DataFrame({"y": y, "time": time, "person": person})
    model = Mixture(LinearRegression("y"), DirichletWeights(2), groups="person")
    assert adjusted_rand_score(person % 2, fit(model, frame, "em", num_restarts=1).labels) > 0.8


def test_a_fit_with_other_covariates_or_none_is_a_start(estimated):
    for weights, columns in (
        (DirichletWeights(3), ["count", "person"]),
        (CovariateWeights(3, "age"), ["count", "person", "age"]),
    ):
        other = Mixture(Poisson(learn=False), weights, groups="person")
        first = fit(other, FRAME[columns], "em", init=estimated)
        back = fit(WHOLE, FRAME, "em", init=first, tol=1e-12)
        assert back.objective[-1] == pytest.approx(estimated.objective[-1], abs=1e-4)


def test_short_runs_find_an_optimum_of_categories_that_few_starts_reach(reference):
    items = reference("cheating").drop(columns="GPA")
    result = quietly(Mixture(Categorical(), DirichletWeights(3)), items, "em")
    assert result.objective[-1] > -436.24


# Published values


def election(reference):
    frame = reference("election")
    return frame[[*frame.columns[:12], "PARTY"]].dropna()


ELECTION = Mixture(Categorical(), CovariateWeights(3, "PARTY"))
COEFFICIENTS = [[-3.81813, 0.79327], [1.16155, -0.57436]]
STANDARD_ERRORS = np.array([[0.31109, 0.06232], [0.17989, 0.06401]])


def test_em_reaches_the_published_latent_class_regressions(reference):
    model = Mixture(Categorical(), CovariateWeights(2, "GPA"))
    cheating = fit(model, reference("cheating").dropna(), "em")
    assert cheating.objective[-1] == pytest.approx(-429.6384, abs=1e-4)
    result = fit(ELECTION, election(reference), "em")
    assert result.objective[-1] == pytest.approx(-16222.32, abs=5e-3)
    np.testing.assert_allclose(result.params["weight_coefficients"][1:], COEFFICIENTS, atol=1e-3)
    np.testing.assert_allclose(odds_ratios(result)["sd"], STANDARD_ERRORS[:, 1], rtol=2e-3)


def test_acceleration_strands_no_probability_at_zero(reference):
    optima = fit(ELECTION, election(reference), "em").details.optima
    assert (optima > optima.max() - 0.1).mean() >= 0.8


@pytest.mark.slow
def test_the_posterior_sds_on_the_election_are_near_the_published_standard_errors(reference):
    table = summary(fit(ELECTION, election(reference), "gibbs")).filter(like="weight_coef", axis=0)
    np.testing.assert_allclose(table["sd"], STANDARD_ERRORS.ravel(), rtol=0.2)
    assert (abs(table["mean"] - np.ravel(COEFFICIENTS)) < STANDARD_ERRORS.ravel() / 2).all()


def test_em_reaches_the_published_grouped_regressions(reference):
    lines = Mixture(
        LinearRegression("yn", covariates=["x", "square"]), DirichletWeights(2), groups="id2"
    )
    frame = reference("NPreg").eval("square = x ** 2")
    assert -561.5651 <= fit(lines, frame, "em").objective[-1] < -561.5
    family = LogisticRegression("Deaths", "Total", shared="Treatment")
    for size, published in {2: -181.3308, 3: -159.3605, 4: -158.2465}.items():
        model = Mixture(family, DirichletWeights(size), groups="Center")
        assert fit(model, reference("betablocker"), "em").objective[-1] > published - 1e-4


# Draws


def test_aligned_draws_are_stated_against_component_0(sampled):
    draws = sampled.idata["posterior"]
    assert not draws["weight_coefficients"][:, :, 0].any()
    one = {name: draws[name].values[1, 7] for name in ("rates", "weight_coefficients")}
    log_weights, joints = log_joints(one, FRAME)
    np.testing.assert_allclose(draws["weights"][1, 7], np.exp(log_weights).mean(axis=0))
    assert sampled.objective[1, 7] == pytest.approx(special.logsumexp(joints, axis=1).sum())
    pointwise = sampled.to_idata()["log_likelihood"]["obs"]
    assert pointwise.dims == ("chain", "draw", "group")
    np.testing.assert_allclose(pointwise[1, 7], special.logsumexp(joints, axis=1))


def test_relabelling_restates_the_coefficients(sampled):
    moved = relabel(sampled, by="rates")
    assert (np.diff(moved.params["rates"][:, 0]) > 0).all()
    np.testing.assert_allclose(moved.log_prob(FRAME), sampled.log_prob(FRAME))
    for tree in (moved.idata, raw_draws(sampled)):
        assert not tree["posterior"]["weight_coefficients"][:, :, 0].any()


def test_the_rows_of_a_group_share_every_drawn_label(sampled):
    labels = pd.DataFrame(sampled.idata["posterior"]["labels"].values[0].T)
    assert (labels.groupby(FRAME["person"]).nunique() == 1).all(axis=None)
    assert (labels.mean(axis=1).round() == sampled.labels).mean() > 0.9


def test_an_optimisers_partitions_keep_groups_together(estimated):
    rows = np.flatnonzero(FRAME["person"] == FRAME["person"].mode()[0])
    assert (np.asarray(coclustering(estimated))[np.ix_(rows, rows)] == 1).all()


def test_simulated_rows_follow_their_covariates_and_share_their_groups_label(estimated):
    given = pd.DataFrame({"age": 75.0, "arm": "placebo", "person": np.arange(8000) // 2})
    counts = estimated.sample(given=given).reshape(-1, 2)
    shares = np.exp(log_joints(estimated.params, given.assign(count=0))[0][0])
    rates = estimated.params["rates"][:, 0]
    products = counts.prod(axis=1)
    assert abs(counts.mean() - shares @ rates) < 4 * counts.std() / len(counts) ** 0.5
    assert abs(products.mean() - shares @ rates**2) < 4 * products.std() / len(counts) ** 0.5


def test_a_missing_cell_is_imputed_from_the_rest_of_its_group(estimated):
    rows = pd.DataFrame({"count": [17, 15, 18, None], "age": 50.0, "arm": "drug", "person": "new"})
    found = estimated.impute(rows)
    assert found.cells["value"].item() == pytest.approx(estimated.params["rates"].max(), abs=0.6)
    assert list(found.values["person"]) == ["new"] * 4


def test_a_saved_fit_predicts_as_it_did_and_goes_on(tmp_path):
    result = quietly(WHOLE, FRAME, "em", known_labels=NAMES, max_iter=5)
    result.save(tmp_path / "fit.nc")
    loaded = Fit.load(tmp_path / "fit.nc")
    assert loaded.component_names == result.component_names
    np.testing.assert_array_equal(loaded.predict_proba(), result.predict_proba())
    np.testing.assert_array_equal(loaded.log_prob(FRAME), result.log_prob(FRAME))
    whole = quietly(WHOLE, FRAME, "em", known_labels=NAMES, max_iter=9)
    with pytest.warns(FitWarning, match="not converged"):
        np.testing.assert_allclose(loaded.resume(FRAME, max_iter=4).objective, whole.objective)


def test_a_resumed_chain_has_the_draws_of_an_unbroken_one(sampled, tmp_path):
    quietly(WHOLE, FRAME, "gibbs", **SHORT | {"num_samples": 200}).save(tmp_path / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        resumed = Fit.load(tmp_path / "fit.nc").resume()
    for name, draws in sampled.idata["posterior"].data_vars.items():
        np.testing.assert_allclose(resumed.idata["posterior"][name], draws, atol=1e-10)


# The program


@pytest.mark.in_numpyro
def test_the_program_scores_each_group_and_simulates_each_row(estimated, x64):
    model = WHOLE.with_defaults(FRAME)
    sites = {"rates": RATES[:, None], "weight_contrasts": np.arange(6.0).reshape(2, 3) / 9}
    trace = handlers.trace(handlers.substitute(model, sites)).get_trace(FRAME)
    params = {name: np.asarray(trace[name]["value"]) for name in ("rates", "weight_coefficients")}
    log_weights, joints = log_joints(params, FRAME)
    np.testing.assert_allclose(trace["weights"]["value"], np.exp(log_weights).mean(axis=0))
    found = log_likelihood(model, sites, FRAME, batch_ndims=0)["obs"]
    np.testing.assert_allclose(found, special.logsumexp(joints, axis=1))
    given = FRAME.drop(columns="count")
    simulated = Predictive(model, num_samples=2)(jax.random.key(0), given=given)
    assert simulated["obs"].shape == (2, len(FRAME), 1)


@pytest.mark.in_numpyro
@pytest.mark.often
def test_enumerating_the_labels_gives_the_same_density(x64):
    from numpyro.contrib.funsor import config_enumerate, enum, log_density
    from numpyro.infer.util import log_density as plain_density

    model = WHOLE.with_defaults(FRAME)
    sites = {"rates": RATES[:, None], "weight_contrasts": np.arange(6.0).reshape(2, 3) / 9}
    known = {"known_labels": NAMES}
    enumerated = enum(config_enumerate(model.replace(latents="enumerated")), -2)
    found = log_density(enumerated, (FRAME,), known, sites)[0]
    assert found == pytest.approx(plain_density(model, (FRAME,), known, sites)[0])


# Known labels


@pytest.mark.parametrize("method", ["em", "vb", pytest.param("auto", marks=pytest.mark.often)])
def test_named_classes_keep_their_names_and_places_whatever_their_sizes(method):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(at, 1, size) for at, size in ((0, 30), (6, 200), (12, 100))])
    known = np.full(len(x), None)
    known[[0, 1, 230, 231]] = ["small", "small", "mid", "mid"]
    order = pd.Categorical(known, ["small", "never seen", "mid"])
    result = fit(GaussianMixture(3), x, method, known_labels=order)
    assert result.component_names == ("small", "mid", "other 1")
    np.testing.assert_allclose(result.params["means"][:, 0], [0, 12, 6], atol=0.5)
    assert list(result.describe_clusters()["name"]) == ["small", "mid", "other 1"]
    assert "means[mid, x0]" in summary(result).index
    if method == "auto":
        assert (result.idata["sample_stats"]["raw_component"] == np.arange(3)).all()


def test_a_known_row_keeps_its_label_against_the_evidence_and_a_new_row_does_not():
    x = np.append(np.linspace(-1, 1, 40), np.linspace(19, 21, 80))
    known = np.where(np.arange(120) % 4 == 0, 1 * (x < 10), -1)
    known[1] = 0
    result = fit(GaussianMixture(2, "tied"), x, "em", known_labels=known)
    assert list(result.labels[:3]) == [1, 0, 1]
    assert result.predict_proba()[1, 0] == 1
    assert result.predict(x)[1] == 1


def test_known_labels_may_be_a_column_or_a_series_in_another_order():
    rows = FRAME[["count"]]
    named = fit(PoissonMixture(3), rows.assign(kind=NAMES), "em", known_labels="kind")
    shuffled = fit(PoissonMixture(3), rows, "em", known_labels=NAMES[::-1])
    assert named.component_names == ("common", "often", "rare")
    np.testing.assert_array_equal(named.params["rates"], shuffled.params["rates"])
    np.testing.assert_allclose(named.params["rates"][:, 0], RATES[[1, 2, 0]], rtol=0.25)


def test_a_label_on_one_row_holds_for_its_group():
    first = NAMES.where(~FRAME["person"].duplicated())
    results = [fit(WHOLE, FRAME, "em", known_labels=one) for one in (first, NAMES)]
    np.testing.assert_array_equal(results[0].objective, results[1].objective)


def test_a_start_in_another_order_is_matched_to_the_known_classes():
    free = fit(PoissonMixture(3), COUNTS, "em")
    for init in (free, (TRUTH + 1) % 3, {"rates": RATES[:, None]}):
        result = fit(PoissonMixture(3), COUNTS, "em", known_labels=NAMES, init=init, max_iter=200)
        np.testing.assert_allclose(result.params["rates"][:, 0], RATES[[1, 2, 0]], rtol=0.25)
        assert result.objective[0] > result.objective[-1] - 30


def test_known_labels_that_name_no_class_are_noted():
    result = fit(PoissonMixture(3), COUNTS, "em", known_labels=np.full(len(COUNTS), -1))
    assert "known_labels gives no row a class." in [one.cause for one in check(result).findings]


def test_a_few_known_rows_among_many_anchor_their_classes():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 30_000, p=[0.1, 0.6, 0.3])
    known = np.full(len(labels), -1)
    for label in range(3):
        known[np.flatnonzero(labels == label)[-1]] = label
    x = rng.normal(8.0 * labels)
    result = fit(GaussianMixture(3), x, "em", known_labels=known, num_restarts=1)
    np.testing.assert_allclose(result.params["means"][:, 0], [0, 8, 16], atol=0.1)


@pytest.mark.often
def test_documents_take_known_labels():
    texts = two_subjects(40)
    free = fit(MultinomialMixture(2), texts, "em").labels
    for flip in (0, 1):
        known = np.where(np.arange(40) < 6, free ^ flip, -1)
        result = fit(MultinomialMixture(2), texts, "em", known_labels=known)
        np.testing.assert_array_equal(result.labels, free ^ flip)


# Groups under an infinite mixture


@pytest.mark.parametrize("method", ["vb", pytest.param("auto", marks=pytest.mark.slow)])
def test_groups_show_clusters_that_single_rows_could_not(method):
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(90), 30)
    frame = pd.DataFrame({"x": rng.normal(1.2 * (person % 3)), "person": person})
    result = fit(DPMixture(Gaussian(), groups="person"), frame, method)
    assert len(result.describe_clusters()) == 3
    assert adjusted_rand_score(person % 3, result.labels) > 0.9


# Errors

ROWS = FRAME.drop(columns="person")
PLAIN = Mixture(Poisson(), LOGIT)
COUNTS = FRAME[["count"]]
LAST = FRAME["person"].duplicated().to_numpy().nonzero()[0][-1]


def changed(column, value):
    frame = FRAME.astype({column: object})
    frame.loc[LAST, column] = value
    return frame.infer_objects()


@pytest.mark.parametrize(
    ("model", "data", "keywords", "message"),
    [
        (WHOLE, changed("age", None), {}, rf"Row {LAST}, column 'age' is missing.*1 row\(s\) lack"),
        (WHOLE, changed("arm", None), {}, "column 'arm' is missing"),
        (WHOLE, changed("person", None), {}, "missing, and it says which group"),
        (WHOLE, changed("person", ""), {}, "missing, and it says which group"),
        (WHOLE, changed("age", 3.0), {}, rf"'age' varies within the group 'p\d+' \(row {LAST}"),
        (WHOLE, ROWS, {}, "no column 'person' for the groups"),
        (PLAIN, COUNTS, {}, "no column 'age' for a covariate of the weights"),
        (PLAIN, ROWS[["age", "arm"]], {}, "only covariates and groups"),
        (PLAIN, ROWS.assign(age=1.0), {}, "'age' is constant"),
        (PLAIN, ROWS.assign(age=1.0 * (ROWS["arm"] == "drug")), {}, "collinear"),
        (WHOLE, FRAME, {"sample_weight": np.arange(len(FRAME))}, "sample_weight varies within"),
        (WHOLE, FRAME, {"known_labels": np.arange(len(FRAME)) % 2}, "known_labels varies within"),
        (PLAIN, ROWS, {"known_labels": TRUTH + 1}, "class 3, which does not exist"),
        (PLAIN, ROWS, {"known_labels": TRUTH - 2}, "class -2, which does not exist"),
        (PLAIN, ROWS, {"known_labels": TRUTH / 2}, "class 0.5, which does not exist"),
        (PLAIN, ROWS, {"known_labels": NAMES.fillna("Rare")}, r"4 classes \('Rare', 'common'"),
        (PLAIN, ROWS, {"known_labels": NAMES.astype(object).fillna(1)}, "mixes names with the"),
        (PLAIN, ROWS, {"known_labels": TRUTH[1:]}, "one for each of"),
        (PLAIN, ROWS, {"known_labels": "kind"}, "no column 'kind' for the known labels"),
        (PLAIN, ROWS, {"known_labels": "arm"}, "'arm' has two roles"),
        (PLAIN, ROWS, {"known_labels": ROWS["arm"]}, "'arm' has two roles"),
        (DPMixture(Poisson()), COUNTS, {"known_labels": TRUTH}, "a fixed number of components"),
        (LDA(2), ["a b", "c d"], {"known_labels": [0, 1]}, "Use MultinomialMixture"),
        (PoissonMixture(3), COUNTS, {"known_labels": TRUTH, "method": "cvb0"}, "no known labels"),
        (
            PoissonMixture(2, groups="age"),
            ROWS[["count", "age"]],
            {"method": "split-merge"},
            "no groups",
        ),
        (PLAIN, ROWS, {"method": "online-vb"}, "no weights that depend on covariates"),
        (
            Mixture(LinearRegression(1), DirichletWeights(2), groups=0),
            np.arange(30.0).reshape(10, 3),
            {},
            "position of the response is unclear",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, data, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(model, data, **{"method": "vb"} | keywords)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Mixture(Poisson(), LOGIT, groups="age"), "'age' has two roles"),
        (lambda: Mixture(LinearRegression("age"), LOGIT), "'age' has two roles"),
        (lambda: Mixture(Product((Categorical(), "arm")), LOGIT), "'arm' has two roles"),
        (lambda: PoissonMixture(2, exposure="days", groups="days"), "'days' has two roles"),
        (lambda: PoissonMixture(2, groups=[1, 1, 2]), "the name of a column"),
        (lambda: Mixture(MultinomialMixture(3).family, LOGIT), "Documents have no columns"),
        (lambda: CovariateWeights(2, []), "one column or more"),
        (lambda: CovariateWeights(2, ["age", "age"]), "each once"),
        (lambda: CovariateWeights(2, "age", levels={"arm": ["a", "b"]}), "not a covariate"),
        (lambda: CovariateWeights(2, "age", prior_sd=0), "prior_sd must be a positive"),
    ],
)
def test_a_bad_declaration_is_refused(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


def test_new_rows_are_checked_as_the_fitted_ones_were(estimated):
    with pytest.raises(ValueError, match="varies within the group"):
        estimated.predict(changed("age", 3.0))
    with pytest.raises(ValueError, match="'sham' is not among the levels"):
        estimated.predict(FRAME.assign(arm="sham"))
    with pytest.raises(ValueError, match="update cannot add rows"):
        fit(WHOLE, FRAME, "vb").update(FRAME)


# Every family and method

TABLES = [name for name, case in FAMILIES.items() if not case.family.inputs.textual]
METHODS = ["em", "map", "hard-em", "bayesian-kmeans", "vb", "gibbs", "nuts", "svi", "metropolis"]
BRIEF = {"num_chains": 1, "num_warmup": 5, "num_samples": 5, "num_restarts": 1, "max_iter": 8}


def model_with_labels(family, width):
    return Mixture(FAMILIES[family].family, CovariateWeights(3, width), groups=width + 1)


def matrix_cells():
    """The variants of a family take turns over the methods."""
    variants = {}
    for name in TABLES:
        variants.setdefault(type(FAMILIES[name].family), []).append(name)
    for names, (turn, method) in product(variants.values(), enumerate(METHODS)):
        name = names[turn % len(names)]
        if method in methods(Mixture(FAMILIES[name].family, DirichletWeights(3))):
            yield name, method


def test_the_methods_are_those_that_pass_over_all_the_rows_at_once():
    assert methods(WHOLE) == methods(PoissonMixture(2, groups="person")) == METHODS


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize(("family", "method"), list(matrix_cells()))
def test_every_family_takes_covariates_groups_and_known_labels(family, method):
    rows = FAMILIES[family].rows(np.random.default_rng(0), 24)
    owners = np.arange(24) % 10
    rows = np.column_stack([rows, np.cos(owners), owners])
    settings = {n: value for n, value in BRIEF.items() if n in MixtureKind.schemes[method].defaults}
    known = np.where(owners < 2, 2 - owners, -1)
    model = model_with_labels(family, rows.shape[1] - 2)
    result = quietly(model, rows, method, known_labels=known, **settings)
    assert list(result.labels[:2]) == [2, 1]
    assert result.params["weights"].sum() == pytest.approx(1)
    assert np.isfinite(result.log_prob(rows)).sum() == 10
    assert len(result.sample()) == 24
