"""`Fit`: the result of `fit`, which predicts, is saved, and can be taken further."""

import dataclasses
import math
import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..data.advice import argument
from ..models.core.arguments import whole_number
from ..models.model import Model
from .mixtures.posterior.misfit import misfit_findings
from .mixtures.posterior.predictor import TablePredictor
from .registry import kind_of
from .results import datatree, storage
from .results.convergence import Finding, FitWarning
from .results.fit_data import FitData, fitted_rows, is_unfinished
from .results.prediction import Imputation, Predictor
from .results.text.result import TextResult
from .resuming import resume
from .runtime import memory
from .streaming.updates import update


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitData):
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

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        return f"<Fit of {self._subject} by {self.method}: {verdict}>"

    @property
    def _subject(self) -> str:
        family = type(self.model.family).__name__
        size = len(self.params["weights"])
        return f"{size} {family} component(s) to {self.details.num_rows} rows"

    @cached_property
    def _predictor(self) -> Predictor:
        # A link back to the fit itself would keep it alive until the next garbage collection.
        data = FitData(*(getattr(self, one.name) for one in dataclasses.fields(self)))
        return kind_of(self.model).predictor(data)

    @cached_property
    def labels(self) -> np.ndarray:
        """The most probable component of each fitted row.

        Under LDA and HDP, it is each document's largest topic.
        """
        return self._predictor.fitted_labels()

    def predict(self, x: Any) -> np.ndarray:
        """The most probable component of each row of `x`.

        Under LDA and HDP, it is each document's largest topic.
        """
        return self._predictor.labels(self._predictor.rows(x))

    def predict_proba(self, x: Any = None) -> np.ndarray:
        """Each row's probability of each component, N by K, averaged over the posterior.

        Without `x` they are the fitted rows', and a row whose label was known keeps it.

        Under LDA and HDP these are each document's topic proportions, given the topics and the
        alpha of `params`. An empty document gets the prior mean.
        """
        return self._predictor.memberships(None if x is None else self._predictor.rows(x))

    def log_prob(self, x: Any) -> np.ndarray:
        """The log posterior predictive density of each row, with all constants.

        It is exact for a variational factor, an average over the draws for a sampler, and the
        plug-in density for a point estimate. With `groups` there is one value for each group, in
        order of first appearance.

        Under LDA and HDP it is the probability of a document's counts given its length. The
        proportions are integrated out by a left-to-right particle filter, which is seeded by the
        document itself. On the log scale its estimates are a little low.
        """
        return self._predictor.log_prob(self._predictor.rows(x))

    def describe_clusters(self) -> pd.DataFrame:
        """A row for each cluster. A component that holds only `outliers` has none.

        Returns
        -------
        pandas.DataFrame
            ``size`` counts the rows that most probably belong to the cluster, and ``share`` is its
            weight, or for an infinite mixture of a table its share of the rows. ``certainty`` is
            the mean probability with which those rows belong to it.
            ``set_apart_by`` names up to three columns in which they differ most from the other
            rows, each with the cluster's median or the share of its telling level. For documents
            it names words. With `groups`, ``size`` counts groups and ``rows`` their rows. Classes
            that were known by name also have their ``name``. A fit that holds no rows describes
            rows that it simulates.

        Examples
        --------
        >>> fit(DPMixture(Gaussian()), load("faithful")).describe_clusters()  # doctest: +SKIP
        """
        return self._predictor.describe_clusters()

    def outliers(self, x: Any = None) -> pd.DataFrame:
        """The rows of `x`, or the fitted rows, that no cluster explains. The farthest come first.

        A row is listed if every cluster gives one so far out a probability below 0.01 over the
        number of fitted rows. Categories are not judged.

        Returns
        -------
        pandas.DataFrame
            It has the index of `x`, or the positions of the fitted rows. ``nearest`` is the cluster
            that comes closest, and ``probability`` is the chance of such a row there. ``column``
            and ``value`` are the cell that is farthest from it, by ``distance`` standard
            deviations.
        """
        return self._predictor.outliers(x)

    def impute(self, x: Any = None, *, num_draws: int = 1000, seed: int = 0) -> Imputation:
        """Values for the missing cells of `x`, or of the fitted rows, with their uncertainty.

        Examples
        --------
        >>> result.impute([[3.0, None]]).cells  # doctest: +SKIP
        """
        return self._predictor.impute(x, num_draws, seed)

    def sample(self, num_rows: int | None = None, *, given: Any = None, seed: int = 0) -> Any:
        """Posterior predictive rows, each from a draw of its own: an array, or a frame if some
        columns hold categories.

        A fit to documents returns a `Corpus`.

        Parameters
        ----------
        num_rows
            By default, as many as were fitted or as `given` has.
        given
            The columns that the model conditions on, or the lengths of the documents. By default,
            those of the fitted rows. For `num_rows` documents, lengths are drawn from those.
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return self._predictor.sample(num_rows, given, rng)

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
        values = fitted_rows(self, "to_idata")
        resolved = self.details.resolved
        size = resolved.columns.num_features
        shape = (*self.idata["posterior"]["weights"].shape[:2], len(values))
        needed = 8 * math.prod(shape) * (log_likelihood + posterior_predictive * size)
        remedy = argument(
            "Ask for one group only, fit with thinning, or raise max_bytes.",
            "Raise --thinning, or lower --num-samples.",
        )
        memory.require(needed, max_bytes, "These groups", remedy)

        idata = self.idata.copy()
        if log_likelihood:
            table = self._predictor.log_likelihoods(values).reshape(*shape[:2], -1)
            unit = {"observation": "group"} if self.model.id_columns else {}
            idata["log_likelihood"] = datatree.group(resolved, {"obs": table}).rename(unit)
        if posterior_predictive:
            rng = np.random.default_rng(seed)
            rows = self._predictor.replicated(values, rng).reshape(*shape, size)
            idata["posterior_predictive"] = datatree.group(resolved, {"obs": rows})
            if self.model.textual:  # in the shape of the replicates, with the entries to one side
                dense = datatree.group(resolved, {"obs": values.counts.toarray()}, ())
                idata["observed_data"] = dense.assign_coords(idata["observed_data"].data_vars)
        return idata

    def resume(
        self,
        data: Any = None,
        *,
        num_samples: int | None = None,
        max_iter: int | None = None,
        sample_weight: ArrayLike | None = None,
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
            As for `fit`. A run that began on a CPU stays there, unless `devices` is given.
        **options
            Those of the method's options that are functions, which a file cannot hold.

        Examples
        --------
        >>> Fit.load("checkpoint.nc").resume(checkpoint="checkpoint.nc")  # doctest: +SKIP
        """
        further = {"num_samples": num_samples, "max_iter": max_iter}
        resumed = resume(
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
        return warn_of(resumed)

    def update(self, new_rows: Any, *, sample_weight: ArrayLike | None = None) -> "Fit":
        """Return a variational fit of the rows so far and `new_rows`, without the earlier rows.

        The earlier rows keep the share of each component that they had. The result holds no rows,
        and its components are again in order of falling weight.

        Examples
        --------
        >>> fit(GaussianMixture(2), monday, "vb").update(tuesday)  # doctest: +SKIP
        """
        updated = update(kind_of(self.model), self, new_rows, sample_weight)
        return warn_of(updated)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one netCDF file that ArviZ opens too. ``data=False`` leaves the rows out."""
        labels = self.labels if "observed_data" in self.idata else self.details.labels
        storage.save(self, labels, path, data)

    @staticmethod
    def load(path: str | os.PathLike[str], model: Model | None = None) -> "Fit":
        """Read a saved fit. Pass `model` if its family is a class of your own."""
        saved = storage.load(path, model)
        return fit_class(saved.model)(**vars(saved))


class TextFit(TextResult, Fit):
    """A fitted model of documents. A topic has the same number in every member.

    New documents may be raw text, which is treated as the fitted text was, lists of tokens, a
    `Corpus` or counts. Words outside the vocabulary are skipped, with a `TextWarning`.
    """


def fit_class(model: Model) -> type[Fit]:
    return TextFit if model.textual else Fit


def predictor_of(result: Fit) -> Predictor:
    return result._predictor


def misfit_of(result: Fit) -> list[Finding]:
    """Judge how well a mixture describes its table, if the fit is finished and holds that."""
    predictor = result._predictor
    if not isinstance(predictor, TablePredictor) or "observed_data" not in result.idata:
        return []
    return [] if is_unfinished(result) else misfit_findings(predictor)


def warn_of(result: Fit) -> Fit:
    """Give a fit's warnings, at the line of the user's code that asked for it."""
    if result.warnings:
        warnings.warn("\n".join(result.warnings), FitWarning, stacklevel=3)
    return result
