"""Plots of a fit to documents."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ...data.dates import as_dates
from ...inference import Fit
from ...inference.inspection import TextFit, topic_index
from ..topics.effects import Course, checked, course_of
from .rows import position_of
from .style import INK, Figure, bare_name, colour, literal, name_ticks, new_panels

_MAX_TOPICS = 24
_MAX_COURSES = 12
_ACROSS = 3


def _numbers_of(result: Fit, topics: Iterable[int | str]) -> list[int]:
    """Number the topics that are given by name or by number."""
    names = result.component_names
    numbers: dict[Any, int] = {key: k for k, name in enumerate(names) for key in (k, name)}
    given = [topics] if isinstance(topics, str) else list(topics)
    if not given or not set(given) <= set(numbers):
        raise ValueError(f"topics must list numbers from 0 to {len(names) - 1}, or seeded names.")
    return [numbers[key] for key in given]


def plot_topics(
    result: Fit, n: int = 10, *, topics: Iterable[int | str] | None = None, relevance: float = 1.0
) -> Figure:
    """The top `n` words of each topic, with 95% intervals. By default, the first 24 topics."""
    if not isinstance(result, TextFit):
        raise TypeError("plot_topics takes a fit to documents. For a table, use plot_clusters.")
    size = len(result.params["weights"])
    words = result.top_words(n, relevance=relevance)
    shown = range(min(size, _MAX_TOPICS)) if topics is None else _numbers_of(result, topics)
    keys = topic_index(result)
    figure, panels = new_panels(len(shown), 3, 0.7 + 0.16 * (len(words) // size))
    for axes, topic in zip(panels, shown, strict=True):
        top = words.loc[keys[topic]]
        axes.barh(top.index, top["probability"], color=colour(topic), alpha=0.75)
        if "lower" in top:
            axes.hlines(top.index, top["lower"], top["upper"], color=INK, lw=1)
        axes.set_yticks(top.index, [literal(word, 16) for word in top["word"]])
        axes.set_ylim(len(top) - 0.5, -0.5)
        axes.tick_params(labelsize=8)
        axes.locator_params(axis="x", nbins=3)
        stability = result.stability[topic]
        remark = f", stability {stability:.2f}" if stability >= 0 else ""
        share = result.params["weights"][topic]
        axes.set_title(f"{bare_name(result, topic)}: {share:.0%}{remark}", fontsize=9)
    partial = f" (the first {len(shown)} of {size} topics)" * (topics is None and size > len(shown))
    figure.supxlabel(f"probability in the topic{partial}", fontsize=10)
    return figure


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
    shown = _most_moved(result, course) if topics is None else _numbers_of(result, topics)
    levels = course.covariate.levels
    height = max(0.75 + 0.15 * len(levels), 1.1) if levels else 1.75
    across = 2 if len(shown) in (2, 4) else _ACROSS
    figure, panels = new_panels(len(shown), across, height + 0.6 * (len(shown) <= across))
    words = cast(TextFit, result).top_words(3)["word"]
    keys = topic_index(result)
    points = as_dates(course.points) if course.covariate.is_date else course.points
    for number, (axes, topic) in enumerate(zip(panels, shown, strict=True)):
        mean, lower, upper = 100 * np.clip(course.shares[..., topic], 0, 1)
        if levels:
            axes.hlines(points, lower, upper, color=colour(topic))
            axes.plot(mean, points, "o", color=colour(topic), markersize=4)
            name_ticks(axes.yaxis, levels)
            axes.tick_params(labelleft=number % across == 0)
            axes.set_ylim(len(mean) - 0.5, -0.5)
        else:
            axes.fill_between(points, lower, upper, color=colour(topic), alpha=0.22, lw=0)
            axes.plot(points, mean, color=colour(topic))
            if course.covariate.is_date:
                locator = AutoDateLocator(minticks=2, maxticks=5)
                axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
            else:
                axes.locator_params(axis="x", nbins=4)
        axes.update_datalim([(0 if levels else axes.dataLim.x0, 0)])
        axes.locator_params("x" if levels else "y", nbins=4, steps=[1, 2, 5, 10])
        (axes.xaxis if levels else axes.yaxis).set_major_formatter("{x:g}%")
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
    is_seeded = [isinstance(key, str) for key in topic_index(result)]
    return sorted(np.argsort(-(gaps + 10 * np.array(is_seeded)), kind="stable")[:_MAX_COURSES])
