"""Plots of the fitted distribution against the data's."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from numpy.typing import ArrayLike

from ...data.table import as_table
from ...inference import Fit
from ...inference.inspection import about, require_fit
from .rows import column_of, numeric_columns, replicated, shown_rows, table_rows, without_missing
from .style import (
    ACCENT,
    INK,
    MUTED,
    Figure,
    colour,
    component_name,
    legend_entry,
    literal,
    name_ticks,
    new_axes,
    new_panels,
    titled_panels,
    whole_ticks,
    with_legend,
)

_INTERVAL = (0.025, 0.975)
_MAX_BARS = 60
_MAX_COLUMNS = 6
_NUM_POINTS = 400


def plot_density(result: Fit) -> Figure:
    """One column's histogram, the fitted density with a 95% band, and each component's part."""
    values = table_rows(result, "plot_density")
    facts = about(result)
    if values.shape[1] > 1 or facts.levels:
        raise ValueError("plot_density is for one column of numbers. Use plot_clusters.")
    figure, axes = new_axes()
    discrete = result.model.family.inputs.discrete
    column = without_missing(values[shown_rows(result, 10**6), 0])
    grid = _grid(result, column, 400)
    bins = _bins(column).tolist() if discrete else int(np.clip(2 * len(column) ** 0.5, 10, 80))
    axes.hist(
        values[:, 0],
        bins,
        range=(column.min(), column.max()),
        weights=facts.row_weights,
        density=True,
        color="#dddddd",
        edgecolor="white",
        lw=0.5,
    )
    density = np.exp(facts.predictor.case_log_prob(grid[:, None]))
    if not facts.is_point:
        log_densities = facts.draws().thinned(400).log_likelihood(grid[:, None])
        log_densities += facts.resolved.log_jacobians(grid[:, None])
        band = np.quantile(np.exp(log_densities), _INTERVAL, axis=0)
        axes.fill_between(grid, *band, color=ACCENT, alpha=0.35, lw=0, label="95% band")
    style: dict[str, Any] = {"marker": "o", "markersize": 3} if discrete and len(grid) <= 80 else {}
    for component, share in enumerate(facts.predictor.case_memberships(grid[:, None]).T):
        axes.plot(grid, share * density, **legend_entry(result, component), **style)
    axes.plot(grid, density, color=INK, linestyle="--", linewidth=1.2, label="mixture")
    axes.set(
        xlabel=literal(facts.columns.names[0]), ylabel="probability" if discrete else "density"
    )
    if discrete:
        whole_ticks(axes.xaxis)
    return with_legend(figure, axes)


def plot_counts(result: Fit, column: str | None = None) -> Figure:
    """The rows at each count or level: observed, and fitted with a 95% predictive interval."""
    values = table_rows(result, "plot_counts")
    position = column_of(result, column)
    levels = about(result).levels.get(about(result).columns.names[position])
    if not (levels or result.model.family.inputs.discrete):
        raise ValueError("plot_counts is for counts and categories. Use plot_predictive.")
    observed, copies = (one[..., position] for one in replicated(result, 200))
    sampled = " in a random sample" * (len(observed) < len(values))
    copies = copies[:, ~np.isnan(observed)]
    observed = without_missing(observed)
    bins = _bins(np.append(observed, np.quantile(copies, [0.001, 0.999]).round()))
    bins = np.arange(len(levels) + 1) - 0.5 if levels else bins
    fitted = np.array([np.histogram(copy, bins)[0] for copy in copies])
    centres = (bins[1:] + bins[:-1]) / 2
    mean = fitted.mean(axis=0)
    figure, axes = new_axes(3.6)
    axes.hist(observed, bins.tolist(), color=MUTED, edgecolor="white", lw=0.5, label="observed")
    axes.vlines(
        centres, *np.quantile(fitted, _INTERVAL, axis=0), color=INK, lw=1, label="95% interval"
    )
    axes.plot(centres, mean, "o", color=INK, markersize=3.5, label="fitted")
    axes.set(xlabel=literal(about(result).columns.names[position]), ylabel="rows" + sampled)
    whole_ticks(axes.xaxis, axes.yaxis)
    if levels:
        name_ticks(axes.xaxis, levels, rotation=90 * (len(levels) > 6))
    return with_legend(figure, axes)


def plot_predictive(result: Fit, columns: list[str] | None = None) -> Figure:
    """The distribution of each column, in black, among those of data simulated from the fit.

    By default the first six columns. For documents, the quantity is their number of distinct words.
    """
    require_fit(result, "plot_predictive")
    if result.model.textual:
        corpus = about(result).rows("plot_predictive")[shown_rows(result, 200)]
        simulated: Any = result.sample(given=np.tile(corpus.lengths, 10))
        observed, copies = (np.diff(one.counts.indptr)[:, None] for one in (corpus, simulated))
        copies = copies.reshape(10, -1, 1)
        titles = ["distinct words in a document"]
        shown = [0]
    else:
        table_rows(result, "plot_predictive")
        observed, copies = replicated(result, 30)
        names = [columns] if isinstance(columns, str) else columns or ()
        usual = [p for p in numeric_columns(result) if p < observed.shape[1]][:_MAX_COLUMNS]
        if not (shown := [column_of(result, name) for name in names] or usual):
            raise ValueError("plot_predictive is for numbers. For categories, use plot_counts.")
        titles = [about(result).columns.names[position] for position in shown]
        # Each panel gets the same number of rows, of those in which its cell is there.
        missing = np.isnan(observed)
        kept = missing.argsort(axis=0, kind="stable")[: (~missing[:, shown]).sum(axis=0).min()]
        observed = np.take_along_axis(observed, kept, 0)
        copies = np.take_along_axis(copies, kept[None], 1)
    smooth = not (result.model.textual or result.model.family.inputs.discrete) and all(
        len(np.unique(observed[:, p])) > 5 for p in shown
    )
    figure, panels = titled_panels(titles)
    for axes, position in zip(panels, shown, strict=True):
        samples = np.vstack([copies[..., position], observed[:, position]])
        # Without limits, a heavy tail would crush the rest.
        ends = np.append(samples[-1], np.quantile(samples[:-1], [0.001, 0.999]))
        margin = 0.05 * (np.ptp(ends) or 1)
        grid = np.linspace(ends.min() - margin, ends.max() + margin, _NUM_POINTS)
        curves = (_densities if smooth else _distribution_functions)(samples, grid)
        axes.plot(grid, curves[:-1].T, color=ACCENT, alpha=0.35, linewidth=0.8)
        axes.plot(grid, curves[-1], color=INK)
        axes.set(xlim=grid[[0, -1]], ylim=(0, None))
        if smooth:
            axes.set_yticks([])
    figure.supylabel("density" if smooth else "share at or below", fontsize=10)
    return figure


def _densities(samples: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Estimate each sample's density with Gaussian kernels of one width.

    Silverman's rule gives that width for the last sample, which is the data. It is then narrowed,
    since the rule is for one mode.
    """
    data = samples[-1]
    spread = min(data.std(), np.subtract(*np.quantile(data, [0.75, 0.25])) / 1.34 or np.inf)
    step = grid[1] - grid[0]
    edges = np.append(grid, grid[-1] + step) - step / 2
    counts = np.array([np.histogram(sample, edges)[0] for sample in samples])
    width = max(0.6 * spread * len(data) ** -0.2, step)
    kernels = np.exp(-(((grid - grid[:, None]) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
    return counts @ kernels / len(data)


def _distribution_functions(samples: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.array([np.sort(one).searchsorted(grid, "right") / len(one) for one in samples])


def plot_assignments(result: Fit, values: ArrayLike | None = None) -> Figure:
    """The most probable cluster over a range: of one column's `values`, or of a plane of two."""
    require_fit(result, "plot_assignments")
    columns = about(result).columns
    size = len(result.params["weights"])
    if result.model.textual or about(result).levels or len(columns.names) > 1 + (values is None):
        raise ValueError(
            "plot_assignments is for one column of numbers, or two without values. "
            "Use plot_clusters."
        )
    if len(columns.names) == 2:
        return _regions(result, table_rows(result, "plot_assignments")[shown_rows(result)])
    grid = (
        _grid(result, table_rows(result, "plot_assignments")[:, 0], 300)
        if values is None
        else np.sort(np.ravel(values))
    )
    shares = about(result).predictor.case_memberships(_checked(result, grid[:, None]))
    figure, (upper, lower) = new_panels(2, 1, 2.1, sharex=True)
    labels = shares.argmax(axis=1)
    upper.scatter(grid, labels, s=14, c=[colour(label) for label in labels])
    for component in range(size):
        lower.plot(grid, shares[:, component], **legend_entry(result, component))
    upper.set(ylabel="most probable", ylim=(-0.5, labels.max() + 0.5))
    lower.set(xlabel=literal(columns.names[0]), ylabel="probability")
    whole_ticks(upper.yaxis)
    return with_legend(figure, lower)


def _regions(result: Fit, points: np.ndarray) -> Figure:
    if about(result).columns.num_given and result.model.family.inputs.discrete:
        raise ValueError("This model conditions on its second column. Use plot_clusters.")
    across, up = np.meshgrid(*(_grid(result, column, 150) for column in points.T))
    names = about(result).columns.names
    size = len(result.params["weights"])
    cells = _checked(result, np.column_stack([across.ravel(), up.ravel()]))
    labels = about(result).predictor.case_memberships(cells).argmax(axis=1)
    figure, axes = new_axes()
    tints = ListedColormap([0.45 * np.array(colour(k)) + 0.55 for k in range(size)])
    axes.pcolormesh(across, up, labels.reshape(up.shape), cmap=tints, vmin=-0.5, vmax=size - 0.5)
    axes.scatter(points[:, 0], points[:, 1], s=np.clip(2000 / len(points), 1, 8), color=INK, lw=0)
    for component in range(size):
        axes.plot([], [], "s", color=tints(component), label=component_name(result, component))
    axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    return with_legend(figure, axes)


def _checked(result: Fit, cells: np.ndarray) -> np.ndarray:
    table = as_table(cells, about(result).columns.names)
    result.model.family.inputs.check(table, "float64")
    return table.values


def _grid(result: Fit, column: np.ndarray, count: int) -> np.ndarray:
    column = without_missing(column)
    family = result.model.family
    margin = np.ptp(column) / 10 or 1.0
    grid = np.linspace(column.min() - margin, column.max() + margin, count)
    if not family.inputs.discrete:
        return grid
    trials = getattr(family, "trials", np.inf)
    return np.unique(np.clip(grid, 0, trials).round())


def _bins(counts: np.ndarray) -> np.ndarray:
    width = np.ceil((np.ptp(counts) + 1) / _MAX_BARS)
    return np.arange(counts.min() - 0.5, counts.max() + width, width)
