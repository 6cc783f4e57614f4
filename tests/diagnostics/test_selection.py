import numpy as np
import pandas as pd
import pytest
from zoo import blobs

from mixzoo.diagnostics import compare, select
from mixzoo.inference import FitWarning, fit
from mixzoo.models import (
    LDA,
    Binomial,
    CovariateWeights,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
    PoissonMixture,
    PoissonRegression,
)

CRITERIA = ["bic", "icl", "elbo", "loo", "held-out"]


def test_bic_agrees_with_mclust(faithful):
    found = select(GaussianMixture(1), faithful, range(1, 4))
    assert found.best == 2
    assert found.table.loc[2, "bic"] == pytest.approx(-2322.192, abs=2e-3)
    assert found.table.loc[2, "bic"] - 1 < found.table.loc[2, "icl"] < found.table.loc[2, "bic"]
    assert found.result.objective[-1] == pytest.approx(-1130.264, abs=1e-3)
    assert len(found.plot().axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "size", "reference"),
    [
        ("diagonal", 2, -2346.065),
        ("spherical", 2, -3458.305),
        ("tied", 3, 2 * -1126.326 - 11 * np.log(272)),
    ],
)
def test_bic_counts_the_parameters_of_each_covariance(faithful, covariance, size, reference):
    found = select(GaussianMixture(1, covariance), faithful, [size])
    assert reference - 1e-3 <= found.table.loc[size, "bic"] < reference + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_criterion_finds_the_true_number(family):
    model = GaussianMixture(1)
    rows = blobs(400, 2, 3, distance=6)[0]
    if family == "poisson":
        rng = np.random.default_rng(0)
        model = PoissonMixture(1)
        rows = rng.poisson(rng.choice([2, 15, 45], 400))
    found = select(model, rows, range(2, 5), criteria=CRITERIA, num_samples=500)
    assert found.choices == dict.fromkeys(CRITERIA, 3)


def test_a_weight_counts_as_copies_of_the_row(faithful):
    twice = select(GaussianMixture(1), faithful, [2], sample_weight=np.full(272, 2)).table
    assert twice.loc[2, "bic"] == pytest.approx(4 * -1130.264 - 11 * np.log(544), abs=0.01)


@pytest.mark.slow
def test_topics_are_judged_by_perplexity_and_coherence():
    topics = np.repeat(np.eye(2), 12, axis=1) / 12
    counts = np.random.default_rng(0).multinomial(30, np.tile(topics, (45, 1)))
    with pytest.warns(FitWarning, match="end of those tried"):
        found = select(LDA(1), counts, [1, 2])
    assert found.choices == {"perplexity": 2, "coherence": 2}
    assert found.table["perplexity"].tolist() == pytest.approx([24, 12], rel=0.05)


def test_the_plot_of_shapes_has_a_line_for_each_and_names_the_winner(faithful):
    found = select(GaussianMixture(1), faithful, range(1, 5), covariances="all")
    assert (found.best, found.best_model.family.covariance) == (3, "EEE")
    assert found.result.objective[-1] >= -1126.326
    axes = found.plot().axes[0]
    assert axes.get_title().endswith("EEE with 3")
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines[:-1]}
    assert len(drawn) == 14
    for code, values in drawn.items():
        np.testing.assert_array_equal(values, found.table.loc[code, "bic"])


def test_a_search_of_shapes_scores_the_rows_with_missing_cells_too(faithful):
    gaps = faithful.mask(np.arange(544).reshape(272, 2) % 9 == 0)
    found = select(GaussianMixture(1), gaps, [2], covariances=["VEV", "EEI"]).table
    for code in ("VEV", "EEI"):
        plain = select(GaussianMixture(1, code), gaps, [2]).table
        assert found.loc[(code, 2), "bic"] == pytest.approx(plain.loc[2, "bic"], abs=1e-3)


def test_mistakes_are_refused_before_any_fit(faithful):
    with pytest.raises(ValueError, match="num_components must list"):
        select(GaussianMixture(1), faithful, 5)
    with pytest.raises(ValueError, match="a criterion"):
        select(GaussianMixture(1), faithful, criteria="perplexity")
    with pytest.raises(ValueError, match="gibbs gives no bic"):
        select(GaussianMixture(1), faithful, method="gibbs")
    with pytest.raises(ValueError, match="takes num_chains"):
        select(GaussianMixture(1), faithful, num_chains=2)
    with pytest.raises(ValueError, match="DirichletWeights"):
        select(DPMixture(Gaussian()), faithful)
    with pytest.raises(ValueError, match="held_out"):
        compare(GaussianMixture(2), faithful, held_out=1)


@pytest.mark.often
def test_compare_scores_each_method_on_the_same_rows(faithful):
    found = compare(GaussianMixture(2), faithful, ["gibbs", "vb", "em"], num_samples=8000)
    table = found.table
    assert list(table.index) == ["gibbs", "vb", "em"]
    assert {one.details.num_rows for one in found.fits.values()} == {218}
    assert np.ptp(table["held_out"][["vb", "em"]]) < 0.05
    assert np.ptp(table["held_out"][["vb", "gibbs"]]) < 0.005
    assert table["ess_per_second"].notna().tolist() == [True, False, False]
    assert table["rand_index"].min() > 0.95
    assert table.loc["gibbs", "parameter_gap"] == 0
    assert 0 < table.loc["em", "parameter_gap"] < 0.1
    last = found.curves.groupby("method", sort=False).last()
    np.testing.assert_array_equal(last, table[["seconds", "held_out"]])
    assert len(found.plot().axes[0].lines) == 6


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        Mixture(LinearRegression("y", covariates=["x", "rare"]), DirichletWeights(1)),
        Mixture(PoissonRegression("y"), DirichletWeights(1)),
        Mixture(Gaussian(), CovariateWeights(2, ["x", "rare"])),
    ],
    ids=["linear", "poisson", "weights"],
)
def test_a_covariate_may_be_constant_in_a_fold_but_not_in_the_data(model):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.poisson(9, 50), "x": rng.normal(size=50), "rare": np.eye(50)[7]})
    options = {"criteria": "held-out", "method": "em", "num_restarts": 1}
    scores = select(model, frame, [model.weights.size], **options).table["held-out"]
    assert -200 < scores.item() < -100
    with pytest.raises(ValueError, match="'rare' is constant"):
        compare(model, frame.assign(rare=0), ["em"])


def test_the_only_cell_of_a_column_is_never_held_out():
    x = np.random.default_rng(0).poisson(3, (50, 2)).astype(float)
    x[1:, 1] = np.nan
    assert np.isfinite(select(PoissonMixture(1), x, [1], criteria="held-out").table["held-out"][1])


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("constant", [0, 1])
def test_a_constant_binomial_column_is_no_parameter(constant):
    rng = np.random.default_rng(0)
    items = pd.DataFrame(1 * (rng.random((200, 4)) < rng.choice([0.2, 0.8], (200, 1))))
    model = Mixture(Binomial(), DirichletWeights(2))
    table = select(model, items.add_prefix("q").assign(all=constant), [2], num_restarts=1).table
    assert table.loc[2, ["parameters", "df"]].tolist() == [9, 6]


@pytest.mark.timeout(60)
@pytest.mark.parametrize("model", [GaussianMixture(100_000), LDA(100_000)], ids=["table", "text"])
def test_far_more_components_than_rows_are_refused_before_any_work(model):
    x = np.random.default_rng(0).poisson(3, (300, 2))
    with pytest.raises(ValueError, match="has 100,000 components, and the data only"):
        fit(model, x)
    with pytest.raises(ValueError, match="has 9,999 components"):
        select(model, x, [1, 9999])
