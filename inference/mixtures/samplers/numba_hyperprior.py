"""`Hyperprior.resample` in Numba, for the collapsed samplers."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ....models.families.hierarchical.hyperprior import (
    COUNT_LIMIT,
    COUNT_SHAPES,
    DOF_SD,
    SLICE_WIDTH,
)
from ....models.families.hierarchical.learnable import Hyperparameters
from ....models.families.hierarchical.prior import Hierarchical
from ....models.families.numba_posteriors.matrices import add_wishart, factorise, log_multigamma
from ....models.families.numba_posteriors.protocol import add_precision, evidence, set_prior
from ....models.numerics.draws import MOST_SHRINKS
from ...runtime.numba_cache import helper

_DOF, _COUNT = range(2)


class NumbaHyperprior(NamedTuple):
    """The scale is a stack of matrices, and a number is its least value plus its excess.

    What is not learnt is an empty scale, or a number of 0.
    """

    values: np.ndarray  # the two excesses, and then the scale
    centres: np.ndarray  # of the excesses
    least_dof: float
    shape_per_dof: float
    scale_shape: float
    scale_rate: np.ndarray

    @classmethod
    def of(cls, family: Hierarchical) -> Self:
        """At the family's present values."""
        hyperprior = family.hyperprior

        def numbers(values: Hyperparameters) -> np.ndarray:
            pairs = ((values.dof, hyperprior.least_dof), (values.count, 0))
            return np.array(
                [0 if one is None else float(one[0]) - least for one, least in pairs], float
            )

        size = (
            family.values.scale.shape[-1]
            if len(hyperprior.scale_dims) == 2 and family.values.scale is not None
            else 1
        )
        scale, centre = (
            np.array(() if one.scale is None else one.scale, np.float64).reshape(-1, size, size)
            for one in (family.values, hyperprior.centres)
        )
        return cls(
            values=np.append(numbers(family.values), scale),
            centres=numbers(hyperprior.centres),
            least_dof=hyperprior.least_dof * (family.values.dof is not None),
            shape_per_dof=family.given.shape_per_dof,
            scale_shape=(size + 1) / 2,
            scale_rate=(size + 1) / 2 * np.linalg.inv(centre),
        )


def hyperparameters_in(family: Hierarchical, values: Any) -> Hyperparameters:
    """From the `values` of a `NumbaHyperprior`."""
    found = (values[2:], family.hyperprior.least_dof + values[_DOF], values[_COUNT])
    pairs = zip(family.values, found, strict=True)
    return Hyperparameters(
        *(None if like is None else one.reshape(like.shape) for like, one in pairs)
    )


@helper
def _log_density(hyperprior: NumbaHyperprior, number: int) -> float:
    ratio = hyperprior.values[number] / hyperprior.centres[number]
    if number == _DOF:
        return -((math.log(ratio) / DOF_SD) ** 2) / 2
    return COUNT_SHAPES[0] * math.log(ratio) + COUNT_SHAPES[1] * math.log(COUNT_LIMIT - ratio)


@helper
def _moved(hyperprior: NumbaHyperprior, number: int, start: float, step: float) -> float:
    if number == _DOF:
        return start * math.exp(step)
    most = COUNT_LIMIT * hyperprior.centres[number]
    odds = start / (most - start) * math.exp(step)
    return most * odds / (1 + odds)


@helper
def _apply(posterior: tuple, hyperprior: NumbaHyperprior) -> None:
    values = hyperprior.values
    scale = values[2:].reshape(hyperprior.scale_rate.shape)
    set_prior(posterior, scale, hyperprior.least_dof + values[_DOF], values[_COUNT])


@helper
def _scale_root(
    hyperprior: NumbaHyperprior, rates: np.ndarray, j: int, factor: float, root: np.ndarray
) -> float:
    """Factorise the rate of the j-th scale's conditional into `root`, and return its log det."""
    for a in range(len(root)):
        for b in range(len(root)):
            root[a, b] = hyperprior.scale_rate[j, a, b] + factor * rates[j, a, b]
    return factorise(root)


@helper
def resample_hyperparameters(
    posterior: tuple, counts: np.ndarray, hyperprior: NumbaHyperprior
) -> None:
    """Three slice steps: the dof given drawn precisions, and both numbers given the scale."""
    values = hyperprior.values
    # Start from the very numbers that a saved state gives back.
    values[_DOF] = (hyperprior.least_dof + values[_DOF]) - hyperprior.least_dof
    _apply(posterior, hyperprior)
    occupied = np.nonzero(counts)[0]
    num_scales, size, _ = hyperprior.scale_rate.shape
    shapes = np.zeros(num_scales)
    rates = np.zeros(hyperprior.scale_rate.shape)
    root = np.empty((size, size))
    log_dets = 0.0
    for k in occupied[: len(occupied) * (num_scales > 0)]:
        log_dets += add_precision(posterior, k, shapes, rates)
    drawn_at = hyperprior.least_dof + values[_DOF]

    for turn, number in enumerate((_DOF, _DOF, _COUNT)):
        start = values[number]
        lower = -SLICE_WIDTH * np.random.random()
        upper = lower + SLICE_WIDTH
        point = level = 0.0
        for attempt in range((MOST_SHRINKS + 2) * (start > 0 and (turn > 0 or num_scales > 0))):
            values[number] = _moved(hyperprior, number, start, point)
            height = _log_density(hyperprior, number)
            if turn:
                _apply(posterior, hyperprior)
                for k in occupied:
                    height += evidence(posterior, k)
            else:
                dof = hyperprior.least_dof + values[_DOF]
                own = hyperprior.shape_per_dof * dof
                shape = hyperprior.scale_shape + len(occupied) * own
                each = size * own * math.log(own) - log_multigamma(own, size)
                height += num_scales * (len(occupied) * each + log_multigamma(shape, size))
                height += own * log_dets
                for j in range(num_scales):
                    height -= shape * _scale_root(hyperprior, rates, j, dof / drawn_at, root)
            if attempt == 0:
                level = height - np.random.standard_exponential()
            elif height >= level or point == 0:
                break
            lower = point if point < 0 else lower
            upper = point if point > 0 else upper
            point = (lower + np.random.random() * (upper - lower)) * (attempt < MOST_SHRINKS)
        if turn == 0:
            factor = (hyperprior.least_dof + values[_DOF]) / drawn_at if start else 1.0
            scale = values[2:].reshape(rates.shape)
            scale.fill(0)
            for j in range(num_scales):
                _scale_root(hyperprior, rates, j, factor, root)
                add_wishart(
                    scale[j],
                    root,
                    2 * (hyperprior.scale_shape + factor * shapes[j]),
                    0.5,
                    np.empty(size),
                )
    _apply(posterior, hyperprior)
