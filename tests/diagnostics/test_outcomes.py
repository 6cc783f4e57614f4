"""Outcomes by class, corrected for misclassification; and the odds ratios."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from surveys import PATTERNS, SHARES, answers, classes, survey

from mixzoo.data import TableWarning, read_table
from mixzoo.diagnostics import distal_outcomes, odds_ratios, plot_confusion
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.inference.inspection import about
from mixzoo.models import (
    Categorical,
    CovariateWeights,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    Mixture,
    Poisson,
    PoissonMixture,
)

SURVEY = survey()
ITEMS = SURVEY.filter(like="q")
MEANS = np.array([-1.0, 0.0, 1.5])
VOTES = np.array([0.8, 0.5, 0.2])


@pytest.fixture(scope="module")
def result():
    return fit(classes(3), ITEMS, "em")


def one_study(seed, method):
    """The entropy; whether the corrected and the naive intervals cover; the p-value of noise."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, 1000, p=SHARES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        lengths = (
            {"num_restarts": 3} if method != "gibbs" else {"num_chains": 1, "num_samples": 1500}
        )
        found = fit(classes(3), answers(rng, labels, 0.815), method, seed=seed, **lengths)
    gaps = found.params["level_probs"][:, None, 1::2] - PATTERNS
    truth = optimize.linear_sum_assignment((gaps**2).sum(axis=2))[1]
    outcomes = pd.DataFrame(
        {
            "score": rng.normal(MEANS[labels]),
            "voted": rng.random(1000) < VOTES[labels],
            "noise": rng.normal(size=1000),
        }
    )
    table = distal_outcomes(found, outcomes).query("level != 'False'")
    true = np.append(MEANS[truth], VOTES[truth])
    covers = (table["lower"][:6] < true) & (true < table["upper"][:6])
    grouped = outcomes[["score", "voted"]].groupby(found.labels)
    naive = abs(grouped.mean().T.values.ravel() - true) < 1.96 * grouped.sem().T.values.ravel()
    entropy = 1 - special.entr(found.predict_proba()).sum(axis=1).mean() / np.log(3)
    return entropy, covers.to_numpy(), naive, table["p_value"].iloc[-1]


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("em", marks=pytest.mark.often),
        *(pytest.param(one, marks=pytest.mark.slow) for one in ("vb", "gibbs")),
    ],
)
def test_corrected_intervals_cover_the_truth_where_those_of_modal_labels_do_not(method):
    count = 300
    entropy, covers, naive, p_values = map(
        np.array, zip(*(one_study(seed, method) for seed in range(count)), strict=True)
    )
    error = (0.05 * 0.95 / count) ** 0.5
    assert entropy.mean() == pytest.approx(0.7, abs=0.03)
    assert abs(covers.mean(axis=0) - 0.95).max() < 3.5 * error
    assert naive.mean() < 0.95 - 10 * error
    assert abs((p_values < 0.05).mean() - 0.05) < 3.5 * error


def test_where_every_label_is_certain_the_means_and_errors_are_the_ordinary_ones():
    rng = np.random.default_rng(0)
    labels = 1 * (np.arange(300) >= 200)
    outcome = pd.Series(rng.normal(labels, 1 + labels), name="y").mask(rng.random(300) < 0.2)
    found = distal_outcomes(fit(GaussianMixture(2), rng.normal(40 * labels), "em"), outcome)
    grouped = outcome.groupby(labels)
    np.testing.assert_allclose(found["mean"], grouped.mean())
    np.testing.assert_allclose(found["sd"], grouped.sem())
    assert (found["count"] == outcome.count()).all()


def test_the_estimates_are_those_of_inverting_the_classification_table(result):
    """As Vermunt (2010) states it: P(assigned | true), from the memberships."""
    memberships = result.predict_proba()
    errors = memberships.T @ memberships / memberships.sum(axis=0)[:, None]
    weights = memberships @ np.linalg.inv(errors)
    expected = SURVEY["income"].to_numpy() @ weights / weights.sum(axis=0)
    table = distal_outcomes(result, SURVEY)
    np.testing.assert_allclose(table.query("outcome == 'income'")["mean"], expected)
    assert list(table["outcome"].unique()) == ["age", "sex", "income", "voted"]
    shares = table.query("outcome == 'voted'").groupby("cluster")["mean"].sum()
    np.testing.assert_allclose(shares, 1)


def test_a_covariate_that_acts_on_the_outcome_directly_does_not_bias_it():
    rng = np.random.default_rng(0)
    age = rng.normal(size=20_000)
    labels = 2 * (rng.logistic(size=len(age)) < 2 * age - 0.7)
    frame = answers(rng, labels, 0.7).assign(age=age)
    outcome = pd.Series(3 * age + rng.normal(size=len(age)), name="y")
    found = fit(Mixture(Categorical(), CovariateWeights(2, "age")), frame, "em", num_restarts=1)
    table = distal_outcomes(found, outcome)
    assert (abs(table["mean"] - outcome.groupby(labels).mean().values) < 4 * table["sd"]).all()


def test_weights_count_as_copies_and_groups_as_one():
    rng = np.random.default_rng(0)
    labels = 1 * (rng.random(150) < 0.35)
    frame = pd.DataFrame({"n": rng.poisson(2 + 4 * labels), "y": rng.normal(labels)})
    weight = rng.integers(1, 4, 150)
    copies = frame.loc[frame.index.repeat(weight)]
    weighted = fit(PoissonMixture(2), frame[["n"]], "em", sample_weight=weight, tol=1e-13)
    repeated = fit(PoissonMixture(2), copies[["n"]], "em", tol=1e-13)
    tables = distal_outcomes(weighted, frame), distal_outcomes(repeated, copies)
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)

    long = pd.concat([frame, frame.assign(y=np.nan)]).rename_axis("person").reset_index()
    grouped = fit(PoissonMixture(2, groups="person"), long[["n", "person"]], "em")
    assert (distal_outcomes(grouped, long)["count"] == 150).all()
    with pytest.raises(ValueError, match="'y' varies within a group"):
        distal_outcomes(grouped, long.fillna(0))


def test_an_infinite_mixture_gives_outcomes_for_its_clusters():
    rng = np.random.default_rng(0)
    labels = 1 * (np.arange(400) >= 260)
    found = fit(DPMixture(Gaussian()), rng.normal(4 * labels[:, None], size=(400, 2)))
    table = distal_outcomes(found, pd.Series(rng.normal(2 * labels), name="y"))
    assert (abs(table["mean"] - [0, 2]) < 3 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"], np.array([260, 140]) ** -0.5, 0.2)


def test_a_class_without_the_outcome_gets_no_estimate_and_a_level_it_lacks_an_interval():
    x = np.repeat([0.0, 50.0, 100.0], [60, 40, 20]) + np.cos(np.arange(120))
    answer = pd.Series(np.repeat(["a", "b", None], [60, 40, 20]), name="y")
    with pytest.warns(FitWarning, match=r"Cluster\(s\) 2 have too few rows with 'y'"):
        table = distal_outcomes(fit(GaussianMixture(3), x, "em"), answer).query("level == 'b'")
    assert table["mean"].tolist()[:2] == pytest.approx([0, 1])
    assert table["upper"].iloc[0] == pytest.approx(1.96**2 / (60 + 1.96**2), abs=1e-4)
    assert table.iloc[2][["mean", "lower", "upper"]].isna().all()


def test_an_empty_class_takes_no_part():
    rng = np.random.default_rng(0)
    labels = 1 * (np.arange(400) >= 260)
    outcome = pd.Series(rng.normal(2 * labels), name="y")
    model = Mixture(Gaussian(), DirichletWeights(3, 0.01))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        table = distal_outcomes(fit(model, rng.normal(8 * labels), "vb"), outcome)
    np.testing.assert_allclose(table["mean"][:2], outcome.groupby(labels).mean(), atol=0.01)
    np.testing.assert_allclose(table["sd"][:2], outcome.groupby(labels).sem(), rtol=0.1)
    assert np.isnan(table["mean"][2])


@pytest.mark.parametrize("name", [int, "case {}".format])
def test_outcomes_from_pandas_are_matched_by_index(name, tmp_path):
    frame = SURVEY.rename(index=name)
    complete = frame.dropna()
    found = fit(classes(3), complete.filter(like="q"), "em")
    expected = distal_outcomes(found, complete["income"].to_numpy())["mean"]
    found.save(tmp_path / "fit.nc")
    for one in (found, Fit.load(tmp_path / "fit.nc")):
        for table in (complete.sort_values("age"), frame):
            np.testing.assert_allclose(distal_outcomes(one, table["income"])["mean"], expected)


def test_an_index_that_was_reset_matches_no_longer_table():
    found = fit(classes(3), ITEMS.dropna().reset_index(drop=True), "em")
    with pytest.raises(ValueError, match="table has 600 rows"):
        distal_outcomes(found, SURVEY)


def test_intervals_that_would_mislead_come_with_a_warning():
    weight = np.linspace(0.5, 900, 600)
    with pytest.warns(FitWarning, match="weights count as copies"):
        distal_outcomes(fit(classes(3), ITEMS, "em", sample_weight=weight), SURVEY["income"])
    loose = fit(classes(3), ITEMS.iloc[:, 2:5], "em")
    with pytest.warns(FitWarning) as caught:
        distal_outcomes(loose, SURVEY["income"])
    assert any("can determine only 7" in str(one.message) for one in caught)


def test_tables_that_hold_no_outcome_are_refused_and_ids_are_named(result, tmp_path):
    with pytest.raises(ValueError, match=r"table has 10 rows\. Give the 600"):
        distal_outcomes(result, SURVEY.head(10))
    with pytest.raises(ValueError, match="cannot also be one of the model's columns"):
        distal_outcomes(result, ITEMS)
    with pytest.raises(TypeError, match=r"Pass the column, as frame\['income'\]"):
        distal_outcomes(result, "income")
    with pytest.warns(TableWarning, match=r"left out: case_id \(ids\)"):
        distal_outcomes(result, SURVEY.assign(case_id=np.arange(600)))
    result.save(tmp_path / "fit.nc", data=False)
    with pytest.raises(ValueError, match="needs the fitted rows"):
        distal_outcomes(Fit.load(tmp_path / "fit.nc"), SURVEY)


def test_a_large_problem_gets_the_errors_of_the_outer_product_of_the_scores(monkeypatch):
    """Two Poisson components, whose scores in the weight and the rates are known."""
    monkeypatch.setattr("mixzoo.inference.mixtures.posterior.uncertainty._OBSERVED_WORK", 0)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(rng.random(500) < 0.6, 2.0, 7.0))
    found = fit(PoissonMixture(2), counts, "em", tol=1e-14)
    memberships = found.predict_proba()
    of_weight = memberships / found.params["weights"] @ [1, -1]
    scores = np.column_stack(
        [of_weight, memberships * (counts[:, None] / found.params["rates"].T - 1)]
    )
    expected = np.diag(np.linalg.inv(scores.T @ scores)) ** 0.5
    uncertainty = about(found).predictor.uncertainty
    errors = [uncertainty.sd(uncertainty.variables[name]).ravel() for name in ("weights", "rates")]
    np.testing.assert_allclose(np.append(errors[0][0], errors[1]), expected, 1e-3)


def test_odds_ratios_are_against_the_largest_class_or_a_chosen_one():
    rng = np.random.default_rng(0)
    age = rng.normal(size=3000)
    labels = (
        np.outer(age, [0, 0.5, -0.5]) + np.array([0, 1, 0]) + rng.gumbel(size=(3000, 3))
    ).argmax(axis=1)
    frame = pd.DataFrame({"n": rng.poisson(3, 3000), "age": age})
    model = Mixture(Poisson(), CovariateWeights(3, "age"))
    found = fit(model, frame, "em", known_labels=np.array(["a", "b", "c"])[labels])
    table = odds_ratios(found)
    assert [list(table["cluster"]), set(table["reference"])] == [["a", "c"], {"b"}]
    expected = sm.MNLogit(labels, sm.add_constant(age)).fit(disp=False)
    table = odds_ratios(found, "a", prob=0.9)
    np.testing.assert_allclose(table["odds_ratio"], np.exp(expected.params[1]), 1e-4)
    np.testing.assert_allclose(table["sd"], expected.bse[1], 0.05)
    np.testing.assert_allclose(np.log(table["upper"] / table["lower"]), 3.29 * table["sd"], 1e-3)
    with pytest.raises(ValueError, match=r"no class 'd'\. Choose from a, b, c"):
        odds_ratios(found, "d")


def fit_to_table(counts, method):
    """Known classes by site, whose odds ratio and its error are those of the two-way table."""
    cells = np.repeat(np.arange(4), np.ravel(counts))
    frame = pd.DataFrame({"n": np.arange(len(cells)) % 5, "site": np.array(["a", "b"])[cells // 2]})
    return fit(
        Mixture(Poisson(), CovariateWeights(2, "site")), frame, method, known_labels=cells % 2
    )


def test_a_rare_level_among_many_rows_gets_the_error_of_all_its_rows():
    counts = np.array([[60_000, 30_000], [9, 14]])
    table = odds_ratios(fit_to_table(counts, "em"))
    assert table["odds_ratio"].item() == pytest.approx(2 * 14 / 9, 1e-3)
    assert table["sd"].item() == pytest.approx((1 / counts).sum() ** 0.5, 0.02)


def test_a_level_that_rules_a_class_out_has_a_wide_interval_unless_a_prior_bounds_it():
    counts = [[200, 100], [12, 0]]
    with pytest.warns(FitWarning, match="Separation"):
        assert odds_ratios(fit_to_table(counts, "em"))["sd"].item() > 100
    assert 0.5 < odds_ratios(fit_to_table(counts, "map"))["sd"].item() < 2.5


def test_odds_ratios_without_the_rows_say_that_they_have_no_intervals(tmp_path):
    fit_to_table([[20, 10], [10, 10]], "em").save(tmp_path / "fit.nc", data=False)
    with pytest.warns(FitWarning, match="The odds ratios have no intervals"):
        table = odds_ratios(Fit.load(tmp_path / "fit.nc"))
    assert table["odds_ratio"].item() == pytest.approx(2, 1e-3)
    assert table["lower"].isna().all()


def test_odds_ratios_need_covariates(result):
    with pytest.raises(ValueError, match="Fit with CovariateWeights"):
        odds_ratios(result)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_outcomes_that_pandas_read_never_slip_against_rows_that_read_table_read(tmp_path, suffix):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=100) + 8 * (np.arange(100) % 2)})
    frame = frame.assign(y=frame["x"].round()).mask(frame.index.to_series() >= 98, axis=0)
    getattr(frame.assign(n=1), f"to_{suffix}")(path := tmp_path / "table", index=False)
    ours = read_table(path)
    fit(GaussianMixture(2), ours[["x"]].dropna(), "em").save(tmp_path / "fit.nc")
    result = Fit.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="numbered in different ways"):
        distal_outcomes(result, frame["y"])
    assert np.ptp(distal_outcomes(result, ours["y"])["mean"]) > 7
    with pytest.raises(ValueError, match="numbered in different ways"):
        distal_outcomes(fit(GaussianMixture(2), frame[["x"]][2:98], "em"), ours["y"])
    by_size = ours.sort_values("x")
    with pytest.raises(ValueError, match="no longer in the file's order"):
        distal_outcomes(fit(GaussianMixture(2), by_size[["x"]], "em"), frame["y"])
    with pytest.raises(ValueError, match="no longer in the file's order"):
        distal_outcomes(fit(GaussianMixture(2), frame[["x"]], "em"), by_size["y"])
    with pytest.raises(ValueError, match="no longer in the file's order"):
        plot_confusion(fit(GaussianMixture(2), by_size[["x"]], "em"), frame["y"] > 4)
    of_array = fit(GaussianMixture(2), by_size["x"].to_numpy(), "em")
    assert np.ptp(distal_outcomes(of_array, by_size["y"])["mean"]) > 7
