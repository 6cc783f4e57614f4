import re

import numpy as np
import pytest

from mixzoo.diagnostics import report, summary
from mixzoo.inference import fit
from mixzoo.models import GaussianMixture


def test_summary_has_the_columns_that_the_method_can_fill(faithful):
    tables = {m: summary(fit(GaussianMixture(2), faithful, m)) for m in ("em", "vb", "gibbs")}
    assert list(tables["em"]) == ["mean"]
    assert list(tables["vb"]) == ["mean", "sd", "lower", "upper"]
    table = tables["gibbs"]
    assert len(table) == 2 + 4 + 6
    assert table["r_hat"].max() <= 1.01
    assert ((table["lower"] < tables["em"]["mean"]) & (tables["em"]["mean"] < table["upper"])).all()
    np.testing.assert_allclose(table.loc["means[1, waiting]", "mean"], 54.48, atol=0.05)


@pytest.mark.parametrize(("method", "num_images"), [("gibbs", 3), ("vb", 2)])
def test_the_report_stands_alone_and_users_text_stays_text(faithful, tmp_path, method, num_images):
    data = faithful.set_axis(["<script>x</script>", r"$\frac$"], axis="columns")
    result = fit(GaussianMixture(2), data, method)
    page = report(result, tmp_path / "report.html", title="<b>").read_text()
    assert "<script>" not in page
    assert "<b>" not in page
    assert "means[0, &lt;script&gt;x&lt;/script&gt;]" in page
    sources = re.findall(r'(?:src|href)="([^"]{0,15})', page)
    assert sources == ["data:image/png;"] * num_images
