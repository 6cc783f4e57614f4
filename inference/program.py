"""The NumPyro program of a problem, as the gradient and random-walk schemes see it."""

from dataclasses import dataclass

import numpyro
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.infer.util import constrain_fn, unconstrain_fn

from ..models.joint import Joint, Pair
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Program:
    """The model's own sites and density, on rows that are already encoded and weighted.

    The sites are in working units, which gives every direction a scale near 1, unless
    `in_data_units` is set. Parameters that go in or come out are always in working units.
    """

    problem: Problem
    in_data_units: bool = False

    @property
    def _declared(self) -> Joint:
        joint = self.problem.joint
        return joint.in_units(self.problem.units.inverse) if self.in_data_units else joint

    def _working(self, params: Pair) -> Pair:
        return (
            self._declared.params_in(params, self.problem.units) if self.in_data_units else params
        )

    def __call__(self) -> None:
        scores = self.problem.joint.log_joint(
            self._working(self._declared.sites()), self.problem.rows
        )
        numpyro.factor("obs", logsumexp(scores, axis=0) @ self.problem.weight.ravel())

    def site_values(self, params: Pair) -> dict[str, Array]:
        """A start for the latent sites, at `params` or as near as gradients are finite."""
        joint = self.problem.joint
        params = joint.off_boundary(params)
        if self.in_data_units:
            params = joint.params_in(params, self.problem.units.inverse)
        return self._declared.site_values(params)

    def from_sites(self, values: dict[str, Array]) -> Pair:
        return self._working(self._declared.from_sites(values))

    def unconstrain(self, params: Pair) -> dict[str, Array]:
        return unconstrain_fn(self._declared.sites, (), {}, self.site_values(params))

    def constrain(self, position: dict[str, Array]) -> Pair:
        return self.from_sites(constrain_fn(self._declared.sites, (), {}, position))
