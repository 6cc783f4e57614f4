"""What the commands print and write."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.files import replacing
from . import texts
from .terminal import notify, say, show_table

RESULT_FILES = ("fit.nc", "memberships.csv", "parameters.csv", "report.html")
TOPICS_FILE = "topics.csv"


def check_free(paths: list[Path], force: bool) -> None:
    """Fail before any work is done if the paths are taken or cannot be written."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Choose another --out.")
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Choose another --out, or overwrite it with --force.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{folder} is not a folder that can be written. Choose another --out.")


def unused_folder(name: str) -> Path:
    """`name`, or the first of name-2, name-3 and so on that is not taken."""
    path, number = Path(name), 1
    while path.exists():
        number += 1
        path = Path(f"{name}-{number}")
    return path


def memberships(result: Any, data: Any) -> pd.DataFrame:
    """For the fitted rows if `data` is None."""
    probabilities = result.params["proportions"] if data is None else result.predict_proba(data)
    table = pd.DataFrame(probabilities).add_prefix("prob_")
    table.insert(0, "label", probabilities.argmax(axis=1))
    if result.model.textual:
        names = result.idata["constant_data"]["name"].values if data is None else data.names
        table.insert(0, "document", [texts.as_text(name) for name in names])
    return table


def write_csv(table: pd.DataFrame, path: Path, index: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        table.to_csv(draft, index=index)


def show_objective(result: Any) -> None:
    rows = result.objective.T.reshape(result.objective.shape[-1], -1)
    for iteration, values in enumerate(rows, 1):
        shown = " ".join(f"{value:.6f}" for value in values)
        print(f"iteration {iteration}: {result.details.objective_name} {shown}")


def show_findings(result: Any) -> None:
    from ..diagnostics import check

    found = check(result)
    say(found.verdict)
    for finding in found.findings:
        notify("Warning" if finding.serious else "Note", str(finding))


def free_table_and_plot(out: Path | None, name: str, force: bool) -> list[Path]:
    paths = [out / f"{name}.csv", out / f"{name}.png"] if out else []
    check_free(paths, force)
    return paths


def deliver_table(found: Any, paths: list[Path]) -> None:
    """Print a selection or a comparison, and write its table and plot if there are `paths`."""
    for line in repr(found).splitlines():
        say(line)
    if paths:
        write_csv(found.table, paths[0], index=True)
        with replacing(paths[1]) as draft:
            found.plot().savefig(draft, format="png", dpi=150)
        say(f"Wrote {paths[0]} and {paths[1]}")


def deliver(result: Any, data: Any, out: Path, title: str) -> None:
    """Print the summary and write the result files, the fit itself first."""
    from ..diagnostics import report, summary
    from ..diagnostics.tables import formatted

    fit_path, memberships_path, parameters_path, report_path = (out / n for n in RESULT_FILES)
    out.mkdir(parents=True, exist_ok=True)
    result.save(fit_path)
    table = summary(result)
    say(repr(result).strip("<>"))
    show_table(texts.topic_table(result) if result.model.textual else formatted(table))
    show_findings(result)
    write_csv(
        memberships(result, None if "proportions" in result.params else data), memberships_path
    )
    written: tuple[str, ...] = RESULT_FILES
    if result.model.textual:
        words, written = result.top_words(50), (*written, TOPICS_FILE)
        write_csv(
            words.assign(word=words["word"].map(texts.as_text)), out / TOPICS_FILE, index=True
        )
    # Each name starts with a variable's, so no cell can be taken for a spreadsheet formula.
    write_csv(table, parameters_path, index=True)
    report(result, report_path, title=title)
    say(f"Wrote {', '.join(written)} to {out}")
