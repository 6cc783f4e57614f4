"""Plots of which rows go together."""

from typing import Any

import numpy as np
import pandas as pd

from ...data.containers import one_column
from ...inference import Fit
from ...inference.inspection import about, contingency, evenly, require_fit
from ...models.core.arguments import whole_number
from ..partitions.estimates import coclustering
from .style import Figure, bare_name, colour, name_ticks, new_axes

_MAX_NUMBERED = 400  # cells


def plot_coclustering(result: Fit, max_rows: int = 400) -> Figure:
    """The probability that two rows share a cluster, for evenly spaced rows, sorted by cluster."""
    require_fit(result, "plot_coclustering")
    rows = np.flatnonzero(about(result).is_counted)
    rows = rows[evenly(len(rows), whole_number("max_rows", max_rows))]
    together = coclustering(result, rows)
    labels = result.labels[rows]
    alike = labels[:, None] == labels
    order = np.lexsort((-(together * alike).sum(axis=1), labels))
    figure, axes = new_axes(5.6)
    image = axes.imshow(
        together[np.ix_(order, order)], cmap="Greys", vmin=0, vmax=1, interpolation="nearest"
    )
    clusters, first, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    strip = np.array([[colour(label) for label in labels[order]]])
    for bounds, pixels in (
        ((0, -0.03, 1, 0.02), strip),
        ((-0.03, 0, 0.02, 1), strip.swapaxes(0, 1)),
    ):
        edge = axes.inset_axes(bounds)
        edge.imshow(pixels, aspect="auto", interpolation="nearest")
        edge.set_axis_off()
    named = sizes > len(rows) / 40
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(
            (first + sizes / 2 - 0.5)[named], [bare_name(result, k) for k in clusters[named]]
        )
    axes.tick_params(length=0, pad=14)
    axes.spines[:].set_visible(False)
    axes.set_xlabel(f"{len(rows):,} of {about(result).num_counted:,} rows, by cluster")
    figure.colorbar(image, label="probability of sharing a cluster", shrink=0.8)
    return figure


def plot_confusion(result: Fit, known: Any) -> Figure:
    """The rows of each cluster by their `known` label, with the adjusted Rand index."""
    from sklearn.metrics import adjusted_rand_score

    require_fit(result, "plot_confusion")
    known = one_column(known)
    if isinstance(known, pd.Series):
        known = about(result).in_fitted_order(known)
    if np.shape(known) != result.labels.shape:
        raise ValueError(
            f"known has shape {np.shape(known)}. Give {len(result.labels)} labels, one a row."
        )
    rows = about(result).is_counted
    codes, names = pd.factorize(pd.Series(list(known))[rows], sort=True, use_na_sentinel=False)
    table = contingency(codes, result.labels[rows])
    clusters = np.flatnonzero(table.any(axis=0))
    clusters = clusters[np.argsort(table[:, clusters].argmax(axis=0), kind="stable")]
    table = table[:, clusters]
    figure, axes = new_axes(float(np.clip(1.6 + 0.35 * len(names), 2.6, 8)))
    image = axes.imshow(table, cmap="Greys", vmin=0, aspect="auto", interpolation="nearest")
    if table.size <= _MAX_NUMBERED and len(clusters) <= 25:
        for row, column in np.argwhere(table):
            ink = "white" if table[row, column] > table.max() / 2 else "black"
            axes.text(
                column, row, table[row, column], ha="center", va="center", color=ink, fontsize=9
            )
    else:
        figure.colorbar(image, label="rows")
    name_ticks(axes.xaxis, [result.component_names[k] for k in clusters], 40)
    name_ticks(axes.yaxis, names)
    index = adjusted_rand_score(codes, result.labels[rows])
    axes.set(xlabel="cluster", ylabel="known label", title=f"adjusted Rand index {index:.2f}")
    return figure
