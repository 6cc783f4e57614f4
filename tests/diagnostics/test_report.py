import re

import pytest
from zoo import blobs, two_subjects

from mixzoo.data import load
from mixzoo.diagnostics import report, summary
from mixzoo.inference import Fit, fit
from mixzoo.models import (
    LDA,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
    PoissonMixture,
)


def test_summary_has_the_columns_that_the_method_can_fill(faithful):
    tables = {m: summary(fit(GaussianMixture(2), faithful, m)) for m in ("em", "vb", "gibbs")}
    assert list(summary(fit(GaussianMixture(2), faithful, "hard-em"))) == ["mean"]
    assert list(tables["em"]) == list(tables["vb"]) == ["mean", "sd", "lower", "upper"]
    table = tables["gibbs"]
    assert len(table) == 2 + 4 + 6
    assert table["r_hat"].max() <= 1.01
    assert ((table["lower"] < tables["em"]["mean"]) & (tables["em"]["mean"] < table["upper"])).all()
    assert tables["em"].loc["means[1, waiting]", "mean"] == pytest.approx(54.48, abs=0.005)


HOSTILE = ["<script>document.title = 'ran'</script>", r"$\frac$ <img src=x.png>"]


def assert_no_section_is_empty(page):
    for section in page.split("<h2>")[1:]:
        assert re.search("<(img|table|dl)", section), section[:60]


@pytest.mark.every_run
def test_in_a_browser_images_load_nothing_is_fetched_and_text_stays_text(
    browser, faithful, tmp_path
):
    result = fit(GaussianMixture(2), faithful.set_axis(HOSTILE, axis="columns"), "gibbs")
    path = report(result, tmp_path / "report.html", title="<b>x</b>")
    requests = []
    # The page's own policy would hide a fetch or a script that had slipped in.
    page = browser.new_page(viewport={"width": 390, "height": 800}, bypass_csp=True)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 6
    assert min(widths) > 500
    assert page.title() == page.inner_text("h1") == "<b>x</b>"
    assert all(f"means[0, {name}]" in page.inner_text("body") for name in HOSTILE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.parametrize("method", ["gibbs", "vb", "em"])
def test_the_verdict_comes_first_with_or_without_the_data(faithful, tmp_path, method):
    fit(GaussianMixture(2), faithful, method).save(tmp_path / "fit.nc", data=False)
    page = report(Fit.load(tmp_path / "fit.nc"), tmp_path / "report.html").read_text()
    marks = ["passed its checks", "<h2>Clusters", "<h2>Did the run", "prior_scatter", "seed=0"]
    assert sorted(marks, key=page.index) == marks
    assert_no_section_is_empty(page)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    ("model", "data", "subject"),
    [
        (PoissonMixture(2), load("deaths"), "Observed and fitted counts"),
        (DPMixture(Gaussian()), load("galaxies"), "The number of clusters"),
        (Mixture(LinearRegression("waiting"), DirichletWeights(2)), load("faithful"), "residuals"),
        (LDA(2), two_subjects(60), "Topic 1"),
    ],
)
def test_each_kind_of_model_gets_its_own_evidence(tmp_path, model, data, subject):
    page = report(fit(model, data, num_samples=200), tmp_path / "report.html").read_text()
    assert subject in page
    assert_no_section_is_empty(page)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
def test_fifty_components_of_fifty_columns_stay_under_five_megabytes(tmp_path):
    rows = blobs(5000, 50, 50)[0]
    lengths = {"num_chains": 2, "num_warmup": 20, "num_samples": 50}
    result = fit(GaussianMixture(50, "diagonal"), rows, "gibbs", **lengths)
    assert report(result, tmp_path / "report.html").stat().st_size < 5e6
