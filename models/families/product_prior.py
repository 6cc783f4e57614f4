"""The expanded prior of a `Product`. Parameters and statistics hold an entry for each part."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from ..core.arguments import namespace
from ..core.columns import Units
from ..core.immutable import static
from ..core.prior import Params, Statistics, Variables
from ..numerics.backend import random, shapes_of, xp
from .family import Declaration, Family, Revisit

PartsParams: TypeAlias = Any
"""A tuple with the parameters of each part, where other families have one dict."""


class Naming(NamedTuple):
    """What a part's variables, sites and dimensions are called in the whole."""

    number: int
    variables: tuple[str, ...]
    unique: tuple[str, ...]

    def name(self, name: str) -> str:
        return name if name in self.unique else f"{name}_{self.number}"

    def dim(self, dim: str) -> str:
        return dim if dim == "component" else f"{dim}_{self.number}"

    def own(self, variables: dict[str, Any]) -> dict[str, Any]:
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
            msg.update(
                name=self.naming.name(msg["name"]), infer=msg["infer"] | {"event_dims": dims}
            )


class ProductPrior(Family):
    """Each method is the parts' own: side by side, or summed where it is a log density."""

    parts: tuple[Family, ...]
    positions: tuple[tuple[int, ...], ...] = static()
    namings: tuple[Naming, ...] = static()

    @staticmethod
    def dims_of(families: Iterable, namings: Iterable[Naming]) -> dict[str, tuple[str, ...]]:
        return {
            naming.name(name): tuple(map(naming.dim, dims))
            for family, naming in zip(families, namings, strict=True)
            for name, dims in family.dims.items()
        }

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        return self.dims_of(self.parts, self.namings)

    @staticmethod
    def diagonals_of(families: Iterable, namings: Iterable[Naming]) -> tuple[str, ...]:
        pairs = zip(families, namings, strict=True)
        return tuple(naming.name(n) for family, naming in pairs for n in family.diagonal_variables)

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return self.diagonals_of(self.parts, self.namings)

    def offers(self, method: str) -> bool:
        return all(part.offers(method) for part in self.parts)

    @property
    def runs_on_host(self) -> bool:
        return all(part.runs_on_host for part in self.parts)

    @property
    def has_numba_posterior(self) -> bool:
        return all(part.has_numba_posterior for part in self.parts)

    @property
    def has_local_statistics(self) -> bool:
        return any(part.has_local_statistics for part in self.parts)

    @property
    def is_tied(self) -> bool:
        return any(part.is_tied for part in self.parts)

    def num_parameters(self) -> int:
        return sum(self._each("num_parameters"))

    def column_groups(self, rows: Any) -> list[tuple[Family, Any]]:
        return list(zip(self.parts, self._rows(rows), strict=True))

    def _each(self, method: str, *arguments: Any) -> Any:
        """Each argument has an entry for each part, or is None for all."""
        return tuple(
            getattr(part, method)(*(None if each is None else each[i] for each in arguments))
            for i, part in enumerate(self.parts)
        )

    def _summed(self, method: str, *arguments: Any) -> Array:
        return reduce(operator.add, self._each(method, *arguments))

    def _changed(self, method: str, *arguments: Any) -> Self:
        return self.replace(parts=self._each(method, *arguments))

    def _merged(self, each: Iterable[dict[str, Any]]) -> dict[str, Any]:
        pairs = zip(self.namings, each, strict=True)
        return {naming.name(name): value for naming, own in pairs for name, value in own.items()}

    def _own(self, variables: dict[str, Any]) -> list[dict[str, Any]]:
        return [naming.own(variables) for naming in self.namings]

    def _shared(self, value: object) -> list:
        return [value] * len(self.parts)

    def _keys(self, rng_key: Array | None) -> Any:
        return None if rng_key is None else random.split(rng_key, len(self.parts))

    def _columns(self, x: Any) -> list:
        return [x[..., np.array(own)] for own in self.positions]

    def _units(self, units: Units) -> list[Units]:
        return list(map(Units, *map(self._columns, units)))

    def _joined(self, columns: tuple) -> Any:
        return namespace(columns).concatenate(columns, axis=1)[
            :, np.argsort(sum(self.positions, ()))
        ]

    def _rows(self, rows: Array) -> list[Array]:
        """Encoded rows, cut into the parts' own."""
        widths = [
            shapes_of(part.encode, np.zeros((1, len(own)))).shape[1]
            for part, own in zip(self.parts, self.positions, strict=True)
        ]
        return xp.split(rows, np.cumsum(widths)[:-1], axis=-1)

    def with_missing(self, missing: np.ndarray) -> Self:
        return self._changed("with_missing", self._columns(missing))

    def in_units(self, units: Units) -> Self:
        return self._changed("in_units", self._units(units))

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return self._merged(self._each("convert", self._own(variables), self._units(units)))

    def sites(self) -> PartsParams:
        return tuple(
            _Renamed(part.sites, naming)()
            for part, naming in zip(self.parts, self.namings, strict=True)
        )

    def site_values(self, params: PartsParams) -> dict[str, Array]:
        return self._merged(self._each("site_values", params))

    def variables(self, params: PartsParams) -> dict[str, Array]:
        return self._merged(self._each("variables", params))

    def parameters(self, variables: dict[str, Array]) -> PartsParams:
        return self._each("parameters", self._own(variables))

    def off_boundary(self, params: PartsParams) -> PartsParams:
        return self._each("off_boundary", params)

    def encode(self, x: Array) -> Array:
        return xp.concatenate(self._each("encode", self._columns(x)), axis=1)

    def coordinates(self, x: Array) -> Array:
        return xp.concatenate(self._each("coordinates", self._columns(x)), axis=1)

    def log_likelihood(self, params: PartsParams, rows: Array) -> Array:
        return self._summed("log_likelihood", params, self._rows(rows))

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self._summed("expected_log_likelihood", self._rows(rows))

    def log_predictive(self, rows: Array) -> Array:
        return self._summed("log_predictive", self._rows(rows))

    def simulate(self, rng_key: Array, params: PartsParams, labels: Array, given: Array) -> Array:
        shared = self._shared(labels), self._shared(given)
        return self._joined(self._each("simulate", self._keys(rng_key), params, *shared))

    def impute(
        self, rng_key: Array, params: PartsParams, labels: Array, x: Array, given: Array
    ) -> Array:
        rows = self._shared(labels), self._columns(x), self._shared(given)
        return self._joined(self._each("impute", self._keys(rng_key), params, *rows))

    def statistics(self, rows: Array, responsibilities: Array) -> Statistics:
        return self._each("statistics", self._rows(rows), self._shared(responsibilities))

    def statistics_at(
        self,
        params: PartsParams,
        rows: Array,
        responsibilities: Array,
        rng_key: Array | None = None,
    ) -> Statistics:
        own = self._rows(rows), self._shared(responsibilities), self._keys(rng_key)
        return self._each("statistics_at", params, *own)

    def held_inside(self, extrapolated: Statistics, plain: Statistics) -> Statistics:
        return self._each("held_inside", extrapolated, plain)

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Statistics:
        return self._each("expected_statistics", self._rows(rows), self._shared(responsibilities))

    def completed_rows(
        self, rng_key: Array, params: PartsParams, labels: Array, rows: Array
    ) -> Array:
        own = self._keys(rng_key), params, self._shared(labels), self._rows(rows)
        return xp.concatenate(self._each("completed_rows", *own), axis=1)

    def for_completed_rows(self) -> Self:
        return self._changed("for_completed_rows")

    def lacks_cells(self, rows: Array) -> Array | None:
        each = [one for one in self._each("lacks_cells", self._rows(rows)) if one is not None]
        return reduce(operator.or_, each) if each else None

    def condition(self, stats: Statistics) -> Self:
        return self._changed("condition", stats)

    def update(self, row: Array, weights: Array) -> Self:
        return self._changed("update", self._rows(row), self._shared(weights))

    def given_shared(self, params: PartsParams) -> Self:
        return self._changed("given_shared", params)

    def hyperparameters(self) -> dict[str, Array]:
        return self._merged(self._each("hyperparameters"))

    def given_hyperparameters(self, params: PartsParams) -> Self:
        return self._changed("given_hyperparameters", params)

    def without_hyperprior(self) -> Self:
        return self._changed("without_hyperprior")

    def base_measures(self, variables: Variables) -> Self:
        return self._changed("base_measures", self._own(variables))

    def tuned(self, stats: Statistics, tolerance: float) -> tuple[Self, Array]:
        parts, gains = zip(*self._each("tuned", stats, [tolerance] * len(stats)), strict=True)
        return self.replace(parts=parts), reduce(operator.add, gains)

    def like(self, factor: Self) -> Self:
        return self._changed("like", factor.parts)

    def unrounded(self) -> Self:
        return self._changed("unrounded")

    def residuals(self, params: Variables, values: np.ndarray) -> np.ndarray:
        return self._joined(self._each("residuals", self._own(params), self._columns(values)))

    def prior_shares(self, params: Variables, sizes: np.ndarray) -> np.ndarray:
        return np.max(self._each("prior_shares", self._own(params), self._shared(sizes)), axis=0)

    def variational_update(self, stats: Statistics, current: Self | None) -> Self:
        return self._changed("variational_update", stats, current and current.parts)

    def draw(self, rng_key: Array) -> PartsParams:
        return self._each("draw", self._keys(rng_key))

    def resample(self, rng_key: Array, stats: Statistics, current: PartsParams) -> PartsParams:
        return self._each("resample", self._keys(rng_key), stats, current)

    def metropolis(
        self, rng_key: Array, stats: Statistics, current: PartsParams, revisit: Revisit
    ) -> tuple[PartsParams, Statistics]:
        def revisited(number: int, own: Params) -> Statistics:
            whole: PartsParams = (*current[:number], own, *current[number + 1 :])
            return revisit(whole)[number]

        revisits = [partial(revisited, number) for number in range(len(self.parts))]
        moved = self._each("metropolis", self._keys(rng_key), stats, current, revisits)
        params, stats = zip(*moved, strict=True)
        return params, stats

    def mode(self) -> PartsParams:
        return self._each("mode")

    def maximise(self, stats: Statistics, current: PartsParams) -> PartsParams:
        return self._each("maximise", stats, current)

    def estimate(self, stats: Statistics) -> PartsParams:
        return self._each("estimate", stats)

    def reestimate(self, stats: Statistics, current: PartsParams) -> PartsParams:
        return self._each("reestimate", stats, current)

    def mean(self) -> dict[str, Array]:
        return self._merged(self._each("mean"))

    def degenerate(self, params: PartsParams) -> Array:
        return self._summed("degenerate", params) > 0

    def log_marginal(self, stats: Statistics) -> Array:
        return self._summed("log_marginal", stats)

    def component_marginals(self, stats: Statistics) -> Array:
        return self._summed("component_marginals", stats)

    def log_marginal_bound(self, stats: Statistics) -> Array:
        return self._summed("log_marginal_bound", stats)

    def kl_divergence(self, stats: Statistics, factor: Self) -> Array:
        return self._summed("kl_divergence", stats, factor.parts)
