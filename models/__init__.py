"""Component families, weight priors and the mixtures built from them, as NumPyro programs."""

from .binomial import Binomial
from .family import Family
from .gaussian import Gaussian
from .known_variance import KnownVarianceGaussian
from .mixture import DPMixture, GaussianMixture, Mixture, PoissonMixture
from .poisson import Poisson
from .processes import DirichletProcess, PitmanYor, concentration_for
from .regression import LinearRegression
from .semi_conjugate import SemiConjugateGaussian
from .sticks import StickBreaking
from .weights import DirichletWeights, FixedWeights

__all__ = [
    "Binomial",
    "DPMixture",
    "DirichletProcess",
    "DirichletWeights",
    "Family",
    "FixedWeights",
    "Gaussian",
    "GaussianMixture",
    "KnownVarianceGaussian",
    "LinearRegression",
    "Mixture",
    "PitmanYor",
    "Poisson",
    "PoissonMixture",
    "SemiConjugateGaussian",
    "StickBreaking",
    "concentration_for",
]
