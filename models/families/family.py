"""The protocol of a component family.

Shapes throughout: N rows, K components, D features. Scores are laid out K by N, so that the
long axis is the contiguous one.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax import Array

from ...data.levels import Levels
from ...data.table import Table
from ..core.arguments import spread
from ..core.columns import Columns, Units
from ..core.immutable import Immutable
from ..core.prior import Params, Prior, Statistics, Variables, optional
from ..numerics.backend import xp
from .data_checks import Doubt, skew_remedy

EncodedRows: TypeAlias = Any
"""Rows in the form that a family chooses: an array from `encode`, or sparse `Documents`."""

Revisit: TypeAlias = Callable[[Params], Statistics]
"""From other parameters to `statistics_at` those, for the labels that a chain now has."""


class Declaration(Immutable):
    """A family as a user writes it, before the data and the number of components are known."""

    dims: ClassVar[dict[str, tuple[str, ...]]]
    """The dimensions of each posterior variable, ``"component"`` first."""

    discrete: ClassVar[bool] = False
    """Whether the modelled columns are whole numbers."""

    textual: ClassVar[bool] = False
    """Whether the rows are sparse documents."""

    is_elliptical: ClassVar[bool] = False
    """Whether a component is a centre with a matrix of spread."""

    allows_missing: ClassVar[bool] = False
    """Whether modelled cells may be missing. They then reach `encode` as NaN."""

    @property
    def has_local_statistics(self) -> bool:
        """Whether `statistics_at` holds only near its parameters, for want of sufficient ones."""
        return False

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        """Whether missing cells in the `incomplete` columns must be imputed from parameters."""
        return False

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        """The columns that its arguments name, each with whether it is modelled."""
        return {}

    def used_columns(self, names: tuple[str, ...], named: bool) -> tuple[str, ...]:
        """Those of the data's columns that the family takes."""
        return names

    def levels_of(self, names: tuple[str, ...]) -> dict[str, Levels | None]:
        """The columns that hold categories, with their levels if those are known."""
        return {}

    def covariates_in(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """The conditioning columns that may hold categories or dates."""
        return ()

    def whole_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Those of the modelled columns that hold whole numbers."""
        return names if self.discrete else ()

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Those of the data's columns that the family conditions on but does not model."""
        return ()

    def given_names(self, made_up: tuple[str, ...]) -> tuple[str, ...]:
        """What the family calls conditioning columns that came by themselves, without names."""
        return made_up

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        """The labels along each dimension other than ``"component"``."""
        return {"feature": columns.names[: columns.num_features]}

    def num_features(self) -> int:
        """The number of modelled columns that the arguments imply, for simulating."""
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self)]
        return max((shape[-1] for shape in shapes if shape), default=1)

    def check(self, table: Table, dtype: str = "float64") -> None:
        """Raise an error if a cell is outside the support, or beyond what `dtype` can score."""

    def check_cells(self, table: Table, dtype: str) -> None:
        """`check`, and refuse missing cells unless the family takes them."""
        if not self.allows_missing:
            table.require_complete(table.columns, f"{type(self).__name__} takes no gaps")
        self.check(table, dtype)

    def check_identified(self, table: Table) -> None:
        """Raise an error if no rows like these, which are to be fitted, could give an estimate."""

    def data_checks(self, table: Table) -> list[Doubt]:
        """A cause and a remedy for each thing in the data that can be fitted but may mislead."""
        return []

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        """What to try, where several components only give one group of rows its shape."""
        if self.discrete:
            return "Read them as one. They may stand for counts that vary more than one allows."
        return skew_remedy(rows, columns.names) or (
            "Read them as one. For heavy tails, try StudentT() (--model student-t)."
        )

    def without_given(self, values: np.ndarray) -> np.ndarray | None:
        """The rows as they might be if all had the same conditioning columns, if that is known."""
        return None

    def why_no_mode(self) -> str | None:
        """What to change, if the prior's density is unbounded."""
        return None

    def with_defaults(self, columns: Columns) -> Self:
        """The same family with every prior argument set."""
        return self

    @property
    def learnt(self) -> tuple[str, ...]:
        """The arguments of the prior that have a hyperprior."""
        return ()

    @property
    def measures_bulk(self) -> bool:
        """Whether the defaults or the units need `Columns.bulk`."""
        return False

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        """The variables that are diagonal matrices. Inside a fit each is held as one column."""
        return ()

    def without_learning(self) -> Self:
        """For maximum likelihood: with no hyperprior, and no resolution unless one is set."""
        return self

    def fixed_at(self, estimates: Variables) -> Self:
        """With the arguments that it learns set from these values of the hyperparameters."""
        return self

    def with_fewer_parameters(self, names: tuple[str, ...], num_rows: float) -> Self:
        """A simpler family, if this one has default priors and so many rows cannot support it."""
        return self

    def with_covariance(self, covariance: str) -> Self | None:
        """The same family with covariances of another shape, or None if it has none."""
        return None

    def units(self, columns: Columns) -> Units:
        """The units to compute in. A family that changes them implements the two conversions."""
        return Units.identity(len(columns.names))

    def expand(self, num_components: int, columns: Columns) -> "Family":
        """The prior over all components: each array has K, or 1 if shared, on its first axis."""
        raise NotImplementedError

    def offers(self, method: str) -> bool:
        """Whether the expanded family implements the named method."""
        return object.__new__(self._expansion).offers(method)

    @property
    def has_numba_posterior(self) -> bool:
        """Whether `numba_posteriors` holds the formulas of the expanded family."""
        return "numba_kind" in vars(self._expansion)

    @property
    def _expansion(self) -> type["Family"]:
        """The class that `expand` returns."""
        raise NotImplementedError

    def _filled(self, **defaults: Callable[[], Any]) -> Self:
        """Set the arguments that are None. Defaults are lazy because most need data."""
        return self.replace(**{n: get() for n, get in defaults.items() if getattr(self, n) is None})


class Family(Prior, Declaration):
    """The base class of component families.

    A family is a prior over the parameters of all K components at once, together with the density
    of a row given those parameters. A subclass lists the prior's arguments as fields, and names
    each posterior variable's dimensions in `dims`, with ``"component"`` first. `Poisson` is the
    shortest whole example.

    Before a method is called, `expand` broadcasts each field to K components by D columns.
    ``params`` is a dict of arrays with K on the first axis. ``rows`` is N by D, or whatever
    `encode` makes of that. Scores and responsibilities are K by N. JAX traces every method.

    Three methods are required, and they give ``nuts``, ``svi`` and ``metropolis``:

    - `sites` declares the prior as NumPyro sites, and returns the parameters.
    - `log_likelihood` scores each row under each component.
    - `simulate` draws a row for each label.

    The rest start from `statistics`: sums over the rows, with K on the first axis of each array.
    ``methods(model)`` lists the schemes that a class has opened.

    - `estimate`, the maximum likelihood: ``em`` and ``hard-em``.
    - `condition`, the posterior as an object of the same class, and its `mode`: ``map``.
    - `condition` and `draw`: ``gibbs``. A prior that is only conditionally conjugate overrides
      `resample`, `maximise` and `variational_update` in place of `condition`.
    - Those of ``gibbs`` and `log_predictive`: the collapsed samplers. ``split-merge`` also needs
      `log_marginal`.
    - Those of ``gibbs``, `expected_log_likelihood` and `log_marginal`: ``vb``, ``online-vb`` and
      ``bayesian-kmeans``. With `log_predictive` too, ``cvb0``.

    A family without sufficient statistics sets `has_local_statistics`. Its `statistics_at` then
    describes the likelihood near some parameters, each update is a step from those, and its
    `statistics` serves only starts. For ``gibbs`` it may add a `metropolis` step.
    `NegativeBinomial` is the shortest example.

    Override `with_defaults` to work priors out from the data, `check` to refuse cells, and
    `units`, `in_units` and `convert` to compute on standardised columns. Set `allows_missing` if
    `encode` and the scores can take NaN.
    """

    numba_kind: ClassVar[str]
    """The module of `numba_posteriors` that holds the formulas of this very class, if one does."""

    max_missing: int = dataclasses.field(default=0, init=False, metadata={"static": True})
    """0 for complete rows. Otherwise `encode` says which cells are there, at some cost."""

    def with_missing(self, missing: np.ndarray) -> Self:
        """The same prior, ready for rows in which these cells are missing."""
        return self.replace(max_missing=int(missing.any()))

    def expand(self, num_components: int, columns: Columns) -> "Family":
        shape = (num_components, columns.num_features)
        names = [f.name for f in dataclasses.fields(self) if not f.metadata.get("static")]
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return self.replace(**{name: spread(name, value, shape) for name, value in given.items()})

    def in_units(self, units: Units) -> Self:
        """The same prior, for data measured in `units`."""
        return self

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        """Posterior variables, with any leading axes, for data measured in `units`."""
        return variables

    def working_rows(self, values: Any, units: Units, size: int | None = None) -> EncodedRows:
        """The rows as compiled code takes them, padded to `size` rows if that is given."""
        padding = (size or len(values)) - len(values)
        x = units.apply(values)
        return np.pad(x, ((0, padding), (0, 0)), mode="edge") if padding else x

    def encode(self, x: Array) -> Array:
        """The rows as the other methods take them: a place for work that is done only once."""
        return x

    def coordinates(self, x: Array) -> Array:
        """The rows as points among which k-means looks for a start."""
        return x

    def log_likelihood(self, params: Params, rows: EncodedRows) -> Array:
        """The log density of each row under each component, with all constants: K by N."""
        raise NotImplementedError

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        """One row of the modelled columns for each label. `given` holds the other columns."""
        raise NotImplementedError

    @optional
    def statistics(self, rows: EncodedRows, responsibilities: Array) -> Statistics:
        """The sufficient statistics of the rows, shared out by K by N responsibilities."""
        raise NotImplementedError

    def statistics_at(
        self,
        params: Params,
        rows: EncodedRows,
        responsibilities: Array,
        rng_key: Array | None = None,
    ) -> Statistics:
        """With missing cells imputed from `params` where needed: on average, or by a draw."""
        return self.statistics(rows, responsibilities)

    def held_inside(self, extrapolated: Statistics, plain: Statistics) -> Statistics:
        """Statistics that an optimiser has jumped to, kept off boundaries that EM cannot leave."""
        return extrapolated

    def metropolis(
        self, rng_key: Array, stats: Statistics, current: Params, revisit: Revisit
    ) -> tuple[Params, Statistics]:
        """Move the parameters that `resample` cannot draw. It returns their statistics too."""
        return current, stats

    def expected_statistics(self, rows: EncodedRows, responsibilities: Array) -> Statistics:
        """With such cells imputed from this variational factor."""
        return self.statistics(rows, responsibilities)

    def impute(
        self, rng_key: Array, params: Params, labels: Array, x: Array, given: Array
    ) -> Array:
        """The modelled columns `x`, with a draw for each missing cell given the others."""
        return xp.where(xp.isnan(x), self.simulate(rng_key, params, labels, given), x)

    def completed_rows(
        self, rng_key: Array, params: Params, labels: Array, rows: EncodedRows
    ) -> EncodedRows:
        """With a draw for each missing cell that cannot be integrated out with the parameters."""
        return rows

    def for_completed_rows(self) -> Self:
        """The same prior, which takes the draws of `completed_rows` for observations."""
        return self

    def lacks_cells(self, rows: EncodedRows) -> Array | None:
        """Which rows have cells that `completed_rows` draws, or None if no row can have."""
        return None

    @optional
    def expected_log_likelihood(self, rows: EncodedRows) -> Array:
        """The expectation of `log_likelihood` over the parameters."""
        raise NotImplementedError

    @optional
    def log_predictive(self, rows: EncodedRows) -> Array:
        """The log density of each row under each component, parameters integrated out."""
        raise NotImplementedError

    @optional
    def component_marginals(self, stats: Statistics) -> Array:
        """Each component's term of `log_marginal`. A prior of one may stand for any number."""
        raise NotImplementedError

    def update(self, row: EncodedRows, weights: Array) -> Self:
        """Add one encoded row to the components with these weights; negative ones take it out."""
        return self.condition(self.statistics(row[None], weights[:, None]))

    def first(self) -> Self:
        """The first component alone, which speaks for all where they have one prior."""
        return jax.tree.map(lambda leaf: leaf[:1], self)

    @property
    def is_exchangeable(self) -> bool:
        """Whether all components have one prior. Its arrays must not be traced."""
        return not any(np.ptp(np.asarray(leaf), axis=0).any() for leaf in jax.tree.leaves(self))

    @property
    def is_tied(self) -> bool:
        """Whether the parameters hold one value for all components, and not a copy for each."""
        return False

    def given_shared(self, params: Params) -> "Family":
        """The prior of the components' own parameters, given those that they share."""
        return self

    def hyperparameters(self) -> dict[str, Array]:
        """The present values of those that are learnt, by the names of their sites."""
        return {}

    def given_hyperparameters(self, params: Params) -> Self:
        """The conjugate prior at the hyperparameters in `params`, which it no longer moves."""
        return self

    def without_hyperprior(self) -> "Family":
        """The conjugate prior at the present hyperparameters, whose parameters leave those out."""
        return self

    def base_measures(self, variables: Variables) -> "Family":
        """The prior of a new cluster, with a component for each of these draws, or one for all."""
        return self.first()

    def tuned(self, stats: Statistics, tolerance: float) -> tuple[Self, Array]:
        """At the hyperparameters that suit the statistics best, and the evidence that it gains.

        The search for them ends at a step that gains less than `tolerance`.
        """
        return self, xp.zeros(())

    def like(self, factor: Self) -> Self:
        """This prior, at the hyperparameters that a variational factor has estimated."""
        return self

    def unrounded(self) -> Self:
        """With the scores of exact values, which are densities, in place of rounded ones'."""
        return self

    def residuals(self, params: Variables, values: np.ndarray) -> np.ndarray:
        """N by D: about standard normal, and independent, for rows of one component.

        `params` are that component's variables, on the host. NaN marks a cell that is not judged.
        """
        return np.full(values.shape, np.nan)

    def separations(
        self, params: Variables, values: np.ndarray, labels: np.ndarray
    ) -> list["Separation"]:
        """The ways in which parameters could go to infinity, and fit these labelled rows better.

        `params` are the estimates of all components, on the host.
        """
        return []

    def prior_shares(self, params: Variables, sizes: np.ndarray) -> np.ndarray:
        """For the first components, the most that any estimate owes to the prior, from 0 to 1.

        `params` are their estimates and `sizes` their rows, on the host.
        """
        return np.zeros(len(sizes))

    @property
    def has_numba_posterior(self) -> bool:
        return "numba_kind" in vars(type(self))

    def column_groups(self, rows: Any) -> list[tuple["Family", Any]]:
        """The independent families that make this one up, each with its view of encoded rows."""
        return [(self, rows)]

    def degenerate(self, params: Params) -> Array:
        """Which components `estimate` had to hold back from an infinite likelihood."""
        return xp.asarray(False)


class Separation(NamedTuple):
    components: np.ndarray  # a mask of those whose rows are separated
    variables: Variables  # far along the way
    cause: str  # what the covariates do to those rows
    spoils_posterior: bool  # or only a point estimate


def require_columns(names: tuple[str, ...], wanted: Iterable[object], role: str) -> None:
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(
            f"The data have no column {absent[0]!r} for {role}. "
            f"Choose from {', '.join(map(repr, names))}."
        )


def with_presence(x: Array) -> tuple[Array, Array]:
    """1 for each cell that is there and 0 for a missing one, and the rows with 0 for NaN."""
    missing = xp.isnan(x)
    return (~missing).astype(x.dtype), xp.where(missing, 0, x)


def kept_positive(extrapolated: Array, plain: Array) -> Array:
    """For `held_inside`, where statistics are counts. A probability or rate of 0 would stay 0."""
    return xp.where(plain > 0, xp.maximum(extrapolated, plain / 4), extrapolated)


def share_of(pseudo_rows: Any, sizes: np.ndarray) -> np.ndarray:
    """For `prior_shares`, from the rows that the prior is worth, with the components first."""
    most = np.reshape(pseudo_rows, (len(pseudo_rows), -1)).max(axis=1)[: len(sizes)]
    return most / (most + sizes)


def ratio(total: Array, count: Array, otherwise: float) -> Array:
    """An average. A component may have no cell in a column, and then any value is as likely."""
    return xp.where(count > 0, total / count, otherwise)
