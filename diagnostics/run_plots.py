"""Plots of how a run went: traces and autocorrelations through ArviZ, and the objective."""

from itertools import groupby, islice
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..inference import Fit
from .style import INK, literal, new_axes
from .tables import scalars

_NUM_PANELS = 6
CHAIN_COLOURS = ("#222222", "#8c6bb1", "#a6761d", "#999999")  # none is a component's


def plot_trace(result: Fit) -> Figure:
    """The aligned draws of the log likelihood and the leading parameters, by chain."""
    return _arviz_plot("plot_trace", result, visuals={"trace": {"linewidth": 0.5, "alpha": 0.7}})


def plot_autocorrelation(result: Fit) -> Figure:
    """The autocorrelation of the quantities in `plot_trace`."""
    max_lag = min(50, result.objective.shape[1] - 1)
    # ArviZ sizes its band by the number of lags, not of draws, which makes it far too wide.
    return _arviz_plot(
        "plot_autocorr", result, max_lag=max_lag, visuals={"credible_interval": False}
    )


def plot_objective(result: Fit) -> Figure:
    """The best restart's objective after each pass over the data."""
    figure, axes = new_axes(height=3)
    passes = np.arange(1, len(result.objective) + 1)
    axes.plot(passes, result.objective, color=INK, marker="." if len(passes) < 60 else "", lw=1)
    axes.set(xlabel="pass over the data", ylabel=result.details.objective_name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    return figure


def _panels(result: Fit) -> dict[str, np.ndarray]:
    """The log likelihood, then the entries of each variable in turn, if they vary."""
    varying = ((name, draws) for name, _, draws, _ in scalars(result) if np.ptp(draws) > 0)
    entries = [
        (turn, name, draws)
        for _, group in groupby(varying, key=lambda entry: entry[0].partition("[")[0])
        for turn, (name, draws) in enumerate(islice(group, _NUM_PANELS))
    ]
    chosen = sorted(entries, key=lambda entry: entry[0])[: _NUM_PANELS - 1]
    return {"log likelihood": result.objective} | {name: draws for _, name, draws in chosen}


def _arviz_plot(name: str, result: Fit, **options: Any) -> Figure:
    import arviz_plots
    import matplotlib.pyplot as plt
    from arviz_base.labels import MapLabeller

    panels = _panels(result)
    # A column's name may hold a slash, which a DataTree forbids, so titles go through a map.
    titles: dict[Any, Any] = {f"panel{i}": literal(title) for i, title in enumerate(panels)}
    num_chains, num_draws = result.objective.shape
    posterior = xr.Dataset(
        {
            key: (("chain", "draw"), draws)
            for key, draws in zip(titles, panels.values(), strict=True)
        },
        coords={"chain": np.arange(num_chains), "draw": np.arange(num_draws)},
    )
    collection = getattr(arviz_plots, name)(
        xr.DataTree.from_dict({"posterior": posterior}),
        backend="matplotlib",
        labeller=MapLabeller(var_name_map=titles),
        col_wrap=2,
        color=[CHAIN_COLOURS[chain % len(CHAIN_COLOURS)] for chain in range(num_chains)],
        figure_kwargs={"figsize": (7.5, 1.9 * -(-len(panels) // 2)), "layout": "constrained"},
        **options,
    )
    figure = collection.viz["figure"].item()
    plt.close(figure)  # ArviZ goes through pyplot, which would keep the figure alive
    for axes in figure.axes:
        axes.title.set_fontsize(10)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
