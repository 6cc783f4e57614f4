"""The plots of `select` and `compare`."""

from typing import Any

import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter

from ...models.families.gaussian.shapes import CODES, Shape
from ..plots.style import (
    INK,
    MUTED,
    Figure,
    colour,
    literal,
    marker,
    new_axes,
    new_panels,
    whole_ticks,
    with_legend,
)
from .criteria import CRITERIA, LEVEL


def plot_selection(
    table: pd.DataFrame, choices: dict[str, int | None], variants: dict[str, str | None]
) -> Figure:
    """Plot each criterion against the number of components, with a line for each variant."""
    across, height = (1, 4.6 if len(choices) == 1 else 3.4) if variants else (2, 3.0)
    figure, panels = new_panels(len(choices), across, height)
    for axes, (name, size) in zip(panels, choices.items(), strict=True):
        scores = table[name]
        title = CRITERIA[name].title
        direction = "higher" if CRITERIA[name].sign > 0 else "lower"
        title += ", against one fewer" if name == "blrt" else f" ({direction} is better)"
        if variants:
            for number, (variant, line) in enumerate(scores.groupby(level=0, sort=False)):
                style: dict[str, Any] = {"color": colour(number), "marker": marker(number)}
                if table.index.names[0] == "covariance":
                    style = _shape_style(Shape.of(variant))
                axes.plot(line.droplevel(0), lw=1, markersize=5, label=literal(variant), **style)
            title += f": {literal(variants[name])} with {size}" * (size is not None)
        else:
            errors = 2 * table[f"{name}_se"] if f"{name}_se" in table else None
            axes.errorbar(table.index, scores, errors, color=INK, marker="o", markersize=4, lw=1)
        if size is not None:
            best = scores[(variants[name], size) if variants else size]
            axes.plot(size, best, "o", markersize=13, fillstyle="none", color="#D55E00")
        if name == "blrt":
            axes.axhline(LEVEL, color=MUTED, linestyle="--", zorder=0)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("number of components")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.margins(0.08)
        whole_ticks(axes.xaxis)
    return with_legend(figure, axes) if variants else figure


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
    return with_legend(figure, axes)
