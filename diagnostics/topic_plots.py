"""Plots of a fit to documents."""

import numpy as np
from matplotlib.figure import Figure

from ..inference import Fit
from .run_plots import CHAIN_COLOURS
from .style import new_axes


def plot_chains(result: Fit) -> Figure:
    """The objective of each chain at its kept steps."""
    figure, axes = new_axes(height=3)
    settings, chosen = result.details.settings, result.details.chains
    steps = settings["num_warmup"] + settings["thinning"] * np.arange(
        1, result.objective.shape[1] + 1
    )
    for chain, trace in enumerate(result.objective):
        name = f"chain {chain}" + (" (best)" if list(chosen) == [chain] else "")
        axes.plot(steps, trace, color=CHAIN_COLOURS[chain % len(CHAIN_COLOURS)], lw=1, label=name)
    axes.set(xlabel="sweep", ylabel=result.details.objective_name)
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    if len(result.objective) <= len(CHAIN_COLOURS):
        figure.legend(loc="outside right upper", frameon=False)
    return figure
