"""Newton's method on a stack of small independent problems: as an optimiser, and as a proposal.

Shapes: B problems, each of P parameters.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from .backend import random, xp
from .draws import gamma, open_uniform
from .matrices import whiten

Extra = TypeVar("Extra")

_PROPOSAL_DOF = 12  # and one for each parameter


class Expansion(NamedTuple):
    """A log likelihood to second order, around the point at which it was evaluated.

    Those of disjoint rows add, and so they serve as the statistics of a family that has no
    sufficient ones. For that the point too is held as a sum over the rows.
    """

    num_rows: Array  # B
    points: Array  # B, P: the point, times those
    level: Array  # B
    gradient: Array  # B, P
    curvature: Array  # B, P, P: minus the Hessian, or a positive stand-in

    def point(self, otherwise: Array) -> Array:
        count = self.num_rows[:, None]
        return xp.where(count > 0, self.points / count, otherwise)

    def at(self, point: Array) -> "Quadratic":
        return Quadratic(point, self.level, self.gradient, self.curvature)


class Quadratic(NamedTuple):
    """A log density to second order, around a point."""

    point: Array
    level: Array
    gradient: Array
    curvature: Array

    def plus(self, level: Array, gradient: Array, diagonal: Array) -> "Quadratic":
        """Add a term whose parameters are independent. Each argument is B by P."""
        return Quadratic(
            self.point,
            self.level + level.sum(axis=1),
            self.gradient + gradient,
            self.curvature + diagonal[:, None] * xp.eye(self.point.shape[1]),
        )

    def with_normal(self, mean: Array, precision: Array) -> "Quadratic":
        """Multiply by the density of independent normals, up to a constant."""
        pull = precision * (mean - self.point)
        return self.plus(pull * (self.point - mean) / 2, pull, precision + 0 * pull)

    def with_ridge(self) -> "Quadratic":
        """Add a ridge, so that no step takes a direction that rows leave free. No optimum moves."""
        limits = xp.finfo(self.point.dtype)
        diagonal = self.curvature.diagonal(0, 1, 2)
        ridge = 1e3 * limits.eps * diagonal.max(axis=1, keepdims=True) + limits.tiny**0.5
        return self.plus(0 * diagonal, 0 * diagonal, ridge + 0 * diagonal)

    def newton(self) -> tuple[Array, dict[str, Array]]:
        """Where a `damped` step ends, and the whitener of the curvature."""
        factor = whiten(self.curvature)
        step = xp.vecmat(xp.matvec(factor["whiteners"], self.gradient), factor["whiteners"])
        return self.point + step * damped(lengths(step)), factor


def lengths(vectors: Array) -> Array:
    """The Euclidean length of each vector: B by 1."""
    return xp.sqrt((vectors**2).sum(axis=1, keepdims=True))


def damped(length: Array) -> Array:
    """The share of a step to take, where the curvature changes by a factor of e in a length of 1.

    For the logarithm of a Poisson rate that is too low, it is exactly the share that is right.
    """
    return xp.where(length > 1e-6, xp.log1p(length) / xp.maximum(length, 1e-6), 1.0)


def positive(curvature: Array, gradient: Array) -> Array:
    """Make a curvature positive. A likelihood is not everywhere concave in a Gamma's log shape.

    The step is then no longer than 1. Near an optimum nothing changes.
    """
    return xp.maximum(xp.abs(curvature), xp.abs(gradient))


def metropolis(
    rng_key: Array, here: Quadratic, evaluate: Callable[[Array], tuple[Quadratic, Extra]]
) -> tuple[Array, Array, Extra]:
    """A Metropolis-Hastings step of each problem, with Newton's proposal (Gamerman 1997).

    It returns the next points, which proposals were accepted, and what else `evaluate` gave at
    those. The proposal is a t. Under a normal one, a chain far from the mode could hardly be
    proposed back, and so would never leave.
    """
    noise_key, scale_key, accept_key = random.split(rng_key, 3)
    count, size = here.point.shape
    dof = _PROPOSAL_DOF + size

    def log_proposal(start: Quadratic, end: Array) -> Array:
        centre, factor = start.newton()
        offsets = end - centre
        distances = (xp.matvec(start.curvature, offsets) * offsets).sum(axis=1)
        return (factor["log_dets"] - (dof + size) * xp.log1p(distances / dof)) / 2

    centre, factor = here.newton()
    half = xp.full((count, 1), dof / 2)
    noise = random.normal(noise_key, (count, size)) / xp.sqrt(gamma(scale_key, half, half))
    proposed = centre + xp.vecmat(noise, factor["whiteners"])
    there, extra = evaluate(proposed)
    log_ratio = there.level - here.level
    log_ratio = log_ratio + log_proposal(there, here.point) - log_proposal(here, proposed)
    accepted = xp.log(open_uniform(accept_key, (count,))) < log_ratio  # never where that is NaN
    return xp.where(accepted[:, None], proposed, here.point), accepted, extra
