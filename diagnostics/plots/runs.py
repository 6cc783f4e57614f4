"""Plots of how a run went."""

from itertools import groupby, islice
from typing import Any

import numpy as np
from matplotlib import colormaps

from ...inference import Fit
from ...inference.inspection import about, require_fit, worst
from ...models import Mixture
from ...models.core.arguments import whole_number
from ..summaries import Scalar, scalars
from ..switching.trees import MixtureTree
from .style import (
    INK,
    MUTED,
    Figure,
    bare_name,
    chain_colour,
    colour,
    new_axes,
    new_panels,
    titled_panels,
    whole_ticks,
    with_legend,
)

_NUM_PANELS = 6
_NUM_LAGS = 50
LEAST_DRAWS = 8


def plot_trace(result: Fit, parameters: list[str] | None = None) -> Figure:
    """Each chain's draws, raw beside aligned, and then those of what needs no labels.

    `parameters` are names from `summary`. By default, the first entry of each variable. A raw
    panel follows the number that the first chain mostly gave the component.
    """
    chosen = _chosen(result, parameters, "plot_trace", 3)
    order: Any = MixtureTree.of(result).raw_order
    arrays = about(result).posterior
    places = order.argsort()
    panels = {}
    for one in chosen:
        name, *index = one.place
        if index:
            values = arrays[name][(slice(None),) * 3 + tuple(index[1:])]
            raw = places[..., np.bincount(order[0, :, index[0]]).argmax(), None]
            panels[f"raw {one.name}"] = np.take_along_axis(values, raw, axis=2)[..., 0]
            panels[f"aligned {one.name}"] = values[..., index[0]]
    panels |= _objective_panel(result)
    panels |= {one.name: one.draws for one in chosen if len(one.place) == 1}
    return _by_chain(panels, _steps(result), "step", linewidth=0.5, alpha=0.7)


def plot_rank(result: Fit, parameters: list[str] | None = None) -> Figure:
    """Each chain's ranks among all the aligned draws. Chains that agree stay in the band."""
    panels = _panels(result, parameters, "plot_rank")
    if len(result.objective) < 2:
        raise ValueError("A rank plot compares chains. Fit with num_chains of 2 or more.")
    draws = np.stack(list(panels.values()), axis=2)
    lag = np.nan_to_num(draws[..., 0].size / worst("ess", draws), nan=1)
    step = max(min(round(2 * lag), draws.shape[1] // 50), -(-draws.shape[1] // 400))
    shares = np.linspace(0, 1, 101)
    excesses = {name: _rank_excess(one[:, ::step], shares) for name, one in panels.items()}
    figure = _by_chain(excesses, shares, "fractional rank", linewidth=1)
    figure.supylabel("a chain's share below it, less that of all", fontsize=10)
    # Kolmogorov's band at 99%, for the thinned draws.
    reach = 1.63 * ((1 - 1 / len(draws)) / len(draws[0, ::step])) ** 0.5
    for axes in figure.axes:
        axes.axhspan(-reach, reach, color=MUTED, alpha=0.4, lw=0, zorder=0)
    return figure


def _rank_excess(draws: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each chain's distribution function less the pooled one, at the pooled quantiles."""
    below = (draws[..., None] <= np.quantile(draws, shares)).mean(axis=1)
    return below - below.mean(axis=0)


def plot_autocorrelation(result: Fit, parameters: list[str] | None = None) -> Figure:
    """The autocorrelation of each chain's aligned draws."""
    from arviz_stats.base import array_stats

    panels = _panels(result, parameters, "plot_autocorrelation")
    lags = np.arange(min(_NUM_LAGS, result.idata["posterior"].sizes["draw"]))
    with np.errstate(invalid="ignore"):  # a chain may never have moved
        curves = {name: array_stats.autocorr(one * 1.0)[:, lags] for name, one in panels.items()}
    figure = _by_chain(curves, lags, "lag, in kept draws", linewidth=1)
    for axes in figure.axes:
        axes.axhline(0, color=MUTED, lw=0.8, zorder=0)
    return figure


def plot_objective(result: Fit) -> Figure:
    """The best restart's objective after each pass, or each chain's at its kept steps."""
    require_fit(result, "plot_objective")
    figure, axes = new_axes(height=3)
    if about(result).is_sampler:
        for chain, trace in enumerate(result.objective):
            alone = list(about(result).chains) == [chain] and len(result.objective) > 1
            name = f"chain {chain}" + " (best)" * alone
            axes.plot(
                _steps(result), trace, color=chain_colour(chain), lw=0.8, alpha=0.8, label=name
            )
        axes.set_xlabel("step")
    else:
        passes = np.arange(1, len(result.objective) + 1)
        axes.plot(passes, result.objective, color=INK, marker="." if len(passes) < 60 else "", lw=1)
        axes.set_xlabel("pass over the data")
    axes.set_ylabel(about(result).objective_name)
    whole_ticks(axes.xaxis)
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    return with_legend(figure, axes) if about(result).is_sampler else figure


def plot_sizes(result: Fit, n: int = 6) -> Figure:
    """The sizes of the `n` largest clusters at each step of one chain, or at an optimiser's end."""
    require_fit(result, "plot_sizes")
    figure, axes = new_axes(height=3.2)
    n = whole_number("n", n)
    unit = "rows" if isinstance(result.model, Mixture) else "share of the tokens"
    if not about(result).is_sampler:
        weights = result.params["weights"]
        largest = np.argsort(-weights, kind="stable")[:n]
        unit = "share of the groups" if result.model.id_columns else unit
        scale = about(result).num_counted if unit == "rows" else 1
        names = [bare_name(result, k) for k in largest]
        axes.bar(names, scale * weights[largest], color=[colour(k) for k in largest])
        axes.set(xlabel="component", ylabel=unit)
        return figure
    chain = about(result).chains[0]
    sizes = _sizes(result)
    unit = "groups" if result.model.id_columns and result.model.weights.infinite else unit
    if sizes is None:
        sizes = about(result).posterior["weights"]
        unit = "weight"
    ranked = -np.sort(-sizes[chain], axis=1)[:, :n]
    # Ranks are not components, so they get a ramp and not the components' colours.
    ramp = colormaps["viridis"](np.linspace(0, 0.9, ranked.shape[1]))
    mixture = isinstance(result.model, Mixture)
    steps = _steps(result) if mixture else np.arange(len(ranked))
    for rank, trace in enumerate(ranked.T):
        axes.plot(steps, trace, color=ramp[rank], lw=0.7, label=f"rank {rank + 1}")
    axes.set(
        xlabel=f"{'step' if mixture else 'draw'} of chain {chain}", ylabel=unit, ylim=(0, None)
    )
    return with_legend(figure, axes)


def plot_num_clusters(result: Fit) -> Figure:
    """The number of clusters that hold rows: each chain's trace, and the posterior."""
    require_fit(result, "plot_num_clusters")
    if not about(result).is_sampler or (sizes := _sizes(result)) is None:
        raise ValueError(
            "The number of clusters needs a mixture's sampler and, if the mixture is finite, the "
            "labels of every draw. Use method='gibbs', and raise thinning if the data are large."
        )
    counts = np.count_nonzero(sizes, axis=2)
    figure, (trace, bars) = new_panels(2, 2, 3.2, sharey=True, width_ratios=(3, 1))
    for chain, by_draw in enumerate(counts):
        offset = 0.5 * ((chain + 0.5) / len(counts) - 0.5)  # or one chain would hide the rest
        trace.plot(_steps(result), by_draw + offset, ".", color=chain_colour(chain), markersize=2)
    numbers, frequencies = np.unique(counts[about(result).chains], return_counts=True)
    bars.barh(numbers, frequencies / frequencies.sum(), color=MUTED)
    trace.set(xlabel="step (one colour a chain)", ylabel="number of clusters")
    bars.set_xlabel("probability")
    whole_ticks(trace.yaxis)
    return figure


def _steps(result: Fit) -> np.ndarray:
    settings = about(result).settings
    draws = np.arange(1, result.objective.shape[1] + 1)
    return settings["num_warmup"] + settings["thinning"] * draws


def _sizes(result: Fit) -> np.ndarray | None:
    """The rows in each component by chain and draw, if the fit kept them."""
    arrays = about(result).posterior
    if "sizes" in arrays or "labels" not in arrays or not isinstance(result.model, Mixture):
        return arrays.get("sizes")
    size = arrays["weights"].shape[2]
    labels = arrays["labels"][..., about(result).is_counted]
    return np.apply_along_axis(np.bincount, 2, labels, minlength=size)


def _chosen(result: Fit, parameters: list[str] | None, plot: str, limit: int) -> list[Scalar]:
    """Pick the parameters to show. The default takes each varying variable's entries in turn."""
    require_fit(result, plot)
    if not about(result).is_sampler or result.idata["posterior"].sizes["draw"] < LEAST_DRAWS:
        raise ValueError(
            f"{plot} needs a sampler with {LEAST_DRAWS} draws or more. Use plot_objective, or name "
            "a method such as gibbs."
        )
    if parameters is not None:
        wanted = [parameters] if isinstance(parameters, str) else list(parameters)
        known = {one.name: one for one in scalars(result) if one.name in wanted}
        if len(known) < len(set(wanted)) or not 0 < len(known) <= 16:
            raise ValueError(
                "parameters must be 1 to 16 names from summary(result), such as 'weights[0]'."
            )
        return [known[name] for name in wanted]
    varying = (one for one in scalars(result) if np.ptp(one.draws) > 0)
    entries = [
        (turn if len(one.place) > 1 else -1, one)
        for _, group in groupby(varying, key=lambda one: one.place[0])
        for turn, one in enumerate(islice(group, limit))
    ]
    count = limit + sum(turn < 0 for turn, _ in entries)
    return [one for _, one in sorted(entries, key=lambda entry: entry[0])[:count]]


def _objective_panel(result: Fit) -> dict[str, np.ndarray]:
    return {about(result).objective_name: MixtureTree.of(result).levels()}


def _panels(result: Fit, parameters: list[str] | None, plot: str) -> dict[str, np.ndarray]:
    chosen = {one.name: one.draws for one in _chosen(result, parameters, plot, _NUM_PANELS - 1)}
    if parameters:
        return chosen
    return dict(islice((_objective_panel(result) | chosen).items(), _NUM_PANELS))


def _by_chain(lines: dict[str, np.ndarray], across: np.ndarray, name: str, **style: Any) -> Figure:
    figure, panels = titled_panels(list(lines), sharex=True)
    for axes, chains in zip(panels, lines.values(), strict=True):
        for chain, line in enumerate(chains):
            axes.plot(across, line, color=chain_colour(chain), **style)
    for axes in panels[-2:]:
        axes.set_xlabel(name)
        axes.tick_params(labelbottom=True)
    return figure
