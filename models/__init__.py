"""Component families, weight priors, their mixtures, and topic models, as NumPyro programs."""

from . import core  # noqa: F401 (it must come before any import from JAX or NumPyro)
from .families.binomial import Binomial
from .families.categorical import Categorical
from .families.family import Family
from .families.gaussian.conjugate import Gaussian
from .families.gaussian.known_variance import KnownVarianceGaussian
from .families.gaussian.semi_conjugate import SemiConjugateGaussian
from .families.gaussian.student import StudentT
from .families.multinomial import Multinomial
from .families.negative_binomial import NegativeBinomial
from .families.poisson import Poisson
from .families.product import Product
from .families.regression.linear import LinearRegression
from .families.regression.logistic import LogisticRegression
from .families.regression.poisson import PoissonRegression
from .hdp import HDP
from .lda import LDA
from .mixture import Mixture
from .shortcuts import DPMixture, GaussianMixture, MultinomialMixture, PoissonMixture
from .weights.covariate_weights import CovariateWeights
from .weights.finite import DirichletWeights, FixedWeights
from .weights.processes import DirichletProcess, PitmanYor, concentration_for
from .weights.sticks import StickBreaking

__all__ = [
    "HDP",
    "LDA",
    "Binomial",
    "Categorical",
    "CovariateWeights",
    "DPMixture",
    "DirichletProcess",
    "DirichletWeights",
    "Family",
    "FixedWeights",
    "Gaussian",
    "GaussianMixture",
    "KnownVarianceGaussian",
    "LinearRegression",
    "LogisticRegression",
    "Mixture",
    "Multinomial",
    "MultinomialMixture",
    "NegativeBinomial",
    "PitmanYor",
    "Poisson",
    "PoissonMixture",
    "PoissonRegression",
    "Product",
    "SemiConjugateGaussian",
    "StickBreaking",
    "StudentT",
    "concentration_for",
]
