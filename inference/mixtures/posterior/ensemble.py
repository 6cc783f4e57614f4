"""Scoring and simulating rows under posterior draws.

NumPy takes a small table, if it can take the family. Otherwise rows and draws go through compiled
code in blocks of a few fixed sizes, so that neither memory nor the number of compilations grows
with them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ....data.table import Values
from ....models.core.cases import Cases, as_cases, by_row, cells_of
from ....models.core.columns import Units
from ....models.core.components import all_taken, by_component, masked
from ....models.core.labels import Labelling, Scores
from ....models.core.prior import Statistics, Variables
from ....models.families import steps
from ....models.families.family import Family
from ....models.families.gaussian.normal import unrounded
from ....models.joint import Joint, JointParams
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
from ..blocking import statistics_like
from ..padding import num_slots, widened
from .on_host import Scorer, draws_scorer, factor_scorer, simulated

CLASSIFYING_DRAWS = 200
"""The draws over which membership probabilities are averaged."""

_DRAWS_AT_ONCE = 50
_FEW_ROWS = 256
_MANY_ROWS = 2048
_ACCELERATOR_ROWS = 2**15
_SCORING_COST = 16  # beside that of a score in a pass, since these go to the host
_HOST_WORK = 2**24  # rows × draws, up to which NumPy ends before XLA would
_HOST_SCORES = 2**17  # at once, which then stay in the processor's cache
_SIZES: dict[str, tuple[str, ...]] = {"sizes": ("component",)}

Scored = tuple[slice, slice, np.ndarray, np.ndarray]
"""Some draws, some rows, their log densities (S by N) and their memberships (S by K by N)."""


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

    With a `factor` there is instead one member, whose parameters are integrated out. So are those
    of empty components, if the variables include ``sizes``. Methods take rows in the data's units,
    or `Cases`, and then count those as rows. Plain rows are each weighted by the mean shares,
    whatever the weights depend on.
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
        return cls(unrounded(joint), resolved.units, dtype, variables, factor)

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
        if steps.is_tied(self.joint.family):
            suits &= len(self) == 1 and self.factor is None and "sizes" not in self.variables
        return replace(self, joint=self.joint.replace(on_host=suits))

    def _padded(self, num_rows: int) -> "Ensemble":
        """For compiled code, with further components that have no weight and no rows."""
        size = self.joint.size
        slots = num_slots(size, _SCORING_COST * num_rows * len(self))
        if slots == size or (joint := widened(self.joint, slots)) is None:
            return self
        places = np.minimum(np.arange(slots), size - 1)
        is_real = np.arange(slots) < size
        variables = all_taken(self.variables, places, self.joint.dims | _SIZES)
        variables["weights"] = variables["weights"] * is_real
        factor = masked(by_component(self.factor, places, size), is_real)
        return replace(self, joint=joint, variables=variables, factor=factor)

    def in_blocks(self) -> Iterator[tuple[slice, Variables, JointParams]]:
        """Consecutive draws, as variables and as parameters."""
        for draws, variables in blocks(self.variables, 1 if len(self) == 1 else _DRAWS_AT_ONCE):
            with precision(self.dtype):
                params = _parameters(self.joint, variables)
            yield draws, variables, params

    def scores(self, values: Values) -> Iterator[Scored]:
        """Yield, for blocks of draws and rows, their working log densities and memberships."""
        cases = as_cases(values)
        self = (self if self.factor is None else self.take(slice(1))).for_rows(len(cases.cells))
        if self.joint.on_host or isinstance(values, Cases):
            return self._smoothed_on_host(values)
        return self._smoothed_in_xla(values)

    def _smoothed_in_xla(self, values: Values) -> Iterator[Scored]:
        declared = self.joint.size
        self = self._padded(len(values))
        size = _rows_at_once(len(values))
        joint = self.joint.with_missing(values)
        for draws, variables, params in self.in_blocks():
            for first in range(0, len(values), size):
                rows = slice(first, min(first + size, len(values)))
                x = joint.family.inputs.working_rows(values[rows], self.units, size)
                with precision(self.dtype):
                    smoothed = _smoothed(joint, params, variables.get("sizes"), self.factor, x)
                    memberships, log_densities, _ = jax.device_get(smoothed)
                used = (slice(draws.stop - draws.start), ..., slice(rows.stop - rows.start))
                yield draws, rows, log_densities[used], memberships[:, :declared][used]

    def _smoothed_on_host(self, values: Values) -> Iterator[Scored]:
        """A group may have more rows than can be scored at once, so they are scored in pieces."""
        cases = as_cases(values)
        num_rows, num_columns = cases.cells.shape
        size = _rows_at_once(num_rows)
        if self.joint.on_host:
            size = min(max(_HOST_SCORES // num_columns, _FEW_ROWS), _MANY_ROWS, num_rows) or 1
        parts = [(places, cases[places]) for places in cases.parts(size)]
        for draws, used, score in self._scorers(values, size):
            taken = self.take(draws)
            for places, part in parts:
                pieces = [score(part.cells[i : i + size]) for i in range(0, len(part.cells), size)]
                scores = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)
                with on_host():
                    log_weights = taken.log_weights(part.covariates)[:, used]
                    shares, log_densities, _ = part.labels.smooth(Scores(log_weights, scores))
                if shares.shape[1] < self.joint.size:
                    memberships = np.zeros((len(shares), self.joint.size, len(part)))
                    memberships[:, used] = shares
                    shares = memberships
                yield draws, places, log_densities, shares

    def _scorers(self, values: Values, size: int) -> Iterator[tuple[slice, Any, Scorer]]:
        """Yield blocks of draws, the components in use, and what scores `size` rows under them."""
        if not self.joint.on_host:
            joint = self.joint.with_missing(cells_of(values))

            def in_xla(params: JointParams, num_draws: int, cells: Values) -> np.ndarray:
                with precision(self.dtype):
                    x = joint.family.inputs.working_rows(cells, self.units, size)
                    scores = np.asarray(_component_scores(joint, params, x), float)
                return scores[:num_draws, :, : len(cells)]

            for draws, _, params in self.in_blocks():
                yield draws, slice(None), partial(in_xla, params, draws.stop - draws.start)
        elif self.factor is not None:
            used = np.flatnonzero(self.factor.weights)
            family = _held_at(self.joint, self.take(np.zeros((), int)).variables)
            yield slice(0, 1), used, factor_scorer(family, self.factor.family, used, self.units)
        else:
            dims = self.joint.dims | ({} if isinstance(values, Cases) else _SIZES)
            step = max(_HOST_SCORES // (size * self.joint.size), 1)
            for first in range(0, len(self), step):
                draws = slice(first, min(first + step, len(self)))
                variables = {n: value[draws] for n, value in self.variables.items() if n in dims}
                # Components without weight are left out, unless known labels go by their numbers.
                is_used = variables["weights"].any(axis=0) | (as_cases(values).known is not None)
                used = np.flatnonzero(is_used)
                variables = all_taken(variables, used, dims)
                yield draws, used, draws_scorer(self.joint.family, variables, self.units)

    @on_host()
    def log_weights(self, covariates: Any) -> np.ndarray:
        """Draws by K by cases, or by 1 without covariates."""
        shares = self.variables["weights"] if self.factor is None else self.factor.weights[None]
        shares = shares[..., None]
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


def _rows_at_once(num_rows: int) -> int:
    return _FEW_ROWS if num_rows <= 4 * _FEW_ROWS else _many_rows()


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


@jit()
def _smoothed(
    joint: Joint,
    params: JointParams,
    sizes: Array | None,
    factor: PredictiveFactor | None,
    x: Array,
) -> Labelling:
    rows = joint.encode(x)

    def one_draw(draw: tuple[JointParams, Array | None]) -> Labelling:
        params, sizes = draw
        if factor is not None:  # any draw from it holds the estimates of the hyperparameters
            posterior = joint.given_hyperparameters(params).family.condition(factor.family)
            log_weights = xp.log(factor.weights)[:, None]
            return rows.labels.smooth(Scores(log_weights, posterior.log_predictive(rows.cells)))
        log_weights, scores = joint.scores(params, rows)
        if sizes is not None and joint.family.offers("log_predictive"):
            # A few draws from a wide prior would miss nearly all of a new cluster's density.
            base = steps.first(steps.given_shared(joint.family, params.family))
            scores = xp.where(sizes[:, None] > 0, scores, base.log_predictive(rows.cells))
        return rows.labels.smooth(Scores(log_weights, scores))

    return mapped(one_draw, (params, sizes))


@jit()
def _component_scores(joint: Joint, params: JointParams, x: Array) -> Array:
    rows = joint.family.encode(x)
    return mapped(lambda own: joint.family.log_likelihood(own.family, rows), params)


@jit()
def _held_at(joint: Joint, draw: dict[str, Array]) -> Family:
    """Any one `draw` from a factor holds the estimates of the hyperparameters."""
    return joint.given_hyperparameters(joint.parameters(draw)).family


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
