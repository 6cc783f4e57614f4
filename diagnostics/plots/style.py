"""The look that all plots share."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import MaxNLocator

from ...data.dates import as_dates
from ...data.display import shortened
from ...inference import Fit
from ...inference.inspection import about

# Okabe and Ito's palette and then Tol's muted one, both safe for colour-blind readers.
_PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255", "#44AA99", "#AA4499", "#117733"),
)
NUM_COLOURS = len(_PALETTE)
INK = "#222222"
MUTED = "#c8c8c8"
ACCENT = "#8c6bb1"
_CHAIN_COLOURS = (INK, ACCENT, "#a6761d", "#999999")  # none is a component's
WIDTH = 7.5
_LONGEST_TEXT = 40
_CALENDAR = (1000, 9999)  # the years of dates, and not of durations


class Figure(matplotlib.figure.Figure):
    """A figure that shows in a notebook even if pyplot was never imported."""

    def as_png(self, **options: Any) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", **options)
        return buffer.getvalue()

    _repr_png_ = as_png


def colour(component: int) -> tuple[float, float, float]:
    """A component's colour, the same in every plot."""
    return to_rgb(_PALETTE[component % NUM_COLOURS])


def marker(component: int) -> str:
    return "os^Dv"[component % 5]


def chain_colour(chain: int) -> str:
    return _CHAIN_COLOURS[chain % len(_CHAIN_COLOURS)]


def literal(text: object, longest: int = _LONGEST_TEXT) -> str:
    """One line of text that Matplotlib will not read as mathematics."""
    return shortened(" ".join(str(text).split()), longest).replace("$", r"\$")


def new_axes(height: float = 4.2) -> tuple[Figure, Axes]:
    figure, (axes,) = new_panels(1, 1, height)
    return figure, axes


def new_panels(count: int, across: int, height: float, **sharing: Any) -> tuple[Figure, list]:
    """Make `count` axes in rows of `across`, each row `height` inches high."""
    across = min(across, count)
    down = -(-count // across)
    figure = Figure(figsize=(WIDTH, height * down), layout="constrained")
    panels = figure.subplots(down, across, squeeze=False, **sharing).ravel().tolist()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def titled_panels(titles: Sequence[str], **sharing: Any) -> tuple[Figure, list]:
    """Make a panel for each title, in rows of two."""
    figure, panels = new_panels(len(titles), 2, 1.9 if len(titles) > 2 else 3, **sharing)
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(literal(title, 46), fontsize=9, y=1)
        axes.locator_params(nbins=4)
    return figure, panels


def whole_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def name_covariate(axes: Axes, result: Fit, column: str) -> None:
    """Label the horizontal axis of a finished plot, with dates if the column holds those."""
    ends = np.array(axes.get_xlim())
    is_dated = column in about(result).columns.dates
    is_calendar = is_dated and _CALENDAR[0] < ends[0] < ends[1] < _CALENDAR[1]
    axes.set_xlabel(literal(column) + ", in years" * (is_dated and not is_calendar))
    if is_calendar:
        locator = AutoDateLocator(minticks=2, maxticks=6)
        days = locator.tick_values(*num2date(date2num(as_dates(ends))))
        places = np.interp(days, date2num(as_dates(ends)), ends, np.nan, np.nan)
        names = np.array(ConciseDateFormatter(locator).format_ticks(days))
        axes.set_xticks(places[~np.isnan(places)], names[~np.isnan(places)])


def bare_name(result: Fit, component: int) -> str:
    return literal(result.component_names[component], 24)


def component_name(result: Fit, component: int) -> str:
    return f"{bare_name(result, component)} ({result.params['weights'][component]:.0%})"


def legend_entry(result: Fit, component: int) -> dict[str, Any]:
    """Return the colour and the label of a component, as keywords for Matplotlib."""
    return {"color": colour(component), "label": component_name(result, component)}


def with_legend(figure: Figure, axes: Axes) -> Figure:
    """Add a legend, unless it has so many entries that the colours repeat."""
    handles, names = axes.get_legend_handles_labels()
    if len(names) <= NUM_COLOURS + 3:
        figure.legend(handles, names, loc="outside right upper", frameon=False)
    return figure


def name_ticks(
    axis: Axis, names: Sequence[object] | np.ndarray | pd.Index, most: int = 50, **style: Any
) -> None:
    """Label the rows or the columns of a heat map; evenly spaced ones if they are too many."""
    places = np.arange(0, len(names), -(-len(names) // most))
    size = 9 if len(places) <= 25 else 7
    axis.set_ticks(
        places, [literal(names[int(place)], 24) for place in places], fontsize=size, **style
    )


def slanted(is_crowded: bool) -> dict[str, Any]:
    """Return the keywords that turn the labels of a horizontal axis."""
    return {"rotation": 90, "ha": "center"} if is_crowded else {"rotation": 30, "ha": "right"}
