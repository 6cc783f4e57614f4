"""The program's arguments `x`, `given` and `num_rows` as named columns. They may be traced."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..data.levels import Levels
from ..data.table import as_table, column_names, default_names, in_pandas
from .core.arguments import is_traced, whole_number
from .core.coding import Coding
from .core.columns import Columns
from .core.covariates import codings_of
from .families.family import Declaration


class Given(NamedTuple):
    """These conditioning columns came by themselves."""

    values: Any
    names: tuple[str, ...]
    levels: Mapping[str, Levels]


def known_levels(family: Declaration, names: tuple[str, ...]) -> dict[str, Levels]:
    """Pick the levels that the family's arguments give for these columns."""
    declared = family.inputs.levels_of(names) if names else {}
    return {name: levels for name, levels in declared.items() if levels}


def read_given(family: Declaration, given: Any) -> Given:
    if is_traced(given):
        values, names = named_matrix(given)
        roles = family.inputs.given_names(names)
        coding = Coding.of(roles, (), known_levels(family, roles))
        return Given(coding.to_positions(values), names, {})
    frame = in_pandas(given)
    names, named = column_names(frame)
    roles = names if named else family.inputs.given_names(names)
    known = known_levels(family, roles)
    levels = {
        name: known[other] for name, other in zip(names, roles, strict=True) if other in known
    }
    covariates = family.inputs.covariates_in(frame) if named else ()
    codings = codings_of(frame.set_axis(names, axis="columns"), covariates, levels)
    table = as_table(frame, levels=codings.levels, dates=codings.dates)
    table.require_complete(names, "the model conditions on that column")
    return Given(table.values, names, table.levels if named else {})


def rows_to_simulate(family: Declaration, num_rows: int | None, given: Any) -> Given:
    """Read the conditioning columns. Without any, the array is N by 0."""
    if given is None:
        if num_rows is None:
            raise ValueError("Pass the data, as in model(x), or num_rows to simulate.")
        return Given(np.zeros((whole_number("num_rows", num_rows), 0)), (), {})
    columns = read_given(family, given)
    agreed_num_rows(num_rows, len(columns.values))
    return columns


def agreed_num_rows(num_rows: int | None, num_given_rows: int) -> int:
    if num_rows not in (None, num_given_rows):
        raise ValueError(
            f"num_rows is {num_rows} but given has {num_given_rows} rows. Pass only given."
        )
    return num_given_rows


def in_order_of_columns(given: Any, names: tuple[str, ...], columns: Columns) -> Any:
    """Order conditioning columns as those of the data, if they have the same names."""
    wanted = columns.names[columns.num_features :]
    if len(names) < len(wanted):
        raise ValueError(f"The model conditions on {', '.join(wanted)}. Pass those in given.")
    by_name = set(wanted) <= set(names) and names != default_names(len(names))
    return given[:, [names.index(name) for name in wanted]] if by_name else given


def named_matrix(x: Any) -> tuple[Any, tuple[str, ...]]:
    if is_traced(x):
        values = jnp.asarray(x, dtype=float).reshape(len(x), -1)
        return values, default_names(values.shape[1])
    table = as_table(x)
    return table.values, table.columns
