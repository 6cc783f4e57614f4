"""Plots of the clusters over the data, and of their centres."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from ...inference import Fit
from ...inference.inspection import about, require_fit
from .distributions import plot_density
from .rows import column_of, numeric_columns, shown_rows, table_rows
from .style import (
    INK,
    NUM_COLOURS,
    Figure,
    colour,
    component_name,
    legend_entry,
    literal,
    name_covariate,
    name_ticks,
    new_axes,
    new_panels,
    slanted,
    with_legend,
)
from .trajectories import plot_trajectories, response_title, time_columns

_MAX_PAIRED = 4  # columns
_MAX_IMAGES = 100
_CONTOUR = -2 * np.log(0.05)  # the squared distance that holds 95% of a Gaussian in the plane


def plot_clusters(result: Fit, columns: list[str] | None = None) -> Figure:
    """The rows, coloured by their most probable cluster, with ellipses that hold 95% of each.

    Up to four `columns` are shown in pairs, and more by their principal components. One column
    gives `plot_density`, a regression `plot_regression` or `plot_trajectories`, and categories
    `plot_means`. A missing cell is shown at the mean of its cluster.
    """
    values = table_rows(result, "plot_clusters")
    if "coefficients" in result.params:
        return (plot_trajectories if time_columns(result) else plot_regression)(result)
    if not has_scatter(result):
        return plot_means(result)
    if values.shape[1] == 1:
        return plot_density(result)
    names = about(result).columns.names
    chosen = [column_of(result, name) for name in columns] if columns else numeric_columns(result)
    if len(set(chosen)) < 2:
        raise ValueError("columns must name two or more. For one, use plot_density.")
    shown = shown_rows(result)
    identity = np.eye(len(names))
    cells = pd.DataFrame(values[shown])
    labels = result.labels[shown]
    points = cells.fillna(cells.groupby(labels).transform("mean")).fillna(cells.mean()).to_numpy()
    if len(chosen) > _MAX_PAIRED:
        origin, scale = about(result).columns.standard_units()
        standard = ((points - origin) / scale)[:, chosen]
        variances, directions = np.linalg.eigh(standard.T @ standard)
        shares = variances[::-1] / max(variances.sum(), 1e-300)
        titles = [f"principal component {n + 1} ({shares[n]:.0%} of the variance)" for n in (0, 1)]
        figure, axes = new_axes(4.8)
        projection = (identity / scale)[:, chosen] @ directions[:, :-3:-1]
        _plane(axes, result, points, labels, projection, origin)
        axes.set(xlabel=titles[0], ylabel=titles[1])
    else:
        pairs = list(combinations(chosen, 2))
        figure, panels = new_panels(len(pairs), 2, 4.2 if len(pairs) == 1 else 2.7)
        for axes, (across, up) in zip(panels, pairs, strict=True):
            _plane(axes, result, points, labels, identity[:, [across, up]], 0.0)
            axes.set(xlabel=literal(names[across]), ylabel=literal(names[up]))
    return with_legend(figure, axes) if len(result.params["weights"]) <= NUM_COLOURS else figure


def has_scatter(result: Fit) -> bool:
    """Whether the rows can be shown as points, or as a histogram."""
    is_regression = "coefficients" in result.params
    return is_regression or len(numeric_columns(result)) > 1 or not about(result).levels


def _plane(
    axes: Axes,
    result: Fit,
    rows: np.ndarray,
    labels: np.ndarray,
    projection: np.ndarray,
    origin: np.ndarray | float,
) -> None:
    points = (rows - origin) @ projection
    means, covariances, gaussian = _gaussians(result, projection)
    _dots(axes, result, points, labels)
    for component in np.unique(labels):
        centre = points[labels == component].mean(axis=0)
        if gaussian:
            centre = (means[component] - origin) @ projection
            outline = _ellipse(centre, covariances[component])
            axes.plot(*outline, color=colour(component), linewidth=1.2)
        if len(result.params["weights"]) > NUM_COLOURS:
            halo = [withStroke(linewidth=2.5, foreground="white")]
            x, y = centre
            axes.text(x, y, str(component), ha="center", va="center", size=8, path_effects=halo)


def _gaussians(result: Fit, projection: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the means, the projected covariances, and whether each projected column has them."""
    params = result.params
    posterior = result.idata["posterior"]
    places = {name: place for place, name in enumerate(about(result).columns.names)}
    means = np.zeros((len(params["weights"]), len(places)))
    covariances = np.zeros((len(means), 2, 2))
    lacks_spread = np.array(projection.any(axis=1))
    for name in [name for name in params if name.startswith("means")]:
        columns = np.array([places[column] for column in _column_names(result, name)])
        means[:, columns] = params[name]
        dim = posterior[name].dims[3:4]
        spreads = (v for n, v in _spreads(params).items() if posterior[n].dims[3:4] == dim)
        spread = next(spreads, getattr(result.model.family, "variance", None))
        if spread is None:
            continue
        lacks_spread[columns] = False
        axes = projection[columns]
        covariances += axes.T @ (
            spread @ axes if np.ndim(spread) == 3 else np.expand_dims(spread, -1) * axes
        )
    return means, covariances, not lacks_spread.any()


def _spreads(params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Collect the covariances. A t's scales are widened to give a Gaussian the t's 95% contour."""
    spreads = {name: value for name, value in params.items() if "variances" in name}
    for name in (name for name in params if name.startswith("scales")):
        dof = params[name.replace("scales", "dof")][:, None, None]
        spreads[name] = params[name] * dof * np.expm1(_CONTOUR / dof) / _CONTOUR
    return spreads


def _column_names(result: Fit, variable: str) -> np.ndarray:
    posterior = result.idata["posterior"]
    return posterior[posterior[variable].dims[3]].values


def _ellipse(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The contour that holds 95% of a Gaussian in the plane."""
    variances, directions = np.linalg.eigh(covariance)
    radii = np.sqrt(_CONTOUR * np.maximum(variances, 0))
    angles = np.linspace(0, 2 * np.pi, 100)
    return centre[:, None] + (directions * radii) @ np.stack([np.cos(angles), np.sin(angles)])


def _dots(axes: Axes, result: Fit, points: np.ndarray, labels: np.ndarray) -> None:
    size = np.clip(4000 / len(points), 3, 14)
    for component in range(len(result.params["weights"])):
        x, y = points[labels == component].T
        axes.scatter(x, y, s=size, alpha=0.7, lw=0, **legend_entry(result, component))


def plot_regression(result: Fit) -> Figure:
    """Each component's line or curve through its rows, and the residuals against the fit.

    One numeric covariate gives the curves a 95% band. With more, the response is shown against its
    fit. A count is shown per exposure or per trial, and its residual is Pearson's.
    """
    values = table_rows(result, "plot_regression")
    if "coefficients" not in result.params:
        raise ValueError(
            "plot_regression is for components that are regressions. Use plot_clusters."
        )
    family = result.model.family
    names = about(result).columns.names
    design = family.inputs.design(about(result).columns)
    shown = shown_rows(result)
    shown = shown[~np.isnan(values[shown, 0]) & (family.inputs.sizes(values[shown]) > 0)]
    values = values[shown]
    labels = result.labels[shown]
    sizes = family.inputs.sizes(values)
    response = values[:, 0] / sizes
    fitted, variances = family.expected(
        design.predictors(result.params["coefficients"][labels], values)
    )
    errors = (response - fitted) * np.sqrt(sizes / np.maximum(variances, 1e-12))
    is_curve = design.num_levels == (0,)
    across, title = (values[:, 1], names[1]) if is_curve else (fitted, "fitted value")
    figure, (lines, residuals) = new_panels(2, 2, 3.6)
    _dots(lines, result, np.column_stack([across, response]), labels)
    _dots(residuals, result, np.column_stack([fitted, errors]), labels)
    for component in np.unique(labels):
        covered = across[labels == component]
        grid = np.linspace(covered.min(), covered.max(), 60)
        curve = _curve(lines, result, component, grid) if is_curve else grid
        lines.plot(grid, curve, color=colour(component), linewidth=1.5)
    residuals.axhline(0, color=INK, lw=0.8)
    lines.set_ylabel(response_title(names, design, sizes))
    name_covariate(lines, result, title)
    residuals.set(
        xlabel="fitted value", ylabel="Pearson residual" if family.inputs.discrete else "residual"
    )
    return with_legend(figure, lines) if len(result.params["weights"]) <= NUM_COLOURS else figure


def _curve(axes: Axes, result: Fit, component: int, grid: np.ndarray) -> np.ndarray:
    """Draw a component's band, if it has one, and return its mean response along the grid."""
    expected = result.model.family.expected
    design = np.stack([np.ones_like(grid), grid])
    if not about(result).is_point:
        draws, relevance = about(result).cluster_draws()["coefficients"]
        index = (about(result).chains, slice(None), component)
        curves = expected(draws[index].reshape(-1, 2) @ design)[0]
        weights = relevance[index].reshape(-1, 2)[:, 0]
        band = np.quantile(curves, (0.025, 0.975), 0, method="inverted_cdf", weights=weights)
        axes.fill_between(grid, *band, color=colour(component), alpha=0.25, lw=0)
    return expected(result.params["coefficients"][component] @ design)[0]


class Centres(NamedTuple):
    names: list[str]  # of columns, words or levels
    values: np.ndarray  # K by those
    scales: np.ndarray  # the data's standard deviation in each


def centres_of(result: Fit) -> Centres | None:
    """Take from each group of columns the first variable that has a number for each of them."""
    posterior = result.idata["posterior"]
    columns = about(result).columns
    by_dimension = {}
    for name, values in result.params.items():
        dim, *more = posterior[name].dims[3:] or ("",)
        if more or dim in by_dimension or not dim.startswith(("feature", "word", "level")):
            continue
        names = list(_column_names(result, name))
        average = result.params["weights"] @ values
        if "probs" in name or name == "topics":
            by_dimension[dim] = names, values, average * (1 - average)
        else:
            variances = columns.variance[[columns.names.index(n) for n in names]]
            exposure = columns.mean[-1] if columns.num_given else 1  # a rate is a count over it
            by_dimension[dim] = names, values, variances / exposure**2
    if not by_dimension:
        return None
    labels, values, variances = (
        np.concatenate(one, -1) for one in zip(*by_dimension.values(), strict=True)
    )
    return Centres(labels.tolist(), values, np.maximum(variances, 1e-300) ** 0.5)


def plot_means(
    result: Fit, shape: tuple[int, int] | None = None, *, transform: Callable | None = None
) -> Figure:
    """Each component's mean as an image of this `shape`; or without one, all in a heat map.

    `transform` takes the K by D means to pixels, as the ``inverse_transform`` of a PCA does.
    """
    require_fit(result, "plot_means")
    if (named := centres_of(result)) is None:
        raise ValueError("These components have no mean for each column. Use summary.")
    centres = named.values
    if shape is None:
        if transform is not None or result.model.textual:
            raise ValueError("Give shape, the rows and columns of an image.")
        return _heat_map(result, *named)
    pixels = np.asarray(centres if transform is None else transform(centres))
    if np.shape(shape) != (2,) or pixels[0].size != np.prod(shape):
        raise ValueError(
            f"A mean has {pixels[0].size} numbers, not {shape}. Set shape or transform."
        )
    largest = np.sort(np.argsort(-result.params["weights"], kind="stable")[:_MAX_IMAGES])
    across = 5 if len(largest) <= 15 else 10
    figure, panels = new_panels(len(largest), across, 7.5 / across + 0.2)
    for axes, component in zip(panels, largest, strict=True):
        axes.imshow(
            pixels[component].reshape(shape), cmap="gray_r", vmin=pixels.min(), vmax=pixels.max()
        )
        axes.set_title(component_name(result, component), fontsize=90 / (across + 4) + 2, pad=3)
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color=colour(component), linewidth=2)
    if len(largest) < len(pixels):
        figure.suptitle(f"The {len(largest)} largest of {len(pixels)} components")
    return figure


def _heat_map(result: Fit, names: list[str], centres: np.ndarray, scales: np.ndarray) -> Figure:
    standard = (centres - result.params["weights"] @ centres) / scales
    figure, axes = new_axes(float(np.clip(2.6 + 0.2 * len(centres), 3.4, 8)))
    limit = np.clip(abs(standard).max(), 0.1, 4)
    image = axes.imshow(
        standard, cmap="PuOr_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    name_ticks(axes.xaxis, names, **slanted(len(names) > 12))
    name_ticks(axes.yaxis, [component_name(result, k) for k in range(len(centres))])
    extend = "both" if abs(standard).max() > limit else "neither"
    figure.colorbar(image, extend=extend, label="centre less the average,\nin the column's sd")
    return figure
