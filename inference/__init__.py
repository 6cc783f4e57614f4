"""Fitting: `fit` and its result, the registry of methods, and the kernels for NumPyro's MCMC."""

from .convergence import FitWarning
from .fitting import fit
from .kernels import (
    CollapsedGibbs,
    ConjugateGibbs,
    PartiallyCollapsedGibbs,
    SplitMerge,
    conjugate_gibbs_fn,
)
from .random_walk import Metropolis
from .registry import methods, register
from .result import Fit

__all__ = [
    "CollapsedGibbs",
    "ConjugateGibbs",
    "Fit",
    "FitWarning",
    "Metropolis",
    "PartiallyCollapsedGibbs",
    "SplitMerge",
    "conjugate_gibbs_fn",
    "fit",
    "methods",
    "register",
]
