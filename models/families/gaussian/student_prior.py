"""The prior of t components, and its updates given each row's precision factor."""

from typing import Any, ClassVar, NamedTuple, Self

import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from ...core.columns import Units
from ...core.prior import Params, host_ready
from ...core.updates import reestimate
from ...numerics import gamma_mixing, newton
from ...numerics.backend import random, xp
from ...numerics.draws import gamma
from ...numerics.newton import Expansion, Quadratic
from ..family import Family, attached
from ..forwarding import forwarding, to_field
from ..hierarchical.learnable import HYPERPRIOR_LINKS, Learnable
from ..missing import impute, with_missing
from ..steps import LocalStatistics, Pooling, Revisit, by_chain
from .critics import StudentCritic, as_gaussian
from .normal import Measured

_NAMES = {
    "covariances": "scales",
    "covariance": "scale",
    "variances": "scale_diagonals",
    "shared_variances": "shared_scale_diagonal",
}
"""These are the t's names for the Gaussian's variables and sites."""

_DOF_LIMITS = (1e-2, 1e8)  # of an estimate; beyond the second, no rows can tell a t from a normal
_MOST_ROUNDING = 0.01  # as a share of a component's variance


class _Statistics(NamedTuple):
    """They are held side by side in one array, as a hyperprior needs them."""

    weighted: Array  # the Gaussian's, with each row weighted by its u
    sizes: Array  # the rows that those stand for
    of_dof: Expansion  # in log dof, with every u integrated out, for all components together


class _Renamed(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        msg["name"] = _NAMES.get(msg["name"], msg["name"])


@host_ready
@forwarding(to_field("gaussian"), Family.encode, Family.in_units, with_missing, *HYPERPRIOR_LINKS)
class StudentPrior(LocalStatistics, Pooling, Learnable, Family):
    """This is the expanded prior. Parameters are those of `gaussian`, and K copies of ``dof``."""

    gaussian: Any
    dof: Any  # 1: the one that is fixed, or where a search starts, or a factor's estimate
    dof_prior: Any = None  # 1, 2: the shape and the rate, if it is learnt

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "means": ("component", "feature"),
        "scales": ("component", "feature", "other_feature"),
        "dof": ("component",),
    }
    shape_per_dof = 0.5
    critic = attached(StudentCritic)

    def offers(self, method: str) -> bool:
        return super().offers(method) and self.gaussian.offers(method)

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return tuple(_NAMES[name] for name in self.gaussian.diagonal_variables)

    def num_parameters(self) -> int:
        return self.gaussian.num_parameters() + (self.dof_prior is not None)

    def for_chains(self, num_chains: int) -> Self:
        return self.replace(dof=xp.repeat(self.dof, num_chains))

    def degenerate(self, params: Params) -> Array:
        """A tight component far from the origin loses its scale in the rounding of its moments."""
        origin = self.encode(xp.zeros((1, params["means"].shape[1])))
        distances = self.gaussian.measured(params, origin).distances[:, 0]
        errors = distances * xp.finfo(distances.dtype).eps
        return self.gaussian.degenerate(params) | (errors > _MOST_ROUNDING)

    # Sites and variables

    def _with_dof(self, params: Params, dof: Array) -> Params:
        return params | {"dof": xp.repeat(xp.ravel(dof), len(params["means"]) // xp.size(dof))}

    def sites(self) -> Params:
        dof = self.dof
        if self.dof_prior is not None:
            dof = numpyro.sample("shared_dof", dist.Gamma(*self.dof_prior[0], validate_args=False))
        return self._with_dof(_Renamed(self.gaussian.sites)(), dof)

    def site_values(self, params: Params) -> dict[str, Array]:
        sites = _as_ours(self.gaussian.site_values({n: v for n, v in params.items() if n != "dof"}))
        return sites if self.dof_prior is None else sites | {"shared_dof": params["dof"][0]}

    def variables(self, params: Params) -> dict[str, Array]:
        return _as_ours(self.gaussian.variables(params)) | {"dof": params["dof"]}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return self.gaussian.parameters(as_gaussian(variables)) | {"dof": variables["dof"]}

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return variables | _as_ours(self.gaussian.convert(as_gaussian(variables), units))

    # Rows

    def coordinates(self, x: Array) -> Array:
        """Draw far rows in, or k-means would give one the component that a cluster needs."""
        return xp.clip(x, -5, 5)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return _log_density(params["dof"], self.gaussian.measured(params, rows))

    def expected_log_likelihood(self, rows: Array) -> Array:
        """It is a bound, in which each u has the best factor given its row's label."""
        return _log_density(self.dof, self.gaussian.expected_measured(rows))

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        normal_key, gamma_key = random.split(rng_key)
        half = params["dof"][labels, None] / 2
        means = params["means"][labels]
        offsets = self.gaussian.simulate(normal_key, params, labels, given) - means
        return means + offsets / xp.sqrt(gamma(gamma_key, half, half))

    def impute(
        self, rng_key: Array, params: Params, labels: Array, x: Array, given: Array
    ) -> Array:
        """Given a row's u, its missing cells are a Gaussian's with their spread divided by √u."""
        normal_key, gamma_key = random.split(rng_key)
        chosen = labels == xp.arange(len(params["means"]))[:, None]
        measured = _of_own(self.gaussian.measured(params, self.encode(x)), chosen)
        scales = gamma(gamma_key, *_given_row(params["dof"][0], measured))
        centres = self.gaussian.expected_cells(params, labels, x)
        drawn = impute(self.gaussian, normal_key, params, labels, x, given)
        return xp.where(xp.isnan(x), centres + (drawn - centres) / xp.sqrt(scales).T, x)

    # Statistics

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        """Take every u to be 1."""
        weighted = self.gaussian.statistics(rows, responsibilities)
        return self._packed(weighted, rows, responsibilities, self.dof[0], None)

    def statistics_at(
        self, params: Params, rows: Array, responsibilities: Array, rng_key: Array | None = None
    ) -> Array:
        measured = self.gaussian.measured(params, rows)
        dof = params["dof"][0]
        if len(self.dof) > 1:  # each row is a copy that only one chain labels
            dof = params["dof"][responsibilities.argmax(axis=0)]
        if rng_key is None:
            scales = xp.divide(*_given_row(dof, measured))
        else:
            rng_key, gamma_key = random.split(rng_key)
            measured = _of_own(measured, responsibilities > 0)
            scales = gamma(gamma_key, *_given_row(dof, measured))
        scales = xp.broadcast_to(scales, responsibilities.shape)
        weighted = self.gaussian.statistics_at(params, rows, responsibilities, rng_key, scales)
        return self._packed(weighted, rows, responsibilities, dof, measured)

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Array:
        measured = self.gaussian.expected_measured(rows)
        scales = xp.divide(*_given_row(self.dof[0], measured))
        params = self.gaussian.typical()
        weighted = self.gaussian.statistics_at(params, rows, responsibilities, None, scales)
        return self._packed(weighted, rows, responsibilities, self.dof[0], measured)

    def _packed(
        self, weighted: Array, rows: Array, shares: Array, dof: Array, measured: Measured | None
    ) -> Array:
        count = shares.sum(axis=1)
        terms = [0 * count] * 3
        if measured is not None and self.dof_prior is not None:
            arguments = (dof / 2, measured.num_cells / 2, measured.distances / 2)
            each = (gamma_mixing.log_mean(*arguments), *gamma_mixing.slopes(*arguments))
            terms = [(shares * one).sum(axis=1) for one in each]
        of_dof = xp.stack(
            [count, (shares * xp.log(dof)).sum(axis=1), terms[0], terms[1], -terms[2]], axis=1
        )
        return xp.hstack([weighted, self.gaussian.sizes(rows, shares), of_dof])

    def _unpacked(self, stats: Array) -> _Statistics:
        last = -len(Expansion._fields)
        first = last - (self.gaussian.centre.shape[1] if self.diagonal_variables else 1)
        count, points, level, gradient, curvature = by_chain(stats[:, last:], len(self.dof)).T
        of_dof = Expansion(
            count, points[:, None], level, gradient[:, None], curvature[:, None, None]
        )
        return _Statistics(stats[:, :first], stats[:, first:last], of_dof)

    # Updates

    def _posterior(self, stats: Array) -> Any:
        """Return the posterior of the means and the scales, given every u."""
        return self.gaussian.condition(*self._unpacked(stats)[:2])

    def _dof_target(self, stats: Array, with_prior: bool, of_logarithm: bool) -> Quadratic:
        """The prior's density is that of the dof itself, or of its logarithm."""
        terms = self._unpacked(stats).of_dof
        curvature = newton.positive(terms.curvature, terms.gradient[:, :, None])
        likelihood = terms._replace(curvature=curvature).at(terms.point(xp.log(self.dof)[:, None]))
        if not with_prior:
            return likelihood
        power = self.dof_prior[:, :1] - (not of_logarithm)
        pull = self.dof_prior[:, 1:] * xp.exp(likelihood.point)
        return likelihood.plus(power * likelihood.point - pull, power - pull, pull)

    def _improved_dof(self, stats: Array, with_prior: bool, of_logarithm: bool = False) -> Array:
        if self.dof_prior is None:
            return self.dof
        target = self._dof_target(stats, with_prior, of_logarithm)
        return xp.clip(xp.exp(target.with_ridge().newton()[0][0]), *_DOF_LIMITS)

    def reestimate(self, stats: Array, current: Params | None) -> Params:
        plain = self.gaussian.unweighted(*self._unpacked(stats)[:2])
        dof = self._improved_dof(stats, with_prior=False)
        return self._with_dof(reestimate(self.gaussian, plain, current), dof)

    def maximise(self, stats: Array, current: Params | None) -> Params:
        return self._with_dof(self._posterior(stats).mode(), self._improved_dof(stats, True))

    def metropolis(
        self, rng_key: Array, stats: Array, current: Params, revisit: Revisit
    ) -> tuple[Params, Array]:
        """Move the dof with every u integrated out, since given those it could hardly move."""
        if self.dof_prior is None:
            return current, stats

        def evaluate(point: Array) -> tuple[Quadratic, Array]:
            moved = revisit(self._with_dof(current, xp.exp(point)))
            return self._dof_target(moved, with_prior=True, of_logarithm=True), moved

        here = self._dof_target(stats, with_prior=True, of_logarithm=True)
        point, accepted, moved = newton.metropolis(rng_key, here, evaluate)
        accepted = xp.repeat(accepted, len(stats) // len(accepted))[:, None]
        return self._with_dof(current, xp.exp(point)), xp.where(accepted, moved, stats)

    def resample(self, rng_key: Array, stats: Array, current: Params | None) -> Params:
        dof = self._improved_dof(stats, True, True) if current is None else current["dof"]
        return self._with_dof(self._posterior(stats).draw(rng_key), dof)

    def variational_update(self, stats: Array, current: Self | None) -> Self:
        dof = self._improved_dof(stats, with_prior=True, of_logarithm=True)
        return self.replace(gaussian=self._posterior(stats), dof=dof)

    def draw(self, rng_key: Array) -> Params:
        return self._with_dof(self.gaussian.draw(rng_key), self.dof)

    def mean(self) -> dict[str, Array]:
        return self._with_dof(_as_ours(self.gaussian.mean()), self.dof)

    def kl_divergence(self, stats: Array, factor: Self) -> Array:
        """A learnt dof adds how far its log prior is below the highest, as hyperparameters do."""
        expected = factor.gaussian.expected_log_density(*self._unpacked(stats)[:2])
        total = expected - self.log_marginal_bound(stats)
        if self.dof_prior is None:
            return total
        shape, rate = self.dof_prior[0]
        ratio = factor.dof[0] * rate / shape
        return total + shape * (ratio - 1 - xp.log(ratio))

    def component_marginals(self, stats: Array) -> Array:
        """Condition on every u, and leave out the terms in those alone."""
        return self.gaussian.component_marginals(*self._unpacked(stats)[:2])

    def log_marginal_bound(self, stats: Array) -> Array:
        return self.component_marginals(stats).sum()


def _log_density(dof: Array, measured: Measured) -> Array:
    mixing = gamma_mixing.log_mean(dof[:, None] / 2, measured.num_cells / 2, measured.distances / 2)
    return measured.log_peaks + mixing


def _given_row(dof: Array, measured: Measured) -> tuple[Array, Array]:
    """Return the shape and the rate of each u."""
    rates = (dof + measured.distances) / 2
    return xp.broadcast_to((dof + measured.num_cells) / 2, rates.shape), rates


def _of_own(measured: Measured, chosen: Array) -> Measured:
    """Keep each row's distance from its chosen component alone: 1 by N."""
    return measured._replace(distances=xp.where(chosen, measured.distances, 0).sum(axis=0)[None])


def _as_ours(named: dict[str, Any]) -> dict[str, Any]:
    return {_NAMES.get(name, name): value for name, value in named.items()}
