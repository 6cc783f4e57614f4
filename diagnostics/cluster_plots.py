"""Plots of the clusters over the data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..inference import Fit
from ..inference.datatree import rows_of
from .style import INK, MUTED, colour, literal, new_axes

MAX_POINTS = 5000
_MAX_LEGEND = 12


def plot_clusters(result: Fit) -> Figure:
    """The fitted density over a histogram for one column; else the rows, coloured by label."""
    values = rows_of(result.idata)
    if values is None:
        raise ValueError("This fit was saved without its data. Save it with data=True to plot it.")
    figure, axes = new_axes()
    if values.shape[1] == 1:
        _histogram(axes, result, values[:, 0])
    elif "coefficients" in result.params:
        _regressions(axes, result, values)
    else:
        _scatter(axes, result, values)
    if len(result.params["weights"]) <= _MAX_LEGEND:
        figure.legend(loc="outside right upper", frameon=False)
    return figure


def _name(result: Fit, component: int) -> str:
    return f"{component} ({result.params['weights'][component]:.0%})"


def _histogram(axes: Any, result: Fit, column: np.ndarray) -> None:
    low, high = column.min(), column.max()
    bins: Any = int(np.clip(2 * len(column) ** 0.5, 10, 80))
    margin = (high - low) / 10 or 1.0
    grid = np.linspace(low - margin, high + margin, 400)
    discrete = result.model.family.discrete
    if discrete:
        grid = np.unique(np.maximum(grid, 0).round())
        width = np.ceil((high - low + 1) / 60)
        bins = np.arange(low - 0.5, high + width, width)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    weight = result.idata.children.get("constant_data", {}).get("sample_weight")
    axes.hist(column, bins, weights=weight, density=True, color=MUTED, edgecolor="white", lw=0.5)
    density = np.exp(result.log_prob(grid))
    style = {"marker": "o", "markersize": 3} if discrete and len(grid) <= 80 else {}
    for component, share in enumerate(result.predict_proba(grid).T):
        axes.plot(
            grid, share * density, color=colour(component), label=_name(result, component), **style
        )
    axes.plot(grid, density, color=INK, linestyle="--", linewidth=1.2, label="mixture")
    axes.set_xlabel(literal(result.details.bound.columns.names[0]))
    axes.set_ylabel("probability" if discrete else "density")


def _scatter(axes: Any, result: Fit, values: np.ndarray) -> None:
    columns = result.details.bound.columns
    origin, projection, titles = np.zeros(2), np.eye(2), columns.names
    shown = _shown(values)
    if values.shape[1] > 2:
        origin, scale = columns.standard_units()
        standard = (values[shown] - origin) / scale
        projection = np.linalg.eigh(standard.T @ standard)[1][:, :-3:-1] / scale[:, None]
        titles = ("first principal component", "second principal component")
    points, labels = (values[shown] - origin) @ projection, result.labels[shown]
    _dots(axes, result, points, labels, titles)
    for component in np.unique(labels) if "covariances" in result.params else ():
        centre = (result.params["means"][component] - origin) @ projection
        covariance = projection.T @ result.params["covariances"][component] @ projection
        axes.plot(*_ellipse(centre, covariance), color=colour(component), linewidth=1.5)


def _regressions(axes: Any, result: Fit, values: np.ndarray) -> None:
    """The response against the one covariate, or else against its own component's fitted value."""
    shown, names = _shown(values), result.details.bound.columns.names
    response, covariates, labels = values[shown, 0], values[shown, 1:], result.labels[shown]
    coefficients = result.params["coefficients"][labels]
    fitted = coefficients[:, 0] + (coefficients[:, 1:] * covariates).sum(axis=1)
    across, title = (covariates[:, 0], names[1]) if len(names) == 2 else (fitted, "fitted value")
    _dots(axes, result, np.column_stack([across, response]), labels, (title, names[0]))
    for component in np.unique(labels):
        own = np.flatnonzero(labels == component)
        ends = own[[across[own].argmin(), across[own].argmax()]]
        axes.plot(across[ends], fitted[ends], color=colour(component), linewidth=1.5)


def _shown(values: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).choice(len(values), min(len(values), MAX_POINTS), replace=False)


def _dots(axes: Any, result: Fit, points: np.ndarray, labels: np.ndarray, titles: tuple) -> None:
    size = np.clip(4000 / len(points), 3, 16)
    for component in range(len(result.params["weights"])):
        own, ink = points[labels == component], colour(component)
        axes.scatter(*own.T, s=size, color=ink, alpha=0.7, lw=0, label=_name(result, component))
    axes.set(xlabel=literal(titles[0]), ylabel=literal(titles[1]))


def _ellipse(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The contour that holds 95% of a Gaussian in the plane."""
    variances, directions = np.linalg.eigh(covariance)
    radii = np.sqrt(-2 * np.log(0.05) * np.maximum(variances, 0))
    angles = np.linspace(0, 2 * np.pi, 100)
    return centre[:, None] + (directions * radii) @ np.stack([np.cos(angles), np.sin(angles)])
