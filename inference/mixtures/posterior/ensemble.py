"""Scoring rows under posterior draws.

NumPy takes a small table, if it can take the family. Otherwise rows and draws go through compiled
code in blocks of a few fixed sizes, so that neither memory nor the number of compilations grows
with them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ....data.table import Values, has_missing
from ....models.core.cases import Cases, as_cases
from ....models.core.columns import Units
from ....models.core.components import all_taken, by_component, masked
from ....models.core.labels import Labelling, Scores
from ....models.core.prior import Statistics, Variables, runs_on_host
from ....models.families import steps
from ....models.families.family import Family
from ....models.families.gaussian.normal import unrounded
from ....models.families.hierarchical.prior import given_hyperparameters
from ....models.joint import Joint, JointParams
from ....models.mixture import ResolvedMixture
from ....models.numerics.backend import on_host, xp
from ....models.numerics.batching import mapped
from ...engine.pytrees import Tree
from ...results.datatree import arrays_in
from ...results.fit_data import FitData
from ...results.subsets import evenly
from ...runtime.compiling import jit
from ...runtime.devices import Placement
from ...runtime.precision import precision
from ..blocking import statistics_like
from ..padding import num_slots, resized
from .on_host import Scorer, draws_scorer, factor_scorer

CLASSIFYING_DRAWS = 200
"""The draws over which membership probabilities are averaged."""

_DRAWS_AT_ONCE = 50
SMALL_BLOCK = 256
_MANY_ROWS = 2048
_ACCELERATOR_ROWS = 2**15
_SCORING_COST = 16  # beside that of a score in a pass, since these go to the host
_HOST_WORK = 2**24  # rows × draws, up to which NumPy ends before XLA would
HOST_SCORES = 2**17  # at once, which then stay in the processor's cache
_SIZES: dict[str, tuple[str, ...]] = {"sizes": ("component",)}

Scored = tuple[slice, slice, np.ndarray, np.ndarray]
"""Some draws, some rows, their log densities (S by N) and their memberships (S by K by N)."""


class PredictiveFactor(NamedTuple):
    """What a variational factor predicts from, in working units."""

    weights: np.ndarray  # their means
    family: Statistics

    @classmethod
    def of(cls, resolved: ResolvedMixture, arrays: Sequence[np.ndarray]) -> Self | None:
        """Rebuild the factor from the arrays that a fit keeps, if it keeps any."""
        if not arrays:
            return None
        structure: Any = jax.tree.structure(statistics_like(resolved).family)
        return cls(arrays[0], structure.unflatten(arrays[1:]))


@dataclass(frozen=True)
class Ensemble:
    """Draws of the variables, on one leading axis and in working units.

    With a `factor` there is instead one member, whose parameters are integrated out. So are those
    of empty components, if the variables include ``sizes``. Methods take `Cases` in the data's
    units, or bare rows. Those are each weighted by the mean shares, whatever the weights depend on.
    """

    joint: Joint
    units: Units
    dtype: str
    variables: Variables
    factor: PredictiveFactor | None = None
    host_scores: int = HOST_SCORES  # at once. Labels that are drawn from a seed depend on it

    @classmethod
    def of(
        cls, resolved: ResolvedMixture, dtype: str, draws: Variables, factor: tuple = ()
    ) -> Self:
        """Take variables by chain and draw, in the data's units. Nothing else converts them back.

        Alignment comes through here too. It breaks ties among empty components by rounding error,
        so it must see the very numbers that a saved fit holds, or resuming would reorder them.
        """
        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
        joint = resolved.working
        variables = resolved.in_working_units(joint.with_diagonals(flat))
        predictive = PredictiveFactor.of(resolved, factor)
        return cls(unrounded(joint), resolved.units, dtype, variables, predictive)

    def __len__(self) -> int:
        return 1 if self.factor is not None else len(self.variables["weights"])

    def take(self, draws: np.ndarray | slice) -> "Ensemble":
        return replace(self, variables={name: v[draws] for name, v in self.variables.items()})

    def restricted(self, size: int) -> "Ensemble":
        """Take the weight off all but the first `size` components."""
        return self.among(np.arange(self.joint.size) < size)

    def among(self, kept: np.ndarray) -> "Ensemble":
        """Take the weight off all but the components at which a mask is true."""
        if self.factor is not None:
            return replace(self, factor=self.factor._replace(weights=self.factor.weights * kept))
        variables = {name: self.variables[name] for name in self.joint.dims}
        floor = 1e-30 if self.joint.weights.infinite else 0  # all may be absent from a draw
        variables["weights"] = (variables["weights"] + floor) * kept
        return replace(self, variables=variables)

    def thinned(self, limit: int) -> "Ensemble":
        return self if len(self) <= limit else self.take(evenly(len(self), limit))

    def for_rows(self, count: int) -> "Ensemble":
        """Have NumPy evaluate the draws, if that suits so many rows."""
        is_small = count * len(self) <= _HOST_WORK
        suits = is_small and self.dtype == "float64" and runs_on_host(self.joint)
        # An empty component's density depends on what each draw's components share.
        if steps.is_tied(self.joint.family) and self.joint.family.offers("log_predictive"):
            suits &= self.factor is not None or "sizes" not in self.variables
        return replace(self, joint=self.joint.replace(on_host=suits))

    def _padded(self, num_rows: int) -> "Ensemble":
        """Add components that have no weight and no rows, so that compiled code is shared."""
        size = self.joint.size
        slots = num_slots(size, _SCORING_COST * num_rows * len(self))
        # What a lone component shares cannot be told from what is its own.
        if size in (1, slots) or (joint := resized(self.joint, slots)) is None:
            return self
        places = np.minimum(np.arange(slots), size - 1)
        is_real = np.arange(slots) < size
        variables = all_taken(self.variables, places, self.joint.dims | _SIZES)
        variables["weights"] = variables["weights"] * is_real
        factor = masked(by_component(self.factor, places, size), is_real)
        return replace(self, joint=joint, variables=variables, factor=factor)

    def in_blocks(self) -> Iterator[tuple[slice, Variables, JointParams]]:
        """Yield consecutive draws, as variables and as parameters."""
        for draws, variables in blocks(self.variables, 1 if len(self) == 1 else _DRAWS_AT_ONCE):
            with precision(self.dtype):
                params = _parameters(self.joint, variables)
            yield draws, variables, params

    def scores(self, values: Cases | Values) -> Iterator[Scored]:
        """Yield, for blocks of draws and rows, their working log densities and memberships."""
        cases = as_cases(values)
        self = (self if self.factor is None else self.take(slice(1))).for_rows(len(cases.cells))
        if cases.is_plain and not self.joint.on_host:
            return self._smoothed_in_xla(cases.cells)
        return self._smoothed_on_host(cases)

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

    def _smoothed_on_host(self, cases: Cases) -> Iterator[Scored]:
        """A group may have more rows than can be scored at once, so they are scored in pieces."""
        num_rows, num_columns = cases.cells.shape
        size = _rows_at_once(num_rows)
        if self.joint.on_host:
            size = min(max(HOST_SCORES // num_columns, SMALL_BLOCK), _MANY_ROWS, num_rows) or 1
        parts = [(places, cases[places]) for places in cases.parts(size)]
        for draws, used, score in self._scorers(cases, size):
            taken = self.take(draws)
            for places, part in parts:
                pieces = [score(part.cells[i : i + size]) for i in range(0, len(part.cells), size)]
                scores = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)
                with on_host():
                    log_weights = taken.log_weights(part.covariates)[used]
                    shares, log_densities, _ = part.labels.smooth(Scores(log_weights, scores))
                if shares.shape[1] < self.joint.size:
                    memberships = np.zeros((len(shares), self.joint.size, len(part)))
                    memberships[used] = shares
                    shares = memberships
                yield draws, places, log_densities, shares

    def _scorers(self, cases: Cases, size: int) -> Iterator[tuple[slice, Any, Scorer]]:
        """Yield blocks of draws, an index of their components in use, and a scorer of those."""
        if not self.joint.on_host:
            joint = self.joint.with_missing(cases.cells)

            def in_xla(params: JointParams, num_draws: int, cells: Values) -> np.ndarray:
                with precision(self.dtype):
                    x = joint.family.inputs.working_rows(cells, self.units, size)
                    scores = np.asarray(_component_scores(joint, params, x), float)
                return scores[:num_draws, :, : len(cells)]

            for draws, _, params in self.in_blocks():
                yield draws, np.s_[:, :], partial(in_xla, params, draws.stop - draws.start)
        elif self.factor is not None:
            used = np.flatnonzero(self.factor.weights)
            family = _held_at(self.joint, self.take(np.zeros((), int)).variables)
            score = factor_scorer(family, self.factor.family, used, self.units)
            yield slice(0, 1), np.s_[:, used], score
        else:
            dims = self.joint.dims | (_SIZES if cases.is_plain else {})
            step = max(self.host_scores // (size * self.joint.size), 1)
            for first in range(0, len(self), step):
                draws = slice(first, min(first + step, len(self)))
                variables = {n: value[draws] for n, value in self.variables.items() if n in dims}
                # Components without weight are left out, unless known labels go by their numbers.
                is_used = (variables["weights"] > 0) | (cases.known is not None)
                used = np.sort(np.argsort(~is_used)[:, : is_used.sum(axis=1).max()])
                variables = all_taken(variables, used, dims)
                score = draws_scorer(self.joint.family, variables, self.units)
                yield draws, (np.arange(len(used))[:, None], used), score

    @on_host()
    def log_weights(self, covariates: Any) -> np.ndarray:
        """Return the log weights: draws by K by cases, or by 1 without covariates."""
        shares = self.variables["weights"] if self.factor is None else self.factor.weights[None]
        shares = shares[..., None]
        if covariates is None:
            return np.log(shares)
        weights: Any = self.joint.weights
        by_case = weights.log_weights(weights.parameters(self.variables), covariates)
        return np.where(shares > 0, by_case, -np.inf)

    def memberships(self, values: Cases | Values) -> np.ndarray:
        """Average each case's probability of each component over the draws: N by K."""
        total = np.zeros((len(values), self.joint.size))
        for _, rows, _, memberships in self.scores(values):
            total[rows] += memberships.sum(axis=0).T
        return total / total.sum(axis=1, keepdims=True)

    def memberships_in_parts(self, values: Cases | Values) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the `memberships` of consecutive cases, so that N by K numbers are never held."""
        for first in range(0, len(values), 32 * _MANY_ROWS):
            rows = slice(first, first + 32 * _MANY_ROWS)
            yield rows, self.memberships(values[rows])

    def labels(self, values: Cases | Values) -> np.ndarray:
        """Return the most probable component of each case."""
        parts = self.memberships_in_parts(values)
        return np.concatenate([memberships.argmax(axis=1) for _, memberships in parts])

    def log_predictive(self, values: Cases | Values) -> np.ndarray:
        """Return the log of each case's mean density over the draws."""
        total = np.full(len(values), -np.inf)
        if not has_missing(as_cases(values).cells):  # half the size then takes a third less time
            self = replace(self, host_scores=HOST_SCORES // 2)
        for _, rows, log_densities, _ in self.scores(values):
            total[rows] = np.logaddexp(total[rows], logsumexp(log_densities, axis=0))
        return total - np.log(len(self))

    def log_likelihood(self, values: Cases | Values) -> np.ndarray:
        """Return each case's log density under each draw: S by N."""
        table = np.empty((len(self), len(values)))
        for draws, rows, log_densities, _ in self.scores(values):
            table[draws, rows] = log_densities
        return table


def _rows_at_once(num_rows: int) -> int:
    return SMALL_BLOCK if num_rows <= 4 * SMALL_BLOCK else many_rows()


def many_rows() -> int:
    return _MANY_ROWS if Placement().is_cpu else _ACCELERATOR_ROWS


def resolved_mixture(fit: FitData) -> ResolvedMixture:
    """Return a fit's mixture, with as many components as its draws have."""
    resolved = cast(ResolvedMixture, fit.details.resolved)
    return resolved.with_slots(fit.idata["posterior"]["weights"].shape[2])


def draws_of(fit: FitData, chains: np.ndarray | slice | None = None) -> Ensemble:
    """Return a mixture's draws: by default, of the chains that its estimates come from."""
    resolved = resolved_mixture(fit)
    chains = fit.details.chains if chains is None else chains
    arrays = arrays_in(fit.idata)
    variables = {name: arrays[name][chains] for name in (*resolved.dims, "sizes") if name in arrays}
    return Ensemble.of(resolved, fit.details.settings["dtype"], variables)


def blocks(tree: Tree, size: int) -> Iterator[tuple[slice, Tree]]:
    """Yield consecutive pieces along the first axis. The last repeats its end to reach `size`."""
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
    joint: Joint, params: JointParams, sizes: Any, factor: PredictiveFactor | None, x: Array
) -> Labelling:
    rows = joint.encode(x)

    def one_draw(draw: tuple[JointParams, Array | None]) -> Labelling:
        params, sizes = draw
        if factor is not None:  # any draw from it holds the estimates of the hyperparameters
            posterior = given_hyperparameters(joint.family, params.family).condition(factor.family)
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
    return mapped(lambda draw: joint.family.log_likelihood(draw, rows), params.family)


@jit()
def _held_at(joint: Joint, draw: dict[str, Array]) -> Family:
    """Any one `draw` from a factor holds the estimates of the hyperparameters."""
    return given_hyperparameters(joint.family, joint.parameters(draw).family)
