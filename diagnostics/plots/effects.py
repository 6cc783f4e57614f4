"""The topics' shares along a covariate."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ...data.dates import as_dates
from ...inference import Fit
from ...inference.inspection import TextFit, about
from ..topics.effects import Course, checked, course_of
from .rows import position_of
from .style import Figure, bare_name, colour, literal, name_ticks, new_panels
from .topics import chosen_topics

NUM_PANELS = 12
_ACROSS = 3


def plot_topic_effects(
    result: Fit,
    table: Any,
    covariate: str | None = None,
    *,
    topics: Iterable[int | str] | None = None,
    prob: float = 0.95,
) -> Figure:
    """Each topic's share along a number or a date, as a smooth curve, or at each level.

    An estimate can fall below zero where a topic is absent. It is then drawn at zero.

    Parameters
    ----------
    table, prob
        As for `topic_effects`.
    covariate
        The column to go along; by default the first. The others are held at their means.
    topics
        By default 12: the seeded ones, and those that move the most.
    """
    proportions, covariates = checked(result, table, prob, "plot_topic_effects")
    place = position_of("covariate", covariate, [one.name for one in covariates])
    return plot_course(result, course_of(proportions, covariates, place, prob), topics)


def plot_course(result: Fit, course: Course, topics: Iterable[int | str] | None = None) -> Figure:
    shown = _most_moved(result, course) if topics is None else chosen_topics(result, topics, 0)
    levels = course.covariate.levels
    height = max(0.75 + 0.15 * len(levels), 1.1) if levels else 1.75
    across = 2 if len(shown) in (2, 4) else _ACROSS
    figure, panels = new_panels(len(shown), across, height + 0.6 * (len(shown) <= across))
    words = cast(TextFit, result).top_words(3)["word"]
    keys = about(result).topic_index
    for number, (axes, topic) in enumerate(zip(panels, shown, strict=True)):
        if levels:
            _by_level(axes, course, topic, number % across == 0)
        else:
            _along(axes, course, topic)
        title = literal(", ".join(words.loc[keys[topic]]), 26 if across == _ACROSS else 40)
        axes.set_title(f"{bare_name(result, topic)}: {title}", fontsize=8.5)
        axes.tick_params(labelsize=8)
    name = literal(course.covariate.name)
    figure.supxlabel(f"share of a document, by {name}" if levels else name, fontsize=10)
    if not levels:
        figure.supylabel("share of a document", fontsize=10)
    return figure


def _most_moved(result: Fit, course: Course) -> list[int]:
    """Pick the seeded topics, and then those whose intervals lie farthest apart."""
    _, lower, upper = np.clip(course.shares, 0, 1)
    gaps = np.nan_to_num(np.fmax.reduce(lower) - np.fmin.reduce(upper))
    is_seeded = [isinstance(key, str) for key in about(result).topic_index]
    return sorted(np.argsort(-(gaps + 10 * np.array(is_seeded)), kind="stable")[:NUM_PANELS])


def _shares(course: Course, topic: int) -> list[np.ndarray]:
    return [100 * np.clip(one[:, topic], 0, 1) for one in course.shares]


def _along(axes: Axes, course: Course, topic: int) -> None:
    mean, lower, upper = _shares(course, topic)
    points: Any = course.points
    if course.covariate.is_date:
        points = as_dates(points)
        locator = AutoDateLocator(minticks=2, maxticks=5)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.fill_between(points, lower, upper, color=colour(topic), alpha=0.22, lw=0)
    axes.plot(points, mean, color=colour(topic))
    axes.update_datalim([(axes.dataLim.x0, 0)])
    axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter("{x:g}%")


def _by_level(axes: Axes, course: Course, topic: int, is_named: bool) -> None:
    mean, lower, upper = _shares(course, topic)
    axes.hlines(course.points, lower, upper, color=colour(topic))
    axes.plot(mean, course.points, "o", color=colour(topic), markersize=4)
    name_ticks(axes.yaxis, course.covariate.levels)
    axes.tick_params(labelleft=is_named)
    axes.set_ylim(len(mean) - 0.5, -0.5)
    axes.update_datalim([(0, 0)])
    axes.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
    axes.xaxis.set_major_formatter("{x:g}%")
