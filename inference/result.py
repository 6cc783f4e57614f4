"""`Fit`: the result of every method."""

import math
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..data.table import Table, as_table
from ..models.arguments import whole_number
from ..models.joint import Pair
from ..models.mixture import Mixture
from . import datatree, memory
from .convergence import UNFINISHED, Finding, Mixing
from .imputation import Imputation, impute
from .prediction import CLASSIFYING_DRAWS, Ensemble, flattened
from .states import Leaves


@dataclass(frozen=True)
class Details:
    """What a fit keeps for its own methods and for `mixzoo.diagnostics`. Not a public interface."""

    bound: Any  # a `Bound`, or a `BoundLDA`
    inputs: tuple[str, ...]  # the columns in the order in which they were given
    named: bool  # whether new data are matched by column name
    num_rows: int
    kind: str  # "sampler", "variational" or "point"
    objective_name: str
    settings: dict[str, Any]
    chains: np.ndarray  # those that estimates come from
    factor: Pair | None  # q's mean weights and its family's statistics, in working units
    optima: np.ndarray | None
    runs: list[Leaves]  # what each chain or restart needs in order to go on
    options: dict[str, Any]  # the method's own
    stats: Leaves  # those of a variational factor, which `update` adds to
    findings: tuple[Finding, ...]
    mixing: tuple[Mixing, ...]  # of a sampler
    labels: np.ndarray | None = None  # as loaded from a file
    fingerprint: list | None = None  # of the data, if the fit may not hold them all
    text: Any = None  # `TextDetails`, for a fit to documents


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted mixture. Components have the same order in every member.

    Attributes
    ----------
    method : str
        The method that ran, also when ``auto`` chose it.
    idata : xarray.DataTree
        Draws in ArviZ's schema, with labels aligned. Variational fits hold draws from q, and
        point estimates a single draw.
    params : dict of numpy.ndarray
        Posterior means or the point estimate, in the data's units. Components come in order
        of falling weight, except that those whose priors differ keep their declared order.
        An infinite mixture lists the clusters of one partition, which `labels` gives.
    objective : numpy.ndarray
        The best restart's objective after each pass, or for samplers the log likelihood by
        chain and draw.
    converged : bool
        Whether the stopping rule or the checks on the chains were met.
    """

    method: str
    idata: Any
    params: dict[str, np.ndarray]
    objective: np.ndarray
    converged: bool
    details: Details = field(repr=False)

    def __repr__(self) -> str:
        return (
            f"<Fit of {len(self.params['weights'])} {type(self.model.family).__name__} "
            f"component(s) to {self.details.num_rows} rows by {self.method}: "
            f"{'converged' if self.converged else 'not converged'}>"
        )

    @property
    def model(self) -> Any:
        """The model, with the priors that were used made explicit."""
        return self.details.bound.model

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `fit` warned of. ``mixzoo.diagnostics.check`` says more."""
        return tuple(str(finding) for finding in self.details.findings if finding.serious)

    @cached_property
    def labels(self) -> np.ndarray:
        """The most probable component of each fitted row."""
        if self.details.labels is not None:
            return self.details.labels
        return self._classifier.labels(fitted_rows(self, "labels"))

    def predict(self, x: Any) -> np.ndarray:
        """The most probable component of each row of `x`."""
        return self._classifier.labels(self._rows(x))

    def predict_proba(self, x: Any) -> np.ndarray:
        """Each row's probability of each component, N by K, averaged over the posterior."""
        return self._classifier.memberships(self._rows(x))[:, : len(self.params["weights"])]

    def log_prob(self, x: Any) -> np.ndarray:
        """The log posterior predictive density of each row, with all constants.

        It is exact for a variational factor, an average over the draws for a sampler, and the
        plug-in density for a point estimate.
        """
        rows = self._rows(x)
        return self._density.log_predictive(rows) + self.details.bound.log_jacobians(rows)

    def impute(self, x: Any = None, *, num_draws: int = 1000, seed: int = 0) -> Imputation:
        """Values for the missing cells of `x`, or of the fitted rows, with their uncertainty.

        Examples
        --------
        >>> result.impute([[3.0, None]]).cells  # doctest: +SKIP
        """
        if self.model.textual:
            raise ValueError(
                "Documents have no missing cells. Use predict_proba for a part of one."
            )
        table = fitted_table(self, "impute without x") if x is None else self._table(x)
        num_draws, seed = whole_number("num_draws", num_draws), whole_number("seed", seed, 0)
        return impute(draws_of(self), table, self.details.bound.columns.num_given, num_draws, seed)

    def sample(self, num_rows: int | None = None, *, given: Any = None, seed: int = 0) -> Any:
        """Posterior predictive rows, each from a draw of its own: an array, or a frame if some
        columns hold categories.

        Parameters
        ----------
        num_rows
            By default, as many as were fitted or as `given` has.
        given
            The columns that the model conditions on. By default, those of the fitted rows.
        """
        given = self._given(num_rows, given)
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        draws = draws_of(self)
        rows = draws.simulate(rng.integers(len(draws), size=len(given)), given, rng)
        has_levels = self.model.family.levels_of(self.details.bound.columns.names)
        return labelled(self, rows).frame() if has_levels else self._typed(rows)

    def to_idata(
        self,
        log_likelihood: bool = True,
        posterior_predictive: bool = True,
        *,
        seed: int = 0,
        max_bytes: float = 2**31,
    ) -> xr.DataTree:
        """`idata` with the groups that ``loo`` and predictive checks need, labels summed out.

        Both hold a number for every draw and row, so a request for more than `max_bytes` is
        refused before anything is allocated.
        """
        values, bound = fitted_rows(self, "to_idata"), self.details.bound
        size = bound.columns.num_features
        shape = (*self.idata["posterior"]["weights"].shape[:2], len(values))
        needed = 8 * math.prod(shape) * (log_likelihood + posterior_predictive * size)
        remedy = "Ask for one group only, fit with thinning, or raise max_bytes."
        memory.require(needed, max_bytes, "These groups", remedy)

        idata = self.idata.copy()
        if log_likelihood:
            table = self._log_likelihoods(values).reshape(shape)
            idata["log_likelihood"] = datatree.group(bound, {"obs": table})
        if posterior_predictive:
            rows = self._replicated(values, np.random.default_rng(seed)).reshape(*shape, size)
            idata["posterior_predictive"] = datatree.group(bound, {"obs": rows})
        return idata

    def _log_likelihoods(self, values: Any) -> np.ndarray:
        table = draws_of(self, slice(None)).log_likelihood(values)
        table += self.details.bound.log_jacobians(values)
        return table

    def _replicated(self, values: Any, rng: np.random.Generator) -> np.ndarray:
        """The fitted rows, simulated again under each draw."""
        draws = draws_of(self, slice(None))
        given = np.tile(values[:, self.details.bound.columns.num_features :], (len(draws), 1))
        return self._typed(
            draws.simulate(np.repeat(np.arange(len(draws)), len(values)), given, rng)
        )

    def resume(
        self,
        data: Any = None,
        *,
        num_samples: int | None = None,
        max_iter: int | None = None,
        sample_weight: Any = None,
        devices: Any = None,
        progress: bool = True,
        checkpoint: Any = None,
        checkpoint_interval: float = 300.0,
        **options: Any,
    ) -> "Fit":
        """Go on from where the chains or restarts stand, and return the fit of the whole run.

        By default an unfinished run is taken to its end, and a finished one to twice its length.

        Parameters
        ----------
        data, sample_weight
            Needed if the fit was saved without them. Any but the fitted ones are refused.
        num_samples, max_iter
            How many further steps a sampler, or at most an optimiser, is to take.
        devices, progress, checkpoint, checkpoint_interval
            As for `fit`.
        **options
            Those of the method's options that are functions, which a file cannot hold.

        Examples
        --------
        >>> Fit.load("checkpoint.nc").resume(checkpoint="checkpoint.nc")  # doctest: +SKIP
        """
        from .resuming import resume

        further = {"num_samples": num_samples, "max_iter": max_iter}
        return resume(
            self,
            data,
            further,
            sample_weight,
            devices,
            progress,
            checkpoint,
            checkpoint_interval,
            options,
        )

    def update(self, new_rows: Any, *, sample_weight: Any = None) -> "Fit":
        """A variational fit of the rows so far and `new_rows`, made without the earlier ones.

        The earlier rows keep the share of each component that they had. The result holds no rows,
        and its components are again in order of falling weight.

        Examples
        --------
        >>> fit(GaussianMixture(2), monday, "vb").update(tuesday)  # doctest: +SKIP
        """
        from .streaming import update

        return update(self, new_rows, sample_weight)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one netCDF file that ArviZ opens too. ``data=False`` leaves the rows out."""
        from .storage import save

        save(self, path, data)

    @staticmethod
    def load(path: str | os.PathLike[str], model: Mixture | None = None) -> "Fit":
        """Read a saved fit. Pass `model` if its family is a class of your own."""
        from .storage import load

        return load(path, model)

    @cached_property
    def _density(self) -> Ensemble:
        return replace(draws_of(self), factor=self.details.factor)

    @cached_property
    def _classifier(self) -> Ensemble:
        return self._density.thinned(CLASSIFYING_DRAWS).restricted(len(self.params["weights"]))

    def _table(self, x: Any) -> Table:
        details, columns = self.details, self.details.bound.columns
        table = as_table(
            x, details.inputs, details.named, self.model.family.levels_of(columns.names)
        )
        table = table.select(columns.names)
        self.model.check(table, columns.num_given, details.settings["dtype"])
        return table

    def _rows(self, x: Any) -> Any:
        return self._table(x).values

    def _given(self, num_rows: int | None, given: Any) -> np.ndarray:
        columns = self.details.bound.columns
        names = columns.names[columns.num_features :]
        if num_rows is not None:
            num_rows = whole_number("num_rows", num_rows)
        if not names:
            if given is not None:
                raise ValueError("This model conditions on no columns. Leave out given.")
            return np.zeros((num_rows or self.details.num_rows, 0))
        if given is None:
            values = fitted_rows(self, "sample without given")[:, columns.num_features :]
        else:
            values = as_table(given, names, self.details.named).values
            probe = np.column_stack([np.zeros((len(values), columns.num_features)), values])
            self.model.check(as_table(probe, columns.names), len(names))
        if num_rows not in (None, len(values)):
            raise ValueError(
                f"Pass given with the column(s) {', '.join(names)} for {num_rows} rows."
            )
        return values

    def _typed(self, rows: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) if self.model.family.discrete else rows


def arrays_of(result: Fit) -> dict[str, np.ndarray]:
    """The posterior's variables, by chain and draw."""
    return {name: value.values for name, value in result.idata["posterior"].data_vars.items()}


def draws_of(result: Fit, chains: Any = None) -> Ensemble:
    """A mixture's draws; by default, of the chains that its estimates come from."""
    details, posterior = result.details, result.idata["posterior"]
    chains = details.chains if chains is None else chains
    joint, units = details.bound.working, details.bound.units
    names = [name for name in (*joint.dims, "sizes") if name in posterior]
    flat = flattened({name: posterior[name].values[chains] for name in names})
    return Ensemble(joint, units, details.settings["dtype"], joint.convert(flat, units))


def fitted_rows(result: Fit, purpose: str) -> Any:
    values = datatree.rows_of(result.idata)
    if values is None:
        raise ValueError(
            f"This fit was streamed, updated or saved with data=False, and {purpose} needs the "
            "fitted rows. Save it with its data, or pass the rows to predict or log_prob."
        )
    return values


def labelled(result: Fit, values: np.ndarray) -> Table:
    """Rows in a mixture's own order of columns, as a table that its methods take."""
    details, names = result.details, result.details.bound.columns.names
    levels = result.model.family.levels_of(names)
    return Table(values, names, details.named, pd.RangeIndex(len(values)), details.inputs, levels)


def has_labels(result: Fit) -> bool:
    """A mixture that was streamed or updated has neither rows nor their labels."""
    return "observed_data" in result.idata or result.details.labels is not None


def fitted_table(result: Fit, purpose: str) -> Table:
    return labelled(result, fitted_rows(result, purpose))


def require_fit(result: Any, purpose: str) -> None:
    if not isinstance(result, Fit):
        raise TypeError(f"{purpose} takes the result of fit, not a {type(result).__name__}.")


def is_unfinished(result: Fit) -> bool:
    return any(finding.kind == UNFINISHED for finding in result.details.findings)


def uninterrupted(result: Fit) -> Fit:
    """For a loop over fits, which Ctrl-C should stop as a whole."""
    if is_unfinished(result):
        raise KeyboardInterrupt
    return result


def statistics_like(bound: Any) -> Pair:
    """The tree that a mixture's statistics have, for saved leaves to go into."""
    joint = bound.working
    x, responsibilities = np.zeros((1, len(bound.columns.names))), np.zeros((joint.size, 1))

    def statistics(x: Any) -> Any:
        rows = joint.family.encode(joint.family.working_rows(x, bound.units))
        return joint.statistics(rows, responsibilities)

    return jax.eval_shape(statistics, x)
