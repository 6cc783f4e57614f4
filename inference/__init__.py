"""Fitting: `fit` and its result, the registry of methods, and the kernels for NumPyro's MCMC."""

from typing import Any

from .fitted import Fit
from .fitting import fit
from .kernels import (
    CollapsedGibbs,
    ConjugateGibbs,
    Metropolis,
    PartiallyCollapsedGibbs,
    SplitMerge,
    conjugate_gibbs_fn,
)
from .registry import methods, register
from .results.convergence import FitWarning

__all__ = [
    "CollapsedGibbs",
    "ConjugateGibbs",
    "Fit",
    "FitWarning",
    "LDAEstimator",
    "Metropolis",
    "MixtureEstimator",
    "PartiallyCollapsedGibbs",
    "SplitMerge",
    "conjugate_gibbs_fn",
    "fit",
    "methods",
    "register",
]


def __getattr__(name: str) -> Any:
    """The estimators are imported on first use, since scikit-learn takes a second to load."""
    if name not in ("LDAEstimator", "MixtureEstimator"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import estimators

    return getattr(estimators, name)
