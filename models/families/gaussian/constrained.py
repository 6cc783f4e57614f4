"""Maximum likelihood for the eight shapes that have no conjugate prior.

Given its axes, a component's likelihood depends on its scatter along each, which is its
*spectrum*. An update takes turns between the axes and the variances along them. Neither turn can
lower the likelihood, and so an update that goes on from the last one needs only a few.
"""

from functools import cache
from typing import Any, Self

import numpy as np
from jax import Array

from ...core.columns import Units
from ...core.immutable import static
from ...core.prior import Params, host_ready
from ...core.updates import reestimate
from ...numerics.backend import control, xp
from ...numerics.matrices import each, outer
from ..missing import ratio
from .normal import ConjugateGaussian, split_powers, variance_floor
from .normal_gamma import NormalInverseGamma
from .normal_wishart import WishartFamily
from .shapes import CONJUGATE, Shape

_TURNS = 2  # of an update that goes on from another
_FIRST_TURNS = 15


def most_elongation() -> float:
    """A component whose volume is tied cannot shrink onto a few rows, but it can flatten."""
    return variance_floor() ** -0.7


class WithoutPrior(ConjugateGaussian):
    """The fields of the prior go unused."""

    constraints: Shape = static(None)

    def offers(self, method: str) -> bool:
        return method in ("statistics", "estimate")

    def sites(self) -> Params:
        raise ValueError(
            f"The shape {self.constraints.code} has no prior, and so no program. Fit it "
            f"by em, or use one of {', '.join(CONJUGATE)}."
        )

    def num_parameters(self) -> int:
        return self.constraints.num_parameters(*self.centre.shape)

    def estimate(self, stats: Array) -> Params:
        return reestimate(self, stats, None)


@host_ready
class ConstrainedDiagonal(WithoutPrior, NormalInverseGamma):
    """This estimates the shapes VEI and EVI."""

    def reestimate(self, stats: Array, current: Params | None) -> Params:
        size, sums, squares = split_powers(stats, self._size)
        means = ratio(sums, size, 0)
        cells = xp.broadcast_to(size, means.shape)
        spectra = xp.maximum(squares - sums * means, 0) + cells * variance_floor()
        start = xp.ones_like(means) if current is None else current["variances"]

        def turn(_: Array, variances: Array) -> Array:
            if self.max_missing:  # what each column's missing cells are expected to add
                rows = cells.max(axis=1, keepdims=True)
                completed = spectra + (rows - cells) * variances
                return _variances(self.constraints, completed, rows, variances)
            return _variances(self.constraints, spectra, cells[:, :1], variances)

        count = _FIRST_TURNS if current is None else _TURNS
        return {"means": means, "variances": control.fori_loop(0, count, turn, start)}

    def degenerate(self, params: Params) -> Array:
        variances = params["variances"]
        elongation = variances.sum(axis=1) * (1 / variances).sum(axis=1)
        return super().degenerate(params) | (elongation > most_elongation())


@host_ready
class ConstrainedMatrices(WithoutPrior, WishartFamily):
    """This estimates the six rotated shapes. Axes are at right angles in the data's own units."""

    scale: Any = None  # 1, D: of each working unit, in those

    def in_units(self, units: Units) -> Self:
        return super().in_units(units).replace(scale=self.scale * units.scale)

    @property
    def _stretch(self) -> Array:
        return self.constraints.stretch(self.scale[0])

    def reestimate(self, stats: Array, current: Params | None) -> Params:
        size, sums, squares = self._moments(stats)
        means = sums / size[:, None]
        scatters = squares - outer(size, means)
        scatters = scatters + size[:, None, None] * variance_floor() * xp.eye(self._size)
        scatters = scatters * self._stretch * self._stretch[:, None]

        def along(axes: Array, last: Array) -> Array:
            spectra = (axes * (scatters @ axes)).sum(axis=-2)
            return _variances(self.constraints, spectra, size[:, None], last)

        def turn(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            axes, variances = carry
            if self.constraints.orientation == "E":
                axes = self._common_axes(scatters, axes, variances)
            return axes, along(axes, variances)

        tries, last = self._first_axes(scatters, current)
        count = _FIRST_TURNS if current is None else _TURNS
        each_axes, each_variances = control.fori_loop(0, count, turn, (tries, along(tries, last)))
        best = (xp.log(each_variances).sum(axis=2) @ size).argmin()
        axes = each_axes[best]
        variances = each_variances[best]
        return {
            "means": means,
            "whiteners": axes.mT / xp.sqrt(variances)[:, :, None] * self._stretch,
            "log_dets": xp.log(variances).sum(axis=1),
        }

    def _first_axes(self, scatters: Array, current: Params | None) -> tuple[Array, Array]:
        """Return axes in columns for each try, and variances that have the `current` volumes."""
        ones = xp.ones(scatters.shape[:2])
        if self.constraints.orientation == "V":
            logs = 0 if current is None else current["log_dets"][:, None] / self._size
            return _eigenvectors(scatters)[None], ones * xp.exp(logs)
        if current is None:  # common axes have local optima, often near some one component's
            pooled = scatters.sum(axis=0, keepdims=True)
            tried = pooled if self.constraints.shape == "E" else xp.vstack([pooled, scatters])
            return _eigenvectors(tried)[:, None], ones
        # Any sum of the precisions has their axes. Uneven terms keep its eigenvalues apart.
        whiteners = current["whiteners"] / self._stretch
        terms = xp.exp(current["log_dets"] / self._size) * xp.sqrt(1 + xp.arange(len(ones)))
        total = (terms[:, None, None] * whiteners.mT @ whiteners).sum(axis=0, keepdims=True)
        axes = _eigenvectors(total)
        return axes[None], 1 / ((whiteners @ axes) ** 2).sum(axis=1)

    def _common_axes(self, scatters: Array, axes: Array, variances: Array) -> Array:
        if self.constraints.shape == "E":
            return _eigenvectors((scatters / _volumes(variances)[..., None]).sum(axis=1))[:, None]
        return _rotated(scatters, axes, 1 / variances)

    def degenerate(self, params: Params) -> Array:
        variances = self.variables(params)["covariances"].trace(0, 1, 2)
        elongation = variances * (params["whiteners"] ** 2).sum(axis=(1, 2))
        return super().degenerate(params) | (elongation > most_elongation())


def _eigenvectors(matrices: Array) -> Array:
    """Give NaN for a matrix that has any, of which NumPy would complain."""
    return each(xp.linalg.eigh, xp.nan_to_num(matrices))[1] + 0 * matrices


def _volumes(variances: Array) -> Array:
    return xp.exp(xp.log(variances).mean(axis=-1, keepdims=True))


def _variances(constraints: Shape, spectra: Array, sizes: Array, last: Array) -> Array:
    """Take the best shapes given the `last` volumes, then the best volumes. `sizes` is K by 1."""
    shapes = spectra
    if constraints.shape == "E":
        shapes = (spectra / _volumes(last)).sum(axis=-2, keepdims=True)
    shapes = shapes / _volumes(shapes)
    totals = (spectra / shapes).mean(axis=-1, keepdims=True)
    if constraints.volume == "E":
        volume = totals.sum(axis=-2, keepdims=True) / sizes.sum()
        return xp.broadcast_to(shapes * volume, spectra.shape)
    return shapes * totals / sizes


def _rotated(scatters: Array, axes: Array, precisions: Array) -> Array:
    """Turn each pair of the common axes to its best angle (Flury and Gautschi 1986).

    `axes` has a matrix for each try. Pairs that have no axis in common turn at once.
    """

    def turn(axes: Array, partners: Array) -> tuple[Array, None]:
        moved = scatters @ axes
        spectra = (axes * moved).sum(axis=2)
        gaps = precisions[..., partners] - precisions
        along = (gaps * (spectra - spectra[..., partners])).sum(axis=1) / 2
        across = (gaps * (axes[..., partners] * moved).sum(axis=2)).sum(axis=1)
        # Rounding must not make the two angles of a pair differ, so the first's serves both.
        ranks = xp.arange(len(partners))
        angles = xp.arctan2(across, along)[:, None, None, xp.minimum(ranks, partners)] / 2
        angles = angles * xp.sign(partners - ranks)
        return axes * xp.cos(angles) + axes[..., partners] * xp.sin(angles), None

    return control.scan(turn, axes, xp.asarray(_pairings(axes.shape[-1])))[0]


@cache
def _pairings(size: int) -> np.ndarray:
    """List rounds in which each axis meets each other once. One without a partner is its own."""
    return (np.arange(size, dtype=np.int32)[:, None] - np.arange(size, dtype=np.int32)) % size
