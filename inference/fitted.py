"""`Fit`: a result, with the methods that save it or take it further."""

import dataclasses
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from ..models.model import Model
from .registry import kind_of
from .results import storage
from .results.fit_data import FitData
from .results.prediction import Predictor
from .results.result import Result, warn_of
from .results.text.result import TextResult
from .resuming import resume
from .streaming.updates import update


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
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

    @cached_property
    def _predictor(self) -> Predictor:
        # A link back to the fit itself would keep it alive until the next garbage collection.
        data = FitData(*(getattr(self, one.name) for one in dataclasses.fields(self)))
        return kind_of(self.model).predictor(data)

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
        return warn_of(resumed, stacklevel=2)

    def update(self, new_rows: Any, *, sample_weight: ArrayLike | None = None) -> "Fit":
        """Return a variational fit of the rows so far and `new_rows`, without the earlier rows.

        The earlier rows keep the share of each component that they had. The result holds no rows,
        and its components are again in order of falling weight.

        Examples
        --------
        >>> fit(GaussianMixture(2), monday, "vb").update(tuesday)  # doctest: +SKIP
        """
        updated = update(kind_of(self.model), self, new_rows, sample_weight)
        return warn_of(updated, stacklevel=2)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one netCDF file that ArviZ opens too. ``data=False`` leaves the rows out."""
        storage.save(self, path, data)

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
