"""Component families, weight priors, the mixtures built from them, and LDA, as NumPyro programs."""

from .binomial import Binomial
from .categorical import Categorical
from .family import Family
from .gaussian import Gaussian
from .known_variance import KnownVarianceGaussian
from .lda import LDA
from .mixture import DPMixture, GaussianMixture, Mixture, MultinomialMixture, PoissonMixture
from .multinomial import Multinomial
from .poisson import Poisson
from .processes import DirichletProcess, PitmanYor, concentration_for
from .product import Product
from .regression import LinearRegression
from .semi_conjugate import SemiConjugateGaussian
from .sticks import StickBreaking
from .weights import DirichletWeights, FixedWeights

__all__ = [
    "LDA",
    "Binomial",
    "Categorical",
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
    "Multinomial",
    "MultinomialMixture",
    "PitmanYor",
    "Poisson",
    "PoissonMixture",
    "Product",
    "SemiConjugateGaussian",
    "StickBreaking",
    "concentration_for",
]
