"""A family's prior together with its hyperprior, as one `Family`."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ...core.columns import Units
from ...core.immutable import static
from ...core.prior import Params, Statistics, Variables
from ...numerics.backend import control, random, xp
from ..family import Family
from .hyperprior import Hyperprior
from .learnable import Hyperparameters, Learnable

_KEY = "hyperparameters"
_MOST_STEPS = 30  # in which estimates settle when there are none to go on from
_SETTLED = 0.01
ROUGHLY = 0.5
"""The tolerance of `tuned` for a start."""


class Hierarchical(Family):
    """`given` is the conjugate prior at the hyperparameters' present `values`, or a posterior.

    Only `sites`, `resample`, `variational_update` and `tuned` treat the hyperparameters as unknown.
    Every other method holds them at their values, and is that of `given`. Parameters are those of
    `given`, with the hyperparameters under one more key.
    """

    given: Learnable
    values: Hyperparameters
    hyperprior: Hyperprior
    is_held: bool = static(False)  # whether `resample` too leaves the hyperparameters alone

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        own: dict[str, tuple[str, ...]] = dict.fromkeys(self._named(self.values), ())
        if self.values.scale is not None:
            own[self.hyperprior.names.scale] = self.hyperprior.scale_dims
        return self.given.dims | own

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return self.given.diagonal_variables

    def offers(self, method: str) -> bool:
        return method not in ("estimate", "mode", "maximise") and self.given.offers(method)

    @property
    def runs_on_host(self) -> bool:
        return self.given.runs_on_host

    @property
    def has_numba_posterior(self) -> bool:
        return self.given.has_numba_posterior

    @property
    def has_local_statistics(self) -> bool:
        return self.given.has_local_statistics

    @property
    def is_tied(self) -> bool:
        return self.given.is_tied

    def _at(self, values: Hyperparameters) -> Self:
        return self.replace(given=self.given.with_hyperparameters(values), values=values)

    def _named(self, values: Hyperparameters) -> dict[str, Array]:
        pairs = zip(self.hyperprior.names, self.hyperprior.squeezed(values), strict=True)
        return {name: value for name, value in pairs if value is not None}

    @staticmethod
    def with_values(params: Params, values: Hyperparameters) -> Params:
        return params | {_KEY: values}

    @staticmethod
    def values_of(params: Params) -> Hyperparameters:
        return params[_KEY]

    def hyperparameters(self) -> dict[str, Array]:
        return self._named(self.values)

    def given_hyperparameters(self, params: Params) -> Self:
        return self._at(params[_KEY]).replace(is_held=True)

    def without_hyperprior(self) -> Family:
        return self.given

    def base_measures(self, variables: Variables) -> Family:
        return self.given.copies_at(self._values_in(variables))

    def _values_in(self, variables: dict[str, Any]) -> Hyperparameters:
        """Of one draw, or of those on the first axis."""
        values = (
            None if like is None else xp.reshape(variables[name], (-1, *like.shape[1:]))
            for name, like in zip(self.hyperprior.names, self.values, strict=True)
        )
        return Hyperparameters(*values)

    def given_shared(self, params: Params) -> Family:
        held = self.given_hyperparameters(params)
        return held.replace(given=held.given.given_shared(params))

    def with_missing(self, missing: np.ndarray) -> Self:
        given = self.given.with_missing(missing)
        return self.replace(given=given, max_missing=given.max_missing)

    def in_units(self, units: Units) -> Self:
        def moved(values: Hyperparameters) -> Hyperparameters:
            if values.scale is None:
                return values
            return values._replace(scale=self.given.convert_scale(values.scale, units))

        return self.replace(
            given=self.given.in_units(units),
            values=moved(self.values),
            hyperprior=self.hyperprior.replace(centres=moved(self.hyperprior.centres)),
        )

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        found = variables | self.given.convert(variables, units)
        if (name := self.hyperprior.names.scale) in variables:
            found[name] = self.given.convert_scale(variables[name], units)
        return found

    def sites(self) -> Params:
        values = self.hyperprior.sites()
        return self._at(values).given.sites() | {_KEY: values}

    def site_values(self, params: Params) -> dict[str, Array]:
        return self.given.site_values(_own(params)) | self._named(params[_KEY])

    def variables(self, params: Params) -> dict[str, Array]:
        return self.given.variables(_own(params)) | self._named(params[_KEY])

    def parameters(self, variables: dict[str, Array]) -> Params:
        own = {name: variables[name] for name in self.given.dims}
        return self.given.parameters(own) | {_KEY: self._values_in(variables)}

    def draw(self, rng_key: Array) -> Params:
        return self.given.draw(rng_key) | {_KEY: jax.tree.map(xp.asarray, self.values)}

    def mean(self) -> dict[str, Array]:
        return self.given.mean() | self.hyperparameters()

    def resample(self, rng_key: Array, stats: Statistics, current: Params | None) -> Params:
        values_key, own_key = random.split(rng_key)
        if self.is_held:
            values = jax.tree.map(xp.asarray, self.values)
        elif current is None:  # the centres could blur the clusters that a run starts from
            values = self.tuned(stats, ROUGHLY)[0].values
        else:
            values = self.hyperprior.resample(values_key, self.given, current[_KEY], stats, current)
        return self._at(values).given.resample(own_key, stats, current) | {_KEY: values}

    def tuned(self, stats: Statistics, tolerance: float) -> tuple[Self, Array]:
        def step(carry: tuple) -> tuple:
            values, gain = self.hyperprior.improve(self.given, carry[0], stats, None)
            return values, carry[1] + gain, gain, carry[3] + 1

        def going(carry: tuple) -> Array:
            return (carry[2] > tolerance) & (carry[3] < _MOST_STEPS)

        start = (self.values, xp.zeros(()), xp.full((), xp.inf, float), 0)
        values, gain, *_ = control.while_loop(going, step, start)
        return self._at(values), gain

    def variational_update(self, stats: Statistics, current: Self | None) -> Self:
        """The hyperparameters get point estimates, with the factor of the rest optimised out."""
        if current is None:
            factor = None
            prior = self.tuned(stats, _SETTLED)[0]
        else:
            factor = current.given
            prior = self._at(self.hyperprior.improve(self.given, current.values, stats, factor)[0])
        return prior.replace(given=prior.given.variational_update(stats, factor))

    def like(self, factor: Self) -> Self:
        return self._at(factor.values)

    def kl_divergence(self, stats: Statistics, factor: Self) -> Array:
        given = self.like(factor).given.kl_divergence(stats, factor.given)
        return given - self.hyperprior.log_densities(factor.values)[0]

    def prior_shares(self, params: Variables, sizes: np.ndarray) -> np.ndarray:
        """A prior that was learnt from all the rows may well be worth more than one component's.

        That counts only where they are too few to give an estimate of their own.
        """
        least = self.hyperprior.least_dof
        if self.values.scale is None:
            return self.given.prior_shares(params, sizes)
        return least / (least + sizes) * (self.values.dof is not None)


def _own(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != _KEY}


def _passed_on(name: str, rewraps: bool) -> Callable:
    def method(self: Hierarchical, *arguments: Any) -> Any:
        found = getattr(self.given, name)(*arguments)
        return self.replace(given=found) if rewraps else found

    return method


for _name in ("unrounded", "for_completed_rows", "condition", "update"):
    setattr(Hierarchical, _name, _passed_on(_name, rewraps=True))
for _name in (
    *("encode", "coordinates", "simulate", "impute", "residuals", "metropolis"),
    *("statistics", "statistics_at", "expected_statistics", "completed_rows", "lacks_cells"),
    *("log_likelihood", "expected_log_likelihood", "log_predictive"),
    *("log_marginal", "log_marginal_bound", "component_marginals", "held_inside"),
):
    setattr(Hierarchical, _name, _passed_on(_name, rewraps=False))
