import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

from mixzoo import diagnostics
from mixzoo.data import load
from mixzoo.inference import Fit, fit
from mixzoo.models import (
    DirichletWeights,
    GaussianMixture,
    Mixture,
    PoissonMixture,
    PoissonRegression,
    StudentT,
)

NAMES = ["<script>x</script>", r"$\frac$"]
OF_A_SAMPLER = (
    *("trace", "rank", "autocorrelation", "objective", "sizes", "num_clusters"),
    *("clusters", "predictive", "assignments", "coclustering", "means"),
)


@pytest.fixture(scope="module")
def sampled(faithful):
    return fit(GaussianMixture(2), faithful.set_axis(NAMES, axis="columns"), "gibbs")


@pytest.mark.parametrize("name", OF_A_SAMPLER)
def test_a_plot_draws_hostile_names_and_leaves_no_figure_open(sampled, name):
    figure = getattr(diagnostics, f"plot_{name}")(sampled)
    figure.savefig(buffer := io.BytesIO(), format="png")
    buffer.seek(0)
    assert plt.imread(buffer).std() > 0.02
    assert not plt.get_fignums()


def test_panels_are_titled_by_what_they_show(sampled):
    titles = [axes.get_title() for axes in diagnostics.plot_predictive(sampled).axes]
    assert titles == [NAMES[0], r"\$\frac\$"]
    raw, aligned, *_ = diagnostics.plot_trace(sampled, ["weights[1]"]).axes
    assert (raw.get_title(), aligned.get_title()) == ("raw weights[1]", "aligned weights[1]")
    drawn = [line.get_ydata() for line in aligned.lines]
    np.testing.assert_array_equal(drawn, sampled.idata["posterior"]["weights"][..., 1])


def test_a_component_has_one_colour_and_its_ellipse_holds_most_of_its_rows(sampled, faithful):
    from matplotlib.path import Path

    axes = diagnostics.plot_clusters(sampled).axes[0]
    for number, (dots, outline) in enumerate(zip(axes.collections, axes.lines, strict=True)):
        assert to_rgb(dots.get_facecolor()[0]) == to_rgb(outline.get_color())
        inside = Path(outline.get_xydata()).contains_points(faithful[sampled.labels == number])
        assert 0.9 < inside.mean() < 1


def test_the_ellipse_of_a_t_holds_nineteen_rows_in_twenty():
    from matplotlib.path import Path

    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2)) @ [[1, 2], [0, 1]] / rng.gamma(1.5, 1 / 1.5, (3000, 1)) ** 0.5
    result = fit(Mixture(StudentT(), DirichletWeights(1)), x, "em")
    [outline] = diagnostics.plot_clusters(result).axes[0].lines
    inside = Path(outline.get_xydata()).contains_points(x)
    assert inside.mean() == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 3000) ** 0.5)


def test_a_poisson_regression_is_drawn_as_a_curve_of_rates():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": rng.uniform(0, 2, 400), "days": rng.uniform(5, 50, 400)})
    frame["events"] = rng.poisson(frame["days"] * np.exp(frame["dose"]))
    model = Mixture(PoissonRegression("events", exposure="days"), DirichletWeights(1))
    curves, residuals = diagnostics.plot_regression(fit(model, frame, "em")).axes
    doses, rates = curves.lines[0].get_data()
    np.testing.assert_allclose(rates, np.exp(doses), rtol=0.05)
    assert curves.get_ylabel() == "events / days"
    assert residuals.collections[0].get_offsets()[:, 1].std() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_fitted_counts_and_probabilities_add_up():
    result = fit(PoissonMixture(2), load("deaths"), "vb")
    lines = {line.get_label(): line for line in diagnostics.plot_density(result).axes[0].lines}
    assert lines["mixture"].get_ydata().sum() == pytest.approx(1, abs=1e-3)
    [fitted] = diagnostics.plot_counts(result).axes[0].lines
    assert fitted.get_ydata().sum() == pytest.approx(1096, rel=2e-3)


def test_found_against_known_labels(sampled):
    axes = diagnostics.plot_confusion(sampled, np.array(["long", "short"])[sampled.labels]).axes[0]
    assert axes.get_title() == "adjusted Rand index 1.00"
    assert [text.get_text() for text in axes.texts] == ["175", "97"]


def test_a_plot_that_cannot_apply_names_one_that_can(sampled, tmp_path):
    for name in ("density", "counts", "regression"):
        with pytest.raises(ValueError, match="Use plot_"):
            getattr(diagnostics, f"plot_{name}")(sampled)
    sampled.save(tmp_path / "fit.nc", data=False)
    with pytest.raises(ValueError, match="data=False"):
        diagnostics.plot_clusters(Fit.load(tmp_path / "fit.nc"))
