"""The figures of a latent class analysis: the classes' profiles, and their shares by covariate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...inference import Fit
from ...inference.inspection import CONTRASTS, about, require_fit
from ...models.core.prior import Variables
from ...models.weights.logit import MultinomialLogit
from ..classes.items import Item, items_of
from ..classes.odds import require_covariates
from .rows import position_of, shown_cases
from .style import (
    Figure,
    colour,
    legend_entry,
    literal,
    marker,
    name_covariate,
    new_axes,
    new_panels,
    slanted,
    with_legend,
)

MAX_PANELS = 24
MAX_BINARY = 60
_MAX_LEVELS = 20  # of an item, beyond which the rarest are not shown
_PROB = 0.95
_NUM_DRAWS = 200
_NUM_CASES = 200  # over whose other covariates the shares are averaged
_NUM_POINTS = 25


def plot_profiles(result: Fit, items: Sequence[str] | None = None) -> Figure:
    """Each class's probability of each answer, with 95% intervals.

    Items of two levels give one line for each class, through the probabilities of their second
    levels. Otherwise each item has a panel.

    Parameters
    ----------
    items
        The columns to show, in this order. Default: the first 60 if all have two levels, and else
        the first 24.
    """
    require_fit(result, "plot_profiles")
    if not (known := items_of(result)):
        raise ValueError("plot_profiles is for columns of categories. Use plot_clusters.")
    choices = [item.name for item in known]
    names = [items] if isinstance(items, str) else items or choices
    chosen = [known[position_of("item", name, choices)] for name in names]
    is_binary = all(len(item.levels) <= 2 for item in chosen)
    shown = chosen if items else chosen[: MAX_BINARY if is_binary else MAX_PANELS]
    figure, axes = (_lines if is_binary else _panels)(result, shown)
    if len(shown) < len(chosen):
        figure.suptitle(f"The first {len(shown)} of {len(chosen):,} items", fontsize=10)
    return with_legend(figure, axes)


def _estimates(result: Fit, item: Item) -> np.ndarray:
    """Stack an item's estimate and the ends of its interval, each of shape K by levels."""
    estimate = item.probabilities(result.params)
    if not (uncertainty := about(result).predictor.uncertainty):
        return np.stack([estimate] * 3)
    draws = item.probabilities(uncertainty.draws.variables)[:, : len(estimate)]
    return np.stack([estimate, *uncertainty.interval(draws, estimate, _PROB).clip(0, 1)])


def _offsets(size: int, width: float) -> np.ndarray:
    """Set the classes a little apart, so that their intervals do not hide each other."""
    return (np.arange(size) - (size - 1) / 2) * width / max(size, 3)


def _lines(result: Fit, items: list[Item]) -> tuple[Figure, Axes]:
    figure, axes = new_axes(4.4)
    estimates = np.stack([_estimates(result, item)[..., -1] for item in items], axis=2)
    for component, offset in enumerate(_offsets(estimates.shape[1], 0.3)):
        places = np.arange(len(items)) + offset
        estimate, lower, upper = estimates[:, component]
        style = legend_entry(result, component)
        axes.plot(places, estimate, marker=marker(component), markersize=5, lw=1.3, **style)
        axes.vlines(places, lower, upper, color=colour(component), lw=1)
    answers = {item.levels[-1] for item in items}
    names = [literal(one.name + f" = {one.levels[-1]}" * (len(answers) > 1), 30) for one in items]
    is_crowded = len(items) > 20
    axes.set_xticks(range(len(names)), names, size=7 if is_crowded else 9, **slanted(is_crowded))
    title = f"probability of {literal(answers.pop())}" if len(answers) == 1 else "probability"
    axes.set(ylabel=title, ylim=(-0.03, 1.03))
    axes.grid(axis="y", alpha=0.25)
    return figure, axes


def _panels(result: Fit, items: list[Item]) -> tuple[Figure, Axes]:
    size = len(result.params["weights"])
    most = min(max(len(item.levels) for item in items), _MAX_LEVELS)
    figure, panels = new_panels(len(items), 2, 0.55 + most * (0.14 + 0.045 * min(size, 8)))
    for axes, item in zip(panels, items, strict=True):
        estimates = _estimates(result, item)
        levels = np.sort(np.argsort(-result.params["weights"] @ estimates[0])[:_MAX_LEVELS])
        for component, offset in enumerate(_offsets(size, 0.75)):
            places = np.arange(len(levels)) + offset
            estimate, lower, upper = estimates[:, component, levels]
            style = legend_entry(result, component)
            axes.plot(estimate, places, marker(component), markersize=4, **style)
            axes.hlines(places, lower, upper, color=colour(component), lw=1)
        rest = f" ({len(levels)} of {len(item.levels)} levels)" * (len(levels) < len(item.levels))
        axes.set_title(literal(item.name, 32) + rest, fontsize=9, loc="left")
        axes.set_yticks(range(len(levels)), [literal(item.levels[i], 20) for i in levels])
        axes.set(xlim=(-0.03, 1.03), ylim=(len(levels) - 0.5, -0.5), xticks=[0, 0.5, 1])
        axes.tick_params(labelsize=8)
        for stripe in range(0, len(levels), 2):
            axes.axhspan(stripe - 0.5, stripe + 0.5, color="#f3f3f3", zorder=0)
    figure.supxlabel("probability", fontsize=10)
    return figure, axes


def plot_shares(result: Fit, covariates: str | Sequence[str] | None = None) -> Figure:
    """The classes' shares along each covariate of the weights, with 95% intervals.

    At each value, they are averaged over the fitted rows' other covariates.

    Parameters
    ----------
    covariates
        Those to show. Default: the first 24.
    """
    require_covariates(result, "plot_shares")
    prior = result.model.weights
    names = [covariates] if isinstance(covariates, str) else covariates
    names = list(names or prior.covariates[:MAX_PANELS])
    columns = [position_of("covariate", name, prior.covariates) for name in names]
    facts = about(result)
    values = facts.table("plot_shares").select(prior.covariates).values
    values = facts.cases("plot_shares").by_case(values)
    sample = values[shown_cases(result, _NUM_CASES)]
    figure, panels = new_panels(len(names), 2, 3.8 if len(names) == 1 else 2.7, sharey=True)
    for axes, name, column in zip(panels, names, columns, strict=True):
        levels = prior.covariate_levels.get(name)
        grid = np.linspace(values[:, column].min(), values[:, column].max(), _NUM_POINTS)
        grid = np.arange(len(levels)) if levels else grid
        shares = _shares(result, sample, column, grid)
        for component, offset in enumerate(_offsets(shares.shape[1], 0.45)):
            estimate, lower, upper = shares[:, component]
            style = legend_entry(result, component)
            if levels:
                axes.plot(grid + offset, estimate, marker(component), markersize=5, **style)
                axes.vlines(grid + offset, lower, upper, color=colour(component), lw=1)
            else:
                axes.plot(grid, estimate, **style)
                axes.fill_between(grid, lower, upper, color=colour(component), alpha=0.2, lw=0)
        if levels:
            slant = {"rotation": 30, "ha": "right"} if len("".join(levels)) > 24 else {}
            axes.set_xticks(grid, [literal(level, 20) for level in levels], fontsize=9, **slant)
            axes.set_xlim(-0.5, len(levels) - 0.5)
        axes.set_ylim(0, 1)
        name_covariate(axes, result, name)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.supylabel("share", fontsize=10)
    return with_legend(figure, axes)


def _shares(result: Fit, sample: np.ndarray, column: int, grid: np.ndarray) -> np.ndarray:
    """Stack the shares' estimate and the ends of its interval, each of shape K by grid."""
    facts = about(result)
    encode = cast(MultinomialLogit, facts.resolved.joint.weights).encode
    designs = [encode(np.where(np.arange(sample.shape[1]) == column, one, sample)) for one in grid]
    fitted = facts.draws()

    def averaged(variables: Variables) -> np.ndarray:
        draws = replace(fitted, variables=variables)
        return np.stack([np.exp(draws.log_weights(one)).mean(axis=2) for one in designs], axis=2)

    estimate = averaged({name: result.params[name][None] for name in ("weights", CONTRASTS)})[0]
    if not (uncertainty := facts.predictor.uncertainty):
        return np.stack([estimate] * 3)
    uncertainty = uncertainty.thinned(_NUM_DRAWS)
    ends = uncertainty.interval(averaged(uncertainty.draws.variables), estimate, _PROB)
    return np.stack([estimate, *ends.clip(0, 1)])
