"""The normal-inverse-Wishart posterior in Numba. Symmetric matrices keep their upper triangle."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .matrices import add_wishart, factorise, log_multigamma
from .protocol import (
    NUM_TRIALS,
    Component,
    NumbaRows,
    Numbers,
    add_precision,
    called,
    clear,
    evidence,
    implements,
    inlined,
    place,
    score,
    score_without,
    set_prior,
    shared_if_equal,
    update,
)

_NEGLIGIBLE = 1e-10  # a cell's variance over a pivot of the scatter, too small to factorise for
_JOINING, _LEAVING = range(2)


class GaussianPosterior(NamedTuple):
    prior_centres: Numbers
    prior_counts: Numbers
    prior_dofs: Numbers
    prior_scatters: Numbers
    prior_log_dets: Numbers
    cell_variances: Numbers

    sizes: Numbers
    means: Numbers
    squares: Numbers  # about the means

    # What scores need is worked out when they first do, for a row that joins and one that leaves.
    is_fresh: Numbers
    centres: Numbers
    roots: Numbers  # of the scatter with that row's cell variances added or taken out
    constants: Numbers
    offset: Numbers  # scratch

    @classmethod
    def of(cls, centre: Any, count: Any, dof: Any, scatter: Any, cell_variances: Any) -> Self:
        scatter = shared_if_equal(scatter)
        total = len(centre) + NUM_TRIALS
        size = centre.shape[1]
        return cls(
            prior_centres=shared_if_equal(centre),
            prior_counts=shared_if_equal(count),
            prior_dofs=shared_if_equal(dof),
            prior_scatters=scatter,
            prior_log_dets=np.linalg.slogdet(scatter)[1],
            cell_variances=np.array(cell_variances, np.float64).ravel(),
            sizes=np.zeros(total),
            means=np.zeros((total, size)),
            squares=np.zeros((total, size, size)),
            is_fresh=np.zeros((total, 2), bool),
            centres=np.zeros((total, size)),
            roots=np.zeros((total, 2, size, size)),
            constants=np.zeros((total, 2)),
            offset=np.zeros(size),
        )


@inlined
def _count(posterior: GaussianPosterior, k: Component) -> float:
    return posterior.prior_counts[place(posterior.prior_counts, k)] + posterior.sizes[k]


@inlined
def _dof(posterior: GaussianPosterior, k: Component) -> float:
    return posterior.prior_dofs[place(posterior.prior_dofs, k)] + posterior.sizes[k]


@called
def _factorise_scatter(posterior: GaussianPosterior, k: Component, side: int, more: float) -> float:
    """The log determinant of the posterior's scatter, with the cell variances of `more` rows."""
    size = len(posterior.offset)
    rows = posterior.sizes[k]
    pull = posterior.prior_counts[place(posterior.prior_counts, k)] / _count(posterior, k)
    own = place(posterior.prior_centres, k)
    for a in range(size):
        posterior.offset[a] = posterior.prior_centres[own, a] - posterior.means[k, a]
        posterior.centres[k, a] = posterior.means[k, a] + pull * posterior.offset[a]
    own = place(posterior.prior_scatters, k)
    for a in range(size):
        entry = rows * pull * posterior.offset[a]
        for b in range(a, size):
            known = posterior.prior_scatters[own, a, b] + posterior.squares[k, a, b]
            posterior.roots[k, side, a, b] = known + entry * posterior.offset[b]
        posterior.roots[k, side, a, a] += (rows + more) * posterior.cell_variances[a]
    posterior.is_fresh[k, side] = False
    return factorise(posterior.roots[k, side])


@called
def _refresh(posterior: GaussianPosterior, k: Component, side: int) -> None:
    size = len(posterior.offset)
    now = then = 0.0
    for turn in range(2):
        then = _factorise_scatter(posterior, k, side, turn * (1.0 - 2 * side))
        now = now if turn else then
        matters = False
        for a in range(size):
            matters |= (
                posterior.cell_variances[a] > _NEGLIGIBLE * posterior.roots[k, side, a, a] ** 2
            )
        if not matters:
            break
    without, joined = (then, now) if side == _LEAVING else (now, then)
    dof = _dof(posterior, k) - side
    gammas = math.lgamma((dof + 1) / 2) - math.lgamma((dof + 1 - size) / 2)
    widening = size * math.log1p(1 / (_count(posterior, k) - side))
    posterior.constants[k, side] = gammas + (dof * (without - joined) - joined - widening) / 2
    posterior.is_fresh[k, side] = True


@inlined
def _distance(
    posterior: GaussianPosterior, k: Component, side: int, rows: NumbaRows, i: int
) -> float:
    if not posterior.is_fresh[k, side]:
        _refresh(posterior, k, side)
    size = len(posterior.offset)
    for a in range(size):
        posterior.offset[a] = rows[i, a] - posterior.centres[k, a]
    total = 0.0
    for a in range(size):
        entry = posterior.offset[a] / posterior.roots[k, side, a, a]
        total += entry * entry
        for b in range(np.uint64(a + 1), np.uint64(size)):
            posterior.offset[b] -= entry * posterior.roots[k, side, a, b]
    return total


@implements(score, GaussianPosterior)
def _score(posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    count = _count(posterior, k)
    ratio = 1 + _distance(posterior, k, _JOINING, rows, i) * count / (count + 1)
    return posterior.constants[k, _JOINING] - (_dof(posterior, k) + 1) / 2 * math.log(ratio)


@implements(score_without, GaussianPosterior)
def _score_without(posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    count = _count(posterior, k)
    ratio = max(1 - _distance(posterior, k, _LEAVING, rows, i) * count / (count - 1), 1e-300)
    return posterior.constants[k, _LEAVING] + (_dof(posterior, k) - 1) / 2 * math.log(ratio)


@implements(clear, GaussianPosterior)
def _clear(posterior: GaussianPosterior, k: Component) -> None:
    if posterior.sizes[k]:
        posterior.sizes[k] = 0
        posterior.is_fresh[k, _JOINING] = False
        for a in range(len(posterior.offset)):
            posterior.means[k, a] = 0
            for b in range(a, len(posterior.offset)):
                posterior.squares[k, a, b] = 0


@implements(update, GaussianPosterior)
def _update(
    posterior: GaussianPosterior, k: Component, rows: NumbaRows, i: int, sign: float
) -> None:
    """Welford's update. The last row leaves by `clear`."""
    size = len(posterior.offset)
    after = posterior.sizes[k] + sign
    for a in range(size):
        posterior.offset[a] = rows[i, a] - posterior.means[k, a]
        posterior.means[k, a] += sign / after * posterior.offset[a]
    for a in range(size):
        entry = sign * posterior.sizes[k] / after * posterior.offset[a]
        for b in range(np.uint64(a), np.uint64(size)):
            posterior.squares[k, a, b] += entry * posterior.offset[b]
    posterior.sizes[k] = after
    posterior.is_fresh[k, _JOINING] = False
    posterior.is_fresh[k, _LEAVING] = False


@implements(set_prior, GaussianPosterior)
def _set_prior(posterior: GaussianPosterior, scale: Numbers, dof: float, count: float) -> None:
    size = len(posterior.offset)
    for k in range(len(posterior.sizes)):
        posterior.is_fresh[k, _JOINING] = posterior.is_fresh[k, _LEAVING] = False
    if dof:
        posterior.prior_dofs[0] = dof
    if count:
        posterior.prior_counts[0] = count
    if len(scale):
        for a in range(size):
            for b in range(a, size):
                posterior.prior_scatters[0, a, b] = posterior.prior_dofs[0] * scale[0, a, b]
                posterior.roots[0, 0, a, b] = posterior.prior_scatters[0, a, b]
        posterior.prior_log_dets[0] = factorise(posterior.roots[0, 0])


@implements(evidence, GaussianPosterior)
def _evidence(posterior: GaussianPosterior, k: Component) -> float:
    size = len(posterior.offset)
    after = _dof(posterior, k) / 2
    before = posterior.prior_dofs[0] / 2
    total = before * posterior.prior_log_dets[place(posterior.prior_log_dets, k)]
    total -= after * _factorise_scatter(posterior, k, _JOINING, 0.0)
    total += log_multigamma(after, size) - log_multigamma(before, size)
    return total + size / 2 * math.log(posterior.prior_counts[0] / _count(posterior, k))


@implements(add_precision, GaussianPosterior)
def _add_precision(
    posterior: GaussianPosterior, k: Component, shapes: Numbers, rates: Numbers
) -> float:
    shape = posterior.prior_dofs[0] / 2
    shapes[0] += shape
    _factorise_scatter(posterior, k, _JOINING, 0.0)
    return add_wishart(
        rates[0], posterior.roots[k, _JOINING], _dof(posterior, k), shape, posterior.offset
    )
