"""A family's prior together with its hyperprior, as one `Family`."""

from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from ...core.columns import Columns, Units
from ...core.immutable import parts_of, static, with_parts
from ...core.prior import Params, Statistics, Variables, derived, host_ready
from ...core.updates import kl_divergence, resample, variational_update
from ...numerics.backend import control, random, xp
from .. import missing, steps
from ..critic import Critic
from ..family import Family, attached
from ..forwarding import forwarding, to_field
from .hyperprior import Hyperprior
from .learnable import Hyperparameters, copies_at, for_components

_Model = TypeVar("_Model")

_KEY = "hyperparameters"
_MOST_STEPS = 30  # in which estimates settle when there are none to go on from
_SETTLED = 0.01
_LOOSE = 0.3  # of the dof's prior median, which one value in nine is below
_OVERESTIMATE = 20  # about the dof's point estimate over a low quantile of its posterior
ROUGHLY = 0.5
"""The tolerance of `tuned` for a start."""


class HierarchicalCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        return self.family.given.critic.residuals(variables, values)

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        return self.family.given.critic.alternative(rows, columns)

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        """A prior that was learnt from all the rows may well be worth more than one component's.

        That counts only where they are too few to give an estimate of their own.
        """
        values = self.family.values
        if values.scale is None:
            return self.family.given.critic.prior_shares(variables, sizes)
        least = self.family.hyperprior.least_dof
        return least / (least + sizes) * (values.dof is not None)


@host_ready
@forwarding(
    to_field("given"),
    *(Family.encode, Family.simulate, Family.statistics, Family.condition, Family.log_marginal),
    *(Family.log_likelihood, Family.expected_log_likelihood, Family.log_predictive),
    *(steps.coordinates, steps.statistics_at, steps.expected_statistics, steps.held_inside),
    *(steps.metropolis, steps.update, steps.log_marginal_bound, steps.component_marginals),
    *(missing.with_missing, missing.impute, missing.lacks_cells),
    *(missing.completed_rows, missing.for_completed_rows),
)
class Hierarchical(Family):
    """`given` is the conjugate prior at the hyperparameters' present `values`, or a posterior.

    Only `sites`, `resample`, `variational_update` and `tuned` treat the hyperparameters as unknown.
    Every other method holds them at their values, and is that of `given`. Parameters are those of
    `given`, with the hyperparameters under one more key.
    """

    given: Any  # a `Learnable` family
    values: Hyperparameters
    hyperprior: Hyperprior
    is_held: bool = static(False)  # whether `resample` too leaves the hyperparameters alone
    is_smooth: bool = static(False)  # whether a variational update is EM's step in the scale alone

    critic = attached(HierarchicalCritic)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        learnt: dict[str, tuple[str, ...]] = dict.fromkeys(self._named(self.values), ())
        if self.values.scale is not None:
            learnt[self.hyperprior.names.scale] = self.hyperprior.scale_dims
        return self.given.dims | learnt

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return self.given.diagonal_variables

    def offers(self, method: str) -> bool:
        return method not in ("estimate", "mode", "maximise") and self.given.offers(method)

    def at(self, values: Hyperparameters) -> Self:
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
        return self.at(params[_KEY]).replace(is_held=True)

    def base_measures(self, variables: Variables) -> Family:
        return copies_at(self.given, self._values_in(variables))

    def _values_in(self, variables: dict[str, Any]) -> Hyperparameters:
        """Pick the hyperparameters of one draw, or of the draws on the first axis."""
        values = (
            None if like is None else xp.reshape(variables[name], (-1, *like.shape[1:]))
            for name, like in zip(self.hyperprior.names, self.values, strict=True)
        )
        return Hyperparameters(*values)

    def given_shared(self, params: Params) -> Family:
        held = self.given_hyperparameters(params)
        return held.replace(given=steps.given_shared(held.given, params))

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
        converted = variables | self.given.convert(variables, units)
        if (name := self.hyperprior.names.scale) in variables:
            converted[name] = self.given.convert_scale(variables[name], units)
        return converted

    def sites(self) -> Params:
        values = self.hyperprior.sites()
        return self.at(values).given.sites() | {_KEY: values}

    def site_values(self, params: Params) -> dict[str, Array]:
        return self.given.site_values(_own(params)) | self._named(params[_KEY])

    def variables(self, params: Params) -> dict[str, Array]:
        return self.given.variables(_own(params)) | self._named(params[_KEY])

    def parameters(self, variables: dict[str, Array]) -> Params:
        of_given = {name: variables[name] for name in self.given.dims}
        return self.given.parameters(of_given) | {_KEY: self._values_in(variables)}

    def draw(self, rng_key: Array) -> Params:
        return self.given.draw(rng_key) | {_KEY: jax.tree.map(xp.asarray, self.values)}

    def mean(self) -> dict[str, Array]:
        return self.given.mean() | self.hyperparameters()

    def resample(self, rng_key: Array, stats: Statistics, current: Params | None) -> Params:
        values_key, given_key = random.split(rng_key)
        if self.is_held:
            values = jax.tree.map(xp.asarray, self.values)
        elif current is None:  # the centres could blur the clusters that a run starts from
            values = self.tuned(stats, ROUGHLY)[0].values
        else:
            values = self.hyperprior.resample(values_key, self.given, current[_KEY], stats, current)
        given = self.given.with_hyperparameters(for_components(values, len(stats)))
        return resample(given, given_key, stats, current) | {_KEY: values}

    def tuned(self, stats: Statistics, tolerance: float) -> tuple[Self, Array]:
        def step(carry: tuple) -> tuple:
            values, gain = self.hyperprior.improve(self.given, carry[0], stats, None)
            return values, carry[1] + gain, gain, carry[3] + 1

        def going(carry: tuple) -> Array:
            return (carry[2] > tolerance) & (carry[3] < _MOST_STEPS)

        start = (self.values, xp.zeros(()), xp.full((), xp.inf, float), 0)
        values, gain, *_ = control.while_loop(going, step, start)
        return self.at(values), gain

    def variational_update(self, stats: Statistics, current: Self | None) -> Self:
        """The hyperparameters get point estimates, with the factor of the rest optimised out."""
        if self.is_smooth:
            factor = None if current is None else current.given
            values = (current or self).values
            prior = self.at(
                [*self.hyperprior.next_scales(self.given, values, stats, factor), values][0]
            )
        elif current is None:
            factor = None
            prior = self.tuned(stats, _SETTLED)[0]
        else:
            factor = current.given
            prior = self.at(self.hyperprior.improve(self.given, current.values, stats, factor)[0])
        return prior.replace(given=variational_update(prior.given, stats, factor))

    def kl_divergence(self, stats: Statistics, factor: Self) -> Array:
        given = kl_divergence(self.at(factor.values).given, stats, factor.given)
        return given - self.hyperprior.log_densities(factor.values)[0]


def _own(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != _KEY}


def learns(model: Any) -> bool:
    """Say whether an expanded model has any hyperprior."""
    return bool(parts_of(model, Hierarchical))


def without_hyperprior(family: Family) -> Any:
    """Return the conjugate prior at the present hyperparameters. Its parameters leave those out."""
    return with_parts(family, Hierarchical, lambda part: part.given)


def for_response(family: Family) -> Any:
    """Prepare a prior that learns for linear response, at the estimates that it holds.

    A choice among candidates has no derivative, so the scale takes EM's step alone. The dof is
    lowered, since a high estimate would tie the components together, and is itself in much doubt.
    """

    def changed(part: Hierarchical) -> Hierarchical:
        values = part.values
        if values.dof is not None:
            least = part.hyperprior.least_dof
            most = least + _LOOSE * (part.hyperprior.centres.dof - least)
            values = values._replace(dof=xp.clip(most, values.dof / _OVERESTIMATE, values.dof))
        return part.at(values).replace(is_smooth=True)

    return with_parts(family, Hierarchical, changed)


def at_estimates_of(model: _Model, factor: _Model) -> _Model:
    """Return a prior at the hyperparameters that a variational factor has estimated."""
    estimated = iter(parts_of(factor, Hierarchical))
    return with_parts(model, Hierarchical, lambda part: part.at(next(estimated).values))


@derived
def hyperparameters(family: Family) -> dict[str, Array]:
    """Return the present values of those that are learnt, by the names of their sites."""
    return {}


@derived
def given_hyperparameters(family: Family, params: Params) -> Family:
    """Return the conjugate prior at the hyperparameters in `params`, which it no longer moves."""
    return family


@derived
def base_measures(family: Family, variables: Variables) -> Family:
    """Return a new cluster's prior, with a component for each of these draws or one for all."""
    return steps.first(family)


@derived
def tuned(family: Family, stats: Statistics, tolerance: float) -> tuple[Family, Array]:
    """Return the prior at the hyperparameters that suit the statistics, and the evidence gained.

    The search for them ends at a step that gains less than `tolerance`.
    """
    return family, xp.zeros(())
