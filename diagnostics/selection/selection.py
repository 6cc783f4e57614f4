"""What `select` returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...data.advice import argument
from ...inference import Fit
from ...inference.inspection import about
from ..plots.style import Figure
from .criteria import CRITERIA, PENALISED
from .plots import plot_selection
from .trials import blank_rows_note, shown

_NUM_LEADERS = 3
_HEADINGS = {
    "log_likelihood": "log L",
    "parameters": "parameters",
    **{name: CRITERIA[name].title for name in ("aic", "bic", "sabic", "caic", "icl")},
    "entropy": "entropy",
    "smallest_share": "smallest class",
    "g2": "G²",
    "chi2": "χ²",
    "df": "df",
    "blrt": "BLRT p",
    "problems": "problems",
}


@dataclass(frozen=True, repr=False)
class Selection:
    """The outcome of `select`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each number of components, a column for each criterion, and the ``problems`` of
        its fits. ``loo_se`` and ``held-out_se`` are the errors of the difference from the highest.
        With `covariances` or `families`, those are the first level of its index, and
        ``table["bic"].unstack(0)`` has a column for each.

        Where ``em`` was run it also has ``log_likelihood`` and ``parameters``. Without shapes or
        families it has the relative ``entropy`` and the ``smallest_share`` too, and for categories
        ``g2``, ``chi2`` and ``df``, which are those of the complete rows.
    best : int
        The number that the first criterion chooses.
    choices : dict
        The number that each criterion chooses, or None if it has no value.
    result : Fit
        The fit of `best_model` to all the data.
    best_model
        The model that the first criterion chooses.
    variants : dict
        With `covariances` or `families`, the one that each criterion chooses.
    """

    table: pd.DataFrame
    best: int
    choices: dict[str, int | None]
    result: Fit
    best_model: Any = None
    variants: dict[str, str | None] = field(default_factory=dict)

    def __repr__(self) -> str:
        if not self.variants:
            choices = ", ".join(f"{size} by {name}" for name, size in self.choices.items())
            lines = [shown(self.table), *self._signs(), f"Best number of components: {choices}."]
            return "\n".join(lines)
        first = next(iter(self.choices))
        scores = self.table[first]
        grid = scores.unstack(sort=False).to_string(float_format="{:.1f}".format, na_rep="")
        leaders = (CRITERIA[first].sign * scores).dropna().nlargest(_NUM_LEADERS).index
        choices = ", ".join(
            f"{self.variants[name]} with {size} by {name}" for name, size in self.choices.items()
        )
        lines = [f"{CRITERIA[first].title}:", grid, "The highest:", shown(self.table.loc[leaders])]
        lines += self._signs()
        return "\n".join([*lines, f"Best {self.table.index.names[0]} and number: {choices}."])

    @property
    def num_blank(self) -> int:
        """The wholly blank rows, which count in no figure."""
        facts = about(self.result)
        return facts.num_rows - facts.num_counted

    def _signs(self) -> list[str]:
        titles = [CRITERIA[name].title for name in self.choices if name in PENALISED]
        signs = (
            f"{', '.join(titles)}: 2 log L less a penalty, so higher is better, as in mclust. "
            "poLCA and Mplus print their negatives."
        )
        test = "blrt: the p-value against one component fewer."
        lines = [signs] * bool(titles) + [test] * ("blrt" in self.choices)
        return lines + blank_rows_note(self.num_blank)

    def fit_table(self) -> pd.DataFrame:
        """The table as papers on latent classes print it: with -2 log L plus each penalty.

        Its information criteria are the negatives of those in `table`, so here lower is better.
        """
        if "log_likelihood" not in self.table:
            bic = argument("criteria='bic'", "--criteria bic")
            raise ValueError(f"A table of fits needs em. Select with {bic}, or the like.")
        signs = {name: -self.table[name] for name in PENALISED if name in self.table}
        table = self.table.assign(**signs)
        return table[[name for name in _HEADINGS if name in table]].rename(columns=_HEADINGS)

    def plot(self) -> Figure:
        """Each criterion against the number of components, with its choice ringed.

        Each shape or family has a line of its own.
        """
        return plot_selection(self.table, self.choices, self.variants)
