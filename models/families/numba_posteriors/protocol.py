"""What compiled code can ask of a posterior, which is a named tuple of arrays in float64.

A posterior holds the prior and the statistics of K + 3 components. The last three are for the
trials of split-merge, and have the prior of the one before them.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numba.extending import overload, register_jitable

NUM_TRIALS = 3

# These functions allocate nothing, and counting references would take most of their time.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False}
called = register_jitable(**_OPTIONS)
inlined = register_jitable(**_OPTIONS, forceinline=True)

Component: TypeAlias = int | np.integer
Numbers: TypeAlias = Any
"""An array that a kernel may write to."""

NumbaRows: TypeAlias = Any
"""A matrix of encoded rows, or the three arrays of sparse documents."""


def clear(posterior: tuple, k: Component) -> None:
    """Take all rows out of component k."""


def update(posterior: tuple, k: Component, rows: NumbaRows, i: int, sign: float) -> None:
    """Add row i to component k, or take it out."""


def score(posterior: tuple, k: Component, rows: NumbaRows, i: int) -> Any:
    """The log predictive of row i in component k, up to a term that all components share."""


def score_without(posterior: tuple, k: Component, rows: NumbaRows, i: int) -> Any:
    """The same, if row i were to leave others in component k. Most stay, which saves updates."""


# For a family whose prior is learnt. A scale is a stack of matrices, perhaps of one entry each.


def set_prior(posterior: tuple, scale: Numbers, dof: float, count: float) -> None:
    """As `Learnable.with_hyperparameters`. An empty scale and a number of 0 are not learnt."""


def evidence(posterior: tuple, k: Component) -> Any:
    """The log marginal of component k's rows, up to a term that the prior does not change."""


def add_precision(posterior: tuple, k: Component, shapes: Numbers, rates: Numbers) -> Any:
    """Draw component k's precision Λ, and return log det Λ. It adds a and aΛ to the arrays."""


def implements(function: Callable, kind: type) -> Callable:
    def register(implementation: Callable) -> Callable:
        def choose(posterior: Any, *others: Any) -> Callable | None:
            return implementation if posterior.instance_class is kind else None

        overload(function, jit_options=_OPTIONS, strict=False)(choose)
        return implementation

    return register


def shared_if_equal(prior: Any) -> np.ndarray:
    """A copy of an argument by component, with only one entry if they all have the same."""
    prior = np.asarray(prior)
    return np.array(prior[:1] if (prior == prior[:1]).all() else prior, np.float64, order="C")


@inlined
def place(prior: Numbers, k: Component) -> Component:
    """Of component k, in what `shared_if_equal` made."""
    return min(k, len(prior) - 1)
