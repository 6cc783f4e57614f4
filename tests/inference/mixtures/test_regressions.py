"""Regressions: against statsmodels and flexmix, with categories, shared slopes and bad input."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.genmod import families
from zoo import cells

from mixzoo.diagnostics import check, select, summary
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.models import (
    Categorical,
    DirichletWeights,
    DPMixture,
    LinearRegression,
    LogisticRegression,
    Mixture,
    NegativeBinomial,
    Poisson,
    PoissonRegression,
)

COVARIATES = ["arm", "year"]
FAMILIES = {
    "linear": lambda **more: LinearRegression("level", **{"covariates": COVARIATES} | more),
    "poisson": lambda **more: PoissonRegression(
        "events", exposure="hours", **{"covariates": COVARIATES} | more
    ),
    "logistic": lambda **more: LogisticRegression(
        "cured", "treated", **{"covariates": COVARIATES} | more
    ),
}


def trial(num_rows=300, gap=0.0):
    """With a `gap`, every third row has a higher intercept."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "year": 2000 + 5 * rng.normal(size=num_rows),
            "arm": rng.choice(["placebo", "low", "high"], num_rows),
            "hours": rng.uniform(500, 4000, num_rows),
            "treated": rng.integers(20, 60, num_rows),
            "note": "unused",
        }
    )
    line = 0.06 * (frame["year"] - 2000) + frame["arm"].map(
        {"high": 0, "low": 0.4, "placebo": -0.3}
    )
    line = line.to_numpy(float) + gap * (np.arange(num_rows) % 3 == 0)
    return frame.assign(
        level=line + 0.3 * rng.normal(size=num_rows),
        events=rng.poisson(frame["hours"] * np.exp(line - 5)),
        cured=rng.binomial(frame["treated"], expit(line - 1)),
    )


def mixture(family, size=1):
    return Mixture(family, DirichletWeights(size))


def by_statsmodels(name, frame):
    if name == "linear":
        return smf.ols("level ~ arm + year", frame).fit()
    if name == "poisson":
        return smf.poisson("events ~ arm + year", frame, exposure=frame["hours"]).fit(disp=False)
    formula = "cured + I(treated - cured) ~ arm + year"
    return smf.glm(formula, frame, family=families.Binomial()).fit()


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("shared", [(), ["arm"]], ids=["own", "shared"])
def test_one_component_is_statsmodels_regression_with_weights_and_gaps(name, shared):
    frame = trial()
    weight = 1 + np.arange(len(frame)) % 3
    frame.loc[::7, ["level", "events", "cured"]] = np.nan
    theirs = by_statsmodels(name, frame.loc[frame.index.repeat(weight)].dropna().reset_index())
    result = fit(mixture(FAMILIES[name](shared=shared)), frame, "em", sample_weight=weight)
    np.testing.assert_allclose(result.params["coefficients"][0], theirs.params, rtol=1e-6)
    assert result.objective[-1] == pytest.approx(theirs.llf, abs=1e-6)
    names = result.idata["posterior"]["coefficient"].values.tolist()
    assert names == ["intercept", "arm=low", "arm=placebo", "year"]


def test_a_bernoulli_response_matches_statsmodels_and_its_posterior_its_errors():
    frame = trial(1500).assign(cured=lambda rows: rows["level"] > 0.2)
    theirs = smf.logit("I(1 * cured) ~ arm + year", frame).fit(disp=False)
    model = mixture(LogisticRegression("cured", covariates=COVARIATES))
    np.testing.assert_allclose(
        fit(model, frame, "em").params["coefficients"][0], theirs.params, 1e-6
    )
    found = fit(model, frame, "vb").params["coefficients"][0]
    assert (abs(found - theirs.params) < theirs.bse / 2).all()


@pytest.mark.parametrize(
    ("data", "family", "best"),
    [
        ("NPreg", LinearRegression("yn", covariates=["x", "square"]), -642.5451),
        ("NPreg", PoissonRegression("yp", covariates="x"), -440.6424),
        ("fabricfault", PoissonRegression("Faults", covariates="log", shared="log"), -86.33119),
        (
            "seizure",
            PoissonRegression(
                "Seizures", covariates=["Treatment", "log", "both"], exposure="Hours"
            ),
            -376.1762,
        ),
    ],
    ids=["yn", "yp", "fabric", "seizure"],
)
def test_em_reaches_flexmixs_likelihoods(data, family, best, reference):
    frame = reference(data)
    if data == "NPreg":
        frame["square"] = frame["x"] ** 2
    else:
        frame["log"] = np.log(frame["Length" if data == "fabricfault" else "Day"])
        frame["both"] = frame["log"] * (frame.get("Treatment") == "Yes")
    for seed in range(5):
        result = fit(mixture(family, 2), frame, "em", seed=seed)
        assert best - 5e-5 < result.objective[-1] < best + 0.05  # the reference is rounded
    if data == "fabricfault":
        np.testing.assert_allclose(result.params["coefficients"][:, 1], 0.79913, atol=1e-3)


@pytest.mark.parametrize("name", cells(FAMILIES, often=[("poisson",)]))
def test_the_default_learns_two_groups_with_shared_slopes_and_survives_a_file(name, tmp_path):
    frame = trial(gap=2.0)
    result = fit(DPMixture(FAMILIES[name](shared=COVARIATES)), frame)
    assert (result.labels == (np.arange(len(frame)) % 3 == 0)).mean() > 0.97
    table = summary(result, prob=0.999)
    for slope, truth in {"arm=low": 0.4, "arm=placebo": -0.3, "year": 0.06}.items():
        row = table.loc[f"coefficients[1, {slope}]"]
        assert row["lower"] < truth < row["upper"]
    np.testing.assert_allclose(*result.params["coefficients"][:, 1:], rtol=0.01)
    result.save(tmp_path / "fit.nc")
    loaded = Fit.load(tmp_path / "fit.nc")
    new = frame[frame["arm"] == "low"].iloc[:5, ::-1]
    np.testing.assert_array_equal(loaded.log_prob(new), result.log_prob(new))
    assert loaded.sample(given=new).shape == (5, 1)
    with warnings.catch_warnings():  # auto took the optimum because sticks mix slowly
        warnings.filterwarnings("ignore", "The chains have not mixed")
        further = loaded.resume(num_samples=30).objective
        np.testing.assert_array_equal(further, result.resume(num_samples=30).objective)


@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_the_units_of_covariates_and_exposures_change_no_fit(name):
    frame = trial(gap=1.0)
    moved = frame.assign(year=(frame["year"] - 1990) * 1e4, hours=frame["hours"] * 1e-6)
    first, second = (fit(mixture(FAMILIES[name](), 2), one, "map") for one in (frame, moved))
    np.testing.assert_allclose(first.log_prob(frame), second.log_prob(moved), atol=1e-5)


def test_shared_slopes_count_once_in_the_bic():
    frame = trial(gap=2.0)
    for name, count in {"linear": 9, "poisson": 7}.items():
        found = select(mixture(FAMILIES[name](shared="arm")), frame, [2])
        expected = 2 * found.result.objective[-1] - count * np.log(300)
        assert found.table.loc[2, "bic"] == pytest.approx(expected)


def test_levels_follow_a_categorical_or_the_argument_and_drop_those_without_rows():
    frame = trial()[["events", "arm", "treated"]]
    order = ["never", "placebo", "low", "high"]

    def names(family, frame):
        return fit(mixture(family), frame, "em").idata["posterior"]["coefficient"].values.tolist()

    declared = frame.assign(arm=pd.Categorical(frame["arm"], order))
    assert names(PoissonRegression("events"), declared)[1:] == ["arm=low", "arm=high", "treated"]
    family = PoissonRegression("events", levels={"arm": order[:0:-1], "treated": [2, 0, 1]})
    found = names(family, frame.assign(treated=frame["treated"] % 3))
    assert found[1:] == ["arm=low", "arm=placebo", "treated=0", "treated=1"]


def test_the_program_takes_its_conditioning_columns_by_name():
    from numpyro import handlers

    frame = trial(40)
    model = mixture(FAMILIES["poisson"](), 2).with_defaults(frame)

    def density(*arguments, **keywords):
        site = handlers.trace(handlers.seed(model, 0)).get_trace(*arguments, **keywords)["obs"]
        return site["fn"].log_prob(site["value"])

    apart = density(frame[["events"]], given=frame[["hours", "year", "arm"]])
    np.testing.assert_allclose(apart, density(frame), rtol=1e-4)


def separated(kind):
    frame = trial(120)
    if kind == "complete":
        return frame.assign(cured=1 * (frame["year"] > 2001))
    return frame.assign(cured=(frame["level"] > 0) * (frame["arm"] != kind))


@pytest.mark.parametrize(
    ("kind", "method"),
    cells(
        ["complete", "low", "high"],
        ["em", "vb", "map", "gibbs"],
        quick=[("complete", "em"), ("high", "em"), ("complete", "vb"), ("low", "vb")],
    ),
)
@pytest.mark.unoptimised
def test_separation_gives_a_finite_fit_and_a_finding(kind, method):
    frame = separated(kind)
    with pytest.warns(FitWarning, match="Separation in component.s. 0"):
        result = fit(mixture(LogisticRegression("cured", covariates=COVARIATES)), frame, method)
    assert np.isfinite(result.params["coefficients"]).all()
    assert np.isfinite(result.log_prob(frame)).all()


def test_labels_that_separate_the_rows_by_themselves_give_no_such_finding():
    rng = np.random.default_rng(0)
    x = 2 * rng.normal(size=4000)
    slopes = np.where(np.arange(4000) % 3, 1.5, -1.5)
    frame = pd.DataFrame({"x": x, "y": rng.binomial(1, expit(1 + slopes * x))})
    assert check(fit(mixture(LogisticRegression("y"), 2), frame, "em")).ok


def test_a_level_whose_counts_are_all_zero_gives_one_too():
    frame = trial().assign(events=lambda rows: rows["events"] * (rows["arm"] != "low"))
    with pytest.warns(FitWarning, match="counts of 0"):
        result = fit(mixture(FAMILIES["poisson"]()), frame, "em")
    assert np.isfinite(result.params["coefficients"]).all()


@pytest.mark.parametrize("other", ["Low", "low.", " low", "\uff4cow", "low+"])
@pytest.mark.parametrize("family", [FAMILIES["poisson"](), Categorical()], ids=["covariate", "own"])
def test_a_level_that_is_typed_in_two_ways_is_noted(family, other):
    frame = trial().astype({"arm": object})
    frame.loc[frame.index[frame["arm"] == "low"][::2], "arm"] = other
    rows = frame[["arm"]] if isinstance(family, Categorical) else frame
    checked = check(fit(mixture(family), rows, "em"))
    assert checked.ok
    assert (f"{other!r}" in str(checked)) == (other != "low+")


def with_cell(column, value):
    frame = trial(30).astype({column: object if isinstance(value, str) else float})
    frame.loc[4, column] = value
    return frame


@pytest.mark.parametrize(
    ("family", "frame", "message"),
    [
        (FAMILIES["poisson"], with_cell("hours", 0), "Row 4, column 'hours': 0 cannot be an exp"),
        (FAMILIES["poisson"], with_cell("events", 1.5), "Row 4, column 'events': 1.5 is not a co"),
        (FAMILIES["poisson"], with_cell("year", np.nan), "Row 4, column 'year' is missing"),
        (FAMILIES["poisson"], with_cell("year", "20o1"), "'20o1' is not a number"),
        (FAMILIES["logistic"], with_cell("cured", 99), "99 is more than the number of trials"),
        (FAMILIES["logistic"], with_cell("treated", -1), "'treated': -1 is not a count"),
        (lambda: LogisticRegression("arm", covariates="year"), trial(30), "Recode it as 1 and 0"),
        (lambda: Poisson(exposure="b"), {"a": [1, 2], "b": [1, -2]}, "-2 cannot be an exposure"),
        (lambda: NegativeBinomial(exposure="c"), {"a": [1], "b": [1]}, "no column 'c' for the ex"),
        (lambda: Poisson(exposure=[1, 2]), None, "must be the name of a column"),
        (lambda: PoissonRegression("event"), trial(30), "no column 'event' for the response"),
        (lambda: FAMILIES["linear"](covariates=["age"]), trial(30), "no column 'age' for a cov"),
        (lambda: FAMILIES["poisson"](shared=["treated"]), trial(30), "'treated', which is not a"),
        (lambda: FAMILIES["poisson"](covariates=["hours"]), None, "'hours' is named twice"),
        (lambda: FAMILIES["poisson"](covariates=["note"]), trial(30), "'note' is constant"),
        (lambda: FAMILIES["poisson"](levels={"arm": "low"}), None, "levels must give"),
        (lambda: FAMILIES["poisson"](levels={"arm": ["low", "high"]}), trial(30), "not among"),
        (FAMILIES["poisson"], trial(30).assign(arm=[f"n{i}" for i in range(30)]), "as an id does"),
        *(
            (family, trial(30).assign(year=lambda rows: rows["arm"] == "low"), "are collinear")
            for family in FAMILIES.values()
        ),
    ],
)
def test_bad_input_is_named(family, frame, message):
    with pytest.raises(ValueError, match=message):
        fit(mixture(family(), 2), frame, "em")


@pytest.mark.often
def test_a_linear_regression_on_all_of_a_tables_numbers_only_warns_of_collinear_ones():
    frame = trial()[["level", "year"]].assign(age=lambda rows: rows["year"] - 1950)
    with pytest.warns(FitWarning, match="linear function of the others"):
        assert fit(mixture(LinearRegression("level")), frame, "em").converged
