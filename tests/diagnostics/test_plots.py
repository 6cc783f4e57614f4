import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from mixzoo import diagnostics
from mixzoo.data import load
from mixzoo.inference import Fit, fit
from mixzoo.models import GaussianMixture, PoissonMixture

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
