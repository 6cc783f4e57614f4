"""What `select` varies beside the number of components: the covariances' shape, or the family."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ...data.table import as_frame
from ...models import Mixture
from ...models.core.immutable import parts_of, with_parts
from ...models.families.family import Declaration
from ...models.families.gaussian.conjugate import Elliptical
from ...models.families.gaussian.shapes import CODES, NAMES, Shape
from ...models.model import Model


class Variants(NamedTuple):
    axis: str | None  # its name in the table
    changes: dict[str, Callable[[Any], Model]]  # from the user's model to each variant's

    @classmethod
    def of(
        cls, model: Model, data: Any, covariances: Any, families: Any, known_labels: Any
    ) -> "Variants":
        if covariances is None and families is None:
            return cls(None, {"": lambda same: same})
        if covariances is not None and families is not None:
            raise ValueError(
                "Give covariances or families, not both. A family may name its own shape, as "
                "StudentT('tied') does."
            )
        if not isinstance(model, Mixture) or model.textual:
            raise ValueError("covariances and families are for mixtures of tables. Leave them out.")
        if isinstance(known_labels, str):
            data = as_frame(data)[0].drop(columns=known_labels, errors="ignore")
        if families is not None:
            named = _named_families(families)
            _require_comparable(model, data, named)
            return cls("family", {name: _with_family(one) for name, one in named.items()})
        codes = _shapes(
            covariances, len(model.label_columns.left_to_family(model.table_of(data).columns))
        )
        return cls("covariance", {code: _with_shape(code) for code in codes})


def _with_family(family: Declaration) -> Callable[[Mixture], Mixture]:
    return lambda model: model.replace(family=family)


def _with_shape(covariance: str) -> Callable[[Mixture], Mixture]:
    def change(model: Mixture) -> Mixture:
        if not parts_of(model.family, Elliptical):
            raise ValueError(
                f"{type(model.family).__name__} has no covariances to vary. Leave covariances "
                "out, or use Gaussian or StudentT."
            )
        return with_parts(model, Elliptical, lambda family: family.with_covariance(covariance))

    return change


def _shapes(asked: Any, num_columns: int) -> list[str]:
    """One column has only a volume, which leaves two shapes."""
    if isinstance(asked, str) and asked == "all":
        return list(CODES if num_columns > 1 else CODES[:2])
    each = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    if not each or not all(isinstance(one, str) and one in (*CODES, *NAMES) for one in each):
        raise ValueError(
            f"covariances must be 'all', or list some of {', '.join([*CODES, *NAMES])}; "
            f"not {asked!r}."
        )
    distinct: dict[Shape, str] = {}
    for name in each:
        distinct.setdefault(Shape.of(name), name)
    return list(distinct.values())


def _named_families(asked: Any) -> dict[str, Declaration]:
    """By their classes' names, unless two have one."""
    each = asked.values() if isinstance(asked, Mapping) else asked
    each = list(each) if isinstance(each, Iterable) else []
    if not each or not all(isinstance(one, Declaration) for one in each):
        raise TypeError(
            f"families must list families, as [Poisson(), NegativeBinomial()] does, not {asked!r}."
        )
    names = [type(one).__name__ for one in each]
    if len(set(names)) < len(names):
        names = list(map(repr, each))
    return dict(zip(map(str, asked) if isinstance(asked, Mapping) else names, each, strict=True))


def _require_comparable(model: Mixture, data: Any, families: dict[str, Declaration]) -> None:
    """A probability cannot be ranked against a density, nor one column's against another's."""
    found = {}
    for name, family in families.items():
        table, num_given = model.replace(family=family).tabulate(data)
        modelled = table.columns[: len(table.columns) - num_given]
        found[name] = set(modelled), set(family.inputs.whole_columns(modelled))
    first, *others = found
    for other in others:
        if found[other][0] != found[first][0]:
            raise ValueError(
                f"{first} and {other} model different columns, so their densities cannot be "
                "compared. Give them the same columns to model."
            )
        if found[other][1] != found[first][1]:
            raise ValueError(
                f"Of {first} and {other}, one gives probabilities of whole numbers and the other "
                "densities, which cannot be compared. List families of one kind."
            )
