"""The columns that have a role beside the family's: covariates, groups, labels and outcomes."""

from dataclasses import dataclass, field

import pandas as pd

from ..data.display import shortened
from ..data.known_labels import UNKNOWN
from ..data.levels import level_name
from ..data.table import place
from .declaring import listed_in
from .flags import TableColumns
from .terminal import notify


@dataclass(frozen=True)
class ClassColumns:
    covariates: list[str] = field(default_factory=list)
    groups: str | None = None
    known_labels: str | None = None
    outcomes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, flags: TableColumns, known: list[str]) -> "ClassColumns":
        covariates, outcomes = (
            listed_in(one, known) for one in (flags.class_covariates, flags.outcomes)
        )
        return cls(covariates, flags.groups, flags.known_labels, outcomes)

    @property
    def in_model(self) -> list[str]:
        return [*self.covariates, *filter(None, [self.groups])]

    def flags_of(self, others: list[tuple[str | None, str]]) -> dict[str, str]:
        """Map each of these columns to the flag that names it. `others` may name none of them."""
        roles = [
            *((name, "--class-covariates") for name in self.covariates),
            (self.groups, "--groups"),
            (self.known_labels, "--known-labels"),
            *((name, "--outcomes") for name in self.outcomes),
        ]
        flags: dict[str, str] = {}
        for name, flag in roles + others:
            if name in flags and {flags[name], flag} != {"--class-covariates", "--covariates"}:
                raise ValueError(
                    f"The column {name!r} has two roles: {flags[name]}, and {flag}. Give it one."
                )
            if name is not None and (name, flag) in roles:
                flags[name] = flag
        return flags


def with_covariates(frame: pd.DataFrame, covariates: list[str], may_drop: bool) -> pd.Series:
    """Mark the rows that have every covariate. Unless `may_drop`, any other is an error."""
    missing = frame[covariates].isna()
    lacking = missing.any(axis=1)
    if not lacking.any():
        return ~lacking
    if not may_drop or lacking.all():
        row = int(lacking.argmax())
        where = place(frame.index, row, missing.iloc[row].idxmax())
        remedy = ", or leave those rows out with --drop-missing-covariates" * (not lacking.all())
        raise ValueError(
            f"{where} is missing, and {lacking.sum():,} row(s) in all lack a covariate. Fill them "
            f"in, or leave the column out{remedy}."
        )
    counts = ", ".join(
        f"{shortened(name)} ({count:,})" for name, count in missing.sum().items() if count
    )
    notify("Warning", f"Left out {lacking.sum():,} of {len(frame):,} rows, which lack {counts}.")
    return ~lacking


def known_labels_in(cells: pd.Series) -> pd.Series:
    """Read codes that begin at 0 as the components' numbers, and any others as names."""
    cells = cells.rename(None)
    if cells.dtype.kind not in "iuf" or (codes := cells.mask(cells == UNKNOWN)).min() == 0:
        return cells
    return codes.astype("category").cat.rename_categories(level_name)
