"""The plots of `select` and `compare`."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ...models.families.gaussian.shapes import CODES, Shape
from ..plots.style import (
    INK,
    MUTED,
    Figure,
    add_legend,
    colour,
    literal,
    marker,
    new_axes,
    new_panels,
    whole_ticks,
)
from .criteria import CRITERIA, LEVEL


def plot_selection(table: pd.DataFrame, choices: dict[str, int | None]) -> Figure:
    figure, panels = new_panels(len(choices), 2, 3.0)
    for axes, (name, size) in zip(panels, choices.items(), strict=True):
        errors = 2 * table[f"{name}_se"] if f"{name}_se" in table else None
        axes.errorbar(table.index, table[name], errors, color=INK, marker="o", markersize=4, lw=1)
        _finish(axes, name, size, table[name].get(size))
    return figure


def plot_variants(
    table: pd.DataFrame, choices: dict[str, int | None], variants: dict[str, str | None]
) -> Figure:
    """Plot each criterion against the number of components, with a line for each variant."""
    figure, panels = new_panels(len(choices), 1, 4.6 if len(choices) == 1 else 3.4)
    for axes, (name, size) in zip(panels, choices.items(), strict=True):
        for number, (variant, scores) in enumerate(table[name].groupby(level=0, sort=False)):
            style: dict[str, Any] = {"color": colour(number), "marker": marker(number)}
            if table.index.names[0] == "covariance":
                style = _shape_style(Shape.of(variant))
            axes.plot(scores.droplevel(0), lw=1, markersize=5, label=literal(variant), **style)
        _finish(axes, name, size, table[name].get((variants[name], size)))
        if size is not None:
            axes.set_title(f"{axes.get_title()}: {literal(variants[name])} with {size}", size=10)
    add_legend(figure, axes)
    return figure


def _shape_style(shape: Shape) -> dict[str, Any]:
    """Mark a shape by its orientation. Two that differ only in their volumes have one colour."""
    kinds = list(dict.fromkeys(code[1:] for code in CODES))
    is_equal = shape.volume == "E"
    return {
        "color": colour(kinds.index(shape.code[1:])),
        "marker": {"I": "^", "E": "o", "V": "s"}[shape.orientation],
        "fillstyle": "full" if is_equal else "none",
        "linestyle": "-" if is_equal else "--",
    }


def _finish(axes: Axes, name: str, size: int | None, score: float | None) -> None:
    if size is not None and score is not None:
        axes.plot(size, score, "o", markersize=13, fillstyle="none", color="#D55E00")
    direction = "higher" if CRITERIA[name].sign > 0 else "lower"
    axes.set_title(f"{CRITERIA[name].title} ({direction} is better)", fontsize=10)
    if name == "blrt":
        axes.set_title(f"{CRITERIA[name].title}, against one fewer", fontsize=10)
        axes.axhline(LEVEL, color=MUTED, linestyle="--", zorder=0)
    axes.set_xlabel("number of components")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(0.08)
    whole_ticks(axes.xaxis)


def plot_comparison(curves: pd.DataFrame, textual: bool) -> Figure:
    figure, axes = new_axes()
    for number, (method, curve) in enumerate(curves.groupby("method", sort=False)):
        seconds = curve["seconds"].values
        scores = curve["held_out"].values
        style: dict[str, Any] = {"color": colour(number), "marker": marker(number)}
        axes.plot(seconds, scores, lw=1, markersize=4, **style)
        axes.plot(seconds[-1], scores[-1], markersize=9, label=literal(method), **style)
    unit = "token" if textual else "row"
    axes.set(
        xscale="log",
        xlabel="seconds, compilation apart (large marks: the full runs)",
        ylabel=f"held-out log density a {unit}",
    )
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.ticklabel_format(axis="y", useOffset=False)
    add_legend(figure, axes)
    return figure
