"""The roles of a regression's columns, and the arguments that name them."""

from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ....data.levels import Levels
from ....data.table import Table, default_names
from ...core.arguments import whole_number
from ...core.columns import Columns
from ...core.covariates import (
    coefficient_names,
    column_list,
    level_pairs,
    require_covariates,
    require_identified,
)
from ...core.design import Design
from ...core.immutable import static
from ..counts import Sized
from ..family import Declaration
from ..inputs import Inputs, require_columns


class Roles(Inputs):
    """A row holds a response, its covariates and, last, any exposure or number of trials."""

    allows_missing = True

    def require_one_role(self, response: str | int, covariates: tuple[str, ...]) -> None:
        named = [response, *covariates, *self.family.size_column]
        size = f" and the {self.family.size_role}" * bool(self.family.size_column)
        if twice := [name for name in named if named.count(name) > 1]:
            raise ValueError(
                f"The column {twice[0]!r} is named twice, among the response, the covariates"
                f"{size}. Give it one role."
            )

    def _covariates_or(self, others: Iterable[str]) -> tuple[str, ...]:
        return tuple(others) if self.family.covariates is None else self.family.covariates

    def _response_in(self, names: tuple[str, ...]) -> str:
        """With some columns left out, a position can only be that in an array."""
        response = self.family.response
        if isinstance(response, int) and -len(names) <= response < len(names):
            listed = {*(self.family.covariates or ()), *self.family.size_column}
            is_only = self.family.covariates is not None and len(rest := set(names) - listed) == 1
            response = rest.pop() if is_only else names[response]
        require_columns(names, [response], "the response")
        return str(response)

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        given = dict.fromkeys((*(self.family.covariates or ()), *self.family.size_column), False)
        response = self.family.response
        is_position = isinstance(response, int) and -len(names) <= response < len(names)
        return given | {str(names[int(response)] if is_position else response): True}

    def used_columns(self, names: tuple[str, ...], named: bool) -> tuple[str, ...]:
        if self.family.covariates is None:
            return names
        wanted = {self._response_in(names), *self.given_columns(names)}
        if len(wanted) < len(names) and not (named and isinstance(self.family.response, str)):
            raise ValueError(
                f"The regression takes {len(wanted)} of the {len(names)} columns. Pass only those, "
                "or pass a frame and give the response by its name."
            )
        return tuple(name for name in names if name in wanted)

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        size = self.family.size_column
        require_columns(names, size, f"the {self.family.size_role}")
        require_columns(names, self.family.covariates or (), "a covariate")
        response = self._response_in(names)
        covariates = self._covariates_or(n for n in names if n not in (response, *size))
        self.require_one_role(response, covariates)
        return covariates + size

    def levels_of(self, names: tuple[str, ...]) -> dict[str, Levels | None]:
        return {name: levels for name, levels in self.family.levels or () if name in names}

    def covariates_in(self, frame: pd.DataFrame) -> tuple[str, ...]:
        names = tuple(map(str, frame.columns))
        wanted = set(self._covariates_or(names)) - {self.family.response, *self.family.size_column}
        if isinstance(self.family.response, int) and self.family.covariates is None:
            wanted -= set(names[self.family.response :][:1])
        return tuple(name for name in names if name in wanted)

    def given_names(self, made_up: tuple[str, ...]) -> tuple[str, ...]:
        size = self.family.size_column
        names = self._covariates_or(made_up[: len(made_up) - len(size)]) + size
        if len(names) != len(made_up):
            raise ValueError(f"given has {len(made_up)} column(s). Give these: {', '.join(names)}.")
        return names

    def num_features(self) -> int:
        return 1

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the exposure or the trials of each fitted row."""
        fixed = self.family.fixed_size
        return np.full(len(values), fixed, float) if fixed else values[:, -1]

    def positions_in(self, columns: Columns) -> tuple[dict[str, int], int | None]:
        """Return each covariate's position in a row, and that of the exposure or the trials.

        Conditioning columns that came without names are in the order of `given_columns`.
        """
        if columns.num_features != 1:
            raise ValueError("A regression models one column. Put the others in given.")
        given = columns.names[1:]
        size = self.family.size_column
        if given == default_names(len(given)):
            names = self.given_names(given)[: len(given) - len(size)]
            return {name: 1 + i for i, name in enumerate(names)}, len(given) if size else None
        names = self._covariates_or(name for name in given if name not in size)
        require_columns(given, names + size, "the regression")
        return {n: 1 + given.index(n) for n in names}, 1 + given.index(size[0]) if size else None

    def design(self, columns: Columns) -> Design:
        positions, size_position = self.positions_in(columns)
        levels = dict(self.family.levels or ())
        return Design(
            tuple(positions.values()),
            tuple(len(levels.get(name, ())) for name in positions),
            tuple(name in self.family.shared for name in positions),
            size_position,
        )

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        covariates = self.positions_in(columns)[0]
        return {"coefficient": coefficient_names(covariates, dict(self.family.levels or ()))}

    def check_identified(self, table: Table) -> None:
        end = len(table.columns) - len(self.family.size_column)
        require_identified(table.select(table.columns[1:end]))


class Regression(Sized, Declaration):
    """This holds the arguments by which every regression names its columns."""

    response: str | int = static()
    _: KW_ONLY
    covariates: Any = static(None)
    shared: Any = static(())
    levels: Any = static(None)

    inputs: ClassVar[Roles]

    def _check_roles(self) -> None:
        self._check_size()
        if not isinstance(self.response, str):
            position = whole_number("response, unless it is a name,", self.response, -(2**31))
            object.__setattr__(self, "response", position)
        if self.covariates is not None:
            object.__setattr__(self, "covariates", column_list("covariates", self.covariates))
        object.__setattr__(self, "shared", column_list("shared", self.shared))
        object.__setattr__(self, "levels", level_pairs(self.levels))
        self.inputs.require_one_role(self.response, self.covariates or ())

    def expected(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean response at a size of 1, and its variance up to a factor."""
        return predictors, np.ones_like(predictors)

    def _with_levels(self, columns: Columns) -> Self:
        """Where an argument names a covariate, so does `covariates`, for rows without names."""
        covariates = tuple(self.inputs.positions_in(columns)[0])
        levels = {n: columns.levels[n] for n in covariates if n in columns.levels}
        levels |= dict(self.levels or ())
        for role, names in (("shared", self.shared), ("levels", levels)):
            require_covariates(role, names, covariates)
        if not (levels or self.shared):
            return self
        return self.replace(covariates=covariates, levels=tuple(levels.items()) or None)
