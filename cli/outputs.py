"""The files that the commands write."""

from pathlib import Path
from typing import Any, cast

import pandas as pd
import typer

from ..data.display import escaped
from ..data.files import replacing
from ..diagnostics import odds_ratios
from ..diagnostics.reporting import page
from ..diagnostics.selection.trials import blank_rows_note, shown
from ..inference import Fit
from ..inference.inspection import Hosts, TextFit, about
from .answers import Answer
from .flags import Keeping
from .memberships import as_text, write_memberships
from .rows import Rows
from .saving import folders, keeping
from .saving.folders import Folder
from .terminal import notify, say

_BYTES_OF_DRAWS = 8 * 2**20  # of topics and proportions, in a saved fit to documents


def checkpoints(folder: Folder, rows: Rows, kept: Keeping, rank: int | None) -> dict[str, Any]:
    """Return the keywords with which a run keeps a checkpoint until it ends."""

    def keep(result: Fit) -> None:
        if about(result).is_unfinished and not rank:
            path = folder.path / folders.CHECKPOINT_FILE
            keeping.with_named_columns(result, rows).save(path, kept.save_data and rank is None)

    return {"checkpoint": keep, "checkpoint_interval": kept.checkpoint_interval}


def write_csv(table: pd.DataFrame, path: Path, index: bool = False) -> None:
    safe = table.map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
    with replacing(path) as draft:
        safe.to_csv(draft, index=index)


def deliver_table(
    ranking: Any, folder: Folder | None, name: str, published: pd.DataFrame | None = None
) -> None:
    """Write a selection's or a comparison's table and plot if there is a `folder`, and print it.

    A `published` table takes the place of its own.
    """
    lines = repr(ranking).splitlines()
    if published is not None:
        signs = "The criteria are -2 log L plus a penalty, so lower is better."
        notes = [signs, *blank_rows_note(ranking.num_blank), lines[-1]]
        lines = shown(published).splitlines() + notes
    table, plot = folders.table_files(name)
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
    result: Fit,
    rows: Rows,
    folder: Folder,
    title: str | None,
    save_data: bool = True,
    verbose: bool = False,
    parameters: bool = False,
    rank: int | None = None,
) -> None:
    """Write the result files, and only then print the answer, which a failure does not withhold."""
    names = folders.files_of(rank, result.model, rows)
    answer = None if rank else Answer(keeping.with_other_columns(result, rows), rows.names)
    hosts = Hosts(several=rank is not None)
    try:
        with folder.replacing(lambda has_succeeded: not hosts.total(int(not has_succeeded))) as new:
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


def _write_fit(
    answer: Answer, new: Path, names: list[str], title: str | None, save_data: bool
) -> None:
    """Write the fit and its tables. The fit comes first, to outlast a fault in any other file."""
    result = answer.result
    _within_size(result).save(new / folders.FIT_FILE, save_data)
    # Each name starts with a variable's, so no cell can be taken for a spreadsheet formula.
    write_csv(answer.parameters.rename(escaped), new / folders.PARAMETERS_FILE, index=True)
    if folders.TOPICS_FILE in names:
        words = cast(TextFit, result).top_words(50)
        safe = words.rename(lambda topic: as_text(str(topic)), level="topic")
        write_csv(safe, new / folders.TOPICS_FILE, index=True)
    if folders.ODDS_FILE in names:
        write_csv(odds_ratios(result), new / folders.ODDS_FILE)
    if folders.OUTCOMES_FILE in names:
        write_csv(answer.outcomes[0], new / folders.OUTCOMES_FILE)
    if folders.EFFECTS_FILE in names:
        write_csv(answer.related.table, new / folders.EFFECTS_FILE)
    saved = result if save_data else Fit.load(new / folders.FIT_FILE)
    page.write_report(
        saved, new / folders.REPORT_FILE, title, None, answer.outcomes, answer.related, result
    )


def _within_size(result: Fit) -> Fit:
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
