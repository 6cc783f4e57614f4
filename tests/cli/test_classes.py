"""The command's flags for covariates, groups, known labels, outcomes and the fit table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from surveys import survey

from mixzoo.diagnostics import distal_outcomes, odds_ratios
from mixzoo.inference import Fit, fit
from mixzoo.models import Categorical, CovariateWeights, Mixture

SURVEY = survey()
ROLES = "--class-covariates age,sex --outcomes income,voted"
ANALYSIS = f"--components 3 --method em {ROLES}"


@pytest.fixture
def files(run):
    SURVEY.to_csv("survey.csv", index=False)
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(40), 5)
    kind = np.array(["=rising", "flat"])[1 * (person % 4 > 0)]
    visits = pd.DataFrame({"person": [f"{n:03}" for n in person], "week": np.arange(200) % 5})
    visits["fits"] = rng.poisson(np.exp(1 + 0.4 * visits["week"] * (kind == "=rising")))
    visits.assign(kind=np.where(person < 6, kind, "")).to_csv("visits.csv", index=False)


def test_an_spss_survey_gives_the_librarys_odds_ratios_and_outcomes(run, files):
    labels = {
        name: {1: "no", 2: "yes", 9: "Refused"} for name in [*SURVEY.filter(like="q"), "voted"]
    }
    labels["sex"] = {1: "female", 2: "male"}
    codes = SURVEY.copy()
    for name, own in labels.items():
        codes[name] = codes[name].map({text: code for code, text in own.items()}).fillna(9)
    missing = {name: [9] for name in labels}
    pyreadstat.write_sav(codes, "survey.sav", variable_value_labels=labels, missing_ranges=missing)
    code, out, _ = run(f"fit survey.sav {ANALYSIS} --out a")
    assert code == 0
    model = Mixture(Categorical(), CovariateWeights(3, ["age", "sex"]))
    expected = fit(model, SURVEY.drop(columns=["income", "voted"]), "em")
    pd.testing.assert_frame_equal(pd.read_csv("a/odds_ratios.csv"), odds_ratios(expected))
    outcomes = distal_outcomes(expected, SURVEY)
    np.testing.assert_allclose(pd.read_csv("a/outcomes.csv")["upper"], outcomes["upper"])
    assert "sex=male" in out
    assert "voted = yes" in out
    page = Path("a/report.html").read_text("utf-8")
    assert page.index("The probability of each answer") == page.index('" alt="') + 7
    assert run("report a --out again.html --title x")[0] == 0
    for heading in ("Who falls in which class", "Outcomes by class"):
        assert heading in page
        assert heading in Path("again.html").read_text("utf-8")
    assert run("predict a survey.csv --out new.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("a/memberships.csv"))


def test_rows_that_lack_a_covariate_are_left_out_only_on_request(run, files):
    SURVEY.assign(age=SURVEY["age"].mask(SURVEY.index < 2)).to_csv("gaps.csv", index=False)
    code, _, error = run(f"fit gaps.csv {ANALYSIS}")
    assert code == 1
    assert "Line 2, column 'age' is missing, and 2 row(s) in all" in error
    code, _, error = run(f"fit gaps.csv {ANALYSIS} --drop-missing-covariates --out a")
    assert "Left out 2 of 600 rows, which lack age (2)." in error
    assert list(pd.read_csv("a/memberships.csv")["line"]) == list(range(4, 602))
    page = Path("a/report.html").read_text("utf-8")
    assert "2 further row(s) lack a covariate" in page
    assert "no row was dropped" not in page
    for line in ("predict a gaps.csv --out new.csv", "resume a gaps.csv"):
        code, _, error = run(line)
        assert [code, "column 'age' is missing" in error] == [1, True]
        assert run(f"{line} --drop-missing-covariates")[0] == 0
    assert list(pd.read_csv("new.csv")["line"]) == list(range(4, 602))


def test_covariates_of_a_model_that_is_no_regression_are_those_of_its_weights(
    run, files, without_reports
):
    line = "--columns q1,q2,q3,q4 --covariates age --components 2 --method em --out a"
    assert run(f"fit survey.csv {line}")[0] == 0
    assert Fit.load("a/fit.nc").model.weights.covariates == ("age",)


def test_trajectories_with_known_classes_keep_their_names_through_resume(
    run, files, without_reports
):
    model = "--model poisson-regression --response fits --groups person --known-labels kind"
    code, out, error = run(f"fit visits.csv {model} --method em --max-iter 3 --out a")
    assert code == 0
    assert "Using 2 components for the known labels" in error
    assert run("resume a --max-iter 200")[0] == 0
    assert run("resume a visits.csv")[0] == 0
    table = pd.read_csv("a/memberships.csv", dtype={"person": str})
    assert list(table) == ["person", "label", "prob_=rising", "prob_flat"]
    assert (table["label"] == np.where(table["person"].astype(int) % 4, "flat", "'=rising")).all()
    assert table["person"][5] == "001"
    assert "groups  rows" in out
    code, out, _ = run("predict a visits.csv")
    assert out.splitlines()[1].startswith("000,'=rising,")


@pytest.mark.parametrize(("first", "names"), [(0, ("0", "1")), (1, ("1", "2"))])
def test_known_codes_from_0_are_numbers_and_others_are_names(run, first, names, without_reports):
    frame = pd.read_csv("faithful.csv")
    frame["kind"] = (first + (frame["waiting"] > 67)).where(frame.index < 20, -1)
    frame.to_csv("some.csv", index=False)
    assert run("fit some.csv --known-labels kind --method em --out a")[0] == 0
    result = Fit.load("a/fit.nc")
    assert result.component_names == names
    assert result.params["means"][0, 1] < result.params["means"][1, 1]


def test_select_prints_the_fit_table(run, files):
    line = f"select survey.csv {ROLES} --components 1-2 --criteria aic,entropy --out a"
    code, out, error = run(line)
    assert code == 0
    assert "higher is better" in out
    assert "Not used, since they are for mixzoo fit: --outcomes" in error
    assert list(pd.read_csv("a/selection.csv")["parameters"]) == [6, 15]
    line = "--columns q1,q2,q3,q4 --components 1-2 --criteria blrt --num-bootstraps 24 --out b"
    assert run(f"select survey.csv {line}")[0] == 0
    assert pd.read_csv("b/selection.csv")["blrt"][1] == 0.04
    code, out, _ = run(f"select survey.csv {ROLES} --components 1-2 --fit-table --out c")
    assert "lower is better" in out
    published = pd.read_csv("c/selection.csv")["AIC"]
    np.testing.assert_allclose(published, -pd.read_csv("a/selection.csv")["aic"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--class-covariates age --outcomes age",
            "'age' has two roles: --class-covariates, and --outcomes",
        ),
        ("--columns q1,q2,sex --groups sex", "'sex' has two roles: --groups, and --columns"),
        ("--known-labels sex --class-covariates sex", "'sex' has two roles"),
        ("--model regression --response age --class-covariates age", "'age' has two roles"),
        ("--class-covariates height --components 2", "no column 'height'"),
        (ROLES, "--class-covariates need a number of classes"),
        (f"{ANALYSIS} --concentration 2", "--concentration does not apply"),
        (f"{ANALYSIS} --groups q1", "column 'q1' is missing"),
        (
            "--columns q1,q2 --class-covariates age --groups sex --components 2",
            "'age' varies within",
        ),
        ("--columns q1,q2 --known-labels sex --components 1", "names 2 classes"),
        ("--codes sex", "has no value labels"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(run, files, flags, message):
    code, _, error = run(f"fit survey.csv {flags}")
    assert code == 1
    assert message in error.splitlines()[-1]
