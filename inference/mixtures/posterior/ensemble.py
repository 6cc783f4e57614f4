"""Scoring and simulating rows under posterior draws.

NumPy takes a small table, if it can take the family. Otherwise rows and draws go through compiled
code in blocks of a few fixed sizes, so that neither memory nor the number of compilations grows
with them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ....data.table import Values
from ....models.core.cases import Cases, by_row, cells_of, summed_by_case
from ....models.core.columns import Units
from ....models.core.prior import Statistics, Variables
from ....models.families.family import Family
from ....models.joint import Joint, JointParams, only_known
from ....models.mixture import ResolvedMixture
from ....models.numerics.backend import on_host, random, xp
from ....models.numerics.batching import mapped
from ....models.numerics.draws import categorical
from ....models.program import simulate
from ...engine.keys import new_key
from ...engine.pytrees import Tree
from ...results.datatree import arrays_in
from ...results.fit_data import FitData
from ...results.subsets import evenly
from ...runtime.compiling import jit
from ...runtime.devices import Placement
from ...runtime.precision import precision
from ..assignments import soft
from ..blocking import statistics_like
from ..padding import num_slots, widened
from .on_host import factor_scorer_of, likelihoods, scorer_of, simulated

CLASSIFYING_DRAWS = 200
"""The draws over which membership probabilities are averaged."""

_DRAWS_AT_ONCE = 50
_FEW_ROWS = 256
_MANY_ROWS = 2048
_ACCELERATOR_ROWS = 2**15
_SCORING_COST = 16  # beside that of a score in a pass, since these go to the host
_HOST_WORK = 2**24  # rows × draws, up to which NumPy ends before XLA would
_HOST_SCORES = 2**17  # at once, which then stay in the processor's cache


class PredictiveFactor(NamedTuple):
    """What a variational factor predicts from, in working units."""

    weights: np.ndarray  # their means
    family: Statistics

    @classmethod
    def of(
        cls, resolved: ResolvedMixture, arrays: Sequence[np.ndarray]
    ) -> "PredictiveFactor | None":
        """From the arrays that a fit keeps, if it keeps any."""
        if not arrays:
            return None
        structure: Any = jax.tree.structure(statistics_like(resolved).family)
        return cls(arrays[0], structure.unflatten(arrays[1:]))


@dataclass(frozen=True)
class Ensemble:
    """Draws of the variables, on one leading axis and in working units.

    With a `factor` there is instead one member,
    whose parameters are integrated out. So are those of empty components, if the variables include
    ``sizes``. Methods take rows in the data's units, or `Cases`, and then count those as rows.
    Plain rows are each weighted by the mean shares, whatever the weights depend on.
    """

    joint: Joint
    units: Units
    dtype: str
    variables: Variables
    factor: PredictiveFactor | None = None

    @classmethod
    def of(
        cls,
        resolved: ResolvedMixture,
        dtype: str,
        draws: Variables,
        factor: PredictiveFactor | None = None,
    ) -> "Ensemble":
        """From variables by chain and draw, in the data's units. Nothing else converts them back.

        Alignment comes through here too. It breaks ties among empty components by rounding error,
        so it must see the very numbers that a saved fit holds, or resuming would reorder them.
        """
        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
        joint = resolved.working
        variables = resolved.in_working_units(joint.with_diagonals(flat))
        exact = joint.replace(family=joint.family.unrounded())
        return cls(exact, resolved.units, dtype, variables, factor)

    def __len__(self) -> int:
        return 1 if self.factor is not None else len(self.variables["weights"])

    def take(self, draws: np.ndarray | slice) -> "Ensemble":
        return replace(self, variables={name: v[draws] for name, v in self.variables.items()})

    def restricted(self, size: int) -> "Ensemble":
        """With no weight on all but the first `size` components."""
        return self.among(np.arange(self.joint.size) < size)

    def among(self, kept: np.ndarray) -> "Ensemble":
        """With weight only on the components at which a mask is true."""
        if self.factor is not None:
            return replace(self, factor=self.factor._replace(weights=self.factor.weights * kept))
        variables = {name: self.variables[name] for name in self.joint.dims}
        floor = 1e-30 if self.joint.weights.infinite else 0  # all may be absent from a draw
        return replace(
            self, variables=variables | {"weights": (variables["weights"] + floor) * kept}
        )

    def thinned(self, limit: int) -> "Ensemble":
        return self if len(self) <= limit else self.take(evenly(len(self), limit))

    def for_rows(self, count: int) -> "Ensemble":
        """Set to be evaluated by NumPy, if that suits so many rows."""
        is_small = count * len(self) <= _HOST_WORK
        suits = is_small and self.dtype == "float64" and self.joint.runs_on_host
        if self.joint.family.is_tied:
            suits &= len(self) == 1 and self.factor is None and "sizes" not in self.variables
        return replace(self, joint=self.joint.replace(on_host=suits))

    def _padded(self, num_rows: int) -> "Ensemble":
        """For compiled code, with further components that have no weight and no rows."""
        size = self.joint.size
        slots = num_slots(size, _SCORING_COST * num_rows * len(self))
        if self.joint.on_host or slots == size or (joint := widened(self.joint, slots)) is None:
            return self
        places = np.minimum(np.arange(slots), size - 1)
        is_real = np.arange(slots) < size
        dims = self.joint.dims | {"sizes": ("component",)}
        variables = {
            name: value[:, places] if "component" in dims.get(name, ()) else value
            for name, value in self.variables.items()
        }
        variables["weights"] = variables["weights"] * is_real
        factor = jax.tree.map(lambda leaf: (leaf[places].T * is_real).T, self.factor)
        return replace(self, joint=joint, variables=variables, factor=factor)

    def _rows_at_once(self, num_rows: int, num_columns: int) -> int:
        if self.joint.on_host:
            return min(max(_HOST_SCORES // num_columns, _FEW_ROWS), _MANY_ROWS, num_rows) or 1
        return _FEW_ROWS if num_rows <= 4 * _FEW_ROWS else _many_rows()

    def _scorers(self, joint: Joint, num_rows: int) -> Iterator[tuple[slice, Callable]]:
        if self.factor is not None:
            draw = self.take(np.zeros((), int)).variables
            if joint.on_host:
                yield slice(0, 1), factor_scorer_of(_held_at(self.joint, draw), *self.factor)
            else:
                yield slice(0, 1), partial(_score_posterior, joint, self.factor, draw)
        elif joint.on_host:
            step = max(_HOST_SCORES // (num_rows * joint.size), 1)
            for first in range(0, len(self), step):
                draws = slice(first, min(first + step, len(self)))
                yield draws, scorer_of(self.joint.family, self.take(draws).variables)
        else:
            for draws, variables, params in self.in_blocks():
                yield draws, partial(_score_draws, joint, params, variables.get("sizes"))

    def in_blocks(self) -> Iterator[tuple[slice, Variables, JointParams]]:
        """Consecutive draws, as variables and as parameters."""
        for draws, variables in blocks(self.variables, 1 if len(self) == 1 else _DRAWS_AT_ONCE):
            with precision(self.dtype):
                params = _parameters(self.joint, variables)
            yield draws, variables, params

    def scores(self, values: Values) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """For blocks of draws and rows: working log densities (S, N) and memberships (S, K, N)."""
        if isinstance(values, Cases):
            yield from self._case_scores(values)
            return
        declared = self.joint.size
        self = self if self.factor is None else self.take(slice(1))
        self = self.for_rows(len(values))._padded(len(values))
        size = self._rows_at_once(*values.shape)
        padded = None if self.joint.on_host else size
        for draws, scorer in self._scorers(self.joint.with_missing(values), size):
            for first in range(0, len(values), size):
                rows = slice(first, min(first + size, len(values)))
                x = self.joint.family.working_rows(values[rows], self.units, padded)
                with precision(self.dtype):
                    found = jax.device_get(scorer(x))
                used = (slice(draws.stop - draws.start), ..., slice(rows.stop - rows.start))
                yield draws, rows, found[0][used], found[1][:, :declared][used]

    def _case_scores(self, cases: Cases) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
        self = self.for_rows(len(cases.cells))
        size = self._rows_at_once(*cases.cells.shape)
        parts = [(places, cases[places]) for places in cases.parts(size)]
        for draws, score in self._likelihoods(self.joint.with_missing(cases.cells), size):
            own = self.take(draws)
            for places, part in parts:
                pieces = (part.cells[i : i + size] for i in range(0, len(part.cells), size))
                scores = np.concatenate([score(one)[: len(own)] for one in pieces], axis=2)
                with on_host():
                    joined = summed_by_case(part, scores) + own.log_weights(part.covariates)
                    joined = only_known(joined, part.known).swapaxes(0, 1)
                    log_densities, memberships = _normalised(joined)
                yield draws, places, np.asarray(log_densities), np.swapaxes(memberships, 0, 1)

    def _likelihoods(self, joint: Joint, size: int) -> Iterator[tuple[slice, Callable]]:
        """For blocks of draws, from at most `size` rows to their scores without the weights."""

        def in_xla(params: JointParams, cells: Values) -> np.ndarray:
            with precision(self.dtype):
                x = joint.family.working_rows(cells, self.units, size)
                return np.asarray(_component_scores(joint, params, x), float)[..., : len(cells)]

        def in_numpy(variables: Variables, cells: np.ndarray) -> np.ndarray:
            return likelihoods(self.joint.family, variables, self.units.apply(cells))

        if not joint.on_host:
            yield from ((draws, partial(in_xla, params)) for draws, _, params in self.in_blocks())
            return
        step = max(_HOST_SCORES // (size * joint.size), 1)
        for first in range(0, len(self), step):
            draws = slice(first, min(first + step, len(self)))
            yield draws, partial(in_numpy, self.take(draws).variables)

    @on_host()
    def log_weights(self, covariates: Any) -> np.ndarray:
        """Draws by K by cases, or by 1 without covariates."""
        shares = self.variables["weights"][..., None]
        if covariates is None:
            return np.log(shares)
        weights: Any = self.joint.weights
        found = weights.log_weights(weights.parameters(self.variables), covariates)
        return np.where(shares > 0, found, -np.inf)

    def memberships(self, values: Values) -> np.ndarray:
        """Each row's probability of each component, averaged over the draws: N by K."""
        total = np.zeros((len(values), self.joint.size))
        for _, rows, _, memberships in self.scores(values):
            total[rows] += memberships.sum(axis=0).T
        return total / total.sum(axis=1, keepdims=True)

    def memberships_in_parts(self, values: Values) -> Iterator[tuple[slice, np.ndarray]]:
        """The same for consecutive rows, so that N by K numbers are never held."""
        for first in range(0, len(values), 32 * _MANY_ROWS):
            rows = slice(first, first + 32 * _MANY_ROWS)
            yield rows, self.memberships(values[rows])

    def labels(self, values: Values) -> np.ndarray:
        """The most probable component of each row."""
        return np.concatenate(
            [part.argmax(axis=1) for _, part in self.memberships_in_parts(values)]
        )

    def log_predictive(self, values: Values) -> np.ndarray:
        """The log of each row's mean density over the draws."""
        total = np.full(len(values), -np.inf)
        for _, rows, log_densities, _ in self.scores(values):
            total[rows] = np.logaddexp(total[rows], logsumexp(log_densities, axis=0))
        return total - np.log(len(self))

    def log_likelihood(self, values: Values) -> np.ndarray:
        """Each row's log density under each draw: S by N."""
        table = np.empty((len(self), len(values)))
        for draws, rows, log_densities, _ in self.scores(values):
            table[draws, rows] = log_densities
        return table

    def simulate(
        self, draws: np.ndarray, given: np.ndarray, rng: np.random.Generator, labels: Any = None
    ) -> np.ndarray:
        """Rows from the numbered `draws`. `given` is draws by the rows of each by its columns.

        Their `labels`, draws by rows, are drawn from the mean shares unless they are given.
        """
        size = len(self.units.shift) - given.shape[2]
        given = Units(self.units.shift[size:], self.units.scale[size:]).apply(given)
        result = np.empty((*given.shape[:2], size))
        if self.for_rows(given.shape[1]).joint.on_host:
            for part, _ in blocks(draws, max(_HOST_SCORES // (result[0].size or 1), 1)):
                owners = draws[part].repeat(given.shape[1])
                own = given[part].reshape(len(owners), given.shape[2])
                chosen = None if labels is None else labels[part].ravel()
                x = simulated(self.joint.family, self.variables, owners, own, new_key(rng), chosen)
                result[part] = x.reshape(-1, *result.shape[1:])
            return self.units.shift[:size] + self.units.scale[:size] * result
        at_once = min(max(_many_rows() // given.shape[1], 1), _FEW_ROWS)
        order = np.argsort(draws, kind="stable")
        with precision(self.dtype):
            for chunk, _, params in self.in_blocks():
                places = order[
                    slice(*np.searchsorted(draws, [chunk.start, chunk.stop], sorter=order))
                ]
                for part, block in blocks(places, at_once):
                    owners = draws[block] - chunk.start
                    rows = (given[block], None if labels is None else labels[block])
                    x = _simulate(self.joint, params, owners, rows, new_key(rng), size)
                    result[places[part]] = np.asarray(x)[: part.stop - part.start]
        return self.units.shift[:size] + self.units.scale[:size] * result

    def replicated(self, draws: np.ndarray, given: Any, rng: np.random.Generator) -> np.ndarray:
        """From each of the numbered `draws`, a row for each of `given`, which may be `Cases`."""
        cells = cells_of(given)
        labels = None
        if isinstance(given, Cases):
            each = (self.prior_labels(np.full(len(given), draw), given, rng) for draw in draws)
            labels = np.array([by_row(given, own) for own in each])
        return self.simulate(draws, np.broadcast_to(cells, (len(draws), *cells.shape)), rng, labels)

    def prior_labels(self, draws: np.ndarray, cases: Cases, rng: np.random.Generator) -> np.ndarray:
        """For each case, a label from the weights of its own draw, unless that is known."""
        mass = np.empty((self.joint.size, len(cases)))
        order = np.argsort(draws, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(draws[order])) + 1):
            lines = None if cases.covariates is None else cases.covariates[own]
            mass[:, own] = np.exp(self.take(draws[own[:1]]).log_weights(lines)[0])
        with on_host():
            labels = np.asarray(categorical(mass, rng.random(len(cases))))  # type: ignore[arg-type]
        return labels if cases.known is None else np.where(cases.known < 0, labels, cases.known)


def _many_rows() -> int:
    return _MANY_ROWS if Placement().is_cpu else _ACCELERATOR_ROWS


def resolved_mixture(fit: FitData) -> ResolvedMixture:
    """With as many components as the fit's draws have."""
    resolved = cast(ResolvedMixture, fit.details.resolved)
    return resolved.with_slots(fit.idata["posterior"]["weights"].shape[2])


def draws_of(fit: FitData, chains: np.ndarray | slice | None = None) -> Ensemble:
    """A mixture's draws; by default, of the chains that its estimates come from."""
    resolved = resolved_mixture(fit)
    chains = fit.details.chains if chains is None else chains
    arrays = arrays_in(fit.idata)
    variables = {name: arrays[name][chains] for name in (*resolved.dims, "sizes") if name in arrays}
    return Ensemble.of(resolved, fit.details.settings["dtype"], variables)


def blocks(tree: Tree, size: int) -> Iterator[tuple[slice, Tree]]:
    """Consecutive pieces along the first axis. The last repeats its end to reach `size`."""
    count = len(jax.tree.leaves(tree)[0])
    for first in range(0, count, size):
        index = np.minimum(np.arange(first, first + size), count - 1)
        piece = jax.tree.map(partial(np.take, indices=index, axis=0), tree)
        yield slice(first, min(first + size, count)), piece


@jit()
def _parameters(joint: Joint, variables: dict[str, Array]) -> JointParams:
    return mapped(joint.parameters, variables)


def _normalised(scores: Array) -> tuple[Array, Array]:
    memberships, log_densities, _ = soft(scores, xp.int32(0))
    return log_densities, memberships


@jit()
def _score_draws(
    joint: Joint, params: JointParams, sizes: Array | None, x: Array
) -> tuple[Array, Array]:
    rows = joint.encode(x)

    def one_draw(draw: tuple[JointParams, Array | None]) -> tuple[Array, Array]:
        params, sizes = draw
        scores = joint.log_joint(params, rows)
        if sizes is not None and joint.family.offers("log_predictive"):
            # A few draws from a wide prior would miss nearly all of a new cluster's density.
            new = joint.family.given_shared(params.family).first().log_predictive(rows.cells)
            scores = xp.where(sizes[:, None] > 0, scores, joint.log_weights(params, rows) + new)
        return _normalised(scores)

    return mapped(one_draw, (params, sizes))


@jit()
def _component_scores(joint: Joint, params: JointParams, x: Array) -> Array:
    rows = joint.family.encode(x)
    return mapped(lambda own: joint.family.log_likelihood(own.family, rows), params)


@jit()
def _held_at(joint: Joint, draw: dict[str, Array]) -> Family:
    """Any one `draw` from a factor holds the estimates of the hyperparameters."""
    return joint.given_hyperparameters(joint.parameters(draw)).family


@jit()
def _score_posterior(
    joint: Joint, factor: PredictiveFactor, draw: dict[str, Array], x: Array
) -> tuple[Array, Array]:
    prior = _held_at(joint, draw)
    scores = prior.condition(factor.family).log_predictive(prior.encode(x))
    log_densities, memberships = _normalised(scores + xp.log(factor.weights)[:, None])
    return log_densities[None], memberships[None]


@jit(static=(5,))
def _simulate(
    joint: Joint, params: JointParams, owners: Array, rows: tuple, rng_key: Array, size: int
) -> Array:
    """`rows` holds their conditioning columns, and their labels or None."""
    units = Units.identity(size + rows[0].shape[2])

    def one_draw(draw: tuple[Array, tuple, Array]) -> Array:
        owner, (given, labels), rng_key = draw
        own = jax.tree.map(lambda leaf: leaf[owner], params)
        return simulate(rng_key, joint, own, units, given, labels)

    return mapped(one_draw, (owners, rows, random.split(rng_key, len(owners))))
