"""Tables of mixed types: a family for each group of columns."""

from collections import Counter
from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from ...data.levels import Levels
from ...data.table import Table, default_names
from ..core.arguments import namespace
from ..core.columns import Columns, Units
from ..core.immutable import static
from ..core.prior import Variables
from .data_checks import Doubt
from .family import Declaration, Family
from .product_prior import Naming, ProductPrior, namings_of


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

    allows_missing: ClassVar[bool] = True  # `check` asks each part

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
            if not names or family.given_columns(names):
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
    def _namings(self) -> tuple[Naming, ...]:
        return namings_of(self.families)

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return ProductPrior.diagonals_of(self.families, self._namings)

    @property
    def learnt(self) -> tuple[str, ...]:
        return sum((family.learnt for family in self.families), ())

    @property
    def measures_bulk(self) -> bool:
        return any(family.measures_bulk for family in self.families)

    @property
    def has_local_statistics(self) -> bool:
        return any(family.has_local_statistics for family in self.families)

    def without_learning(self) -> Self:
        return self.replace(families=tuple(one.without_learning() for one in self.families))

    def fixed_at(self, estimates: Variables) -> Self:
        """A name without a number belongs to the only part that learns it."""

        def fixed(number: int, family: Declaration) -> Declaration:
            own = {name.removesuffix(f"_{number}"): value for name, value in estimates.items()}
            return family.fixed_at(own)

        return self.replace(families=tuple(map(fixed, range(len(self.families)), self.families)))

    def with_fewer_parameters(self, names: tuple[str, ...], num_rows: float) -> Self:
        parts = self._parts(Columns(names))
        found = tuple(one.with_fewer_parameters(own.names, num_rows) for one, own in parts)
        return self if found == self.families else self.replace(families=found)

    def with_covariance(self, covariance: str) -> Self | None:
        found = tuple(one.with_covariance(covariance) or one for one in self.families)
        return None if found == self.families else self.replace(families=found)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return ProductPrior.dims_of(self.families, self._namings)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return all(family.discrete for family in self.families)

    def _positions(self, names: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
        """Where each part's columns are. Columns without names are taken in the parts' order."""
        wanted = sum(self.columns, ())
        if absent := [name for name in wanted if name not in names]:
            if names != default_names(len(wanted)):
                raise ValueError(
                    f"The data have no column {absent[0]!r}. Choose from {', '.join(names)}."
                )
            names = wanted
        return tuple(tuple(map(names.index, own)) for own in self.columns)

    def _parts(self, columns: Columns) -> Iterator[tuple[Declaration, Columns]]:
        return zip(self.families, map(columns.select, self._positions(columns.names)), strict=True)

    def _tables(self, table: Table) -> Iterator[tuple[Declaration, Table]]:
        return ((one, table.select(own.names)) for one, own in self._parts(Columns(table.columns)))

    def offers(self, method: str) -> bool:
        return all(family.offers(method) for family in self.families)

    @property
    def has_numba_posterior(self) -> bool:
        return all(family.has_numba_posterior for family in self.families)

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        return dict.fromkeys(sum(self.columns, ()), True)

    def used_columns(self, names: tuple[str, ...], named: bool) -> tuple[str, ...]:
        used = sorted(sum(self._positions(names), ()))
        if not named and len(used) < len(names):
            raise ValueError(
                f"The Product takes {len(used)} of the array's {len(names)} columns. Give each a "
                "family, or pass only those."
            )
        return tuple(names[position] for position in used)

    def levels_of(self, names: tuple[str, ...]) -> dict[str, Levels | None]:
        parts = self._parts(Columns(names))
        return {name: v for one, own in parts for name, v in one.levels_of(own.names).items()}

    def whole_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return sum((one.whole_columns(own.names) for one, own in self._parts(Columns(names))), ())

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        parts = zip(self._parts(Columns(names)), self._positions(names), strict=True)
        return any(
            one.needs_imputation(own.names, incomplete[list(places)])
            for (one, own), places in parts
        )

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {
            naming.dim(dim): labels
            for (family, own), naming in zip(self._parts(columns), self._namings, strict=True)
            for dim, labels in family.coords(own).items()
        }

    def num_features(self) -> int:
        return sum(map(len, self.columns))

    def check(self, table: Table, dtype: str = "float64") -> None:
        for family, own in self._tables(table):
            family.check_cells(own, dtype)

    def data_checks(self, table: Table) -> list[Doubt]:
        return [doubt for family, own in self._tables(table) for doubt in family.data_checks(own)]

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        parts = zip(self._parts(columns), self._positions(columns.names), strict=True)
        advice = (one.alternative(rows[:, list(places)], own) for (one, own), places in parts)
        sentences = (sentence for text in advice for sentence in text.rstrip(".").split(". "))
        return ". ".join(dict.fromkeys(sentences)) + "."

    def why_no_mode(self) -> str | None:
        return next(filter(None, (family.why_no_mode() for family in self.families)), None)

    def with_defaults(self, columns: Columns) -> Self:
        filled = (family.with_defaults(own) for family, own in self._parts(columns))
        return self.replace(families=tuple(filled))

    def units(self, columns: Columns) -> Units:
        each = [family.units(own) for family, own in self._parts(columns)]
        order = np.argsort(sum(self._positions(columns.names), ()))
        return Units(*(namespace(own).concatenate(own)[order] for own in zip(*each, strict=True)))

    def expand(self, num_components: int, columns: Columns) -> Family:
        parts = tuple(family.expand(num_components, own) for family, own in self._parts(columns))
        return ProductPrior(parts, self._positions(columns.names), namings_of(parts))


def _is_part(part: Any) -> bool:
    pair = isinstance(part, tuple | list) and len(part) == 2 and isinstance(part[0], Declaration)
    return pair and not part[0].textual and not isinstance(part[0], Product)


def _names(columns: Any) -> tuple[str, ...]:
    each = [columns] if isinstance(columns, str | Integral) else columns
    return tuple(f"x{one}" if isinstance(one, Integral) else str(one) for one in each)
