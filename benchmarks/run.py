"""Run the contests, and write their table and plot into the docs.

With arguments, only the contests whose task holds one of them are run, and other rows are kept.
The words Quality, Commands and Coverage pick the tables of those names.
"""

from harness import Contest, Score, markdown, number, play, processor  # isort: skip

import os
import platform
import re
import statistics
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import families
import first_answer
import latent_classes
import optimisers
import reading
import samplers
import scale
import topics

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
BEGIN = "<!-- make bench writes from here -->"
END = "<!-- to here -->"
TABLES_OF_DEFAULTS = {"Quality": "quality", "Commands": "commands", "Coverage": "intervals"}
HEADINGS = ("Task", "Peer", "Ratio", "Our time", "Its time", "Cold, s", "Peak, GB", "Quality")


def spread(values: list[float]) -> str:
    return "{} ({} to {})".format(*(number(f(values)) for f in (statistics.median, min, max)))


def row(contest: Contest, name: str, ours: Score, peer: Score) -> list[str]:
    ratios = [theirs / mine for mine, theirs in zip(ours.times, peer.times, strict=True)]
    times = [
        f"{spread([t * contest.scale for t in one.times])} {contest.unit}" for one in (ours, peer)
    ]
    cold = " / ".join(f"{one.cold:.1f}" for one in (ours, peer))
    if contest.fresh:
        cold = ""
    if contest.cold:
        times = ["", ""]
        cold = " / ".join(spread(one.times) for one in (ours, peer))
    peak = " / ".join(f"{one.peak / 1e9:.2f}" for one in (ours, peer))
    return [
        contest.task,
        name,
        spread(ratios),
        *times,
        cold,
        peak,
        f"{ours.quality} / {peer.quality}",
    ]


def machine() -> str:
    packages = ", ".join(
        f"{name} {version(name)}"
        for name in ("jax", "numpyro", "numba", "scikit-learn", "stepmix", "tomotopy")
    )
    script = 'for (p in c("bayesm", "mclust", "flexmix")) cat(",", p, format(packageVersion(p)))'
    in_r = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True).stdout
    software = f"Python {platform.python_version()}, {packages}{in_r}"
    return f"On {os.cpu_count()} cores of {processor()}, with {software}."


def plot(rows: list[list[str]]) -> None:
    from matplotlib.figure import Figure

    rows = [one for one in rows[::-1] if not one[0].startswith(("Scale", "Files"))]
    figure = Figure((9, 0.8 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, one in enumerate(rows):
        median, low, high = map(float, re.findall(r"[\d.]+", one[2].replace(",", "")))
        axes.plot([low, high], [place, place], color="C0")
        axes.plot(median, place, "o", color="C0" if median >= 1 else "C3")
    axes.set_yticks(range(len(rows)), [f"{one[0]}: {one[1]}" for one in rows], fontsize=8)
    axes.axvline(1, color="grey")
    axes.set(xscale="log", xlabel="The peer's time over mixzoo's")
    axes.set_xticks(ticks := [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50], map(str, ticks))
    axes.grid(alpha=0.3)
    figure.savefig(PAGE.with_suffix(".png"), dpi=110)


def replace_block(page: Path, lines: list[str], place: int = 0) -> None:
    """Write one of the page's tables."""
    parts = re.split(f"({BEGIN}|{END})", page.read_text("utf-8"))
    parts[2 + 4 * place] = "\n".join(["", "", *lines, "", ""])
    page.write_text("".join(parts), "utf-8")


def write(rows: list[list[str]]) -> None:
    replace_block(PAGE, [*markdown(HEADINGS, rows), "", machine()])
    plot(rows)


def main(chosen: list[str]) -> None:
    table = re.split(f"{BEGIN}|{END}", PAGE.read_text("utf-8"))[1]
    known = [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("|")]
    modules = (first_answer, families, latent_classes, optimisers, samplers, topics, scale, reading)
    contests = [one for module in modules for one in module.contests()]
    first_answer.compile_what_an_install_does_once()
    tasks = [contest.task for contest in contests]
    tasks += [one[0] for one in known if re.search("KOS|carcinoma", one[0])]  # if data are absent
    rows = {task: [one for one in known if one[0] == task] for task in tasks}
    for contest in contests:
        if not chosen or any(word in contest.task for word in chosen):
            ours, *peers = play(contest)
            pairs = zip(contest.peers, peers, strict=True)
            rows[contest.task] = [row(contest, side.name, ours, score) for side, score in pairs]
            print(*map(" | ".join, rows[contest.task]), sep="\n", flush=True)
            write([one for own in rows.values() for one in own])
    # Each side imports this file too, and must not pay for what those modules import.
    for place, (word, name) in enumerate(TABLES_OF_DEFAULTS.items()):
        if not chosen or word in chosen:
            module = import_module(name)
            lines = markdown(module.HEADINGS, module.table_rows())
            replace_block(PAGE.with_name("defaults.md"), lines, place)


if __name__ == "__main__":
    main(sys.argv[1:])
