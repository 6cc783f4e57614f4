"""Categories, mixed types, and the kinds of table that `fit` takes."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

from mixzoo.data import load
from mixzoo.diagnostics import report, select, summary
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.models import (
    Categorical,
    DirichletWeights,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
    Product,
)

PENGUINS = load("penguins")
BODY = list(PENGUINS.columns[2:6])
MIXED = Product((Gaussian(), BODY), (Categorical(), ["island", "year"]))


def test_every_kind_of_table_gives_the_same_fit(faithful):
    incomplete = faithful.mask(np.arange(544).reshape(272, 2) % 37 == 0)
    expected = fit(GaussianMixture(2), incomplete, "em")
    kinds = [
        incomplete.astype(object).where(incomplete.notna(), None).to_numpy().tolist(),
        np.ma.masked_invalid(incomplete.to_numpy()),
        jnp.asarray(incomplete.to_numpy()),
        incomplete.convert_dtypes(),
        pl.from_pandas(incomplete),
    ]
    for data in kinds:
        result = fit(GaussianMixture(2), data, "em")
        np.testing.assert_allclose(result.params["means"], expected.params["means"], rtol=1e-5)
        np.testing.assert_array_equal(expected.predict(data), expected.labels)
    shuffled = pl.from_pandas(incomplete).select("waiting", pl.lit("text"), "eruptions")
    np.testing.assert_array_equal(expected.predict(shuffled), expected.labels)


def test_one_latent_class_has_the_observed_shares():
    data = pl.DataFrame(
        {"a": ["y", "x", None, "y", "y"], "b": [2, 10, 2, None, 2], "c": [True] * 5}
    )
    result = fit(Mixture(Categorical(), DirichletWeights(1)), data, "em")
    expected = {"a=x": 0.25, "a=y": 0.75, "b=2": 0.75, "b=10": 0.25, "c=True": 1}
    assert summary(result)["mean"].iloc[1:].to_dict() == pytest.approx(
        {f"level_probs[0, {level}]": share for level, share in expected.items()}
    )
    assert result.log_prob([["x", 2.0, None]])[0] == pytest.approx(np.log(0.25 * 0.75))
    assert set(result.sample(200)["b"]) == {"2", "10"}
    with pytest.raises(ValueError, match="Row 0, column 'a': 'z' is not among the levels x, y"):
        result.predict([["z", 2, True]])


@pytest.mark.often
def test_a_mixed_fit_is_saved_imputed_and_reported(tmp_path):
    result = fit(Mixture(MIXED, DirichletWeights(3)), PENGUINS, "vb")
    assert adjusted_rand_score(PENGUINS["species"], result.labels) > 0.9
    assert list(result.params) == ["weights", "means", "covariances", "level_probs"]
    result.save(tmp_path / "fit.nc")
    again = Fit.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.log_prob(PENGUINS.iloc[:, ::-1]), result.log_prob(PENGUINS))
    gentoo = PENGUINS[PENGUINS["species"] == "Gentoo"].head(1).assign(island=None)
    [cell] = again.impute(gentoo).cells.to_dict("records")
    assert (cell["value"], cell["probability"]) == ("Biscoe", pytest.approx(0.98, abs=0.02))
    assert "island=Biscoe" in report(again, tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_select_finds_the_latent_classes_and_keeps_a_rare_level_in_every_fold(tmp_path):
    rng = np.random.default_rng(0)
    answers = rng.random((400, 6)) < rng.choice([0.15, 0.85], (400, 1))
    data = pd.DataFrame(np.where(answers, "yes", "no"))
    data.iloc[0, 0] = "unsure"
    model = Mixture(Categorical(), DirichletWeights(1))
    found = select(model, data, range(1, 4), criteria=["bic", "held-out"])
    assert found.choices == {"bic": 2, "held-out": 2}
    assert "Observed and fitted" in report(found.result, tmp_path / "report.html").read_text()


def test_a_gaussian_warns_of_a_column_with_few_values():
    with pytest.warns(FitWarning, match=r"'year' \(3\) have only a few distinct values"):
        fit(GaussianMixture(1), PENGUINS[["body_mass_g", "year"]], "em")


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (
            lambda: Product((Gaussian(), "a"), (Categorical(), "a")),
            None,
            "'a' is in the Product twice",
        ),
        (lambda: Product((LinearRegression("a"), ["a", "b"])), None, "no covariates"),
        (lambda: Product((Gaussian(), "beak")), PENGUINS, "no column 'beak'"),
        (lambda: Product((Gaussian(), [0, 1])), np.ones((5, 3)), "2 of the array's 3"),
        (lambda: Categorical(levels=["no", "yes"]), None, "levels must hold"),
        (lambda: Categorical(levels=[2]), np.ones((5, 3)), "for 1 column"),
        (Categorical, np.arange(2000), "2,000 levels"),
    ],
)
def test_a_mistake_names_its_cause(family, data, message):
    with pytest.raises(ValueError, match=message):
        fit(Mixture(family(), DirichletWeights(2)), data)
