"""Tables of mixed types: a family for each group of columns."""

import operator
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from numbers import Integral
from typing import Any, Self

import numpy as np

from ...data.levels import Levels
from ...data.table import Table, default_names
from ..core.arguments import namespace
from ..core.columns import Columns, Units
from ..core.immutable import static
from ..core.prior import Variables
from ..core.updates import why_no_mode
from .data_checks import Doubt
from .family import Declaration, Family, attached
from .hierarchical.declaration import fixed_at
from .inputs import Inputs
from .product_prior import ProductPrior, namings_of


class ProductInputs(Inputs):
    """Each part reads its own columns."""

    allows_missing = True  # `check` asks each part

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return all(family.inputs.discrete for family in self.family.families)

    @property
    def measures_bulk(self) -> bool:
        return any(family.inputs.measures_bulk for family in self.family.families)

    def _parts(self, names: tuple[str, ...]) -> list[tuple[Inputs, tuple[str, ...]]]:
        return [(part.inputs, columns.names) for part, columns in self.family.parts(Columns(names))]

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        return dict.fromkeys(sum(self.family.columns, ()), True)

    def used_columns(self, names: tuple[str, ...], named: bool) -> tuple[str, ...]:
        used = sorted(sum(self.family.positions(names), ()))
        if not named and len(used) < len(names):
            raise ValueError(
                f"The Product takes {len(used)} of the array's {len(names)} columns. Give each a "
                "family, or pass only those."
            )
        return tuple(names[position] for position in used)

    def levels_of(self, names: tuple[str, ...]) -> dict[str, Levels | None]:
        return reduce(operator.or_, (part.levels_of(read) for part, read in self._parts(names)))

    def whole_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return sum((part.whole_columns(read) for part, read in self._parts(names)), ())

    def num_features(self) -> int:
        return sum(map(len, self.family.columns))

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        parts = zip(self.family.parts(columns), namings_of(self.family.families), strict=True)
        return {
            naming.dim(dim): labels
            for (part, read), naming in parts
            for dim, labels in part.inputs.coords(read).items()
        }

    def check(self, table: Table, dtype: str) -> None:
        for part, read in self._parts(table.columns):
            part.check(table.select(read), dtype)

    def data_checks(self, table: Table) -> list[Doubt]:
        parts = self._parts(table.columns)
        return [doubt for part, read in parts for doubt in part.data_checks(table.select(read))]

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        parts = zip(self._parts(names), self.family.positions(names), strict=True)
        return any(part.needs_imputation(read, incomplete[[*at]]) for (part, read), at in parts)


class Product(Declaration):
    """Groups of columns, independent within a component (Hunt and Jorgensen 1999).

    The posterior variables are the parts' own. Where two parts have the same, each ends in its
    part's number, as ``means_0`` does; and so do the dimensions of all parts.

    Parameters
    ----------
    *parts
        Pairs of a family and its columns: names, or positions in an array. A frame's other
        columns are not used.

    Examples
    --------
    >>> family = Product((Gaussian(), ["bill_length_mm", "body_mass_g"]), (Categorical(), "sex"))
    >>> fit(Mixture(family, DirichletWeights(3)), load("penguins"))  # doctest: +SKIP
    """

    families: tuple[Declaration, ...]
    columns: tuple[tuple[str, ...], ...] = static()

    inputs = attached(ProductInputs)

    def __init__(self, *parts: tuple[Declaration, Any]) -> None:
        if not parts or not all(map(_is_part, parts)):
            raise TypeError(
                "Product takes pairs of a family and its columns, as (Gaussian(), ['a', 'b']) is. "
                "The family cannot be a Product or one of documents."
            )
        families = tuple(part[0] for part in parts)
        columns = tuple(_names(p[1]) for p in parts)
        if repeated := [name for name, n in Counter(sum(columns, ())).items() if n > 1]:
            raise ValueError(f"The column {repeated[0]!r} is in the Product twice. Name it once.")
        for family, names in zip(families, columns, strict=True):
            if not names or family.inputs.given_columns(names):
                raise ValueError(
                    f"A Product's {type(family).__name__} needs columns, and must model them all. "
                    "Use no covariates, no exposure and no column of trials."
                )
        vars(self).update(families=families, columns=columns)

    def arguments(self) -> dict[str, Any]:
        return {"parts": list(zip(self.families, self.columns, strict=True))}

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.arguments()['parts']))})"

    @property
    def _outline(self) -> ProductPrior:
        """Return a prior of the declared parts, which can already name its variables."""
        parts: Any = self.families
        return ProductPrior(parts, (), namings_of(parts))

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return self._outline.diagonal_variables

    def fixed_at(self, estimates: Variables) -> Self:
        """A name without a number belongs to the only part that learns it."""

        def fixed(number: int, family: Declaration) -> Declaration:
            named = {name.removesuffix(f"_{number}"): value for name, value in estimates.items()}
            return fixed_at(family, named)

        return self.replace(families=tuple(map(fixed, range(len(self.families)), self.families)))

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return self._outline.dims

    def positions(self, names: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
        """Find each part's columns. Those without names are taken in the parts' order."""
        wanted = sum(self.columns, ())
        if absent := [name for name in wanted if name not in names]:
            if names != default_names(len(wanted)):
                raise ValueError(
                    f"The data have no column {absent[0]!r}. Choose from {', '.join(names)}."
                )
            names = wanted
        return tuple(tuple(map(names.index, group)) for group in self.columns)

    def parts(self, columns: Columns) -> Iterator[tuple[Declaration, Columns]]:
        return zip(self.families, map(columns.select, self.positions(columns.names)), strict=True)

    def offers(self, method: str) -> bool:
        return all(family.offers(method) for family in self.families)

    def why_no_mode(self) -> str | None:
        return next(filter(None, map(why_no_mode, self.families)), None)

    def with_defaults(self, columns: Columns) -> Self:
        filled = (family.with_defaults(read) for family, read in self.parts(columns))
        return self.replace(families=tuple(filled))

    def units(self, columns: Columns) -> Units:
        each = [family.units(part) for family, part in self.parts(columns)]
        order = np.argsort(sum(self.positions(columns.names), ()))
        return Units(
            *(namespace(part).concatenate(part)[order] for part in zip(*each, strict=True))
        )

    def expand(self, num_components: int, columns: Columns) -> Family:
        parts = tuple(family.expand(num_components, read) for family, read in self.parts(columns))
        return ProductPrior(parts, self.positions(columns.names), namings_of(parts))


def _is_part(part: Any) -> bool:
    pair = isinstance(part, tuple | list) and len(part) == 2 and isinstance(part[0], Declaration)
    return pair and not part[0].inputs.textual and not isinstance(part[0], Product)


def _names(columns: Any) -> tuple[str, ...]:
    each = [columns] if isinstance(columns, str | Integral) else columns
    return tuple(f"x{one}" if isinstance(one, Integral) else str(one) for one in each)
