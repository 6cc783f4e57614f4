"""The commonest mixtures by name."""

from typing import Any

import numpyro.distributions as dist
from numpy.typing import ArrayLike

from .families.family import Declaration
from .families.gaussian.conjugate import Gaussian
from .families.multinomial import Multinomial
from .families.poisson import Poisson
from .mixture import Mixture
from .weights.finite import DirichletWeights
from .weights.processes import DirichletProcess
from .weights.sticks import TRUNCATION


def GaussianMixture(
    num_components: int,
    covariance: str = "full",
    *,
    concentration: ArrayLike = 1.0,
    groups: str | int | None = None,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of Gaussians with Dirichlet weights. `priors` go to `Gaussian`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Gaussian(covariance, **priors), weights, groups=groups, latents=latents)


def PoissonMixture(
    num_components: int,
    *,
    concentration: ArrayLike = 1.0,
    groups: str | int | None = None,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of Poissons with Dirichlet weights. `priors` go to `Poisson`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Poisson(**priors), weights, groups=groups, latents=latents)


def MultinomialMixture(
    num_components: int,
    *,
    concentration: ArrayLike = 1.0,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of documents with Dirichlet weights. `priors` go to `Multinomial`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Multinomial(**priors), weights, latents=latents)


def DPMixture(
    family: Declaration,
    concentration: float | dist.Gamma | None = None,
    truncation: int = TRUNCATION,
    *,
    groups: str | int | None = None,
    latents: str = "marginalized",
) -> Mixture:
    """A mixture that learns its number of clusters. The arguments go to `DirichletProcess`."""
    weights = DirichletProcess(concentration, truncation)
    return Mixture(family, weights, groups=groups, latents=latents)
