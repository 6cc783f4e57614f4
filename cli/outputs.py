"""The files that the commands write."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import typer

from ..data import TextWarning
from ..data.files import replacing, require_replaceable, require_writable
from . import answers, texts
from .flags import Keeping
from .tables import Rows
from .terminal import notify, say

if TYPE_CHECKING:
    from ..diagnostics.reporting.effects import AllEffects
    from ..inference import Fit

FIT_FILE = "fit.nc"
CHECKPOINT_FILE = "checkpoint.nc"
ODDS_FILE = "odds_ratios.csv"
OUTCOMES_FILE = "outcomes.csv"
EFFECTS_FILE = "topic_effects.csv"

_BYTES_OF_DRAWS = 8 * 2**20  # of topics and proportions, in a saved fit to documents


@dataclass(frozen=True)
class Folder:
    """Where results go. Of several processes, all but the first write only their memberships."""

    path: Path
    textual: bool = False
    rank: int | None = None
    tables: tuple[str, ...] = ()  # that only some fits have

    def for_fit(self, model: Any, rows: Rows) -> "Folder":
        has_odds = not model.textual and model.weights.covariate_names and model.weights.size > 1
        tables = (ODDS_FILE,) * bool(has_odds) + (OUTCOMES_FILE,) * (not rows.outcomes.empty)
        tables += (EFFECTS_FILE,) * (not rows.covariates.empty)
        return replace(self, textual=model.textual, tables=tables)

    @property
    def memberships(self) -> Path:
        return self.path / (
            "memberships.csv" if self.rank is None else f"memberships-{self.rank}.csv"
        )

    @property
    def results(self) -> list[Path]:
        others = [
            FIT_FILE,
            "parameters.csv",
            "report.html",
            *["topics.csv"] * self.textual,
            *self.tables,
        ]
        return [self.memberships] + [self.path / name for name in others if not self.rank]

    @property
    def paths(self) -> list[Path]:
        return [self.path / CHECKPOINT_FILE] * (not self.rank) + self.results


def check_free(paths: list[Path], force: bool) -> None:
    """Fail before any work is done if the paths are taken or cannot be written."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Choose another --out.")
        if path.exists() and path.name == CHECKPOINT_FILE and not force:
            raise ValueError(
                f"{path} holds an unfinished run. Go on with: mixzoo resume {path.parent}. Or "
                "start again with --force."
            )
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Choose another --out, or overwrite it with --force.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder that can be written. Choose another --out.")
        if path.exists():
            require_replaceable(path)
        else:
            require_writable(folder)


def unused_folder(name: str) -> Path:
    """`name`, or the first of name-2, name-3 and so on that is not taken."""
    path = Path(name)
    number = 1
    while path.exists():
        number += 1
        path = Path(f"{name}-{number}")
    return path


def memberships(result: "Fit", rows: Rows, fitted: bool = False) -> pd.DataFrame:
    """LDA has the proportions of the `fitted` documents already."""
    from ..inference.inspection import about

    known = result.params.get("proportions") if fitted else None
    keeps_labels = fitted and about(result).columns.anchored
    probabilities = (
        result.predict_proba(None if keeps_labels else rows.data) if known is None else known
    )
    table = pd.DataFrame(probabilities, columns=result.component_names).add_prefix("prob_")
    labels = np.array(list(map(texts.as_text, result.component_names)), object)
    table.insert(0, "label", labels[probabilities.argmax(axis=1)])
    names = pd.Series(rows.data.names, name="document") if result.model.textual else rows.names
    if names is not None:
        heading = texts.as_text(str(names.name))
        table.insert(0, heading + "_" * (heading in table), names.map(texts.as_text).to_numpy())
    return table


def write_memberships(result: "Fit", rows: Rows, path: Path, fitted: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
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


def with_other_columns(result: "Fit", rows: Rows) -> "Fit":
    """The fit with its rows' names and left-out columns, which a resumed run then has too."""
    import xarray as xr

    from ..diagnostics.reporting.classes import OUTCOMES
    from ..diagnostics.reporting.effects import COVARIATES, as_covariates
    from ..diagnostics.reporting.tables import LEFT_OUT, as_group

    if rows.names is None and rows.left_out.empty and rows.outcomes.empty and rows.covariates.empty:
        return result
    idata = result.idata.copy()
    if rows.names is not None:
        cells = {"name": ("observation", rows.names.to_numpy(object))}
        attrs = {"column": str(rows.names.name), "num_dropped": rows.num_dropped}
        idata["row_names"] = xr.Dataset(cells, attrs=attrs)
    if not rows.left_out.empty:
        idata[LEFT_OUT] = as_group(rows.left_out)
    if not rows.outcomes.empty:
        idata[OUTCOMES] = as_group(rows.outcomes)
    if not rows.covariates.empty:
        idata[COVARIATES] = as_covariates(rows.covariates, rows.adjusted)
    return replace(result, idata=idata)


def saved_rows(result: "Fit") -> Rows:
    """The rows that a fit holds."""
    from ..diagnostics.reporting.classes import OUTCOMES
    from ..diagnostics.reporting.tables import left_out_of, num_dropped, saved_frame
    from ..inference.inspection import about

    if result.model.textual:
        return Rows(about(result).rows("resume"))
    held = result.idata.children.get("row_names")
    names = pd.Series(held["name"].values, name=held.attrs["column"]) if held else None
    return Rows(
        about(result).table("resume"),
        names,
        left_out=left_out_of(result),
        outcomes=saved_frame(result, OUTCOMES),
        num_dropped=num_dropped(result),
    )


def with_saved_covariates(rows: Rows, result: "Fit") -> Rows:
    from ..diagnostics.reporting.effects import saved_covariates

    covariates, adjusted = saved_covariates(result)
    return replace(rows, covariates=covariates, adjusted=adjusted)


def checkpoints(folder: Folder, rows: Rows, keeping: Keeping) -> dict[str, Any]:
    """The keywords with which a run keeps a checkpoint until it ends."""
    from ..inference.inspection import about

    def keep(result: "Fit") -> None:
        if about(result).is_unfinished and not folder.rank:
            folder.path.mkdir(parents=True, exist_ok=True)
            with_data = keeping.save_data and folder.rank is None
            with_other_columns(result, rows).save(folder.path / CHECKPOINT_FILE, with_data)

    return {"checkpoint": keep, "checkpoint_interval": keeping.checkpoint_interval}


def write_csv(table: pd.DataFrame, path: Path, index: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        table.to_csv(draft, index=index)


def free_table_and_plot(out: Path | None, name: str, force: bool) -> list[Path]:
    paths = [out / f"{name}.csv", out / f"{name}.png"] if out else []
    check_free(paths, force)
    return paths


def deliver_table(found: Any, paths: list[Path], published: pd.DataFrame | None = None) -> None:
    """Write a selection's or a comparison's table and plot if there are `paths`, and print it.

    A `published` table takes the place of its own.
    """
    from ..diagnostics.selection.trials import shown

    lines = repr(found).splitlines()
    if published is not None:
        signs = "The criteria are -2 log L plus a penalty, so lower is better."
        lines = [*shown(published).splitlines(), signs, lines[-1]]
    try:
        if paths:
            write_csv(found.table if published is None else published, paths[0], index=True)
            with replacing(paths[1]) as draft:
                found.plot().savefig(draft, format="png", dpi=150)
    finally:
        say(*lines)
    if paths:
        say(f"Wrote {paths[0]} and {paths[1]}")


def deliver(
    result: "Fit",
    rows: Rows,
    folder: Folder,
    title: str | None,
    save_data: bool = True,
    verbose: bool = False,
    parameters: bool = False,
) -> None:
    """Write the result files, the fit itself first, and only then print the answer."""
    from ..diagnostics import summary
    from ..diagnostics.reporting.classes import outcomes_of
    from ..diagnostics.reporting.effects import all_effects
    from ..diagnostics.reporting.page import write_report
    from ..inference.inspection import about

    folder.path.mkdir(parents=True, exist_ok=True)
    write_labels = partial(write_memberships, result, rows, folder.memberships, fitted=True)
    if folder.rank:
        write_labels()
    else:
        result = with_other_columns(result, rows)
        failures = _attempted(partial(_save, result, folder, save_data), write_labels)
        table = summary(result)
        outcomes, notes = outcomes_of(result)
        related = all_effects(result)
        failures += _attempted(
            partial(_write_parameters, result, table, folder.path),
            partial(_write_tables, result, outcomes, related, folder),
            partial(write_report, result, folder.path / "report.html", title, None, None, related),
        )
        if verbose:
            answers.show_objective(result)
        if parameters:
            answers.show_parameters(table)
        answers.show_fit(result)
        answers.show_classes(result, outcomes, notes)
        answers.show_effects(related)
        for error in failures[1:]:
            notify("Error", str(error))
        if failures:
            raise failures[0]
    say(f"Wrote {', '.join(sorted(path.name for path in folder.results))} to {folder.path}")
    if about(result).is_unfinished:
        if about(result).can_resume:
            say(f"Go on with: mixzoo resume {folder.path}")
        raise typer.Exit(130)


def _attempted(*writers: Callable[[], object]) -> list[OSError]:
    """A file that cannot be written costs none of the others."""
    failures = []
    for write in writers:
        try:
            write()
        except OSError as error:
            failures.append(error)
    return failures


def _save(result: "Fit", folder: Folder, save_data: bool) -> None:
    from ..inference.inspection import about

    if result.model.textual:
        before = result.idata["posterior"]
        result = about(result).with_fewer_draws(_BYTES_OF_DRAWS)
        if (after := result.idata["posterior"]).nbytes < before.nbytes:
            kept = after.sizes["draw"] if "topics" in after else "none"
            notify(
                "Note",
                f"To stay small, {FIT_FILE} keeps {kept} of a chain's {before.sizes['draw']} "
                "draws of the topics. The estimates and their intervals are whole.",
            )
    result.save(folder.path / FIT_FILE, save_data and folder.rank is None)
    (folder.path / CHECKPOINT_FILE).unlink(missing_ok=True)


def _write_tables(
    result: "Fit", outcomes: pd.DataFrame, related: "AllEffects", folder: Folder
) -> None:
    from ..diagnostics import odds_ratios

    for name in folder.tables:
        table = odds_ratios(result) if name == ODDS_FILE else outcomes
        table = related.table if name == EFFECTS_FILE else table
        safe = table.map(lambda cell: texts.as_text(cell) if isinstance(cell, str) else cell)
        write_csv(safe, folder.path / name)


def _write_parameters(result: "Fit", table: pd.DataFrame, out: Path) -> None:
    from ..inference.inspection import TextFit

    # Each name starts with a variable's, so no cell can be taken for a spreadsheet formula.
    write_csv(table, out / "parameters.csv", index=True)
    if isinstance(result, TextFit):
        words = result.top_words(50)
        words = words.assign(word=words["word"].map(texts.as_text))
        safe = words.rename(lambda topic: texts.as_text(str(topic)), level="topic")
        write_csv(safe, out / "topics.csv", index=True)
