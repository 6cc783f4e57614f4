"""Component families, weight priors and the mixtures built from them, as NumPyro programs."""

from .family import Family
from .gaussian import Gaussian
from .known_variance import KnownVarianceGaussian
from .mixture import GaussianMixture, Mixture, PoissonMixture
from .poisson import Poisson
from .weights import DirichletWeights, FixedWeights

__all__ = [
    "DirichletWeights",
    "Family",
    "FixedWeights",
    "Gaussian",
    "GaussianMixture",
    "KnownVarianceGaussian",
    "Mixture",
    "Poisson",
    "PoissonMixture",
]
