"""Stick-breaking weights, truncated at T components (Ishwaran and James 2001)."""

from typing import Any, ClassVar, Self

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array

from ..core.arguments import check_numbers, spread, whole_number
from ..core.immutable import static
from ..core.prior import Params, host_ready, site
from ..numerics.backend import control, random, special, xp
from ..numerics.dirichlet import expected_logs, log_beta
from ..numerics.draws import log_dirichlet, log_gamma
from .partition_priors import sum_over_placements
from .weight_prior import ConjugateWeights, WeightPrior

TRUNCATION = 24


class Sticks(WeightPrior):
    """This is the base of the infinite priors. The last of the T weights takes all that is left.

    The latent site is ``stick_logits``. Sticks themselves round to 1 under a small
    concentration, which would flatten the density that NUTS and SVI climb.
    """

    infinite: ClassVar[bool] = True

    def _check_truncation(self) -> None:
        object.__setattr__(self, "truncation", whole_number("truncation", self.size, 2))

    @property
    def size(self) -> int:
        return vars(self)["truncation"]

    def site_values(self, params: Params) -> dict[str, Array]:
        log_weights = params["log_weights"]
        return {"stick_logits": log_weights[:-1] - log_tails(log_weights)[1:]}

    def sticks(self, params: Params) -> "StickBreaking":
        """Return the prior of the sticks, given whatever else is in `params`."""
        raise NotImplementedError

    def swap_labels(self, rng_key: Array, counts: Array, current: Params) -> Array:
        """Swap neighbours by Metropolis steps, with the sticks integrated out.

        A swap changes the terms of its own two sticks only, so every other pair is tried at once.
        """
        sticks = self.sticks(current)
        places = xp.arange(self.size)

        def terms(order: Array) -> Array:
            return xp.append(log_beta(sticks.condition(counts[order]).shapes), 0)

        def attempt(order: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            parity, uniforms = turn
            partner = xp.clip(((places + parity) ^ 1) - parity, 0, self.size - 1)
            change = terms(order[partner]) - terms(order)
            accepted = xp.log(uniforms[xp.minimum(places, partner)]) < change + change[partner]
            return xp.where(accepted, order[partner], order), None

        turns = (xp.arange(4) % 2, random.uniform(rng_key, (4, self.size)))
        return control.scan(attempt, places, turns)[0]


@host_ready
class StickBreaking(Sticks, ConjugateWeights):
    """Weights from independent Beta sticks.

    ::

        v_k ~ Beta(a, b);  weight_k = v_k (1 - v_1) ... (1 - v_{k-1})

    It has no urn, so it serves the methods that work on sticks.

    Parameters
    ----------
    a, b
        Numbers, or vectors with one entry for each of the ``truncation - 1`` sticks.
    truncation
        The number of components that are represented.
    """

    a: Any
    b: Any
    truncation: int = static(TRUNCATION)

    def __post_init__(self) -> None:
        self._check_truncation()
        check_numbers(self, "a", "b", positive=True, required=True)
        self.expand()

    def expand(self) -> Self:
        shape = (self.size - 1,)
        return self.replace(a=spread("a", self.a, shape), b=spread("b", self.b, shape))

    @property
    def shapes(self) -> Array:
        """Return the Beta shapes, T - 1 by (a, b)."""
        return xp.stack([self.a, self.b], axis=1)

    def sticks(self, params: Params) -> "StickBreaking":
        return self

    def sites(self) -> Params:
        logits = site("stick_logits", _BetaLogits(self.shapes), "stick")
        return {"log_weights": break_sticks(jax.nn.log_sigmoid(xp.stack([logits, -logits], 1)))}

    def condition(self, stats: Array) -> Self:
        beyond = tail_sums(stats)[1:]
        return self.replace(a=self.a + stats[:-1], b=self.b + beyond)

    def draw(self, rng_key: Array) -> Params:
        return {"log_weights": break_sticks(log_dirichlet(rng_key, self.shapes))}

    def expected_log_weights(self, covariates: Array | None) -> Array:
        return break_sticks(expected_logs(self.shapes))[:, None]

    def log_predictive(self) -> Array:
        return break_sticks(xp.log(self.shapes / (self.a + self.b)[:, None]))

    def log_marginal(self, stats: Array) -> Array:
        return (log_beta(self.condition(stats).shapes) - log_beta(self.shapes)).sum()

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        return log_sizes_prob(self.expand().a, self.expand().b, sizes)


def log_sizes_prob(a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> Any:
    """Return a partition's log probability under truncated sticks, which lie on the first axis."""

    def term(place: int, size: int, beyond: int) -> Any:
        if place == len(a):
            return 0.0
        before = scipy.special.betaln(a[place], b[place])
        return scipy.special.betaln(a[place] + size, b[place] + beyond) - before

    return sum_over_placements(term, len(a) + 1, sizes)


def break_sticks(logs: Array) -> Array:
    """Return the T log weights, from log v and log(1 - v) for each of T - 1 sticks."""
    return xp.append(logs[:, 0], 0) + xp.append(0, xp.cumsum(logs[:, 1]))


def tail_sums(counts: Array) -> Array:
    """Return each count plus all that follow it."""
    return xp.cumsum(counts[::-1])[::-1]


def log_tails(log_weights: Array) -> Array:
    """Return the log of each weight plus all that follow it."""
    later = xp.tri(len(log_weights), dtype=bool).T
    return special.logsumexp(xp.where(later, log_weights, -xp.inf), axis=1)


class _BetaLogits(dist.Distribution):
    """This is the law of the log odds of Beta variables, whose shapes are on the last axis."""

    support = dist.constraints.real
    pytree_data_fields = ("shapes",)

    def __init__(self, shapes: Array) -> None:
        self.shapes = shapes
        super().__init__(shapes.shape[:-1], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        logs = log_gamma(key, xp.broadcast_to(self.shapes, sample_shape + self.shapes.shape))
        return logs[..., 0] - logs[..., 1]

    def log_prob(self, value: Array) -> Array:
        logs = jax.nn.log_sigmoid(xp.stack([value, -value], axis=-1))
        return (self.shapes * logs).sum(axis=-1) - log_beta(self.shapes)
