"""`Hyperprior.resample` in Numba. The matrices of a scale lie one below the other."""

import math

import numpy as np

from ...numerics.draws import MOST_SHRINKS
from ...numerics.numba_options import Numbers, called, inlined
from ..hierarchical.hyperprior import COUNT_LIMIT, COUNT_SHAPES, DOF_SD, SLICE_WIDTH
from .layout import Part, Posterior, part_of
from .numerics import ONE, add_square, draw_whitener, factorise, log_multigamma, num_clusters
from .parts import add_precision_of, draw_of, evidence_of, expire, set_prior_of

_DOF, _COUNT = range(2)
_ROOT, _DRAW = range(1, 3)  # grids of scratch
_RATES, _SHAPES = range(2)  # of the sums


@called
def set_prior(part: Part) -> None:
    """Work a part's prior out from its hyperparameters. A number of 0 is not learnt."""
    values = part.hyperparameters
    set_prior_of(part, values[0, 0], values[0, 1], values[1:])


@inlined
def _move(part: Part, number: int, start: float, step: float) -> float:
    """Set the dof or the count to `start` moved by `step`, and return its log density there."""
    centre = part.facts.dof_centre if number == _DOF else part.facts.count_centre
    if number == _DOF:
        excess = (start - part.facts.least_dof) * math.exp(step)
        part.hyperparameters[0, _DOF] = part.facts.least_dof + excess
        return -((math.log(excess / centre) / DOF_SD) ** 2) / 2
    odds = start / (COUNT_LIMIT * centre - start) * math.exp(step)
    ratio = COUNT_LIMIT * odds / (1 + odds)
    part.hyperparameters[0, _COUNT] = centre * ratio
    return COUNT_SHAPES[0] * math.log(ratio) + COUNT_SHAPES[1] * math.log(COUNT_LIMIT - ratio)


@called
def _scale_root(part: Part, j: np.uint64, factor: float) -> float:
    """Factorise the rate of the j-th scale's conditional, and return its log determinant."""
    size = part.facts.scale_size
    for a in range(size):
        for b in range(a, size):
            gained = factor * part.scale_sums[_RATES, j * size + a, b]
            part.scratch[_ROOT, a, b] = part.scale_rate[j * size + a, b] + gained
    return factorise(part.scratch[_ROOT], size)


@called
def _draw_precisions(part: Part, counts: Numbers) -> float:
    """Sum what the occupied components add to the scale's conditional. Returns Σ log det Λ."""
    part.scale_sums.fill(0.0)
    log_dets = 0.0
    for k in range(len(counts)):
        if counts[k]:
            draw_of(part, k)
            log_dets += add_precision_of(
                part, k, part.scale_sums[_SHAPES, :, 0], part.scale_sums[_RATES]
            )
    return log_dets


@called
def _with_scale_integrated_out(part: Part, occupied: int, log_dets: float, factor: float) -> float:
    """Return the log density of the drawn precisions, at `factor` times the dof of their sums."""
    size = part.facts.scale_size
    prior_shape = part.facts.shape_per_dof * part.hyperparameters[0, _DOF]
    shape = (size + ONE) / 2 + occupied * prior_shape
    each = size * prior_shape * math.log(prior_shape) - log_multigamma(prior_shape, size)
    total = part.facts.num_scales * (occupied * each + log_multigamma(shape, size))
    for j in range(part.facts.num_scales):
        total -= shape * _scale_root(part, j, factor)
    return total + prior_shape * log_dets


@called
def _draw_scale(part: Part, factor: float) -> None:
    size = part.facts.scale_size
    for j in range(part.facts.num_scales):
        scale = part.hyperparameters[ONE + j * size :]
        scale[:size].fill(0.0)
        _scale_root(part, j, factor)
        dof = size + ONE + 2 * factor * part.scale_sums[_SHAPES, j, 0]
        draw_whitener(part.scratch[_ROOT], size, dof, part.scratch[_DRAW])
        add_square(scale, part.scratch[_DRAW], size, 0.5)
        for a in range(size):
            for b in range(a):
                scale[a, b] = scale[b, a]


@called
def _slice_step(part: Part, counts: Numbers, number: int, log_dets: float) -> None:
    """Slice-sample the dof or the count, given the drawn precisions unless `log_dets` is NaN."""
    start = part.hyperparameters[0, number]
    lower = -SLICE_WIDTH * np.random.random()
    upper = lower + SLICE_WIDTH
    point = level = 0.0
    for attempt in range(MOST_SHRINKS + 2):
        height = _move(part, number, start, point)
        if math.isnan(log_dets):
            set_prior(part)
            for k in range(len(counts)):
                height += evidence_of(part, k) if counts[k] else 0.0
        else:
            factor = part.hyperparameters[0, number] / start
            height += _with_scale_integrated_out(part, num_clusters(counts), log_dets, factor)
        if attempt == 0:
            level = height + math.log(1 - np.random.random())
        elif height >= level or point == 0:
            return
        lower = point if point < 0 else lower
        upper = point if point > 0 else upper
        point = (lower + np.random.random() * (upper - lower)) * (attempt < MOST_SHRINKS)


@called
def apply_hyperparameters(posterior: Posterior) -> None:
    """Work the priors out from the hyperparameters, and forget all that was cached."""
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        set_prior(part)
        part.by_size.fill(np.nan)
    for k in range(len(posterior.first.is_fresh)):
        expire(posterior, k)


@called
def resample_hyperparameters(posterior: Posterior, counts: Numbers) -> None:
    """Draw the dof given drawn precisions, then the scale, and then the dof and the count."""
    learns = False
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        if part.facts.num_scales:
            learns = True
            log_dets = _draw_precisions(part, counts)
            dof = part.hyperparameters[0, _DOF]
            if dof:
                _slice_step(part, counts, np.int64(_DOF), log_dets)
            _draw_scale(part, part.hyperparameters[0, _DOF] / dof if dof else 1.0)
        for which in range(2):
            if part.hyperparameters[0, which]:
                learns = True
                _slice_step(part, counts, which, np.nan)
    if learns:
        apply_hyperparameters(posterior)
