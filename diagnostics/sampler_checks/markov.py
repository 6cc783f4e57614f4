"""Finite Markov chains. Entry (i, j) of a transition matrix is the chance of going from i to j."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ...models.core.arguments import whole_number

_DENSE_STATES = 1000


class _Chain:
    """A chain that follows a link with chance `damping`, and otherwise goes to any state."""

    def __init__(self, transitions: Any, damping: float, normalize: bool) -> None:
        shape = np.shape(transitions)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"transitions has shape {shape}. Give a square matrix.")
        if not 0 <= damping <= 1:
            raise ValueError(f"damping must lie from 0 to 1, not {damping!r}.")
        matrix = transitions if sparse.issparse(transitions) else np.asarray(transitions)
        links = sparse.csr_array(matrix, dtype=float)
        if not (np.isfinite(links.data) & (links.data >= 0)).all():
            raise ValueError("transitions must be finite and never negative.")
        totals = links.sum(axis=1)
        if not normalize and (odd := (totals > 0) & (abs(totals - 1) > 1e-6)).any():
            raise ValueError(
                f"Row {odd.argmax()} of transitions sums to {totals[odd][0]:g}, not 1. Transpose "
                "the matrix if its columns sum to 1, or pass normalize=True for link weights."
            )
        self.links = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ links
        self.dangling = totals == 0
        self.damping = damping
        self.size = len(totals)

    def step(self, mass: np.ndarray) -> np.ndarray:
        """Move a distribution, or each column of a matrix of them."""
        followed = self.damping * (self.links.T @ mass)
        return followed + (mass.sum(axis=0) - followed.sum(axis=0)) / self.size

    def num_closed_classes(self) -> int:
        """Count the sets of states that the chain cannot leave."""
        count, classes = csgraph.connected_components(self.links > 0, connection="strong")
        sources, targets = (classes[ends] for ends in self.links.nonzero())
        leaking = np.union1d(sources[sources != targets], classes[self.dangling])
        return max(count - len(leaking), 1) if self.damping == 1 else 1


def stationary_distribution(
    transitions: Any,
    damping: float = 1.0,
    *,
    normalize: bool = False,
    tol: float = 1e-13,
    max_iter: int = 100_000,
) -> np.ndarray:
    """The distribution that a step leaves unchanged, by the power method.

    Parameters
    ----------
    transitions
        A square array or SciPy sparse matrix whose rows sum to 1. A row of zeros is a dangling
        state, from which the chain goes to any state with equal chance.
    damping
        The chance that a step follows `transitions` and does not jump to any state. A link
        matrix with ``damping=0.85, normalize=True`` gives PageRank.
    normalize
        Divide each row by its sum.
    tol, max_iter
        The iteration stops when a step moves no more than `tol` of the mass.

    Examples
    --------
    >>> stationary_distribution([[0.9, 0.1], [0.3, 0.7]]).round(3)
    array([0.75, 0.25])
    """
    chain = _Chain(transitions, damping, normalize)
    if (count := chain.num_closed_classes()) > 1:
        raise ValueError(
            f"The chain has {count} sets of states that it cannot leave, and so no single "
            "stationary distribution. Use a damping below 1, or take one set at a time."
        )
    mass = np.full(chain.size, 1 / chain.size)
    for _ in range(whole_number("max_iter", max_iter)):
        change = chain.step(mass) - mass
        if np.abs(change).sum() / 2 <= tol:
            return mass / mass.sum()
        mass += 0.9 * change  # a chain that sometimes stays put cannot be periodic
    raise ValueError(f"The chain mixes too slowly for {max_iter} steps. Raise max_iter or tol.")


def second_eigenvalue(transitions: Any, damping: float = 1.0, *, normalize: bool = False) -> float:
    """The second largest modulus of the eigenvalues: the factor by which a step forgets the start.

    It is 1 for a chain that is periodic or falls apart. The arguments are those of
    `stationary_distribution`.
    """
    chain = _Chain(transitions, damping, normalize)

    def deflated(mass: np.ndarray) -> np.ndarray:
        """A step with the first eigenvalue moved from 1 to 0 (Wielandt)."""
        return chain.step(mass) - mass.mean(axis=0)

    if chain.size <= _DENSE_STATES:
        return float(np.abs(np.linalg.eigvals(deflated(np.eye(chain.size)))).max())
    operator = linalg.LinearOperator((chain.size, chain.size), deflated, dtype=float)
    start = np.random.default_rng(0).normal(size=chain.size)
    if np.abs(deflated(start)).max() < 1e-14:
        return 0.0
    try:
        eigenvalues = linalg.eigs(operator, 6, v0=start, ncv=80, tol=1e-10, maxiter=1000)[0]
    except linalg.ArpackNoConvergence:
        raise ValueError(
            "The leading eigenvalues lie too close together for a sparse solver. "
            "Use numpy.linalg.eigvals on the dense matrix."
        ) from None
    return float(np.abs(eigenvalues).max())


@dataclass(frozen=True)
class DetailedBalance:
    """``imbalance`` is the largest net flow between two states, and ``states`` are those two."""

    holds: bool
    imbalance: float
    states: tuple[int, int]


def detailed_balance(transitions: Any, target: Any = None, *, tol: float = 1e-9) -> DetailedBalance:
    """Whether ``target[i] * P[i, j]`` equals ``target[j] * P[j, i]`` for every pair of states.

    That makes the chain reversible, and `target` stationary. A right sampler need not be
    reversible: a Gibbs sweep in a fixed order is not.

    Parameters
    ----------
    target
        A distribution, up to a constant. By default, the chain's stationary one.
    """
    chain = _Chain(transitions, 1.0, normalize=False)
    if chain.dangling.any():
        row = chain.dangling.argmax()
        raise ValueError(f"Row {row} of transitions is empty. Make it sum to 1.")
    mass = stationary_distribution(transitions) if target is None else np.asarray(target, float)
    if mass.shape != (chain.size,) or not (mass >= 0).all() or not 0 < mass.sum() < np.inf:
        raise ValueError(f"target must hold a probability for each of the {chain.size} states.")
    flows = sparse.diags_array(mass / mass.sum()) @ chain.links
    net = flows - flows.T
    first, second = divmod(int(net.argmax()), chain.size)
    return DetailedBalance(bool(net.max() <= tol), float(net.max()), (first, second))
