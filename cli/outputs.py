"""The files that the commands write."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import typer

from ..data import TextWarning
from ..data.display import escaped
from ..data.files import replacing
from . import answers, texts
from .flags import Keeping
from .rows import Rows
from .saving import folders, keeping
from .saving.folders import Folder
from .terminal import notify, say

if TYPE_CHECKING:
    from ..inference import Fit
    from ..inference.inspection import TextFit

_BYTES_OF_DRAWS = 8 * 2**20  # of topics and proportions, in a saved fit to documents


def files_of(rank: int | None, model: Any = None, rows: Rows | None = None) -> list[str]:
    """Name a fit's files, as far as they are known. All but the first process write only one."""
    if rank:
        return [folders.memberships_file(rank)]
    names = [folders.CHECKPOINT_FILE, folders.memberships_file(rank), folders.FIT_FILE]
    names += [folders.PARAMETERS_FILE, folders.REPORT_FILE]
    if model and rows:
        has_odds = not model.textual and model.weights.covariate_names and model.size > 1
        names += [folders.TOPICS_FILE] * model.textual + [folders.ODDS_FILE] * bool(has_odds)
        names += [folders.OUTCOMES_FILE] * (not rows.outcomes.empty)
        names += [folders.EFFECTS_FILE] * (model.textual and keeping.has_covariates(rows))
    return names


def memberships(result: "Fit", rows: Rows, fitted: bool = False) -> pd.DataFrame:
    """Tabulate each row's label and probabilities. A topic model has its `fitted` ones already."""
    from ..inference.inspection import about

    known = result.params.get("proportions") if fitted else None
    keeps_labels = fitted and about(result).columns.anchored
    probabilities = (
        result.predict_proba(None if keeps_labels else rows.data) if known is None else known
    )
    headings = [f"prob_{escaped(name)}" for name in result.component_names]
    table = pd.DataFrame(probabilities, columns=headings)
    labels = np.array(list(map(texts.as_text, result.component_names)), object)
    table.insert(0, "label", labels[probabilities.argmax(axis=1)])
    names = pd.Series(rows.data.names, name="document") if result.model.textual else rows.names
    if names is not None:
        heading = texts.as_text(str(names.name))
        table.insert(0, heading + "_" * (heading in table), names.map(texts.as_text).to_numpy())
    return table


def write_memberships(result: "Fit", rows: Rows, path: Path, fitted: bool = False) -> None:
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", newline="") as file,
        warnings.catch_warnings(),
    ):
        if rows.batches:  # its skipped words are those that --min-df left out
            warnings.simplefilter("ignore", TextWarning)
        for number, batch in enumerate(rows.batches or [rows]):
            table = memberships(result, batch, fitted and not rows.batches)
            table.to_csv(file, header=number == 0, index=False, lineterminator="\n")


def checkpoints(folder: Folder, rows: Rows, kept: Keeping, rank: int | None) -> dict[str, Any]:
    """Return the keywords with which a run keeps a checkpoint until it ends."""
    from ..inference.inspection import about

    def keep(result: "Fit") -> None:
        if about(result).is_unfinished and not rank:
            path = folder.path / folders.CHECKPOINT_FILE
            keeping.with_named_columns(result, rows).save(path, kept.save_data and rank is None)

    return {"checkpoint": keep, "checkpoint_interval": kept.checkpoint_interval}


def write_csv(table: pd.DataFrame, path: Path, index: bool = False) -> None:
    safe = table.map(lambda cell: texts.as_text(cell) if isinstance(cell, str) else cell)
    with replacing(path) as draft:
        safe.to_csv(draft, index=index)


def table_files(name: str) -> list[str]:
    return [f"{name}.csv", f"{name}.png"]


def deliver_table(
    ranking: Any, folder: Folder | None, name: str, published: pd.DataFrame | None = None
) -> None:
    """Write a selection's or a comparison's table and plot if there is a `folder`, and print it.

    A `published` table takes the place of its own.
    """
    from ..diagnostics.selection.trials import blank_rows_note, shown

    lines = repr(ranking).splitlines()
    if published is not None:
        signs = "The criteria are -2 log L plus a penalty, so lower is better."
        lines = [
            *shown(published).splitlines(),
            signs,
            *blank_rows_note(ranking.num_blank),
            lines[-1],
        ]
    table, plot = table_files(name)
    try:
        if folder:
            with folder.replacing() as new:
                numbers = ranking.table if published is None else published
                write_csv(numbers, new / table, index=True)
                with replacing(new / plot) as draft:
                    ranking.plot().savefig(draft, format="png", dpi=150)
    finally:
        say(*lines)
    if folder:
        say(f"Wrote {folder.path / table} and {folder.path / plot}")


def deliver(
    result: "Fit",
    rows: Rows,
    folder: Folder,
    title: str | None,
    save_data: bool = True,
    verbose: bool = False,
    parameters: bool = False,
    rank: int | None = None,
) -> None:
    """Write the result files, and only then print the answer, which a failure does not withhold."""
    from ..inference.inspection import about

    names = files_of(rank, result.model, rows)
    answer = None if rank else answers.Answer(keeping.with_other_columns(result, rows), rows.names)
    try:
        with folder.replacing(_all_succeeded(rank)) as new:
            if answer:
                _write_fit(answer, new, names, title, save_data and rank is None)
            write_memberships(result, rows, new / folders.memberships_file(rank), fitted=True)
    except OSError:
        if answer:
            answer.show(verbose, parameters)
        raise
    if answer:
        answer.show(verbose, parameters)
    say(f"Wrote {', '.join(sorted({*names} - {folders.CHECKPOINT_FILE}))} to {folder.path}")
    if about(result).is_unfinished:
        if about(result).can_resume:
            say(f"Go on with: mixzoo resume {folder.path}")
        raise typer.Exit(130)


def _all_succeeded(rank: int | None) -> Callable[[bool], bool]:
    from ..inference.inspection import Hosts

    hosts = Hosts(several=rank is not None)
    return lambda has_succeeded: not hosts.total(int(not has_succeeded))


def _write_fit(
    answer: answers.Answer,
    new: Path,
    names: list[str],
    title: str | None,
    save_data: bool,
) -> None:
    """Write the fit and its tables. The fit comes first, to outlast a fault in any other file."""
    from ..diagnostics import odds_ratios
    from ..diagnostics.reporting.page import write_report
    from ..inference import Fit

    result = answer.result
    _within_size(result).save(new / folders.FIT_FILE, save_data)
    # Each name starts with a variable's, so no cell can be taken for a spreadsheet formula.
    write_csv(answer.parameters.rename(escaped), new / folders.PARAMETERS_FILE, index=True)
    if folders.TOPICS_FILE in names:
        words = cast("TextFit", result).top_words(50)
        safe = words.rename(lambda topic: texts.as_text(str(topic)), level="topic")
        write_csv(safe, new / folders.TOPICS_FILE, index=True)
    if folders.ODDS_FILE in names:
        write_csv(odds_ratios(result), new / folders.ODDS_FILE)
    if folders.OUTCOMES_FILE in names:
        write_csv(answer.outcomes[0], new / folders.OUTCOMES_FILE)
    if folders.EFFECTS_FILE in names:
        write_csv(answer.related.table, new / folders.EFFECTS_FILE)
    shown = result if save_data else Fit.load(new / folders.FIT_FILE)
    write_report(
        shown, new / folders.REPORT_FILE, title, None, answer.outcomes, answer.related, result
    )


def _within_size(result: "Fit") -> "Fit":
    from ..inference.inspection import about

    if not result.model.textual:
        return result
    before = result.idata["posterior"]
    result = about(result).with_fewer_draws(_BYTES_OF_DRAWS)
    if (after := result.idata["posterior"]).nbytes < before.nbytes:
        kept = f"only {after.sizes.get('draw')} of each chain's {before.sizes['draw']} draws"
        notify(
            "Note",
            f"To stay small, {folders.FIT_FILE} holds the estimates and their intervals, but "
            f"{kept if 'topics' in after else 'not the single draws'} of the topics.",
        )
    return result
