"""The verdict on how well a model describes its table."""

import numpy as np
import pandas as pd
import pytest
from zoo import FAMILIES, blanked

from mixzoo.diagnostics import check
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.models import DirichletWeights, GaussianMixture, Mixture, PoissonMixture


def misfit(result):
    kinds = ("unexplained rows", "missed column")
    return {one.kind: one for one in check(result).findings if one.kind in kinds and one.serious}


def test_counts_that_vary_too_much_leave_rows_unexplained_and_are_named():
    rng = np.random.default_rng(0)
    spend = rng.negative_binomial(1, 0.005, 1000)
    table = pd.DataFrame({"visits": rng.poisson(4, 1000), "spend": spend})
    result = fit(PoissonMixture(2), table, "em")
    found = misfit(result)
    assert not check(result).ok
    assert f"{len(result.outliers()) / 1000:.0%} of the rows" in found["unexplained rows"].cause
    for finding in found.values():
        assert "'spend'" in finding.cause
        assert "visits" not in finding.cause


def test_a_default_fit_warns_of_a_missed_column_once_and_keeps_that_without_its_rows(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(size=800), "income": rng.lognormal(size=800)})
    with pytest.warns(FitWarning, match="do not look like 'income':"):
        result = fit(GaussianMixture(1), table)
    assert [one.kind for one in check(result).findings].count("missed column") == 1
    result.save(tmp_path / "fit.nc", data=False)
    assert list(misfit(Fit.load(tmp_path / "fit.nc"))) == ["missed column"]


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
def test_rounding_a_few_wild_rows_and_cells_that_are_missing_at_random_are_no_misfit():
    rng = np.random.default_rng(0)
    first, noise, other = rng.normal(size=(3, 2000))
    hidden = np.where(first > 0.3, np.nan, first + 0.3 * noise)
    assert not misfit(
        fit(GaussianMixture(1), np.column_stack([first, hidden, other.round()]), "em")
    )
    counts = rng.poisson(3, 2000)
    counts[:20] = 25
    result = fit(PoissonMixture(1), counts, "em")
    assert len(result.outliers()) == 20
    assert not misfit(result)


def test_weights_count_as_the_rows_that_they_stand_for():
    values = np.arange(15)
    poisson = np.bincount(np.random.default_rng(0).poisson(5, 5000), minlength=15)[:15]
    assert not misfit(fit(PoissonMixture(1), values, "em", sample_weight=poisson))
    assert misfit(fit(PoissonMixture(1), values, "em", sample_weight=np.full(15, 300)))


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("name", ["full", "poisson-exposure", "regression", "negative-binomial"])
def test_rows_from_the_model_itself_are_no_misfit(name):
    case = FAMILIES[name]
    model = Mixture(case.family, DirichletWeights(2))
    rows = case.rows(np.random.default_rng(0), 200).astype(float)
    rows[:, : rows.shape[1] - case.num_given] = fit(
        model, rows, "em", num_restarts=1, max_iter=5
    ).sample()
    rows = blanked(rows, 0.1, num_given=case.num_given)
    assert not misfit(fit(model, rows, "em", num_restarts=2, max_iter=30))
