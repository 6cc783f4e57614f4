"""The report: one HTML file that needs no network."""

import base64
import io
import os
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..data.files import replacing
from ..inference import Fit
from .tables import formatted, summary

_MAX_TABLE_ROWS = 300


def report(result: Fit, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
    """Write the clusters, the summary and the evidence on convergence as one HTML file.

    Examples
    --------
    >>> report(fit(GaussianMixture(2), load("faithful")), "faithful.html")  # doctest: +SKIP
    """
    import jinja2

    table = summary(result)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    page = template.render(
        result=result,
        details=result.details,
        title=title or f"{type(result.model.family).__name__} mixture",
        table=formatted(table.head(_MAX_TABLE_ROWS)),
        num_parameters=len(table),
        versions={name: version(name) for name in ("mixzoo", "jax", "numpyro", "arviz-stats")},
        **_pictures(result),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return Path(path)


def _pictures(result: Fit) -> dict[str, Any]:
    from . import cluster_plots, run_plots

    sampled = result.details.kind == "sampler"
    has_chains = sampled and result.objective.shape[1] >= 4
    wanted = {
        "clusters": "observed_data" in result.idata and cluster_plots.plot_clusters,
        "trace": has_chains and run_plots.plot_trace,
        "autocorrelation": has_chains and run_plots.plot_autocorrelation,
        "objective": not sampled and run_plots.plot_objective,
    }
    images = {name: _embedded(plot(result)) for name, plot in wanted.items() if plot}
    return {"images": images, "max_points": cluster_plots.MAX_POINTS}


def _embedded(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
