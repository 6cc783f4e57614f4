"""The command's flags for heavy tails, counts and regressions."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from zoo import cells

from mixzoo import models
from mixzoo.inference import Fit, fit

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
DOSES = {"dose": [5, 10, 20]}
CASES = {
    "student-t --dof 4 --covariance EEI --columns age,years": (
        models.StudentT("EEI", 4.0),
        "age years",
    ),
    "poisson --exposure years --columns claims": (models.Poisson(exposure="years"), "claims years"),
    "negative-binomial --exposure years --columns claims": (
        models.NegativeBinomial(exposure="years"),
        "claims years",
    ),
    "regression --response years --covariates age,region --shared region": (
        models.LinearRegression("years", shared=["region"]),
        "years age region",
    ),
    "poisson-regression --response claims --exposure years --columns age,region": (
        models.PoissonRegression("claims", exposure="years"),
        "claims age region years",
    ),
    "logistic-regression --response claims --trials 60 --covariates dose --categories dose": (
        models.LogisticRegression("claims", 60, levels=DOSES),
        "claims dose",
    ),
}


@pytest.fixture
def policies(run):
    rng = np.random.default_rng(0)
    years = rng.uniform(0.5, 2, 150).round(2)
    frame = pd.DataFrame(
        {
            "age": rng.normal(45, 10, 150).round(1),
            "region": rng.choice(["north", "south", "<b>$west$"], 150),
            "dose": rng.choice(DOSES["dose"], 150),
            "years": years,
            "claims": rng.poisson(years * rng.choice([2, 18], 150)),
        }
    )
    frame.to_csv("policies.csv", index=False)
    return frame


@pytest.mark.parametrize("flags", cells(CASES, quick=[(list(CASES)[4],)]))
def test_the_flags_declare_the_family_and_its_fit_is_reported_and_predicts(run, policies, flags):
    family, columns = CASES[flags]
    code, _, errors = run(f"fit policies.csv --model {flags} --components 2 --method em --out out")
    assert code == 0, errors
    model = models.Mixture(family, models.DirichletWeights(2))
    expected = fit(model, policies[columns.split()], "em")
    for name, values in Fit.load("out/fit.nc").params.items():
        np.testing.assert_allclose(values, expected.params[name], rtol=1e-6, atol=1e-9)
    with open("out/report.html", encoding="utf-8") as page:
        text = page.read()
    assert text.count("<img") >= 2
    assert "<b>$west$" not in text
    predicted = pd.read_csv(io.StringIO(run("predict out policies.csv")[1]))
    assert predicted["label"].tolist() == expected.labels.tolist()


@pytest.mark.slow
def test_select_ranks_the_families_that_are_named(run, policies):
    flags = "--families poisson,negative-binomial --exposure years --columns claims"
    assert "poisson with 2 by held-out" in run(f"select policies.csv {flags} --components 1-3")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --model poisson --exposure yrs", "no column 'yrs'"),
        ("fit --model student-t --exposure years", "--exposure does not apply"),
        ("fit --model logistic-regression --response claims", "more than the number of trials"),
        ("fit --covariance VEV", "Give --components"),
        ("select --covariances VEX", "list some of EII"),
        ("select --families poisson,gamma", "--families has 'gamma'"),
        ("select --families poisson --model poisson", "takes the place of --model"),
        ("select --families poisson,gaussian --columns claims", "cannot be compared"),
    ],
)
def test_a_mistake_is_named(run, policies, line, message):
    code, _, errors = run(f"{line} policies.csv")
    assert code == 1
    assert message in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prior-dof 2.5 --learn", "--prior-dof is 2.5, and to be learnt it must be above 3"),
        ("--resolution -1", "--resolution must be a number from 0 up"),
        ("--covariance VEV --prior-count 2 --components 2", "Leave --prior-count out."),
        ("--concentration -1", "--concentration must be above zero"),
        (
            "--model poisson --columns waiting --prior-shape 0.5 --components 2 --method map",
            "--prior-shape is below 1",
        ),
    ],
)
def test_a_prior_that_cannot_be_is_refused_by_the_name_of_its_flag(run, flags, message):
    code, _, errors = run(f"fit faithful.csv {flags} --out out")
    assert code == 1
    assert message in " ".join(errors.split())


def test_the_budget_is_kept_to_and_a_provisional_answer_comes_first(run, without_reports):
    code, out, err = run("fit faithful.csv --model student-t --budget 0.5")
    assert code == 0
    assert err.startswith("Provisional answer: clusters of 64% with high")
    assert "beyond the budget of about 0.5 seconds" in err
    assert "by vb: converged" in out
    assert run("resume mixzoo-results")[0] == 0
    assert "--budget must be seconds above 0" in run("fit faithful.csv --budget 0 --force")[2]


@pytest.mark.often
def test_many_unexplained_customers_are_a_problem_that_names_their_columns(run, reference):
    reference("raw/marketing").to_csv("marketing.csv", index=False)
    _, out, err = run("fit marketing.csv --model mixed --components 5 --method em")
    assert "Do not rely on this fit" in out
    assert re.search(r"Warning: No cluster explains about \d\d% of the rows.* 'm(nt|tn)_", err)
