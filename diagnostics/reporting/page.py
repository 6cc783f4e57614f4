"""The report: one HTML file that needs no network."""

import base64
import os
from collections.abc import Callable
from importlib.metadata import version
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from ...data.advice import argument
from ...data.display import escaped, shortened, with_short_quotes
from ...data.files import replacing
from ...inference import Fit
from ...inference.inspection import CONTRASTS, TextFit, about, require_fit, topic_index
from ...models import HDP, Mixture
from ..checks import UNSTABLE_BELOW, check
from ..classes.items import has_only_items, items_of
from ..plots import clusters, distributions, partitions, rows, runs, trajectories
from ..plots.classes import MAX_BINARY, MAX_PANELS, plot_profiles, plot_shares
from ..plots.style import Figure, colour
from ..plots.topics import plot_course
from ..summaries import formatted, scalars, tabulated
from . import classes, tables
from .effects import EFFECTS_SUMMARY, AllEffects, all_effects

_MAX_ENTRIES = 100  # of each variable, in the table of parameters
_MAX_OUTLIERS = 20
_MAX_CENTRES = 6  # columns, in the table of clusters


def report(
    result: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    table: Any = None,
    outcomes: Any = None,
) -> Path:
    """Write one HTML file: the verdict, what was found, the evidence, and the model.

    Parameters
    ----------
    table
        A frame with a row for each fitted one. The clusters are also described by its columns
        that are not in the model, such as a known class. For documents, the report shows the
        `topic_effects` of each of its columns alone.
    outcomes
        Another such frame, for a table of `distal_outcomes`.

    Examples
    --------
    >>> report(fit(GaussianMixture(2), load("faithful")), "faithful.html")  # doctest: +SKIP
    """
    require_fit(result, "report")
    related = all_effects(result, table) if isinstance(result, TextFit) else None
    return write_report(result, path, title, table, classes.outcomes_of(result, outcomes), related)


def write_report(
    result: Fit,
    path: str | os.PathLike[str],
    title: str | None,
    table: Any,
    outcomes: tuple[pd.DataFrame, list[str]],
    related: AllEffects | None,
    whole: Fit | None = None,
) -> Path:
    """Write the page. If `result` has no rows, the `whole` fit lends what shows no cell."""
    import jinja2

    textual = isinstance(result, TextFit)
    corrected, outcome_notes = outcomes
    if whole and "observed_data" not in result.idata:
        corrected = corrected[corrected["level"] == ""] if len(corrected) else corrected
        each = [one for one in related.each if len(one.course.points) > 2] if related else []
        each = [one for one in each if not one.course.covariate.levels]
        related = related and related._replace(each=each, notes=[])
    whole = whole or result
    usual_title = "Topics" if textual else f"{type(result.model.family).__name__} mixture"
    courses = [one.course for one in related.each] if related else []
    cells = whole.idata.children.get("observed_data", {}).get("obs")
    loader = jinja2.FunctionLoader(lambda name: (files(__package__) / name).read_text("utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, finalize=_shown
    )
    environment.filters |= {"short": shortened, "short_quotes": with_short_quotes}
    summaries = (result.idata.children.get(n) for n in (tables.LEFT_OUT_SUMMARY, EFFECTS_SUMMARY))
    with replacing(path) as draft:
        page = environment.get_template("topics.html" if textual else "report.html").render(
            result=result,
            facts=about(result),
            argument=argument,
            title=title or usual_title,
            num_missing=0 if cells is None else int(cells.isnull().sum()),
            num_dropped=tables.num_dropped(whole),
            from_earlier=any(one and tables.FROM_EARLIER in one.attrs for one in summaries),
            odds=classes.odds_table(whole),
            outcomes=classes.outcome_table(corrected),
            outcome_notes=outcome_notes,
            related=related,
            courses=[_embedded(plot_course(result, one)) for one in courses],
            max_groups=trajectories.MAX_GROUPS,
            check=check(whole),
            images={name: _embedded(plot(result)) for name, plot in _plots(result).items()},
            max_points=rows.MAX_POINTS,
            colours=[to_hex(colour(number)) for number in range(len(result.params["weights"]))],
            versions={name: version(name) for name in ("mixzoo", "jax", "numpyro", "arviz-stats")},
            **_parameters(result),
            **(_topics(result) if isinstance(result, TextFit) else _clusters(result, whole, table)),
        )
        draft.write_text(page, encoding="utf-8")
    return Path(path)


def _shown(value: Any) -> Any:
    """Escape a piece of text on its way into the page."""
    return escaped(value) if type(value) is str and not value.startswith("data:image") else value


def _plots(result: Fit) -> dict[str, Callable]:
    """Choose the plots that have something to say about this fit."""
    facts = about(result)
    mixture = isinstance(result.model, Mixture)
    posterior = result.idata["posterior"]
    sampled = facts.is_sampler
    table = facts.has_rows and not result.model.textual
    several = len(result.params["weights"]) > 1
    chains = sampled and mixture and posterior.sizes["draw"] >= runs.LEAST_DRAWS
    numbers = table and rows.numeric_columns(result)
    scatter = table and clusters.has_scatter(result)
    lone = table and result.model.family.inputs.discrete and facts.columns.num_features == 1
    counts = table and (lone or not numbers)
    simulates = facts.has_rows and facts.num_rows > 1
    centres = not result.model.textual and clusters.centres_of(result)
    profiled = centres and (len(centres.names) > _MAX_CENTRES or not scatter)
    paired = sampled and mixture and several and (facts.has_rows or "labels" in posterior)
    items = items_of(result)
    most = MAX_BINARY if all(len(item.levels) <= 2 for item in items) else MAX_PANELS
    has_profiles = 0 < len(items) <= most
    only_profiles = has_profiles and has_only_items(result)
    has_courses = table and trajectories.time_columns(result)
    wanted: dict[str, tuple[object, Callable]] = {
        "profiles": (has_profiles, plot_profiles),
        "trajectories": (has_courses, trajectories.plot_trajectories),
        "clusters": (scatter and not (has_courses or only_profiles), clusters.plot_clusters),
        "means": (several and profiled and not only_profiles, clusters.plot_means),
        "shares": (table and several and CONTRASTS in result.params, plot_shares),
        "num_clusters": (sampled and "num_clusters" in posterior, runs.plot_num_clusters),
        "coclustering": (paired, partitions.plot_coclustering),
        "counts": (counts, distributions.plot_counts),
        "predictive": (simulates and not counts, distributions.plot_predictive),
        "trace": (chains, runs.plot_trace),
        "rank": (chains and posterior.sizes["chain"] > 1, runs.plot_rank),
        "autocorrelation": (chains, runs.plot_autocorrelation),
        "objective": (not chains, runs.plot_objective),
    }
    return {name: plot for name, (suits, plot) in wanted.items() if suits}


def _parameters(result: Fit) -> dict[str, Any]:
    chosen: list = []
    total = 0
    for _, entries in groupby(scalars(result), key=lambda one: one.place[0]):
        variable = list(entries)
        chosen += variable[:_MAX_ENTRIES]
        total += len(variable)
    table = tabulated(result, chosen)
    if not isinstance(result.model, Mixture):  # a topic model's chains are not expected to agree
        table = table.drop(columns=["ess_bulk", "ess_tail", "r_hat"], errors="ignore")
    return {"table": formatted(table), "num_parameters": total}


def _clusters(result: Fit, whole: Fit, table: Any) -> dict[str, Any]:
    described = tables.cluster_table(whole)
    if "observed_data" not in result.idata and "set apart by" in described:
        simulated = tables.cluster_table(result).get("set apart by", pd.Series(dtype=object))
        described["set apart by"] = simulated.reindex(described.index).fillna("")
    outliers = tables.outlier_table(result, tables.saved_names(result))
    left_out = tables.left_out_of(result, table)
    return {
        "clusters": described,
        "centres": _centres(result, described.index),
        "left_out": left_out if left_out.empty else left_out.loc[described.index],
        "outliers": outliers.head(_MAX_OUTLIERS),
        "num_outliers": len(outliers),
    }


def _centres(result: Fit, numbers: pd.Index) -> pd.DataFrame:
    """Tabulate the clusters' centres as text, if the columns are few."""
    centres = clusters.centres_of(result)
    if not centres or len(centres.names) > _MAX_CENTRES:
        return pd.DataFrame()
    columns = []
    for column in centres.values[numbers].T:
        spread = np.ptp(column) or abs(column[0]) or 1
        decimals = int(np.clip(2 - np.floor(np.log10(spread)), 0, 12))
        columns.append([f"{centre:.{decimals}f}" for centre in column])
    return pd.DataFrame(zip(*columns, strict=True), numbers, centres.names)


def _topics(result: TextFit) -> dict[str, Any]:
    words = result.top_words()
    topics = result.describe_topics().to_dict("records")
    typical = result.typical_documents() if "observed_data" in result.idata else None
    for key, topic in zip(topic_index(result), topics, strict=True):
        top = words.loc[key]
        topic["name"] = key
        topic["words"] = top.to_dict("records")
        topic["scale"] = top.max(numeric_only=True).max()
        topic["documents"] = [] if typical is None else typical.loc[key].to_dict("records")
    return {
        "topics": topics,
        "learns_number": isinstance(result.model, HDP),
        "shares_tokens": not isinstance(result.model, Mixture),
        "compared": not np.isnan(result.stability).all(),
        "unstable_below": UNSTABLE_BELOW,
    }


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figure.as_png(dpi=130)).decode()
