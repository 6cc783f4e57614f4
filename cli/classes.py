"""The columns that have a role beside the family's: covariates, groups, labels and outcomes."""

import pandas as pd

from ..data.display import shortened
from ..data.known_labels import UNKNOWN
from ..data.levels import level_name
from ..data.table import place
from .flag_values import listed_in
from .flags import TableColumns
from .terminal import notify


def class_columns(
    flags: TableColumns, known: list[str], others: list[tuple[str | None, str]]
) -> dict[str, str]:
    """Map each of these columns to the flag that names it. `others` may name none of them."""
    roles = [
        *((name, "--class-covariates") for name in listed_in(flags.class_covariates, known)),
        (flags.groups, "--groups"),
        (flags.known_labels, "--known-labels"),
        *((name, "--outcomes") for name in listed_in(flags.outcomes, known)),
    ]
    named: dict[str, str] = {}
    for name, flag in roles + others:
        if name in named and {named[name], flag} != {"--class-covariates", "--covariates"}:
            raise ValueError(
                f"The column {name!r} has two roles: {named[name]}, and {flag}. Give it one."
            )
        if name is not None and (name, flag) in roles:
            named[name] = flag
    return named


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
