"""The expanded prior of a `Product`. Parameters and statistics hold an entry for each part."""

import inspect
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import repeat
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from ..core import updates
from ..core.arguments import namespace
from ..core.columns import Columns, Units
from ..core.immutable import static
from ..core.prior import Params, Statistics, Variables, host_ready, num_parameters, off_boundary
from ..numerics.backend import random, shapes_of, xp
from . import missing, steps
from .critic import Critic
from .family import Declaration, Family, attached
from .forwarding import Operation, applied, forwarding
from .hierarchical.prior import base_measures, given_hyperparameters, hyperparameters, tuned


class Naming(NamedTuple):
    """This says what a part's variables, sites and dimensions are called in the whole."""

    number: int
    variables: tuple[str, ...]
    unique: tuple[str, ...]

    def name(self, name: str) -> str:
        return name if name in self.unique else f"{name}_{self.number}"

    def dim(self, dim: str) -> str:
        return dim if dim == "component" else f"{dim}_{self.number}"

    def of_part(self, variables: dict[str, Any]) -> dict[str, Any]:
        return {n: variables[self.name(n)] for n in self.variables if self.name(n) in variables}


def namings_of(families: Sequence[Declaration]) -> tuple[Naming, ...]:
    uses = Counter(name for family in families for name in family.dims)
    return tuple(
        Naming(number, tuple(family.dims), tuple(n for n in family.dims if uses[n] == 1))
        for number, family in enumerate(families)
    )


class _Renamed(Messenger):
    def __init__(self, fn: Callable, naming: Naming) -> None:
        super().__init__(fn)
        self.naming = naming

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            dims = [self.naming.dim(dim) for dim in msg["infer"].get("event_dims", ())]
            msg["name"] = self.naming.name(msg["name"])
            msg["infer"] = msg["infer"] | {"event_dims": dims}


class ProductCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        each = zip(*self._parts(variables), self.family.columns_by_part(values), strict=True)
        return _joined(self.family, [critic.residuals(named, x) for critic, named, x in each])

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        each = zip(*self._parts(variables), strict=True)
        return np.max([critic.prior_shares(named, sizes) for critic, named in each], axis=0)

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        advice = (
            part.critic.alternative(rows[:, list(places)], columns.select(places))
            for part, places in zip(self.family.parts, self.family.positions, strict=True)
        )
        return " ".join(dict.fromkeys(advice))

    def _parts(self, variables: Variables) -> tuple[list[Critic], list[Variables]]:
        return [part.critic for part in self.family.parts], self.family.variables_by_part(variables)


def _by_part(combine: Callable[[Any, Any], Any]) -> Callable[[Operation], Operation]:
    """Forward to each part, with its share of each argument, and `combine` their results."""

    def method_for(operation: Operation) -> Operation:
        names = list(inspect.signature(operation).parameters)[1:]

        def method(self: "ProductPrior", *arguments: Any) -> Any:
            shares = map(self.shares_of, names, arguments)
            return combine(self, tuple(map(partial(applied, operation), self.parts, *shares)))

        return method

    return method_for


def _kept_apart(product: "ProductPrior", results: tuple) -> tuple:
    return results


def _as_product(product: "ProductPrior", parts: tuple) -> "ProductPrior":
    return product.replace(parts=parts)


def _summed(product: "ProductPrior", terms: Iterable) -> Any:
    return reduce(operator.add, terms)


def _any_marked(product: "ProductPrior", masks: tuple) -> Any:
    given = [mask for mask in masks if mask is not None]
    return reduce(operator.or_, given) if given else None


def _merged(product: "ProductPrior", named: tuple) -> dict[str, Any]:
    pairs = zip(product.namings, named, strict=True)
    return {naming.name(name): value for naming, part in pairs for name, value in part.items()}


def _side_by_side(product: "ProductPrior", columns: Sequence) -> Any:
    return namespace(columns).concatenate(columns, axis=1)


def _joined(product: "ProductPrior", columns: Sequence) -> Any:
    """Put the parts' columns back in the order of the data."""
    return _side_by_side(product, columns)[:, np.argsort(sum(product.positions, ()))]


@host_ready
@forwarding(
    _by_part(_kept_apart),
    *(Family.statistics, Family.parameters, Family.draw, Family.mode, Family.estimate),
    *(steps.statistics_at, steps.expected_statistics, steps.held_inside, off_boundary),
    *(updates.reestimate, updates.maximise, updates.resample),
)
@forwarding(
    _by_part(_as_product),
    *(Family.in_units, Family.condition, updates.variational_update),
    *(steps.update, steps.given_shared, missing.with_missing, missing.for_completed_rows),
    *(given_hyperparameters, base_measures),
)
@forwarding(
    _by_part(_summed),
    *(Family.log_likelihood, Family.expected_log_likelihood, Family.log_predictive),
    *(Family.log_marginal, steps.log_marginal_bound, steps.component_marginals),
    *(updates.kl_divergence, num_parameters),
)
@forwarding(
    _by_part(_merged),
    *(Family.site_values, Family.variables, Family.convert, Family.mean, hyperparameters),
)
@forwarding(_by_part(_side_by_side), Family.encode, steps.coordinates, missing.completed_rows)
@forwarding(_by_part(_joined), Family.simulate, missing.impute)
@forwarding(_by_part(_any_marked), steps.degenerate, missing.lacks_cells)
class ProductPrior(Family):
    """Each operation is the parts' own. The lists above say how their results are combined."""

    parts: tuple[Family, ...]
    positions: tuple[tuple[int, ...], ...] = static()
    namings: tuple[Naming, ...] = static()

    critic = attached(ProductCritic)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return {
            naming.name(name): tuple(map(naming.dim, dims))
            for part, naming in zip(self.parts, self.namings, strict=True)
            for name, dims in part.dims.items()
        }

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        pairs = zip(self.parts, self.namings, strict=True)
        return tuple(naming.name(n) for part, naming in pairs for n in part.diagonal_variables)

    def offers(self, method: str) -> bool:
        return all(part.offers(method) for part in self.parts)

    def shares_of(self, name: str, argument: Any) -> Sequence:
        """Cut an operation's argument into one for each part. Its name says what it holds."""
        if argument is None or name in ("labels", "given", "responsibilities", "weights"):
            return [argument] * len(self.parts)
        match name:
            case "params" | "current" | "stats" | "extrapolated" | "plain":
                return argument
            case "factor":
                return argument.parts
            case "rng_key":
                return list(random.split(argument, len(self.parts)))
            case "rows" | "row":
                return self.rows_by_part(argument)
            case "x" | "missing":
                return self.columns_by_part(argument)
            case "units":
                return list(map(Units, *map(self.columns_by_part, argument)))
            case "variables":
                return self.variables_by_part(argument)
        raise NotImplementedError(f"A Product cannot share out the argument {name!r}.")

    def columns_by_part(self, x: Any) -> list:
        return [x[..., np.array(places)] for places in self.positions]

    def variables_by_part(self, variables: dict[str, Any]) -> list[dict[str, Any]]:
        return [naming.of_part(variables) for naming in self.namings]

    def rows_by_part(self, rows: Array) -> list[Array]:
        """Cut encoded rows into the parts' own."""
        widths = [
            shapes_of(part.encode, np.zeros((1, len(places)))).shape[1]
            for part, places in zip(self.parts, self.positions, strict=True)
        ]
        return xp.split(rows, np.cumsum(widths)[:-1], axis=-1)

    def sites(self) -> Any:
        parts = zip(self.parts, self.namings, strict=True)
        return tuple(_Renamed(part.sites, naming)() for part, naming in parts)

    def tuned(self, stats: Statistics, tolerance: float) -> tuple[Self, Array]:
        parts, gains = zip(*map(tuned, self.parts, stats, repeat(tolerance)), strict=True)
        return self.replace(parts=parts), _summed(self, gains)

    def metropolis(
        self, rng_key: Array, stats: Statistics, current: Any, revisit: Callable
    ) -> tuple[Any, Statistics]:
        def revisited(number: int, moved: Params) -> Statistics:
            return revisit((*current[:number], moved, *current[number + 1 :]))[number]

        keys = self.shares_of("rng_key", rng_key)
        revisits = [partial(revisited, number) for number in range(len(self.parts))]
        moved = map(steps.metropolis, self.parts, keys, stats, current, revisits)
        params, stats = zip(*moved, strict=True)
        return params, stats
