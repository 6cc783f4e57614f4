"""Plots of a fit to documents."""

from collections.abc import Iterable
from typing import Any

from ...inference import Fit
from ...inference.inspection import TextFit, about
from .style import INK, Figure, bare_name, colour, literal, new_panels

_MAX_TOPICS = 24


def chosen_topics(result: Fit, topics: Iterable[int | str] | None, most: int) -> list[int]:
    """Number the topics that are given by name or by number. None means the first `most`."""
    names = result.component_names
    if topics is None:
        return list(range(min(len(names), most)))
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
    shown = chosen_topics(result, topics, _MAX_TOPICS)
    keys = about(result).topic_index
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
