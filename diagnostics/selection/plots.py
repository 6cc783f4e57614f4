"""The plots of `select` and `compare`."""

from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..plots.style import (
    INK,
    Figure,
    add_legend,
    colour,
    literal,
    new_axes,
    new_panels,
    whole_ticks,
)
from .criteria import CRITERIA


def plot_selection(table: pd.DataFrame, choices: dict[str, int | None]) -> Figure:
    figure, panels = new_panels(len(choices), 2, 3.0)
    for axes, (name, size) in zip(panels, choices.items(), strict=True):
        errors = 2 * table[f"{name}_se"] if f"{name}_se" in table else None
        axes.errorbar(table.index, table[name], errors, color=INK, marker="o", markersize=4, lw=1)
        if size is not None:
            axes.plot(
                size, table[name][size], "o", markersize=13, fillstyle="none", color="#D55E00"
            )
        direction = "higher" if CRITERIA[name].sign > 0 else "lower"
        axes.set_title(f"{CRITERIA[name].title} ({direction} is better)", fontsize=10)
        axes.set_xlabel("number of components")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.margins(0.08)
        whole_ticks(axes.xaxis)
    return figure


def plot_comparison(curves: pd.DataFrame, textual: bool) -> Figure:
    figure, axes = new_axes()
    runs = zip(curves.groupby("method", sort=False), cycle("os^Dv"))
    for number, ((method, own), marker) in enumerate(runs):
        seconds = own["seconds"].values
        scores = own["held_out"].values
        style: dict[str, Any] = {"color": colour(number), "marker": marker}
        axes.plot(seconds, scores, lw=1, markersize=4, **style)
        axes.plot(seconds[-1], scores[-1], markersize=9, label=literal(method), **style)
    unit = "token" if textual else "row"
    axes.set(
        xscale="log",
        xlabel="seconds, compilation apart (large marks: the full runs)",
        ylabel=f"held-out log density a {unit}",
    )
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.ticklabel_format(axis="y", useOffset=False)
    add_legend(figure, axes)
    return figure
