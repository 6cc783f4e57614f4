"""The NumPyro program of a problem, as the gradient and random-walk schemes see it."""

from dataclasses import dataclass

import numpyro
from jax import Array
from numpyro.infer.util import constrain_fn, unconstrain_fn

from ..engine.problem import ModelPrior, Problem
from ..engine.pytrees import Tree


@dataclass(frozen=True, eq=False)
class Program:
    """The model's own sites and density, on data that are already encoded and weighted.

    The sites are in working units, which gives every direction a scale near 1.
    """

    problem: Problem

    @property
    def prior(self) -> ModelPrior:
        """The prior that declares the sites."""
        return self.problem.joint

    def to_working(self, params: Tree) -> Tree:
        """Convert the parameters of `prior` to those of the problem."""
        return params

    def from_working(self, params: Tree) -> Tree:
        return params

    def __call__(self) -> None:
        numpyro.factor("obs", self.problem.log_likelihood(self.to_working(self.prior.sites())))

    def site_values(self, params: object) -> dict[str, Array]:
        """A start for the latent sites, at `params` or as near as gradients are finite."""
        return self.prior.site_values(self.from_working(self.problem.joint.off_boundary(params)))

    def unconstrain(self, params: object) -> dict[str, Array]:
        return unconstrain_fn(self.prior.sites, (), {}, self.site_values(params))

    def constrain(self, position: dict[str, Array]) -> object:
        sites = constrain_fn(self.prior.sites, (), {}, position)
        return self.to_working(self.prior.from_sites(sites))
