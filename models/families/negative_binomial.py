"""Negative binomial components, for counts that vary more than a Poisson's."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import xlogy

from ..core.arguments import check_numbers, namespace
from ..core.columns import Columns
from ..core.immutable import static
from ..core.prior import Params, Variables, host_ready, site
from ..numerics import gamma_mixing, newton
from ..numerics.backend import random, special, xp
from ..numerics.draws import gamma
from ..numerics.newton import Expansion, Quadratic
from .counts import CountColumns, bounded_exp, nudged, poisson_draw
from .critic import Critic
from .family import attached
from .missing import ratio, with_presence
from .steps import LocalStatistics, Revisit

_SITES = ("log_rates", "log_dispersions")
_NODES = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
"""Gauss and Hermite's rule of two nodes in each logarithm, for expectations under a factor."""
_LOG_LIMITS = np.array([[-60.0, -20.0], [60.0, 25.0]])  # of estimates, which may have no maximum


class NegativeBinomialCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        """They are deviance residuals."""
        counts, exposures = self.family.split_sizes(values)
        means = exposures * variables["rates"]
        shapes = variables["dispersions"]
        counts = nudged(counts, means)
        losses = xlogy(counts, counts / means)
        losses -= (counts + shapes) * np.log1p((counts - means) / (means + shapes))
        return np.sign(counts - means) * np.sqrt(2 * np.maximum(losses, 0))

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        return "One of them may also stand for extra zeros or extreme counts."


@host_ready
class NegativeBinomial(LocalStatistics, CountColumns):
    """Poisson components whose rate varies from row to row (Lawless 1987).

    ::

        log λ ~ N(prior_mean, prior_sd²)
        log r ~ N(prior_dispersion_mean, prior_dispersion_sd²)
        x | λ, r ~ NegativeBinomial with mean m = exposure · λ and variance m + m² / r

    The posterior variables are ``rates`` and ``dispersions``, one for each column. As the
    dispersion r grows, the component becomes a Poisson. The priors are not learnt: they are wide
    normals on a logarithmic scale, which a component's own rows soon outweigh.

    Parameters
    ----------
    exposure
        The name of a column that multiplies the rates, such as a time at risk.
    prior_mean, prior_sd
        Each is a number, a vector over the columns, or K by D. Default: the log of the column's
        mean rate, and 3.
    prior_dispersion_mean, prior_dispersion_sd
        Default: log 10, and 2.5.

    Examples
    --------
    >>> fit(DPMixture(NegativeBinomial()), counts)  # doctest: +SKIP
    """

    _: KW_ONLY
    exposure: str | None = static(None)
    prior_mean: Any = None
    prior_sd: Any = None
    prior_dispersion_mean: Any = None
    prior_dispersion_sd: Any = None

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "rates": ("component", "feature"),
        "dispersions": ("component", "feature"),
    }
    size_role = "exposure"
    critic = attached(NegativeBinomialCritic)

    def __post_init__(self) -> None:
        self._check_size()
        check_numbers(self, "prior_mean", "prior_dispersion_mean")
        check_numbers(self, "prior_sd", "prior_dispersion_sd", positive=True)

    def with_defaults(self, columns: Columns) -> Self:
        return self._filled(
            prior_mean=lambda: namespace(columns.mean).log(self._mean_rates(columns.tame)),
            prior_sd=lambda: 3.0,
            prior_dispersion_mean=lambda: float(np.log(10)),
            prior_dispersion_sd=lambda: 2.5,
        )

    # A point is K by D by 2: the logarithms of a rate and of a dispersion.

    @property
    def _location(self) -> Array:
        return xp.stack([self.prior_mean, self.prior_dispersion_mean], axis=2)

    @property
    def _sd(self) -> Array:
        return xp.stack([self.prior_sd, self.prior_dispersion_sd], axis=2)

    def _params(self, point: Array) -> Params:
        point = point.reshape(*self.prior_mean.shape, 2)
        return {name: point[..., place] for place, name in enumerate(_SITES)}

    def sites(self) -> Params:
        rates = dist.Normal(self.prior_mean, self.prior_sd)
        dispersions = dist.Normal(self.prior_dispersion_mean, self.prior_dispersion_sd)
        priors = zip(_SITES, (rates, dispersions), strict=True)
        return {name: site(name, prior, *self.dims["rates"]) for name, prior in priors}

    def num_parameters(self) -> int:
        return 2 * self.prior_mean.size

    def variables(self, params: Params) -> dict[str, Array]:
        return {name: xp.exp(params[f"log_{name}"]) for name in self.dims}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {f"log_{name}": xp.log(variables[name]) for name in self.dims}

    def encode(self, x: Array) -> Array:
        """A row holds the counts; their exposures, 0 for missing ones; and the constant."""
        counts, exposures = self.split_sizes(x)
        present, counts = with_presence(counts)
        constants = counts * xp.log(exposures) - special.gammaln(counts + 1)
        return xp.hstack([counts, present * exposures, constants.sum(axis=1, keepdims=True)])

    def _cells(self, rows: Array) -> tuple[Array, Array]:
        """Return the counts and their exposures, D by N each."""
        size = self.prior_mean.shape[1]
        return rows.T[:size], rows.T[size:-1]

    def coordinates(self, x: Array) -> Array:
        counts, exposures = self.split_sizes(x)
        return xp.log((counts + 0.5) / exposures)

    def _levels(self, log_rates: Array, log_dispersions: Array, rows: Array) -> Array:
        """Score each cell but for its constant. The parameters broadcast against D by N."""
        counts, exposures = self._cells(rows)
        means = exposures * bounded_exp(log_rates)
        return counts * log_rates + gamma_mixing.log_mean(xp.exp(log_dispersions), counts, means)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        log_rates, log_dispersions = (params[name][:, :, None] for name in _SITES)
        levels = self._levels(log_rates, log_dispersions, rows)
        return levels.sum(axis=1) + rows[:, -1]

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        gamma_key, poisson_key = random.split(rng_key)
        shapes = xp.exp(params["log_dispersions"][labels])
        means = self._sizes(given) * bounded_exp(params["log_rates"][labels])
        return poisson_draw(poisson_key, means * gamma(gamma_key, shapes, shapes))

    def statistics(self, rows: Array, responsibilities: Array) -> Expansion:
        """Expand around the parameters that match each component's mean and variance."""
        counts, exposures = self._cells(rows)

        def total(terms: Array) -> Array:
            return responsibilities @ terms.T

        typical = xp.exp(self.prior_mean)
        rates = (total(counts) + 0.1) / (total(exposures) + 0.1 / typical)
        squares = rates**2 * total(exposures**2)
        errors = total(counts**2) - 2 * rates * total(counts * exposures) + squares
        excess = xp.clip(ratio(errors - total(counts), squares, 0.1), 0.01, 10)
        point = xp.log(xp.stack([rates, 1 / excess], axis=2))
        return self.statistics_at(self._params(point), rows, responsibilities)

    def statistics_at(
        self, params: Params, rows: Array, responsibilities: Array, rng_key: Array | None = None
    ) -> Expansion:
        """A rate and a dispersion are independent on average, so the curvature is diagonal."""
        if rng_key is None:
            logs = [params[name][:, :, None] for name in _SITES]
        else:  # each row has one label, so one component's terms are enough
            logs = [params[name].T @ (responsibilities > 0) for name in _SITES]
        counts, exposures = self._cells(rows)
        means = exposures * bounded_exp(logs[0])
        shapes = xp.exp(logs[1])
        shares = shapes / (shapes + means)
        first, second = gamma_mixing.slopes(shapes, counts, means)

        def total(terms: Array) -> Array:
            return (responsibilities[:, None] * terms).sum(axis=2)

        gradient = xp.stack([total((counts - means) * shares), total(first)], axis=2)
        of_rates = total((counts + shapes) * shares * means / (shapes + means))
        count = responsibilities.sum(axis=1, keepdims=True) * xp.ones_like(of_rates)
        return Expansion(
            count,
            count[:, :, None] * xp.stack([params[name] for name in _SITES], axis=2),
            total(self._levels(logs[0], logs[1], rows)),
            gradient,
            xp.stack([of_rates, -total(second)], axis=2),
        )

    def _likelihood(self, stats: Expansion, point: Array | None = None) -> Quadratic:
        """Pose one problem for each component and column."""
        flat: Expansion = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), stats)
        curvature = newton.positive(flat.curvature, flat.gradient * np.array([0, 1]))
        flat = flat._replace(curvature=curvature[:, None] * xp.eye(2))
        return flat.at(flat.point(self._location.reshape(-1, 2)) if point is None else point)

    def _posterior(self, stats: Expansion, point: Array | None = None) -> Quadratic:
        prior = (one.reshape(-1, 2) for one in (self._location, self._sd**-2))
        return self._likelihood(stats, point).with_normal(*prior)

    def estimate(self, stats: Expansion) -> Params:
        return self._params(xp.clip(self._likelihood(stats).with_ridge().newton()[0], *_LOG_LIMITS))

    def maximise(self, stats: Expansion, current: Params | None) -> Params:
        return self._params(self._posterior(stats).newton()[0])

    def draw(self, rng_key: Array) -> Params:
        return self._params(self._location + self._sd * random.normal(rng_key, self._sd.shape))

    def metropolis(
        self, rng_key: Array, stats: Expansion, current: Params, revisit: Revisit
    ) -> tuple[Params, Expansion]:
        def evaluate(point: Array) -> tuple[Quadratic, None]:
            return self._posterior(revisit(self._params(point)), point), None

        point = xp.stack([current[name] for name in _SITES], axis=2).reshape(-1, 2)
        point, *_ = newton.metropolis(rng_key, self._posterior(stats, point), evaluate)
        return self._params(point), stats  # of which `resample` reads only the counts

    def resample(self, rng_key: Array, stats: Expansion, current: Params | None) -> Params:
        """After `metropolis`, only the components without rows are left to draw."""
        current = self.maximise(stats, None) if current is None else current
        drawn = self.draw(rng_key)
        return {name: xp.where(stats.num_rows > 0, current[name], drawn[name]) for name in _SITES}

    # Variational Bayes. The factor has the prior's form: a normal for each logarithm.

    def _at_nodes(self) -> list[Params]:
        return [self._params(self._location + node * self._sd) for node in _NODES]

    def expected_log_likelihood(self, rows: Array) -> Array:
        return xp.stack([self.log_likelihood(node, rows) for node in self._at_nodes()]).mean(0)

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Expansion:
        each = [self.statistics_at(node, rows, responsibilities) for node in self._at_nodes()]
        return jax.tree.map(lambda *leaves: sum(leaves) / len(leaves), *each)

    def variational_update(self, stats: Expansion, current: Self | None) -> Self:
        """Take Newton's step, with the curvature as the precision (Opper and Archambeau 2009)."""
        target = self._posterior(stats)
        means = target.newton()[0].reshape(-1, *self._sd.shape[1:])
        sds = target.curvature.diagonal(0, 1, 2).reshape(means.shape) ** -0.5
        return self.replace(
            prior_mean=means[..., 0],
            prior_sd=sds[..., 0],
            prior_dispersion_mean=means[..., 1],
            prior_dispersion_sd=sds[..., 1],
        )

    def mean(self) -> dict[str, Array]:
        return self.variables(self._params(self._location + self._sd**2 / 2))

    def kl_divergence(self, stats: Expansion, factor: Self) -> Array:
        ratios = (factor._sd / self._sd) ** 2
        squares = ((factor._location - self._location) / self._sd) ** 2
        return (ratios + squares - 1 - xp.log(ratios)).sum() / 2

    def component_marginals(self, stats: Expansion) -> Array:
        """Take Laplace's approximation, at the point of the statistics."""
        each = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, stats.num_rows.shape), self)
        target = each._posterior(stats)
        log_dets = xp.log(target.curvature.diagonal(0, 1, 2) * each._sd.reshape(-1, 2) ** 2)
        return (target.level - log_dets.sum(axis=1) / 2).reshape(stats.num_rows.shape).sum(axis=1)

    def log_marginal_bound(self, stats: Expansion) -> Array:
        return self.component_marginals(stats).sum()
