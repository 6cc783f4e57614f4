"""The inference schemes by name, which of them fit a model, and the choice that ``auto`` makes."""

from collections.abc import Callable

import jax

from ..data.table import Table, has_gaps
from ..models.lda import LDA
from ..models.mixture import Mixture
from .ascent import EM, MAP, VB, BayesianKMeans, HardEM
from .cvb0 import CVB0
from .gibbs import Gibbs
from .numpyro_samplers import NoUTurn, RandomWalk, UserKernel
from .online import OnlineVB
from .sampler import Sampler
from .scheme import GAPS_NEED_PARAMETERS, Scheme
from .svi import StochasticVI
from .topics import gradients, samplers, variational
from .urn_samplers import CollapsedGibbs, PartiallyCollapsedGibbs, SplitMerge

SCHEMES: dict[str, Scheme] = {
    "em": EM(),
    "map": MAP(),
    "hard-em": HardEM(),
    "bayesian-kmeans": BayesianKMeans(),
    "vb": VB(),
    "online-vb": OnlineVB(),
    "cvb0": CVB0(),
    "gibbs": Gibbs(),
    "partially-collapsed-gibbs": PartiallyCollapsedGibbs(),
    "collapsed-gibbs": CollapsedGibbs(),
    "split-merge": SplitMerge(),
    "nuts": NoUTurn(),
    "svi": StochasticVI(),
    "metropolis": RandomWalk(),
}
TOPIC_SCHEMES: dict[str, Scheme] = {
    "vb": variational.TopicVB(),
    "online-vb": variational.OnlineTopicVB(),
    "cvb0": variational.TopicCVB0(),
    "gibbs": samplers.TopicGibbs(),
    "partially-collapsed-gibbs": samplers.PartiallyCollapsedTopicGibbs(),
    "collapsed-gibbs": samplers.CollapsedTopicGibbs(),
    "nuts": gradients.TopicNoUTurn(),
    "svi": gradients.TopicSVI(),
}
BUILT_IN = tuple(SCHEMES | TOPIC_SCHEMES)

_SAMPLING_LIMIT = 1_000_000
"""Rows × components × columns up to which ``auto`` samples."""
_INFINITE_LIMIT = 10_000
"""The same, in rows × columns, for an infinite mixture."""
_FEW_ROWS = 500


def register(name: str, scheme: Scheme | Callable) -> None:
    """Make a scheme available to `fit`, for mixtures, under `name`.

    Parameters
    ----------
    scheme
        A NumPyro kernel class, or any function from a model to a kernel that moves in
        unconstrained space. It gets the runner's starts, chains, alignment and checks.

    Examples
    --------
    >>> register("barker", numpyro.infer.BarkerMH)  # doctest: +SKIP
    """
    if not isinstance(name, str) or name in (*BUILT_IN, "auto"):
        raise ValueError(f"{name!r} cannot name a new method. Choose a name that is not built in.")
    if not isinstance(scheme, Scheme) and not callable(scheme):
        raise TypeError(f"scheme must be a NumPyro kernel class such as BarkerMH, not {scheme!r}.")
    SCHEMES[name] = scheme if isinstance(scheme, Scheme) else UserKernel(scheme)


def schemes_for(model: Mixture | LDA) -> dict[str, Scheme]:
    if not isinstance(model, Mixture | LDA):
        raise TypeError(f"model must be one such as GaussianMixture(2) or LDA(10), not {model!r}.")
    return TOPIC_SCHEMES if isinstance(model, LDA) else SCHEMES


def methods(model: Mixture | LDA) -> list[str]:
    """The names of the methods that can fit `model`."""
    return [name for name, scheme in schemes_for(model).items() if not scheme.refusal(model)]


def choose(model: Mixture | LDA, method: str, table: Table | None = None) -> str:
    """The method to run: `method` if it fits the model and the data, or the best for them."""
    schemes, working = schemes_for(model), methods(model)
    if table and isinstance(model, Mixture) and model.fills_gaps(table.values, table.columns):
        working = [name for name in working if schemes[name].fills_gaps]
    if method == "auto":
        return next(name for name in _preferred(model, table) if name in working)
    if method in working:
        return method
    problem = f"There is no method {method!r}"
    if method in schemes:
        refusal = schemes[method].refusal(model) or GAPS_NEED_PARAMETERS
        problem = f"{method} cannot fit this model: {refusal}"
    elif method in SCHEMES or method in TOPIC_SCHEMES:
        problem = f"{method} is for {'mixtures' if method in SCHEMES else 'LDA'} only"
    raise ValueError(f"{problem}. Methods that work for this model: {', '.join(working)}.")


def _preferred(model: Mixture | LDA, table: Table | None) -> tuple[str, ...]:
    if isinstance(model, LDA):  # an accelerator is slow at going token by token
        return ("collapsed-gibbs",) if jax.default_backend() == "cpu" else ("vb",)
    shape = table.shape if table else (1, 1)
    limit = _INFINITE_LIMIT if model.weights.infinite else _SAMPLING_LIMIT / model.weights.size
    if shape[0] * shape[1] > limit:
        return "vb", "gibbs", "svi"
    # Without a twin, a row-by-row sweep is some thirty times slower.
    twin = model.family.offers("twin") and not (table and has_gaps(table.values))
    quick = twin or shape[0] <= _FEW_ROWS
    return ("split-merge", "gibbs", "nuts") if quick else ("gibbs", "nuts")


def sampler_named(model: Mixture, method: str) -> Sampler:
    """The scheme of a method that fits the model and is a Markov chain."""
    scheme = SCHEMES[choose(model, method)]
    if not isinstance(scheme, Sampler):
        raise ValueError(f"{method} is not a sampler. Name one, such as 'gibbs'.")
    return scheme
