"""Scoring and simulating rows under posterior draws.

Rows and draws go through compiled code in blocks of a few fixed sizes, so that neither memory
nor the number of compilations grows with them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from ..models.columns import Units
from ..models.joint import Joint, Pair
from ..models.program import simulate
from .precision import precision
from .problem import soft
from .starts import new_key

CLASSIFYING_DRAWS = 200
"""The draws over which membership probabilities are averaged."""

_DRAWS_AT_ONCE = 50
_FEW_ROWS, _MANY_ROWS = 256, 2048


@dataclass(frozen=True)
class Ensemble:
    """Draws of the variables, on one leading axis and in working units.

    With a `factor` (its mean weights and its family's statistics) there is instead one member,
    whose parameters are integrated out. So are those of empty slots, if the variables include
    ``sizes``. Methods take rows in the data's units.
    """

    joint: Joint
    units: Units
    dtype: str
    variables: dict[str, np.ndarray]
    factor: Pair | None = None

    def __len__(self) -> int:
        return 1 if self.factor is not None else len(self.variables["weights"])

    def take(self, draws: Any) -> "Ensemble":
        return replace(self, variables={name: v[draws] for name, v in self.variables.items()})

    def restricted(self, size: int) -> "Ensemble":
        """With no weight on all but the first `size` components."""
        kept = np.arange(self.joint.size) < size
        if self.factor is not None:
            return replace(self, factor=self.factor._replace(weights=self.factor.weights * kept))
        variables = {name: self.variables[name] for name in self.joint.dims}
        floor = 1e-30 if self.joint.weights.infinite else 0  # all may be absent from a draw
        return replace(
            self, variables=variables | {"weights": (variables["weights"] + floor) * kept}
        )

    def thinned(self, limit: int) -> "Ensemble":
        return self if len(self) <= limit else self.take(evenly(len(self), limit))

    def _scorers(self, joint: Joint) -> Iterator[tuple[slice, Callable]]:
        if self.factor is not None:
            yield slice(0, 1), partial(_score_posterior, joint, self.factor)
            return
        for draws, variables, params in self.in_blocks():
            yield draws, partial(_score_draws, joint, params, variables.get("sizes"))

    def in_blocks(self) -> Iterator[tuple[slice, dict[str, np.ndarray], Pair]]:
        """Consecutive draws, as variables and as parameters."""
        for draws, variables in blocks(self.variables, 1 if len(self) == 1 else _DRAWS_AT_ONCE):
            with precision(self.dtype):
                params = _parameters(self.joint, variables)
            yield draws, variables, params

    def scores(self, values: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """For blocks of draws and rows: working log densities (S, N) and memberships (S, K, N)."""
        size = _FEW_ROWS if len(values) <= 4 * _FEW_ROWS else _MANY_ROWS
        for draws, scorer in self._scorers(self.joint.with_gaps(values)):
            for first in range(0, len(values), size):
                rows = slice(first, min(first + size, len(values)))
                x = self.joint.family.working_rows(values[rows], self.units, size)
                with precision(self.dtype):
                    found = jax.device_get(scorer(x))
                used = (slice(draws.stop - draws.start), ..., slice(rows.stop - rows.start))
                yield draws, rows, found[0][used], found[1][used]

    def memberships(self, values: np.ndarray) -> np.ndarray:
        """Each row's probability of each component, averaged over the draws: N by K."""
        total = np.zeros((len(values), self.joint.size))
        for _, rows, _, memberships in self.scores(values):
            total[rows] += memberships.sum(axis=0).T
        return total / total.sum(axis=1, keepdims=True)

    def memberships_in_parts(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The same for consecutive rows, so that N by K numbers are never held."""
        for first in range(0, len(values), 32 * _MANY_ROWS):
            rows = slice(first, first + 32 * _MANY_ROWS)
            yield rows, self.memberships(values[rows])

    def labels(self, values: np.ndarray) -> np.ndarray:
        """The most probable component of each row."""
        return np.concatenate(
            [part.argmax(axis=1) for _, part in self.memberships_in_parts(values)]
        )

    def log_predictive(self, values: np.ndarray) -> np.ndarray:
        """The log of each row's mean density over the draws."""
        total = np.full(len(values), -np.inf)
        for _, rows, log_densities, _ in self.scores(values):
            total[rows] = np.logaddexp(total[rows], logsumexp(log_densities, axis=0))
        return total - np.log(len(self))

    def log_likelihood(self, values: np.ndarray) -> np.ndarray:
        """Each row's log density under each draw: S by N."""
        table = np.empty((len(self), len(values)))
        for draws, rows, log_densities, _ in self.scores(values):
            table[draws, rows] = log_densities
        return table

    def simulate(
        self, draws: np.ndarray, given: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A row from each of the numbered `draws`, given the matching row of `given`."""
        size = len(self.units.shift) - given.shape[1]
        given = Units(self.units.shift[size:], self.units.scale[size:]).apply(given)
        result = np.empty((len(draws), size))
        order = np.argsort(draws, kind="stable")
        with precision(self.dtype):
            for chunk, _, params in self.in_blocks():
                rows = order[
                    slice(*np.searchsorted(draws, [chunk.start, chunk.stop], sorter=order))
                ]
                for part, block in blocks(rows, _FEW_ROWS):
                    owners = draws[block] - chunk.start
                    x = _simulate(self.joint, params, owners, given[block], new_key(rng), size)
                    result[rows[part]] = np.asarray(x)[: part.stop - part.start]
        return self.units.shift[:size] + self.units.scale[:size] * result


def flattened(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Chains and draws on one axis."""
    return {name: value.reshape(-1, *value.shape[2:]) for name, value in variables.items()}


def evenly(count: int, limit: int) -> np.ndarray:
    """At most `limit` evenly spaced positions among `count`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def blocks(tree: Any, size: int) -> Iterator[tuple[slice, Any]]:
    """Consecutive pieces along the first axis. The last repeats its end to reach `size`."""
    count = len(jax.tree.leaves(tree)[0])
    for first in range(0, count, size):
        index = np.minimum(np.arange(first, first + size), count - 1)
        piece = jax.tree.map(partial(np.take, indices=index, axis=0), tree)
        yield slice(first, min(first + size, count)), piece


@jax.jit
def _parameters(joint: Joint, variables: dict[str, Array]) -> Pair:
    return lax.map(joint.parameters, variables)


def _normalised(scores: Array) -> tuple[Array, Array]:
    memberships, log_densities, _ = soft(scores, jnp.int32(0))
    return log_densities, memberships


@jax.jit
def _score_draws(joint: Joint, params: Pair, sizes: Array | None, x: Array) -> tuple[Array, Array]:
    rows = joint.family.encode(x)

    def one_draw(draw: tuple[Pair, Array | None]) -> tuple[Array, Array]:
        params, sizes = draw
        scores = joint.log_joint(params, rows)
        if sizes is not None and joint.family.offers("log_predictive"):
            # A few draws from a wide prior would miss nearly all of a new cluster's density.
            new = joint.family.given_shared(params.family).first().log_predictive(rows)
            scores = jnp.where(
                sizes[:, None] > 0, scores, params.weights["log_weights"][:, None] + new
            )
        return _normalised(scores)

    return lax.map(one_draw, (params, sizes))


@jax.jit
def _score_posterior(joint: Joint, factor: Pair, x: Array) -> tuple[Array, Array]:
    scores = joint.family.condition(factor.family).log_predictive(joint.family.encode(x))
    return jax.vmap(_normalised)((scores + jnp.log(factor.weights)[:, None])[None])


@partial(jax.jit, static_argnums=5)
def _simulate(
    joint: Joint, params: Pair, owners: Array, given: Array, rng_key: Array, size: int
) -> Array:
    units = Units.identity(size + given.shape[1])

    def one_row(row: tuple[Array, Array, Array]) -> Array:
        owner, given, rng_key = row
        own = jax.tree.map(lambda leaf: leaf[owner], params)
        return simulate(rng_key, joint, own, units, given[None])[0]

    rows = (owners, given, jax.random.split(rng_key, len(owners)))
    return lax.map(one_row, rows)
