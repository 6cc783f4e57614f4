"""The plot of a regression over time whose groups of rows share a label."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ...inference import Fit
from ...inference.inspection import about, evenly
from .rows import shown_cases, table_rows
from .style import Figure, colour, legend_entry, literal, name_covariate, new_axes, with_legend

MAX_GROUPS = 300
_NUM_POINTS = 100
_NUM_ROWS = 20_000
_ROUGH = 0.1  # the share of its variance by which a smooth column may jump between adjacent times


def time_columns(result: Fit) -> list[str]:
    """The regression's covariates that are numbers, and vary within a group."""
    if "coefficients" not in result.params or result.model.groups is None:
        return []
    facts = about(result)
    cases = facts.cases("this")
    design = result.model.family.inputs.design(facts.columns)
    varies = (cases.by_case(cases.cells)[cases.owners] != cases.cells).any(axis=0)
    pairs = zip(design.positions, design.num_levels, strict=True)
    return [facts.columns.names[place] for place, count in pairs if varies[place] and not count]


def plot_trajectories(result: Fit, time: str | None = None) -> Figure:
    """Each group's course in the colour of its most probable class, and each class's curve.

    The curves have 95% bands. A covariate that is a function of time, such as its square, follows
    it. Any other stands at its average for that time.

    Parameters
    ----------
    time
        A covariate. Default: the first that is a number, and varies within a group.
    """
    values = table_rows(result, "plot_trajectories")
    if not (choices := time_columns(result)):
        raise ValueError(
            "plot_trajectories is for a regression with groups, on a number such as time that "
            "varies within them. Use plot_clusters."
        )
    if time is not None and time not in choices:
        raise ValueError(
            f"{time!r} is no number that varies within a group. Choose from {', '.join(choices)}."
        )
    facts = about(result)
    family = result.model.family
    names = facts.columns.names
    column = names.index(time or choices[0])
    figure, axes = new_axes(4.6)

    cases = facts.cases("plot_trajectories")
    chosen = shown_cases(result, MAX_GROUPS)
    shown = cases[chosen]
    sizes = family.inputs.sizes(shown.cells)
    points = np.column_stack(
        [shown.cells[:, column], shown.cells[:, 0] / np.where(sizes, sizes, np.nan)]
    )
    courses = [course[~np.isnan(course[:, 1])] for course in np.split(points, shown.firsts[1:])]
    courses = [course[course[:, 0].argsort()] for course in courses]
    inks = [colour(label) for label in cases.by_case(result.labels)[chosen]]
    alpha = float(np.clip(3 / len(courses) ** 0.5, 0.15, 0.5))
    axes.add_collection(LineCollection(courses, colors=inks, linewidths=0.6, alpha=alpha))
    axes.update_datalim(points[~np.isnan(points[:, 1])])

    design = family.inputs.design(facts.columns)
    grid, lines = _design_over_time(values[:, column], design.covariates(values, np))
    curves = result.params["coefficients"] @ lines.T
    ends = None
    if uncertainty := facts.predictor.uncertainty:
        uncertainty = uncertainty.thinned(1000)
        draws = uncertainty.variables["coefficients"][:, : len(curves)] @ lines.T
        ends = family.expected(uncertainty.interval(draws, curves, 0.95))[0]
    for component, curve in enumerate(family.expected(curves)[0]):
        axes.plot(grid, curve, color="white", lw=4)
        axes.plot(grid, curve, lw=2.2, **legend_entry(result, component))
        if ends is not None:
            axes.fill_between(grid, *ends[:, component], color=colour(component), alpha=0.3, lw=0)
    axes.set_ylabel(response_title(names, design, sizes))
    name_covariate(axes, result, names[column])
    return with_legend(figure, axes)


def response_title(names: tuple[str, ...], design: Any, sizes: np.ndarray) -> str:
    per_size = f" / {names[-1]}" if design.size_position else " / trials" * bool(sizes.max() > 1)
    return literal(names[0] + per_size)


def _design_over_time(times: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pick some of the times, and return them with a typical row of the design for each."""
    rows = evenly(len(times), _NUM_ROWS)
    rows = rows[times[rows].argsort(kind="stable")]
    design = np.column_stack([np.ones(len(rows)), covariates[rows]])
    jumps = np.diff(design, axis=0) ** 2
    is_tie = np.diff(times[rows]) == 0
    jumps = jumps[is_tie] if is_tie.mean() > 0.25 else jumps
    smooth = design[:, jumps.mean(axis=0) <= _ROUGH * design.var(axis=0)]
    smooth = np.column_stack([np.ones(len(rows)), times[rows], smooth])
    typical = smooth @ np.linalg.lstsq(smooth, design)[0]
    distinct = np.unique(times[rows], return_index=True)[1]
    places = distinct[evenly(len(distinct), _NUM_POINTS)]
    return times[rows][places], typical[places]
