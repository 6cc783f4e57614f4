"""What `select` varies beside the number of components: the covariances' shape, or the family."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from operator import methodcaller
from typing import Any

from ...data.advice import argument
from ...data.table import as_frame
from ...models import Mixture
from ...models.core.arguments import argument_or_flag
from ...models.core.immutable import parts_of, with_parts
from ...models.families.family import Declaration
from ...models.families.gaussian.conjugate import Elliptical
from ...models.families.gaussian.shapes import CODES, NAMES, Shape
from ...models.model import Model


def variants_of(
    model: Model, data: Any, covariances: Any, families: Any, known_labels: Any
) -> tuple[str | None, dict[str, Callable[[Any], Model]]]:
    """Return the name of what varies, and for each variant how to make it from the user's model."""
    if covariances is None and families is None:
        return None, {"": lambda same: same}
    if covariances is not None and families is not None:
        raise ValueError(
            argument(
                "Give covariances or families, not both. A family may name its own shape, as "
                "StudentT('tied') does.",
                "Give --covariances or --families, not both. --covariance sets their shape.",
            )
        )
    if not isinstance(model, Mixture) or model.textual:
        both = argument("covariances and families", "--covariances and --families")
        raise ValueError(f"{both} are for mixtures of tables. Leave them out.")
    if isinstance(known_labels, str):
        data = as_frame(data)[0].drop(columns=known_labels, errors="ignore")
    if families is not None:
        named = _named_families(families)
        _require_comparable(model, data, named)
        return "family", {name: methodcaller("replace", family=one) for name, one in named.items()}
    columns = model.label_columns.left_to_family(model.table_of(data).columns)
    codes = _shapes(covariances, len(columns))
    return "covariance", {code: partial(_with_shape, code) for code in codes}


def _with_shape(covariance: str, model: Mixture) -> Mixture:
    if not parts_of(model.family, Elliptical):
        remedy = argument(
            "Leave covariances out, or use Gaussian or StudentT.",
            "Leave --covariances out, or use --model gaussian or student-t.",
        )
        raise ValueError(f"{type(model.family).__name__} has no covariances to vary. {remedy}")
    return with_parts(model, Elliptical, lambda family: family.with_covariance(covariance))


def _shapes(asked: Any, num_columns: int) -> list[str]:
    """List the distinct shapes that were asked for. One column has only a volume, and so two."""
    if isinstance(asked, str) and asked == "all":
        return list(CODES if num_columns > 1 else CODES[:2])
    each = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    if not each or not all(isinstance(one, str) and one in (*CODES, *NAMES) for one in each):
        raise ValueError(
            f"{argument_or_flag('covariances')} must be 'all', or list some of "
            f"{', '.join([*CODES, *NAMES])}; not {asked!r}."
        )
    distinct: dict[Shape, str] = {}
    for name in each:
        distinct.setdefault(Shape.of(name), name)
    return list(distinct.values())


def _named_families(asked: Any) -> dict[str, Declaration]:
    """Name the families by the dict's keys, or by their classes, or in full if two share one."""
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
    """Refuse to rank a probability against a density, or one column's against another's."""
    modelled = {}
    discrete = {}
    for name, family in families.items():
        table, num_given = model.replace(family=family).tabulate(data)
        columns = table.columns[: len(table.columns) - num_given]
        modelled[name] = set(columns)
        discrete[name] = set(family.inputs.whole_columns(columns))
    first, *others = families
    for other in others:
        if modelled[other] != modelled[first]:
            raise ValueError(
                f"{first} and {other} model different columns, so their densities cannot be "
                "compared. Give them the same columns to model."
            )
        if discrete[other] != discrete[first]:
            raise ValueError(
                f"Of {first} and {other}, one gives probabilities of whole numbers and the other "
                "densities, which cannot be compared. List families of one kind."
            )
