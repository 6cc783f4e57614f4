"""The multinomial logit of the weights: Newton's method, Pólya-Gamma draws and a variational bound.

Shapes: K components, P coefficients with the intercept, Q = (K - 1) P contrasts. The contrasts are
coordinates in an orthogonal basis of the coefficients that sum to 0 over the components. So no
component is the reference, and the covariates are scaled so that the prior is a standard normal.

Given the covariates of all cases, the labels matter only through each component's sums of those.
An update therefore goes over the covariates, and never over the rows or their labels.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from jax import Array

from ..core.design import Design, measured_from
from ..core.immutable import static, with_parts
from ..core.labels import LabelStatistics
from ..core.prior import Params, Variables, host_ready, site
from ..numerics import polya_gamma
from ..numerics.backend import control, is_on_host, random, set_at, xp
from ..numerics.matrices import whiten
from ..numerics.newton import Quadratic
from .weight_prior import WeightPrior

_Model = TypeVar("_Model")


_MOST_STEPS = 10  # of Newton's, in one update
_SAFE_STEP = 1.0  # in any log odds. Below 1.79, a whole step cannot lose (Bach 2010)
_LONGEST_STEP = 30.0
_LEAST_GAIN = 1e-9


class Population(NamedTuple):
    """These are the fitted cases in blocks. The first axis has one entry, for all components."""

    covariates: Any  # 1, blocks, cases, P
    weight: Any  # 1, blocks, cases


class ContrastNormal(NamedTuple):
    """This is the variational factor of the contrasts."""

    mean: Array  # 1, Q
    whitener: Array  # 1, Q, Q: of the precision
    log_det: Array  # 1


@host_ready
class MultinomialLogit(WeightPrior):
    """This is the expanded `CovariateWeights`. An encoded line is (1, x - centre) times `sd`."""

    centre: Array  # 1, P - 1
    sd: Array  # 1, P
    design: Design = static()
    num_components: int = static()
    population: Any = None
    posterior: Any = None  # the `ContrastNormal` of a variational factor

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "weights": ("component",),
        "weight_coefficients": ("component", "weight_coefficient"),
    }

    @property
    def _shape(self) -> tuple[int, int]:
        return self.size - 1, self.sd.shape[1]

    @property
    def _basis(self) -> Array:
        """It is K by K - 1, and scaled so that any two components differ by a standard normal."""
        return xp.asarray(scipy.linalg.helmert(self.size).T / 2**0.5)

    def _coefficients(self, contrasts: Array) -> Array:
        return self._basis @ contrasts

    def _params(self, coefficients: Array) -> Params:
        return {"contrasts": 2 * self._basis.T @ coefficients}

    # Sites, variables and scores

    def encode(self, covariates: np.ndarray) -> np.ndarray:
        slopes = self.design.covariates(covariates, np) - self.centre
        return np.column_stack([np.ones(len(slopes)), slopes]) * self.sd

    def sites(self) -> Params:
        if self.size == 1:
            return {"contrasts": xp.zeros(self._shape)}
        prior = dist.Normal(xp.zeros(self._shape), 1.0)
        return {"contrasts": site("weight_contrasts", prior, "contrast", "weight_coefficient")}

    def site_values(self, params: Params) -> dict[str, Array]:
        return {"weight_contrasts": params["contrasts"]} if self.size > 1 else {}

    def num_parameters(self) -> int:
        return self._shape[0] * self._shape[1]

    def log_prior(self, params: Params) -> Array:
        return -(params["contrasts"] ** 2 + np.log(2 * np.pi)).sum() / 2

    def variables(self, params: Params) -> dict[str, Array]:
        """Without a population, the weights are those at the centre."""
        coefficients = self._coefficients(params["contrasts"])

        def shares(lines: Array, weight: Array) -> Array:
            return _softmax(coefficients @ lines.T)[0] @ weight

        if self.population is None:
            total = shares(self.sd * self.design.is_intercept, xp.ones(1))
        else:
            total = self._summed(shares)
        against_first = (coefficients - coefficients[0]) * self.sd
        return {
            "weights": total / total.sum(),
            "weight_coefficients": measured_from(against_first, -self.centre),
        }

    def parameters(self, variables: dict[str, Array]) -> Params:
        """Any leading axes are kept. ``log_weights`` serve rows that come without covariates."""
        coefficients = measured_from(variables["weight_coefficients"], self.centre) / self.sd
        return self._params(coefficients) | super().parameters(variables)

    def log_weights(self, params: Params, covariates: Array | None) -> Array:
        if covariates is None:
            return super().log_weights(params, None)
        logits = self._coefficients(params["contrasts"]) @ covariates.T
        return logits - _softmax(logits)[1][..., None, :]

    def statistics(self, labels: LabelStatistics) -> Array:
        """Labels that were given out regardless of the covariates favour none of their values."""
        if labels.covariates is not None:
            return labels.covariates
        shares = labels.counts / labels.counts.sum()
        return xp.outer(shares, self._summed(lambda lines, weight: weight @ lines))

    def _summed(self, function: Callable[[Array, Array], Any]) -> Any:
        """Sum a function over the blocks of the population."""
        lines, weight = (one[0] for one in self.population)

        def add(block: Array, total: Any) -> Any:
            return jax.tree.map(xp.add, total, function(lines[block], weight[block]))

        first = function(lines[0], weight[0])
        return control.fori_loop(1, len(lines), add, first) if len(lines) > 1 else first

    # Newton's method

    def _expansion(self, point: Array, stats: Array, factor: Self | None = None) -> Quadratic:
        """Expand the labels' log probability or, with a `factor`, its bound at that spread."""
        size, width = stats.shape
        coefficients = self._coefficients(point.reshape(self._shape))

        def of_block(lines: Array, weight: Array) -> tuple[Array, Array, Array]:
            logits = coefficients @ lines.T
            shares, levels = _softmax(logits if factor is None else logits + factor._tilts(lines))
            scaled = _by_column(lines) * xp.sqrt(weight)
            products = (shares[:, None] * scaled).reshape(-1, len(weight))
            return levels @ weight, shares * weight @ lines, products @ products.T

        level, expected, products = self._summed(of_block)
        # π_k (1 - π_k) is summed from the other components' terms, which keeps its digits.
        same = xp.eye(size)[:, None, :, None]
        products = products.reshape(size, width, size, width) * (1 - same)
        curvature = same * products.sum(axis=2, keepdims=True) - products
        basis = xp.kron(self._basis, xp.eye(width))
        return Quadratic(
            point,
            ((coefficients * stats).sum() - level)[None],
            (stats - expected).reshape(1, -1) @ basis,
            (basis.T @ curvature.reshape(len(basis), -1) @ basis)[None],
        )

    def _first_point(self, stats: Array, current: Params | None) -> Array:
        if current is None:
            logs = xp.log(xp.maximum(stats[:, :1], 1e-6 * stats[:, 0].sum()))
            current = self._params(logs * self.design.is_intercept / self.sd)
        return current["contrasts"].reshape(1, -1)

    def _climbed(self, point: Array, target: Callable[[Array], Quadratic]) -> Quadratic:
        """Take steps that never lose, until one is short. The terms are from before that one."""
        lines = self.population.covariates
        farthest = xp.abs(_by_column(lines.reshape(-1, lines.shape[-1]))).max(axis=1)

        def proposed(here: Quadratic, share: Array) -> tuple[Array, Array]:
            """Return a step, and the most that it can change any log odds."""
            whitener = whiten(here.curvature)["whiteners"]
            step = share * xp.vecmat(xp.matvec(whitener, here.gradient), whitener)
            length = xp.ptp(self._coefficients(step.reshape(self._shape)), axis=0) @ farthest
            return step * _LONGEST_STEP / xp.maximum(length, _LONGEST_STEP), length

        def going(carry: tuple) -> Array:
            here, step, length, _, count = carry
            gains = (step * here.gradient).sum() > _LEAST_GAIN
            return (length > _SAFE_STEP) & gains & (count < _MOST_STEPS)

        def attempt(carry: tuple) -> tuple:
            here, step, length, share, count = carry
            there = target(here.point + step)
            gained = there.level[0] >= here.level[0]
            here = jax.tree.map(lambda new, old: xp.where(gained, new, old), there, here)
            share = xp.where(gained, 1, share * xp.minimum(_LONGEST_STEP / length, 1) / 4)
            return here, *proposed(here, share), share, count + 1

        here = target(point)
        whole = xp.ones(())
        start = (here, *proposed(here, whole), whole, 0)
        here, step, length, *_ = control.while_loop(going, attempt, start)
        return here._replace(point=here.point + xp.where(length <= _SAFE_STEP, step, 0))

    def _mode(self, point: Array, stats: Array, factor: Self | None = None) -> Quadratic:
        def target(at: Array) -> Quadratic:
            return self._expansion(at, stats, factor).with_normal(0 * at, 1 + 0 * at)

        return self._climbed(point, target)

    def reestimate(self, stats: Array, current: Params | None) -> Params:
        point = self._first_point(stats, current)
        if self.size > 1:
            point = self._climbed(point, lambda at: self._expansion(at, stats).with_ridge()).point
        return {"contrasts": point.reshape(self._shape)}

    def maximise(self, stats: Array, current: Params | None) -> Params:
        point = self._first_point(stats, current)
        point = self._mode(point, stats).point if self.size > 1 else point
        return {"contrasts": point.reshape(self._shape)}

    def least_informed(self, variables: Variables, lines: np.ndarray, weight: np.ndarray) -> Any:
        """Return the cases' worth of information in the direction that has least, and that
        direction's coefficients, K by P, in standard deviations of their covariates."""
        logit: Any = over(self, Population(lines[None, None], weight[None, None]))
        point = logit.parameters(variables)["contrasts"].reshape(1, -1)
        curvature = logit._expansion(point, np.zeros((self.size, lines.shape[1]))).curvature[0]
        gram = lines.T * weight @ lines / weight.sum()
        values, vectors = scipy.linalg.eigh(gram)
        kept = values > 1e-12 * values.max()  # a level that no row has is no direction
        roots = np.kron(np.eye(self.size - 1), vectors[:, kept] / values[kept] ** 0.5)
        worth, ways = scipy.linalg.eigh(roots.T @ curvature @ roots)
        way = logit._coefficients((roots @ ways[:, 0]).reshape(self._shape))
        return worth[0], way * lines.std(axis=0)

    # Gibbs

    def resample(self, rng_key: Array, stats: Array, current: Params | None) -> Params:
        """Draw one component at a time against the others (Polson, Scott and Windle 2013)."""
        if current is None or self.size == 1:
            return self.variational_update(stats, None).draw(rng_key)
        lines = self.population.covariates.reshape(-1, self._shape[1])
        trials = self.population.weight.ravel()
        precision = 2 * (self.size - 1) / self.size  # of one's coefficients, given the others'

        def redraw(component: Array, coefficients: Array) -> Array:
            omega_key, noise_key = random.split(random.fold_in(rng_key, component))
            logits = coefficients @ lines.T
            rivals = _softmax(set_at(logits, component, -xp.inf))[1]
            omegas = polya_gamma.draw(omega_key, trials, logits[component] - rivals)
            centre = (coefficients.sum(axis=0) - coefficients[component]) / (self.size - 1)
            pull = stats[component] + (omegas * rivals - trials / 2) @ lines + precision * centre
            curvature = lines.T * omegas @ lines + precision * xp.eye(len(pull))
            whitener = whiten(curvature[None])["whiteners"][0]
            drawn = (whitener @ pull + random.normal(noise_key, pull.shape)) @ whitener
            return set_at(coefficients, component, drawn)

        coefficients = self._coefficients(current["contrasts"])
        return self._params(control.fori_loop(0, self.size, redraw, coefficients))

    # Variational Bayes

    def _tilts(self, lines: Array) -> Array:
        """Return half the variance of each log odds against their average by the shares: K by N.

        The expected log normaliser is at most that of the mean log odds plus these, whatever
        weights the average has (Knowles and Minka 2011). The shares make it tight to second order.
        """
        size = self.size
        width = self._shape[1]
        roots = xp.kron(self._basis, xp.eye(width)) @ self.posterior.whitener[0].T
        blocks = (roots @ roots.T).reshape(size, width, size, width).swapaxes(1, 2)
        columns = _by_column(lines)
        products = (columns[:, None] * columns).reshape(width**2, -1)
        covariances = (blocks.reshape(size**2, -1) @ products).reshape(size, size, -1)
        shares = _softmax(self._mean_logits(lines))[0]
        with_average = (covariances * shares).sum(axis=1)
        variances = covariances.diagonal(0, 0, 1).T
        return variances / 2 - with_average + (with_average * shares).sum(axis=0) / 2

    def _mean_logits(self, lines: Array) -> Array:
        return self._coefficients(self.posterior.mean.reshape(self._shape)) @ lines.T

    def expected_log_weights(self, covariates: Array | None) -> Array:
        if covariates is None or self.size == 1:
            return xp.full((self.size, 1), -np.log(self.size))
        logits = self._mean_logits(covariates)
        return logits - _softmax(logits + self._tilts(covariates))[1]

    def variational_update(self, stats: Array, current: Self | None) -> Self:
        """The factor holds no population, since it is part of a saved state."""
        if self.size == 1:
            return self.replace(population=None)
        point = self._first_point(stats, None) if current is None else current.posterior.mean
        mode = self._mode(point, stats, current)
        factor = whiten(mode.curvature)
        posterior = ContrastNormal(mode.point, factor["whiteners"], factor["log_dets"])
        return self.replace(population=None, posterior=posterior)

    def kl_divergence(self, stats: Array, factor: Self) -> Array:
        if self.size == 1:
            return xp.zeros(())
        mean, whitener, log_det = factor.posterior
        return ((mean**2 - 1).sum() + (whitener**2).sum() + log_det.sum()) / 2

    def draw(self, rng_key: Array) -> Params:
        noise = random.normal(rng_key, (self.num_parameters(),))
        if self.posterior is not None:
            noise = self.posterior.mean[0] + noise @ self.posterior.whitener[0]
        return {"contrasts": noise.reshape(self._shape)}

    def mean(self) -> dict[str, Array]:
        """The weights are those at the mean coefficients."""
        mean = xp.zeros(self._shape) if self.posterior is None else self.posterior.mean
        return self.variables({"contrasts": mean.reshape(self._shape)})


def over(model: _Model, population: Population | None) -> _Model:
    """Tell any weights in a model that depend on covariates which cases they are for."""
    return with_parts(model, MultinomialLogit, lambda logit: logit.replace(population=population))


def _by_column(lines: Array) -> Array:
    """Return P by N. NumPy is several times as quick when the long axis is contiguous."""
    return lines.T.copy()


def _softmax(logits: Array) -> tuple[Array, Array]:
    """Return the shares over the last axis but one, and the log of their normaliser."""
    top = logits.max(axis=-2, keepdims=True)
    top = top if is_on_host() else jax.lax.stop_gradient(top)
    mass = xp.exp(logits - top)
    total = mass.sum(axis=-2, keepdims=True)
    return mass / total, (top + xp.log(total))[..., 0, :]
