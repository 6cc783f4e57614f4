"""The Dirichlet and Pitman-Yor processes: as truncated sticks, and as an urn."""

from typing import Any, ClassVar

import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jax import Array
from numpy.typing import ArrayLike

from ..core.arguments import (
    argument_or_flag,
    check_hyperprior,
    check_numbers,
    is_traced,
    whole_number,
)
from ..core.immutable import static
from ..core.prior import Params, host_ready
from ..numerics.backend import control, random, special, xp
from ..numerics.dirichlet import expected_logs, gamma_kl_divergence, log_beta
from ..numerics.draws import gamma, log_dirichlet, log_gamma, open_uniform, sums_before
from .sticks import TRUNCATION, StickBreaking, Sticks, log_sizes_prob, log_tails, tail_sums
from .urn import Urn

_MOST_CYCLES = 50
_LONGEST_STRIDE = 20.0


class _WithConcentration(Sticks):
    """These sticks carry a concentration: a number, or a Gamma distribution if it is learnt."""

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"weights": ("component",), "concentration": ()}

    @property
    def _prior(self) -> Any:
        return vars(self)["concentration"]

    @property
    def learnt(self) -> bool:
        return isinstance(self._prior, dist.Gamma)

    @property
    def _typical(self) -> Array:
        return xp.asarray(_mean(self._prior) if self.learnt else self._prior, dtype=float)

    def variables(self, params: Params) -> dict[str, Array]:
        return super().variables(params) | {"concentration": params["concentration"]}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return super().parameters(variables) | {"concentration": variables["concentration"]}


@host_ready
class _Factor(_WithConcentration, StickBreaking):
    """This is the variational factor: independent Beta sticks and, if α is learnt, a Gamma."""

    concentration: Any = None

    def __post_init__(self) -> None:
        """Its arguments are computed, and need no checks."""

    def draw(self, rng_key: Array) -> Params:
        stick_key, gamma_key = random.split(rng_key)
        q = self.concentration
        drawn = gamma(gamma_key, q.concentration, q.rate) if self.learnt else self._typical
        return super().draw(stick_key) | {"concentration": drawn}


class _Process(_WithConcentration):
    """v_k ~ Beta(1 - d, α + k d), with concentration α and discount d."""

    @property
    def _discount(self) -> Any:
        return vars(self).get("discount", 0.0)

    def _check_concentration(self) -> None:
        self._check_truncation()
        if self._prior is None:
            object.__setattr__(self, "concentration", _gamma(2.0, 2.0))
        check_hyperprior(self, "concentration", scalar=True)
        if self.learnt or is_traced(self._prior, self._discount):
            return
        if self._prior <= -self._discount:
            least = "minus the discount" if self._discount else "zero"
            name = argument_or_flag("concentration")
            raise ValueError(f"{name} must be above {least}, not {self._prior!r}.")

    # Truncated sticks

    def sticks(self, params: Params) -> StickBreaking:
        d = self._discount
        places = xp.arange(1, self.size)
        a = xp.full(self.size - 1, 1.0 - d)
        b = params["concentration"] + d * places
        return _Factor(a, b, self.size, params["concentration"])

    def sites(self) -> Params:
        drawn = numpyro.sample("concentration", self._prior) if self.learnt else self._typical
        params = {"concentration": drawn}
        return self.sticks(params).sites() | params

    def site_values(self, params: Params) -> dict[str, Array]:
        learnt = {"concentration": params["concentration"]} if self.learnt else {}
        return super().site_values(params) | learnt

    def resample(self, rng_key: Array, stats: Array, current: Params | None) -> Params:
        concentration_key, stick_key = random.split(rng_key)
        concentration = self._typical if current is None else current["concentration"]
        if self.learnt:
            concentration = self._concentration_on_sticks(concentration_key, stats, concentration)
        return self.sticks({"concentration": concentration}).condition(stats).draw(stick_key)

    def _concentration_on_sticks(self, rng_key: Array, counts: Array, current: Array) -> Array:
        """Take Metropolis steps on log α, sticks integrated out: a discount is not conjugate."""

        def log_target(value: Array) -> Array:
            marginal = self.sticks({"concentration": value}).log_marginal(counts)
            return marginal + self._prior.concentration * xp.log(value) - self._prior.rate * value

        def attempt(value: Array, uniforms: Array) -> tuple[Array, None]:
            proposal = value * xp.exp(3 * uniforms[0] - 1.5)
            accepted = xp.log(uniforms[1]) < log_target(proposal) - log_target(value)
            return xp.where(accepted, proposal, value), None

        return control.scan(attempt, current, open_uniform(rng_key, (3, 2)))[0]

    # Variational Bayes

    def variational_update(self, stats: Array, current: Any) -> Any:
        """Alternate the sticks' factors with a Gamma factor for α, which settle slowly together.

        The sticks' log normaliser is convex in log α, so it is bounded by its value at the
        geometric mean. Without a discount it is linear, and the bound is exact.
        """
        if not self.learnt:
            return self.sticks({"concentration": self._typical}).condition(stats)
        a = 1.0 - self._discount
        b = self._discount * xp.arange(1, self.size)
        beyond = tail_sums(stats)[1:]

        def log_left(a: Array | float, b: Array) -> Array:
            """Return the sum of E log(1 - v) over sticks of these shapes."""
            return (special.digamma(b) - special.digamma(a + b)).sum()

        def improved(logs: Array) -> Array:
            shape, rate = xp.exp(logs)
            centre = _geometric_mean(shape, rate)
            gained = centre * log_left(a, b + centre)
            left = log_left(a + stats[:-1], b + shape / rate + beyond)
            return xp.log(xp.array([self._prior.concentration - gained, self._prior.rate - left]))

        def cycle(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            """Take two steps, Aitken's jump along them, and a step from there."""
            origin, _, count = carry
            change = improved(origin) - origin
            bend = improved(origin + change) - origin - 2 * change
            stride = xp.abs(change).max() / (xp.abs(bend).max() + xp.finfo(bend.dtype).tiny)
            stride = xp.clip(xp.minimum(stride, 0.5 / xp.abs(change).max()), 1, _LONGEST_STRIDE)
            jump = origin + 2 * stride * change + stride**2 * bend
            return improved(jump), xp.abs(change).max(), count + 1

        def going(carry: tuple[Array, Array, int]) -> Array:
            return (carry[1] > 1e3 * xp.finfo(carry[1].dtype).eps) & (carry[2] < _MOST_CYCLES)

        q = self._prior if current is None else current.concentration
        start = improved(xp.log(xp.array([q.concentration, q.rate], float)))
        q = _gamma(*xp.exp(control.while_loop(going, cycle, (start, xp.ones(()), 0))[0]))
        return self.sticks({"concentration": _mean(q)}).condition(stats).replace(concentration=q)

    def kl_divergence(self, stats: Array, factor: Any) -> Array:
        q = factor.concentration
        centre = _geometric_mean(q.concentration, q.rate) if self.learnt else self._typical
        shapes = self.sticks({"concentration": centre}).shapes
        logs = expected_logs(factor.shapes)
        total = ((factor.shapes - shapes) * logs).sum()
        total = total + (log_beta(shapes) - log_beta(factor.shapes)).sum()
        if not self.learnt:
            return total
        total = total - (_mean(q) - centre) * logs[:, 1].sum()
        prior = self._prior
        return total + gamma_kl_divergence(q.concentration, q.rate, prior.concentration, prior.rate)

    # The urn

    def urn(self, params: Params) -> Urn:
        return Urn(xp.zeros(self.size), 1.0, params["concentration"], self._discount)

    def opening_prior(self) -> tuple[float, float]:
        return (self._prior.concentration, self._prior.rate) if self.learnt else (0, 0)

    def resample_urn(self, rng_key: Array, counts: Array, current: Params) -> Params:
        """Update α after Escobar and West (1995), with Teh's (2006) indicators for a discount.

        Given η ~ Beta(α + 1, N), the posterior is a Gamma times the factors α + N and α + k d for
        k < clusters. An indicator picks the α or the constant from each of them.
        """
        if not self.learnt:
            return current
        beta_key, choice_key, gamma_key = random.split(rng_key, 3)
        concentration = current["concentration"]
        places = xp.arange(self.size)
        log_eta = log_dirichlet(beta_key, xp.stack([concentration + 1, counts.sum()]))[0]
        constants = xp.where(places == 0, counts.sum(), places * self._discount)
        uniforms = open_uniform(choice_key, places.shape)
        chosen = uniforms * (concentration + constants) <= concentration
        shape = self._prior.concentration + (chosen & (places < (counts > 0).sum())).sum()
        return current | {"concentration": gamma(gamma_key, shape, self._prior.rate - log_eta)}

    def draw_given_partition(self, rng_key: Array, counts: Array, current: Params) -> Params:
        """The clusters and the rest share a Dirichlet; the rest is broken over the empty components
        as a process of its own (Pitman 1996)."""
        urn = self.urn(current)
        empty = counts == 0
        rank = xp.cumsum(empty)
        b = urn.new_cluster((~empty).sum() + xp.maximum(rank, 1))
        mass = urn.mass(counts)
        logs = log_gamma(rng_key, xp.stack([xp.full_like(b, 1 - urn.discount), b, mass], axis=1))
        shares = special.log_softmax(xp.where(mass > 0, logs[:, 2], -xp.inf))
        broken = (empty & (rank < rank[-1]))[:, None]
        taken, left = xp.where(broken, special.log_softmax(logs[:, :2], axis=1), 0).T
        fresh = shares[xp.argmax(empty)] + taken + sums_before(left)
        return current | {"log_weights": xp.where(empty, fresh, shares)}

    def stick_order(self, rng_key: Array, counts: Array, params: Params) -> Array:
        """The order of the sticks is a size-biased one: a race of exponential clocks. The empty
        components are in such an order already, so each one's clock starts when the last rings."""
        empty = counts == 0
        log_weights = params["log_weights"]
        rates = xp.where(empty, log_tails(xp.where(empty, log_weights, -xp.inf)), log_weights)
        waits = xp.log(-xp.log(open_uniform(rng_key, counts.shape))) - rates
        in_turn = log_tails(xp.where(empty, waits, -xp.inf)[::-1])[::-1]
        return xp.argsort(xp.where(empty, in_turn, waits))

    # Partitions, on the host

    def _draw_partitions(self, num_rows: int, num_draws: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        d = self._discount
        concentration = np.full(num_draws, 0.0 if self.learnt else self._prior)
        if self.learnt:
            concentration = rng.gamma(self._prior.concentration, 1 / self._prior.rate, num_draws)
        labels = np.zeros((num_draws, num_rows), dtype=int)
        draws = np.arange(num_draws)
        counts = np.ones((num_draws, 1))
        clusters = np.ones(num_draws, dtype=int)
        for row in range(1, num_rows):
            counts = np.pad(counts, ((0, 0), (0, clusters.max() + 1 - counts.shape[1])))
            reached = np.cumsum(counts - d * (counts > 0), axis=1)
            threshold = rng.uniform(size=num_draws) * (row + concentration)
            labels[:, row] = np.minimum((reached <= threshold[:, None]).sum(axis=1), clusters)
            counts[draws, labels[:, row]] += 1
            clusters += labels[:, row] == clusters
        return labels

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        d = self._discount
        concentration, log_mass = self._quadrature()
        if truncated:
            b = concentration + d * np.arange(1, self.size)[:, None]
            terms = log_sizes_prob(np.full_like(b, 1 - d), b, sizes)
        else:
            terms = np.log(concentration + d * np.arange(1, len(sizes))[:, None]).sum(axis=0)
            terms += scipy.special.gammaln(concentration + 1)
            terms -= scipy.special.gammaln(concentration + sizes.sum())
            terms += (scipy.special.gammaln(sizes - d) - scipy.special.gammaln(1 - d)).sum()
        return scipy.special.logsumexp(terms + log_mass)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return values of α and their log prior masses, evenly over the logit of its quantile."""
        if not self.learnt:
            return np.array([self._prior]), np.zeros(1)
        from scipy import stats  # which takes a third of a second to load

        logits = np.arange(-300, 300, 0.05)
        prior = stats.gamma(float(self._prior.concentration), scale=1 / float(self._prior.rate))
        tail = scipy.special.expit(-np.abs(logits))
        values = np.maximum(np.where(logits < 0, prior.ppf(tail), prior.isf(tail)), 1e-300)
        return values, scipy.special.log_softmax(np.log(tail) + np.log1p(-tail))


@host_ready
class DirichletProcess(_Process):
    """The weights of a Dirichlet process (Ferguson 1973): Beta(1, concentration) sticks.

    Parameters
    ----------
    concentration
        A number, or ``numpyro.distributions.Gamma(shape, rate)`` to learn it. Default:
        Gamma(2, 2). `concentration_for` turns an expected number of clusters into one.
    truncation
        The number of sticks. The urn samplers add components beyond it as they need them in `fit`,
        and take it as a cap in NumPyro's ``MCMC``.
    """

    concentration: Any = None
    truncation: int = static(TRUNCATION)

    def __post_init__(self) -> None:
        self._check_concentration()

    def _concentration_on_sticks(self, rng_key: Array, counts: Array, current: Array) -> Array:
        """This update is conjugate. Sticks beyond the last cluster are integrated out, because they
        would only hold α where it is."""
        stick_key, gamma_key = random.split(rng_key)
        sticks = self.sticks({"concentration": current}).condition(counts)
        used = tail_sums(counts)[:-1] > 0
        log_left = xp.where(used, log_dirichlet(stick_key, sticks.shapes)[:, 1], 0).sum()
        return gamma(gamma_key, self._prior.concentration + used.sum(), self._prior.rate - log_left)


@host_ready
class PitmanYor(_Process):
    """The weights of a Pitman-Yor process (1997): Beta(1 - discount, concentration + k discount).

    Parameters
    ----------
    concentration, truncation
        As for `DirichletProcess`.
    discount
        From 0, the Dirichlet process, up to but not including 1. The number of clusters grows
        as N to this power.
    """

    concentration: Any
    discount: Any
    truncation: int = static(TRUNCATION)

    def __post_init__(self) -> None:
        check_numbers(self, "discount", scalar=True, required=True)
        if not is_traced(self.discount):
            _check_discount(self.discount)
        self._check_concentration()


def concentration_for(num_clusters: float, num_rows: int, discount: float = 0.0) -> float:
    """Return the concentration under which `num_rows` rows form `num_clusters` clusters on average.

    Examples
    --------
    >>> round(concentration_for(5, 1000), 2)
    0.59
    """
    from scipy import optimize

    _check_discount(discount)
    if not 1 < num_clusters < whole_number("num_rows", num_rows):
        raise ValueError(f"num_clusters must lie between 1 and num_rows, not {num_clusters!r}.")

    def excess(log_opening: float) -> float:
        # Row n opens a cluster with probability (α + d clusters) / (α + n), so the mean of
        # α + d clusters grows by the factor 1 + d / (α + n).
        rates = 1 / (np.exp(log_opening) + (np.arange(1, num_rows) - discount))
        growth = np.cumprod(1 + discount * rates) / (1 + discount * rates)
        return 1 + np.exp(log_opening) * growth @ rates - num_clusters

    return float(np.exp(optimize.brentq(excess, -100, 100)) - discount)


def loaded_factor(prior: Any, counts: Array, factor: Any) -> Any:
    """Mend a variational update from `counts`, as it comes back from a saved state.

    NumPyro lists a Gamma's arguments in an order that differs between processes, so a saved shape
    and rate may come back exchanged. The last stick was made from their ratio.
    """
    if not (isinstance(prior, _Process) and prior.learnt):
        return factor
    mean = factor.b[-1] - counts[-1] - prior._discount * (prior.size - 1)
    shape = factor.concentration.concentration
    rate = factor.concentration.rate
    if abs(shape / rate - mean) <= abs(rate / shape - mean):
        return factor
    return factor.replace(concentration=_gamma(rate, shape))


def _check_discount(discount: float) -> None:
    if not 0 <= discount < 1:
        raise ValueError(f"discount must be at least 0 and below 1, not {discount!r}.")


def _mean(distribution: dist.Gamma) -> Array:
    return distribution.concentration / distribution.rate


def _geometric_mean(shape: Array, rate: Array) -> Array:
    """Return exp E log x under a Gamma distribution."""
    return xp.exp(special.digamma(shape)) / rate


def _gamma(shape: ArrayLike, rate: ArrayLike) -> dist.Gamma:
    return dist.Gamma(shape, rate, validate_args=False)
