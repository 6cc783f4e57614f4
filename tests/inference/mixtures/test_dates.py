"""Dates as covariates of regressions and of the weights."""

import numpy as np
import pandas as pd
import pytest

from mixzoo import diagnostics
from mixzoo.data import TableWarning
from mixzoo.inference import Fit, fit
from mixzoo.models import (
    CovariateWeights,
    DirichletWeights,
    Gaussian,
    LinearRegression,
    Mixture,
    PoissonRegression,
)

pytestmark = pytest.mark.filterwarnings("error::mixzoo.data.TableWarning")

DATES = pd.Series(pd.date_range("2020-01-01", periods=30, freq="29D").repeat(4))
YEARS = 1970 + (DATES - pd.Timestamp(0)).dt.days / 365.2425
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.exp(1 + 0.5 * (YEARS - 2020)))
LINE = Mixture(LinearRegression("y"), DirichletWeights(1))


def table(visits):
    return pd.DataFrame({"y": COUNTS, "visit_date": visits})


@pytest.mark.parametrize(
    "visits",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.tz_localize("UTC"),
        DATES.dt.to_period("D"),
        DATES.dt.strftime("%Y-%m-%d"),
        DATES.dt.strftime("%d.%m.%Y"),
        DATES.dt.strftime("%d %b %Y"),
        DATES.dt.strftime("%m/%d/%Y 03:00 PM"),
        DATES.dt.strftime("%Y%m%d").astype(int),
        DATES - DATES[0],
    ],
    ids=lambda visits: str(visits[5]),
)
def test_a_date_has_one_slope_in_years_however_it_is_held(visits):
    result = fit(LINE, table(visits), "em", num_restarts=1)
    [[_, slope]] = result.params["coefficients"]
    assert slope == pytest.approx(np.polyfit(YEARS, COUNTS, 1)[0], rel=1e-6)
    assert "'visit_date' count in years" in repr(diagnostics.check(result))


@pytest.mark.parametrize(
    "model",
    [
        Mixture(PoissonRegression("y"), DirichletWeights(1)),
        Mixture(Gaussian(), CovariateWeights(2, "visit_date")),
    ],
    ids=["regression", "weights"],
)
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
def test_a_saved_fit_reads_new_dates_as_it_read_its_own(model, tmp_path):
    written = table(DATES.dt.strftime("%d/%m/%Y"))
    fit(model, written, "em", num_restarts=1).save(tmp_path / "fit.nc")
    result = Fit.load(tmp_path / "fit.nc")
    in_years = fit(model, table(YEARS), "em", num_restarts=1)
    either_way = written[(DATES.dt.day <= 12) & (DATES.dt.day != DATES.dt.month)]
    expected = in_years.log_prob(table(YEARS).loc[either_way.index])
    np.testing.assert_allclose(result.log_prob(either_way), expected, rtol=1e-6)
    assert len(result.sample(given=either_way[["visit_date"]])) == len(either_way)
    found = diagnostics.select(model, written, [1], criteria="held-out", method="em")
    assert "count in years" in repr(diagnostics.check(found.result))


def test_dates_are_categories_on_request_and_so_are_labels_that_only_look_like_them():
    seasons = np.repeat(["2011-12", "2012-13", "2013-14"], 40)
    waves = pd.Categorical(np.repeat(["2020-01-01", "2021-01-01", "2022-01-01"], 40))
    for visits in (seasons, waves):
        assert fit(LINE, table(visits), "em", num_restarts=1).params["coefficients"].shape == (1, 3)


def test_a_date_that_is_none_is_refused():
    visits = DATES.dt.strftime("%Y-%m-%d").mask(DATES.index == 7, "2020-02-31")
    with pytest.raises(ValueError, match="'visit_date' holds dates, but not all are valid"):
        fit(LINE, table(visits), "em")


@pytest.mark.parametrize(
    ("unit", "form"), [("M", "%b %Y"), ("M", "%B %Y"), ("Q", "%YQ%q"), ("Q", "Q%q %Y")]
)
def test_months_and_quarters_stand_for_their_first_day(unit, form):
    periods = DATES.dt.to_period(unit)
    written, typed = (
        fit(LINE, table(one), "em", num_restarts=1).params["coefficients"]
        for one in (periods.dt.strftime(form), periods.dt.start_time)
    )
    np.testing.assert_array_equal(written, typed)


@pytest.mark.parametrize("form", ["%d-%b-%y", "%d/%m/%y", "%m/%d/%y %H:%M"])
def test_years_of_two_digits_are_read_with_a_warning_that_gives_them_in_full(form):
    with pytest.warns(TableWarning, match="read as 2020-01-01 to 2022-04-21"):
        result = fit(LINE, table(DATES.dt.strftime(form)), "em", num_restarts=1)
    assert result.params["coefficients"][0, 1] == pytest.approx(np.polyfit(YEARS, COUNTS, 1)[0])


@pytest.mark.parametrize("least", [2e7, 2e8])
def test_amounts_are_no_dates_for_their_name(least):
    amounts = (least * (YEARS - 2019)).round()
    result = fit(LINE, pd.DataFrame({"y": COUNTS, "sales_to_date": amounts}), "em", num_restarts=1)
    assert result.params["coefficients"][0, 1] == pytest.approx(np.polyfit(amounts, COUNTS, 1)[0])


def test_times_of_day_are_categories():
    hours = [f"{row % 12 + 8}:00" for row in range(120)]
    assert fit(LINE, table(hours), "em", num_restarts=1).params["coefficients"].shape == (1, 12)


def test_new_dates_in_another_form_are_read_or_refused():
    def visits(cells):
        return pd.DataFrame({"y": COUNTS, "visit": cells})

    result = fit(LINE, visits(DATES), "em", num_restarts=1)
    as_numbers = visits(DATES.dt.strftime("%Y%m%d").astype(int))
    np.testing.assert_allclose(result.log_prob(as_numbers), result.log_prob(visits(DATES)))
    with pytest.raises(ValueError, match="not all are valid"):
        result.log_prob(visits(43_831 + DATES.index))  # as a spreadsheet counts days
    with pytest.raises(ValueError, match="was fitted as dates"):
        result.log_prob(visits(DATES - DATES[0]))
    with pytest.raises(ValueError, match="was fitted as durations"):
        fit(LINE, visits(DATES - DATES[0]), "em", num_restarts=1).log_prob(visits(DATES))
