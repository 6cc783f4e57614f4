"""The report: one HTML file that needs no network."""

import base64
import io
import os
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ..data.files import replacing
from ..inference import Fit
from ..inference.text_result import TextFit
from .tables import formatted, summary

_MAX_TABLE_ROWS = 300
_UNSTABLE_BELOW = 0.5  # less than half of the topic comes back


def report(result: Fit, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
    """Write the clusters, the summary and the evidence on convergence as one HTML file.

    Examples
    --------
    >>> report(fit(GaussianMixture(2), load("faithful")), "faithful.html")  # doctest: +SKIP
    """
    import jinja2

    table, textual = summary(result), isinstance(result, TextFit)
    if "proportions" in result.params:  # LDA's chains are not expected to agree
        table = table.drop(columns=["ess_bulk", "ess_tail", "r_hat"], errors="ignore")
    loader = jinja2.FunctionLoader(lambda name: (files(__package__) / name).read_text("utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("topics.html" if textual else "report.html").render(
        result=result,
        details=result.details,
        title=title or ("Topics" if textual else f"{type(result.model.family).__name__} mixture"),
        table=formatted(table.head(_MAX_TABLE_ROWS)),
        num_parameters=len(table),
        versions={name: version(name) for name in ("mixzoo", "jax", "numpyro", "arviz-stats")},
        **_pictures(result),
        **(_topics(result) if isinstance(result, TextFit) else {}),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return Path(path)


def _pictures(result: Fit) -> dict[str, Any]:
    from . import cluster_plots, run_plots, topic_plots

    sampled = result.details.kind == "sampler"
    has_chains = sampled and result.objective.shape[1] >= 4
    wanted: dict[str, Any] = {
        "clusters": "observed_data" in result.idata and cluster_plots.plot_clusters,
        "trace": has_chains and run_plots.plot_trace,
        "autocorrelation": has_chains and run_plots.plot_autocorrelation,
    }
    if result.model.textual:
        wanted = {"chains": has_chains and topic_plots.plot_chains}
    wanted["objective"] = not sampled and run_plots.plot_objective
    images = {name: _embedded(plot(result)) for name, plot in wanted.items() if plot}
    return {"images": images, "max_points": cluster_plots.MAX_POINTS}


def _topics(result: TextFit) -> dict[str, Any]:
    from matplotlib.colors import to_hex

    from .style import colour

    words, topics = result.top_words(), result.describe_topics().to_dict("records")
    typical = result.typical_documents() if "observed_data" in result.idata else None
    for number, topic in enumerate(topics):
        own = words.loc[number]
        topic["words"], topic["scale"] = own.to_dict("records"), own.max(numeric_only=True).max()
        topic["documents"] = [] if typical is None else typical.loc[number].to_dict("records")
        topic["colour"] = to_hex(colour(number))
    return {
        "topics": topics,
        "is_lda": "proportions" in result.params,
        "compared": not np.isnan(result.stability).all(),
        "unstable_below": _UNSTABLE_BELOW,
    }


def _embedded(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
