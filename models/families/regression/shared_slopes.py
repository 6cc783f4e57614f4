"""Linear regressions that have some slopes in common.

Given those slopes, each component is a conjugate regression of what they leave of the response.
Given the variances, all coefficients are one Gaussian. Each update takes the two in turn.
"""

from typing import Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.design import measured_from
from ...core.prior import Params, host_ready, site
from ...core.updates import kl_divergence
from ...numerics.backend import add_at, control, random, set_at, xp
from ...numerics.matrices import cholesky, log_dets_of, triangular_inverses
from ...numerics.newton import Quadratic
from ..family import Family, attached
from ..forwarding import forwarding, to_field
from ..gaussian.normal import packed_products, unpack_products
from ..hierarchical.learnable import HYPERPRIOR_LINKS, Learnable
from ..missing import with_missing
from ..steps import component_marginals, coordinates, degenerate
from .normal import CoefficientNormal, shares_of
from .normal_gamma import NormalGammaRegression

_NUM_TURNS = 3  # of an estimate that goes on from another
_FIRST_TURNS = 30


@host_ready
@forwarding(
    to_field("whole"),
    *(Family.encode, Family.statistics, Family.log_likelihood, Family.simulate, Family.convert),
    *(coordinates, component_marginals, degenerate, with_missing, *HYPERPRIOR_LINKS),
)
class SharedSlopes(Learnable, Family):
    """This is the expanded prior, or a variational factor. There are S shared slopes.

    `whole` scores the rows, and holds the prior of the other coefficients and of the variances.
    Its entries for the shared slopes only rank merges.
    """

    whole: NormalGammaRegression
    mean_of_shared: Array  # 1, S
    root: Array  # 1, S, S: a triangular factor of their covariance

    is_tied = True
    dims = NormalGammaRegression.dims
    critic = attached(lambda family: family.whole.critic)

    @property
    def _shared(self) -> np.ndarray:
        return self.whole.design.shared

    @property
    def _own(self) -> NormalGammaRegression:
        """Return the prior of the coefficients that are not shared, and of the variances."""
        own = np.flatnonzero(~self._shared)
        return self.whole.replace(
            centre=self.whole.centre[:, own[1:] - 1],
            location=self.whole.location[:, own],
            precision=self.whole.precision[:, own[:, None], own],
        )

    def _with_own(self, posterior: NormalGammaRegression) -> Self:
        own = np.flatnonzero(~self._shared)
        whole = self.whole.replace(
            location=set_at(self.whole.location, np.s_[:, own], posterior.location),
            precision=set_at(
                self.whole.precision, np.s_[:, own[:, None], own], posterior.precision
            ),
            shape=posterior.shape,
            rate=posterior.rate,
        )
        return self.replace(whole=whole)

    def _joined(self, own: Params, slopes: Array) -> Params:
        """The shared covariates are measured from their centres, which moves the intercepts."""
        centred = measured_from(own["coefficients"], self._own.centre)
        each = [centred, xp.broadcast_to(slopes, (len(centred), slopes.shape[-1]))]
        order = np.argsort(np.argsort(self._shared, kind="stable"))
        return self.whole.params_of(xp.hstack(each)[:, order], own["variances"])

    def _slopes(self, params: Params) -> Array:
        return params["coefficients"][:1, self._shared]

    def in_units(self, units: Units) -> Self:
        scale = self.whole.design.units(units).scale
        factors = scale[self._shared] / scale[0]
        return self.replace(
            whole=self.whole.in_units(units),
            mean_of_shared=self.mean_of_shared * factors,
            root=self.root * factors[:, None],
        )

    # Sites

    def sites(self) -> Params:
        own = self._own.sites("own_coefficients", "own_coefficient")
        prior = dist.MultivariateNormal(
            self.mean_of_shared[0], self.root[0] @ self.root[0].T, validate_args=False
        )
        return self._joined(own, site("shared_slopes", prior, "shared_coefficient"))

    def site_values(self, params: Params) -> dict[str, Array]:
        centred = measured_from(params["coefficients"], self.whole.centre)
        return {
            "own_coefficients": measured_from(centred[:, ~self._shared], -self._own.centre),
            "variances": params["variances"],
            "shared_slopes": self._slopes(params)[0],
        }

    def num_parameters(self) -> int:
        return self._own.num_parameters() + self.mean_of_shared.size

    # The two conditionals

    def _left(self, stats: Array, slopes: Array, root: Array | None = None) -> Array:
        """Sum what the shared slopes leave of the rows, on average if they have a `root`."""
        moments = unpack_products(stats)
        shared = np.flatnonzero(self._shared)
        kept = np.append(np.flatnonzero(~self._shared), len(self._shared))
        change = set_at(xp.eye(moments.shape[1])[kept], (-1, shared), -slopes[0])
        left = packed_products(change @ moments @ change.T)
        if root is None:
            return left
        spread = (moments[:, shared[:, None], shared] * (root @ root.mT)).sum(axis=(1, 2))
        return add_at(left, np.s_[:, -1], spread)

    def _given_variances(self, stats: Array, variances: Array) -> tuple[Array, Array]:
        """Return the precision and the pull of all the coefficients, by component."""
        gram, cross, _ = self.whole.normal_equations(stats)
        own = self.whole.precision * ~self._shared * ~self._shared[:, None]
        whitener = (
            triangular_inverses(self.root, lower=False) @ np.eye(len(self._shared))[self._shared]
        )
        common = whitener.mT @ whitener * shares_of(self._shared, len(gram))
        centre = set_at(xp.zeros(len(self._shared)), self._shared, self.mean_of_shared[0])
        pull = (cross + xp.matvec(own, self.whole.location)) / variances[:, None]
        return (gram + own) / variances[:, None, None] + common, pull + xp.matvec(common, centre)

    def _coefficients(self, stats: Array, variances: Array) -> CoefficientNormal:
        return CoefficientNormal.of(*self._given_variances(stats, variances), self._shared)

    def _given_slopes(self, stats: Array, current: Params | None) -> NormalGammaRegression:
        """The first slopes are those that suit the prior's variances."""
        if current is None:
            variances = self.whole.rate / self.whole.shape
            current = {"coefficients": self._coefficients(stats, variances).means}
        return self._own.condition(self._left(stats, self._slopes(current)))

    # Updates

    def resample(self, rng_key: Array, stats: Array, current: Params | None) -> Params:
        variance_key, normal_key = random.split(rng_key)
        variances = self._given_slopes(stats, current).draw(variance_key)["variances"]
        normal = self._coefficients(stats, variances)
        return self.whole.params_of(
            normal.means + normal.noise(normal_key, self._shared), variances
        )

    def maximise(self, stats: Array, current: Params | None) -> Params:
        variances = self._given_slopes(stats, current).mode()["variances"]
        return self.whole.params_of(self._coefficients(stats, variances).means, variances)

    def reestimate(self, stats: Array, current: Params | None) -> Params:
        """Alternate least squares that are weighted by the variances with the variances."""
        gram, cross, _ = self.whole.normal_equations(stats)

        def turn(_: Array, params: Params) -> Params:
            weights = 1 / params["variances"][:, None]
            target = Quadratic(
                cross, weights, cross * weights, gram * weights[:, None]
            ).with_ridge()
            means = CoefficientNormal.of(target.curvature, target.gradient, self._shared).means
            slopes = means[:1, self._shared]
            return self._joined(self._own.estimate(self._left(stats, slopes)), slopes)

        start = current or {"coefficients": 0 * cross, "variances": xp.ones(len(cross))}
        return control.fori_loop(0, _NUM_TURNS if current else _FIRST_TURNS, turn, start)

    def variational_update(self, stats: Array, current: Self | None) -> Self:
        """The best means of the shared slopes are found with those of the others."""
        last = self._given_slopes(stats, None) if current is None else current.whole
        precision, pull = self._given_variances(stats, last.rate / last.shape)
        mean = CoefficientNormal.of(precision, pull, self._shared).means[:1, self._shared]
        shared = np.flatnonzero(self._shared)
        block = precision[:, shared[:, None], shared].sum(axis=0, keepdims=True)
        root = triangular_inverses(cholesky(block), lower=True).mT
        posterior = self._own.condition(self._left(stats, mean, root))
        return self._with_own(posterior).replace(mean_of_shared=mean, root=root)

    def draw(self, rng_key: Array) -> Params:
        own_key, shared_key = random.split(rng_key)
        noise = random.normal(shared_key, self.mean_of_shared.shape)
        slopes = self.mean_of_shared + xp.matvec(self.root, noise)
        return self._joined(self._own.draw(own_key), slopes)

    def mean(self) -> dict[str, Array]:
        return self._joined(self._own.mean(), self.mean_of_shared)

    def expected_log_likelihood(self, rows: Array) -> Array:
        present, cells = self.whole.observed(rows)
        slopes = self._shared[1:]
        shared = cells[:, :-1][:, slopes]
        left = cells[:, -1:] - shared @ self.mean_of_shared.T
        mark = rows[:, : self.whole.max_missing]
        own = self._own.expected_log_likelihood(xp.hstack([mark, cells[:, :-1][:, ~slopes], left]))
        spread = ((shared @ self.root[0]) ** 2).sum(axis=1)
        return own - present * spread * self.expected_precisions() / 2

    def _kl_of_slopes(self, factor: Self) -> Array:
        whitener = triangular_inverses(self.root, lower=False)
        offsets = xp.matvec(whitener, factor.mean_of_shared - self.mean_of_shared)
        squares = (offsets**2).sum() + ((whitener @ factor.root) ** 2).sum()
        return (squares - offsets.size + log_dets_of(self.root) - log_dets_of(factor.root))[0] / 2

    def kl_divergence(self, stats: Array, factor: Self) -> Array:
        left = self._left(stats, factor.mean_of_shared, factor.root)
        return kl_divergence(self._own, left, factor._own) + self._kl_of_slopes(factor)

    def evidence_at(self, stats: Array, params: Params) -> Array:
        """Leave out a constant, and condition on the shared slopes."""
        return self._own.log_marginal(self._left(stats, self._slopes(params)))

    def evidence_after(self, stats: Array, factor: Self | None) -> Array:
        factor = self.variational_update(stats, factor)
        left = self._left(stats, factor.mean_of_shared, factor.root)
        return self._own.log_marginal(left) - self._kl_of_slopes(factor)

    def log_marginal_bound(self, stats: Array) -> Array:
        return self.evidence_after(stats, None)
