"""A folder of results, which one run owns at a time and whose files change all together.

New files are written to a hidden folder inside it. Then the old files move aside, the leading file
is replaced, and the other new files move in. So files of two runs never stand side by side, and
the leading file's place tells whether an interrupted swap is to be finished or undone.
"""

import os
import re
import shutil
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from ...data.files import STANDARD_INPUT, require_writable
from ..rows import Rows
from ..terminal import notify

FIT_FILE = "fit.nc"
CHECKPOINT_FILE = "checkpoint.nc"
MEMBERSHIPS_FILE = "memberships.csv"
PARAMETERS_FILE = "parameters.csv"
REPORT_FILE = "report.html"
ODDS_FILE = "odds_ratios.csv"
OUTCOMES_FILE = "outcomes.csv"
TOPICS_FILE = "topics.csv"
EFFECTS_FILE = "topic_effects.csv"

_HEADINGS = {
    ODDS_FILE: "cluster reference term log_odds",
    OUTCOMES_FILE: "outcome level cluster mean",
    TOPICS_FILE: "topic rank word probability",
    EFFECTS_FILE: "topic term mean lower",
}
"""The tables that only some fits have. A file of such a name is ours if it has these headings."""
_FILES_OF_EVERY_FIT = (FIT_FILE, CHECKPOINT_FILE, MEMBERSHIPS_FILE, PARAMETERS_FILE, REPORT_FILE)
_LEADING = (FIT_FILE, "selection.csv", "comparison.csv")

_NEW = ".mixzoo-new"
_OLD = ".mixzoo-old"
_LOCK = ".mixzoo-lock"
_RUN = ".mixzoo-run"  # holds the coordinator's address, by which the hosts of one run know it
_PATIENCE = 1.0  # seconds, within which a command that only restores the folder has let go


@dataclass(frozen=True)
class Folder:
    path: Path
    holds_lock: bool  # of the processes that share a folder, one does
    release: Callable[[], object]  # lets other runs in, before `owned` ends

    def require_free(self, names: Collection[str], force: bool, inputs: Iterable[Path]) -> None:
        """Fail before any work is done if these files cannot take their places."""
        paths = [self.path / name for name in names]
        replaced = self._files_of_fit() if FIT_FILE in names else []
        reserved = [self.path / name for name in _HEADINGS if force and FIT_FILE in names]
        require_apart([*paths, *replaced, *reserved], inputs)
        require_free(dict.fromkeys(paths + replaced), force)
        for path in (path for path in paths if path.name in _HEADINGS and path.exists()):
            if not _is_ours(path):
                raise ValueError(
                    f"{path} is no result of mixzoo, and this fit has a file of that name. Move "
                    "it, or choose another --out."
                )

    def _files_of_fit(self) -> list[Path]:
        has_hosts = (self.path / FIT_FILE).exists() and not (self.path / MEMBERSHIPS_FILE).exists()
        by_rank = (self.path / memberships_file(rank) for rank in count()) if has_hosts else ()
        named = (self.path / name for name in (*_FILES_OF_EVERY_FIT, *_HEADINGS))
        return [*filter(_is_ours, named), *takewhile(Path.is_file, by_rank)]

    @contextmanager
    def replacing(self, all_succeeded: Callable[[bool], bool] = bool) -> Iterator[Path]:
        """Yield a folder for the new files, and then swap them in and let the folder go.

        `all_succeeded` waits for the other processes of the run, and says whether none has failed.
        A process that runs alone needs only its own answer.
        """
        new = self.path / _NEW

        @contextmanager
        def together() -> Iterator[None]:
            try:
                yield
            except BaseException:
                all_succeeded(False)
                raise
            if not all_succeeded(True):
                raise OSError("Another process could not save its results.")

        is_swapping = False
        try:
            with together():
                if self.holds_lock:
                    shutil.rmtree(new, ignore_errors=True)
                    new.mkdir()
            with together():
                yield new
            with together():
                if self.holds_lock:
                    is_swapping = True
                    self._swap()
        except BaseException as error:
            state = self._after_failure(error, is_swapping)
            if not isinstance(error, OSError):
                notify("Error", f"Saving was stopped. {state}")
                raise
            cause = str(error)
            if error.filename:
                name = re.sub(r"^\.(.*)\.\w+\.part$", r"\1", Path(error.filename).name)
                cause = f"{self.path / name} could not be written ({error.strerror})."
            raise OSError(f"{cause} {state}") from None
        finally:
            self.release()  # printing may wait long for its reader

    def _swap(self) -> None:
        names = {path.name for path in (self.path / _NEW).iterdir()}
        earlier = {path.name for path in self._files_of_fit()} if FIT_FILE in names else set()
        (self.path / _OLD).mkdir()
        for name in sorted((names | earlier) - set(_LEADING)):
            if (self.path / name).is_file():
                (self.path / name).replace(self.path / _OLD / name)
        for name in names & set(_LEADING):
            (self.path / _NEW / name).replace(self.path / name)
        _finish_swap(self.path)

    def _after_failure(self, error: BaseException, is_swapping: bool) -> str:
        """Put the folder in order, and say which results it holds."""
        new = self.path / _NEW
        unchanged = f"The results in {self.path} are as they were before this run."
        if not self.holds_lock:
            return ""
        is_new = is_swapping and not _has_leading_file(new)
        try:
            _finish_swap(self.path)
        except OSError:
            return f"The next command on {self.path} will put its files in order."
        if is_new:
            return f"{self.path} holds the new results, whole."
        # A full disk needs the room, and after Ctrl-C the work is not wanted.
        is_fault = isinstance(error, Exception) and not isinstance(error, OSError)
        if (is_swapping or is_fault) and _has_leading_file(new):
            return f"{unchanged} The new ones stay in {new} until the next are saved."
        shutil.rmtree(new, ignore_errors=True)
        return unchanged


def files_of(rank: int | None, model: Any = None, rows: Rows | None = None) -> list[str]:
    """Name a fit's files, as far as they are known. All but the first process write only one."""
    if rank:
        return [memberships_file(rank)]
    names = [CHECKPOINT_FILE, memberships_file(rank), FIT_FILE, PARAMETERS_FILE, REPORT_FILE]
    if model and rows:
        has_odds = not model.textual and model.weights.covariate_names and model.size > 1
        has_effects = not rows.covariates.empty or bool(rows.summaries)
        names += [TOPICS_FILE] * model.textual + [ODDS_FILE] * bool(has_odds)
        names += [OUTCOMES_FILE] * (not rows.outcomes.empty)
        names += [EFFECTS_FILE] * (model.textual and has_effects)
    return names


def table_files(name: str) -> list[str]:
    return [f"{name}.csv", f"{name}.png"]


def memberships_file(rank: int | None) -> str:
    return MEMBERSHIPS_FILE if rank is None else f"memberships-{rank}.csv"


def _is_ours(path: Path) -> bool:
    if not (path.is_file() and path.name in _HEADINGS):
        return path.is_file()
    with path.open(encoding="utf-8", errors="replace") as file:
        return " ".join(re.findall(r"\w+", file.readline(200))).startswith(_HEADINGS[path.name])


def _has_leading_file(folder: Path) -> bool:
    return any((folder / name).exists() for name in _LEADING)


def _finish_swap(path: Path) -> None:
    """Go on with a swap that has replaced the leading file, and undo one that has not."""
    new = path / _NEW
    old = path / _OLD
    if not old.is_dir():
        return
    goes_on = new.is_dir() and not _has_leading_file(new)
    for file in sorted((new if goes_on else old).iterdir()):
        file.replace(path / file.name)
    shutil.rmtree(old)
    if goes_on:
        new.rmdir()


@contextmanager
def owned(path: Path, run: str | None = None) -> Iterator[Folder]:
    """Hold the folder for one run, whose processes all give the same `run`.

    A folder that is made here is removed again if nothing is saved in it.
    """
    from filelock import FileLock, Timeout

    absent = list(takewhile(lambda one: not one.exists(), (path, *path.parents)))
    _require_folder_for(path / _LOCK)
    with ExitStack() as stack:
        for one in reversed(absent):
            stack.callback(_remove_quietly, one)
        path.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(path / _LOCK, timeout=_PATIENCE))
        except Timeout:
            if not (run and (path / _RUN).exists() and (path / _RUN).read_text() == run):
                raise ValueError(
                    f"Another run is writing to {path}. Wait for it, or choose another --out."
                ) from None
            folder = Folder(path, False, stack.close)
        else:
            folder = Folder(path, True, stack.close)
            # filelock discards a lock on a file that its holder has removed.
            stack.callback(_remove_quietly, path / _LOCK)
            for litter in (path / _RUN, *path.glob(f".{CHECKPOINT_FILE}.*.part")):
                _remove_quietly(litter)
            if run:
                (path / _RUN).write_text(run)
                stack.callback(_remove_quietly, path / _RUN)
            if (path / _OLD).is_dir():
                _finish_swap(path)
                notify("Note", f"A run was killed while saving. {path} is whole again.")
            if any((path / _NEW).glob("*")):
                notify(
                    "Note",
                    f"The hidden folder {path / _NEW} holds files that an earlier run could not "
                    "put in place, perhaps with its rows. It stays until results are next saved.",
                )
        yield folder


def _remove_quietly(path: Path) -> None:
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


def restore(path: Path) -> None:
    """Put a folder in order for a command that only reads it. Its fit is whole in any case."""
    if (path / _OLD).is_dir():
        with suppress(OSError, ValueError), owned(path):
            pass


def require_free(paths: Iterable[Path], force: bool) -> None:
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
        _require_folder_for(path)


def _require_folder_for(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder that can be written. Choose another --out.")
    require_writable(folder)


def require_apart(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, under any of its names or as standard input."""
    read = []
    for path in inputs:
        with suppress(OSError, ValueError, AttributeError):
            is_piped = str(path) == STANDARD_INPUT
            read.append(os.fstat(sys.stdin.fileno()) if is_piped else path.stat())
    for path in filter(Path.is_file, outputs):
        if any(os.path.samestat(path.stat(), one) for one in read):
            raise ValueError(
                f"{path} is read by this command, and has the name of one of its results. Rename "
                "it, or choose another --out."
            )


def unused_folder(name: str) -> Path:
    """Return `name`, or the first of name-2, name-3 and so on that is not taken."""
    paths = (Path(name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())
