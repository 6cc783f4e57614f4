"""The table by which the number of latent classes is chosen, and the checks on the items."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special
from surveys import SHARES, answers, classes, survey

from mixzoo.diagnostics import check, compare, select
from mixzoo.diagnostics.selection.trials import Rows
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.inspection import about, replicates
from mixzoo.models import (
    Binomial,
    Categorical,
    CovariateWeights,
    DirichletWeights,
    GaussianMixture,
    Mixture,
    PoissonMixture,
    Product,
)

SURVEY = survey()
ITEMS = SURVEY.filter(like="q")


def quiet_select(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return select(*arguments, progress=False, **keywords)


def test_carcinoma_has_its_published_table(reference):
    found = select(classes(1), reference("carcinoma"), range(1, 5), tol=1e-11)
    row = found.fit_table().loc[3]
    published = {"log L": -293.705, "AIC": 633.41, "BIC": 697.1357, "G²": 15.26171, "χ²": 20.50336}
    for name, value in published.items():
        assert row[name] == pytest.approx(value, abs=5e-4)
    assert [found.best, row["parameters"], row["df"]] == [3, 23, 104]
    np.testing.assert_allclose(
        found.table["log_likelihood"][[2, 4]], [-317.2568, -289.2858], atol=1e-4
    )


def test_each_column_follows_its_formula_and_the_signs_are_stated():
    complete = ITEMS.dropna()
    found = select(classes(1), ITEMS, range(1, 5))
    result = found.result
    row = found.table.loc[3]
    level = result.log_prob(ITEMS).sum()
    costs = {"aic": 2, "bic": np.log(600), "sabic": np.log(602 / 24), "caic": np.log(600) + 1}
    for name, cost in costs.items():
        assert row[name] == pytest.approx(2 * level - 20 * cost)
        assert found.fit_table().loc[3, name.upper()] == -row[name]
    entropy = special.entr(result.predict_proba(ITEMS)).sum()
    assert row["entropy"] == pytest.approx(1 - entropy / (600 * np.log(3)))
    assert row["smallest_share"] == result.params["weights"][-1]
    cells = pd.DataFrame(product(["no", "yes"], repeat=6), columns=ITEMS.columns)
    observed = complete.value_counts().reindex(pd.MultiIndex.from_frame(cells), fill_value=0)
    expected = len(complete) * np.exp(result.log_prob(cells))
    assert row["g2"] == pytest.approx(2 * special.xlogy(observed, observed / expected).sum())
    assert row["chi2"] == pytest.approx(((observed - expected) ** 2 / expected).sum())
    assert "higher is better, as in mclust. poLCA and Mplus print their negatives" in repr(found)
    assert len(found.plot().axes) == 5


def test_a_table_of_counted_patterns_or_of_0_and_1_gives_the_same_table():
    complete = ITEMS.dropna()
    counts = complete.value_counts()
    options = {"criteria": ["bic", "icl", "entropy"], "tol": 1e-12}
    tables = [
        quiet_select(classes(1), complete, [2], **options).table,
        quiet_select(
            classes(1), counts.index.to_frame(), [2], sample_weight=counts, **options
        ).table,
        quiet_select(
            Mixture(Binomial(), DirichletWeights(1)), 1 * (complete == "yes"), [2], **options
        ).table,
    ]
    for other in tables[1:]:
        pd.testing.assert_frame_equal(tables[0], other, rtol=1e-5)


def test_the_order_in_which_a_product_names_the_items_does_not_matter():
    parts = Product((Categorical(), ["q6", "q4"]), (Categorical(), ["q5", "q3", "q2", "q1"]))
    tables = [
        quiet_select(model, ITEMS, [3], criteria=["bic", "aic"], tol=1e-12).table
        for model in (classes(1), Mixture(parts, DirichletWeights(1)))
    ]
    pd.testing.assert_frame_equal(*(one[["bic", "g2", "chi2", "df"]] for one in tables), rtol=1e-4)


def test_covariates_add_their_parameters():
    model = Mixture(Categorical(), CovariateWeights(1, ["age", "sex"]))
    found = select(model, SURVEY.drop(columns=["income", "voted"]), range(1, 5), criteria="bic")
    assert list(found.table["parameters"]) == [6, 15, 24, 33]
    assert found.best == 3


def visits():
    rng = np.random.default_rng(0)
    person = rng.permutation(np.repeat(np.arange(50), 4))
    return pd.DataFrame({"count": rng.poisson(np.where(person % 3, 3, 8)), "person": person})


def test_folds_and_criteria_take_whole_groups():
    model = PoissonMixture(1, groups="person")
    folds = Rows.of(model, visits(), None).folds(0.2, 5, seed=0)
    people = [[set(one.table.frame()["person"]) for one in pair] for pair in folds]
    assert all(len(held) == 10 and seen == set(range(50)) - held for seen, held in people)
    found = select(model, visits(), range(1, 4), criteria=["bic", "held-out"])
    row = found.table.loc[2]
    assert row["bic"] == pytest.approx(2 * row["log_likelihood"] - 3 * np.log(50))
    assert found.choices == {"bic": 2, "held-out": 2}


@pytest.mark.often
def test_loo_and_compare_leave_out_whole_groups():
    model = PoissonMixture(2, groups="person")
    table = quiet_select(model, visits(), [2], criteria=["loo", "held-out"]).table
    assert table["loo"].item() == pytest.approx(table["held-out"].item(), abs=3)
    scores = compare(model, visits(), progress=False).table["held_out"]
    assert list(scores.index) == ["gibbs", "vb", "em"]
    assert scores.between(-12, -7).all()  # four counts to a group


def test_with_known_labels_too_few_components_are_not_tried():
    frame = visits()
    known = pd.Series(np.where(frame["person"] % 3, "low", "high")).where(frame["person"] < 9)
    found = select(PoissonMixture(1), frame[["count"]], range(1, 4), known_labels=known)
    assert list(found.table.index) == [2, 3]
    assert found.result.component_names == ("high", "low")


# The bootstrap test


def test_the_bootstrap_test_finds_three_classes():
    found = select(classes(1), ITEMS, range(1, 5), criteria="blrt", num_bootstraps=39)
    p_values = found.table["blrt"]
    assert np.isnan(p_values[1])
    assert list(p_values[[2, 3]]) == [1 / 40] * 2
    assert [found.best, len(found.result.params["weights"])] == [3, 3]


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.often)])
def test_tables_fitted_together_reach_what_a_default_fit_of_each_reaches(size):
    rng = np.random.default_rng(0)
    tables = np.array([1.0 * (answers(rng, rng.choice([0, 2], 200)) == "yes") for _ in range(12)])
    tables[rng.random(tables.shape) < 0.03] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fits = [fit(classes(size), one, "em") for one in tables]
    gaps = replicates.maxima(about(fits[0]).resolved, tables, rng) - [
        one.objective[-1] for one in fits
    ]
    assert abs(np.median(gaps)) < 0.01
    assert gaps.mean() > -0.05


def null_p_value(seed):
    rng = np.random.default_rng(seed)
    frame = answers(rng, rng.choice([0, 2], 200, p=[0.6, 0.4])).mask(rng.random((200, 6)) < 0.02)
    found = quiet_select(classes(1), frame, [3], criteria="blrt", num_bootstraps=39, seed=seed)
    return found.table["blrt"].item()


@pytest.mark.slow
@pytest.mark.timeout(2400)  # 400 searches, each with its 39 simulated tables
def test_the_bootstrap_test_holds_its_level():
    p_values = np.array([null_p_value(seed) for seed in range(400)])
    for level in (0.05, 0.25, 0.5):
        assert abs((p_values <= level).mean() - level) < 3.5 * (level * (1 - level) / 400) ** 0.5


@pytest.mark.slow
def test_the_bootstrap_test_takes_measurements_covariates_and_groups(faithful):
    options = {"criteria": "blrt", "num_bootstraps": 19, "num_restarts": 3}
    model = Mixture(Categorical(), CovariateWeights(1, ["age", "sex"]))
    for found in (
        quiet_select(GaussianMixture(1), faithful, [1, 2], **options),
        quiet_select(model, SURVEY.drop(columns=["income", "voted"]), [1, 2], **options),
        quiet_select(PoissonMixture(1, groups="person"), visits(), [1, 2], **options),
    ):
        assert [found.best, found.table["blrt"][2]] == [2, 0.05]


def test_the_bootstrap_test_does_not_compare_shapes(faithful):
    with pytest.raises(ValueError, match="blrt compares numbers of components"):
        select(GaussianMixture(1), faithful, covariances="all", criteria="blrt")


def test_too_few_tables_to_reject_are_refused():
    with pytest.raises(ValueError, match=r"num_bootstraps must be .*19"):
        select(classes(1), ITEMS, [1, 2], criteria="blrt", num_bootstraps=18)


# Checks


def notes(result, kind):
    return [one.cause for one in check(result).findings if one.kind == kind]


def test_a_pair_of_items_that_stays_dependent_is_noted_and_no_other():
    rng = np.random.default_rng(0)
    labels = rng.choice([0, 2], 1500)
    frame = pd.concat([answers(rng, labels), answers(rng, labels).add_prefix("x")], axis=1)
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    assert not notes(fit(classes(2), frame, "em"), "local dependence")
    frame["q2"] = frame["q2"].where(rng.random(1500) < 0.7, frame["q1"])
    result = fit(classes(2), frame, "em")
    [cause] = notes(result, "local dependence")
    assert "within the classes: 'q1' and 'q2' (" in cause
    assert ";" not in cause
    assert check(result).ok


@pytest.mark.often
def test_items_that_fit_seldom_raise_that_note():
    rngs = map(np.random.default_rng, range(60))
    results = (fit(classes(3), answers(rng, rng.choice(3, 400, p=SHARES)), "em") for rng in rngs)
    assert sum(bool(notes(result, "local dependence")) for result in results) <= 6


def test_more_classes_than_the_items_can_determine_are_noted():
    [cause] = notes(fit(classes(3), ITEMS.iloc[:, :3], "em"), "not identified")
    assert "3 classes have 11 parameters, and the answers can determine only 7" in cause
    assert not notes(fit(classes(2), ITEMS.iloc[:, :3], "em"), "not identified")
    problems = quiet_select(classes(1), ITEMS.iloc[:, :3], [2, 3]).table["problems"]
    assert ["not identified" in one for one in problems] == [False, True]


def test_a_measurement_that_is_taken_for_an_item_is_named():
    with pytest.warns(FitWarning, match="'income' has 100 levels in 100 rows"):
        fit(classes(2), SURVEY[["q1", "q2", "income"]].head(100).astype({"income": str}), "em")
