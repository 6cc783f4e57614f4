"""The plots of profiles, shares and trajectories show the fit's own numbers, and its names."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from surveys import classes, survey

from mixzoo import diagnostics
from mixzoo.diagnostics import plot_profiles, plot_shares, plot_trajectories, report
from mixzoo.inference import fit
from mixzoo.models import (
    Categorical,
    CovariateWeights,
    DirichletWeights,
    Gaussian,
    Mixture,
    PoissonRegression,
    Product,
)

SURVEY = survey()
HOSTILE = ["<script>document.title = 'ran'</script>", r"$\frac$ <img src=x.png>"]


@pytest.fixture(scope="module")
def result():
    model = Mixture(Categorical(), CovariateWeights(3, ["age", "sex"]))
    return fit(model, SURVEY.drop(columns=["income", "voted"]), "em")


def test_a_profile_runs_through_the_probabilities_of_the_second_levels(result):
    [axes] = plot_profiles(result).axes
    probs = result.params["level_probs"][:, 1::2]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], probs)
    ends = np.array([one.get_segments() for one in axes.collections])[..., 1]
    assert ((ends[..., 0] < probs) & (probs < ends[..., 1])).all()
    assert axes.get_ylabel() == "probability of yes"


def test_items_of_more_levels_get_a_panel_each_also_in_a_product():
    frame = SURVEY.assign(decade=SURVEY["age"] // 20)
    family = Product(
        (Categorical(), ["decade", "q1"]), (Gaussian(), "income"), (Categorical(), "q6")
    )
    found = fit(Mixture(family, DirichletWeights(2)), frame, "vb")
    panels = {axes.get_title("left"): axes for axes in plot_profiles(found).axes}
    assert set(panels) == {"decade", "q1", "q6"}
    np.testing.assert_allclose(panels["q6"].lines[1].get_xdata(), found.params["level_probs_2"][1])
    np.testing.assert_allclose(
        panels["q1"].lines[0].get_xdata(), found.params["level_probs_0"][0, -2:]
    )


def test_shares_at_a_value_are_averages_over_the_other_covariates(result):
    by_age, by_sex = plot_shares(result).axes
    male = (SURVEY["sex"] == "male").mean()
    coefficients = result.params["weight_coefficients"]
    each = special.softmax(coefficients @ [[1, 1], [80, 80], [0, 1]], axis=0)
    found = [line.get_ydata()[-1] for line in by_age.lines]
    np.testing.assert_allclose(found, each @ [1 - male, male], atol=0.02)  # from a sample of rows
    assert [label.get_text() for label in by_sex.get_xticklabels()] == ["female", "male"]


def courses():
    rng = np.random.default_rng(0)
    person = np.arange(420) // 7
    frame = pd.DataFrame(
        {"person": person, "week": np.arange(420) % 7 - 3.0, "dose": np.cos(person)}
    )
    frame["square"] = frame["week"] ** 2
    rates = np.exp(np.where(person < 40, 2.5 - 0.2 * frame["square"], 1 + 0.3 * frame["week"]))
    return frame.assign(fits=rng.poisson(rates)).sample(frac=1, random_state=0)


def test_a_trajectory_follows_functions_of_time_and_holds_other_covariates_at_their_mean():
    frame = courses()
    found = fit(
        Mixture(PoissonRegression("fits"), DirichletWeights(2), groups="person"), frame, "em"
    )
    [axes] = diagnostics.plot_clusters(found).axes
    assert axes.get_xlabel() == "week"
    assert len(axes.collections[0].get_segments()) == 60
    weeks = np.arange(-3, 4)
    design = np.stack([np.ones(7), weeks, np.full(7, frame["dose"].mean()), weeks**2])
    curves = [line.get_ydata() for line in axes.lines[1::2]]
    np.testing.assert_allclose(curves, np.exp(found.params["coefficients"] @ design))
    with pytest.raises(ValueError, match=r"'dose' is no number that varies within a group"):
        plot_trajectories(found, "dose")


def test_each_plot_names_what_it_is_for(result, faithful):
    plain = fit(Mixture(Gaussian(), DirichletWeights(2)), faithful, "em")
    for plot, message in {
        plot_profiles: "columns of categories",
        plot_shares: "Fit with CovariateWeights",
        plot_trajectories: "a regression with groups",
    }.items():
        with pytest.raises(ValueError, match=message):
            plot(plain)
    with pytest.raises(ValueError, match="no item 'age'"):
        plot_profiles(result, ["age"])
    with pytest.raises(ValueError, match="no covariate 'q1'"):
        plot_shares(result, "q1")


@pytest.mark.often
def test_in_a_browser_the_names_of_classes_covariates_and_outcomes_stay_text(browser, tmp_path):
    frame = SURVEY.rename(columns={"age": HOSTILE[0], "income": HOSTILE[1]})
    known = pd.Series(np.where(frame["q1"] == "yes", *HOSTILE)).where(frame.index < 20)
    model = Mixture(classes(2).family, CovariateWeights(2, HOSTILE[0]))
    found = fit(model, frame.iloc[:, :7], "gibbs", known_labels=known)
    page = browser.new_page(viewport={"width": 390, "height": 800}, bypass_csp=True)
    page.goto(report(found, tmp_path / "report.html", outcomes=frame).as_uri())
    assert page.title() == "Categorical mixture"
    assert page.get_attribute("img", "alt") == "The probability of each answer in each class"
    assert page.locator("img:not([src^='data:'])").count() == 0
    assert all(f"weights[{name}]" in page.inner_text("body") for name in HOSTILE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
