"""`fit`: check the arguments, run a scheme, and return the result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.table import Table
from ..models.arguments import one_of, whole_number
from ..models.lda import LDA
from ..models.mixture import Mixture
from .convergence import Finding
from .execution import execute, prepared, warn_of
from .placement import Placement
from .registry import choose, schemes_for
from .result import Fit, uninterrupted
from .sampler import Sampler
from .scheme import Job
from .settings import default_thinning, placed, settled, with_options
from .starts import are_several
from .streaming import fit_stream
from .surveying import is_streamed, survey_of


def fit(
    model: Mixture | LDA,
    data: Any,
    method: str = "auto",
    *,
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    num_restarts: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    sample_weight: Any = None,
    init: Any = None,
    dtype: str = "float64",
    devices: Any = None,
    progress: bool = True,
    checkpoint: Any = None,
    checkpoint_interval: float = 300.0,
    **options: Any,
) -> Fit:
    """Fit a model to a table or to documents.

    Parameters
    ----------
    model
        Such as ``GaussianMixture(3)``.
    data
        Rows by columns: a data frame, an array or nested lists. A vector is one column.
        For a text model: a `Corpus`, strings, lists of tokens, or sparse or dense counts.
        For ``online-vb`` also a path, a `Stream`, or an iterator of batches.
    method
        One of ``methods(model)``. ``"auto"`` samples while that is quick and uses variational
        Bayes beyond; ``result.method`` says which.
    seed
        Fixes the starts and every draw.
    num_chains, num_warmup, num_samples, thinning
        For samplers. The defaults are 4 chains and no thinning, with 500 + 2,000 steps for
        the Gibbs samplers, 500 + 1,000 for ``nuts`` and 5,000 + 10,000 for ``metropolis``.
        `num_samples` counts before thinning. For variational methods it is the number of
        draws from q. LDA takes 300 + 300 sweeps, and keeps every tenth.
    num_restarts, max_iter, tol
        For optimisers. The defaults are 10 restarts (1 from a given `init`) of at most 1,000
        passes over the data. A run stops when its objective gains less than `tol` a row;
        ``tol=0`` runs every pass.
    sample_weight
        How many times each row counts. Samplers take whole numbers only.
    init
        ``"k-means++"``, ``"random"``, a label for each row, a dict with some or all of
        ``Fit.params``, or a `Fit`; for a mixture also a list of dicts or fits, which the chains
        or restarts take in turn. By default chains use k-means++ and restarts mix the kinds.
    dtype : {"float64", "float32"}
        A device that has no float64 computes in float32.
    devices
        A number of JAX's devices, ``"all"``, a platform such as ``"gpu"``, or the devices
        themselves. Under ``jax.distributed``, ``"all"`` spans the hosts, and each process passes
        its own part of the data.
    progress
        Whether a fit that lasts shows a progress bar.
    checkpoint, checkpoint_interval
        A path to which the fit so far is saved every so many seconds and at the end, or a
        function that is given that fit. `Fit.resume` goes on from it. Ctrl-C also returns the
        fit so far, with a warning.
    **options
        The method's own, such as ``accelerate`` for ``em`` or ``proposal`` for ``metropolis``.

    Warns
    -----
    FitWarning
        Once, if the data or the run gives cause for doubt.

    Examples
    --------
    >>> result = fit(GaussianMixture(2), load("faithful"), method="em")
    >>> result.params["weights"].round(2)
    array([0.64, 0.36])
    """
    schemes, seed = schemes_for(model), whole_number("seed", seed, 0)
    dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    one_of("dtype", dtype, ("float64", "float32"))
    placement, notes = Placement.of(devices), []
    if dtype == "float64" and not placement.has_float64:
        cause = f"A {placement.platform} has no float64, so the fit ran in float32."
        dtype, notes = "float32", [Finding("settings", cause, "Use a CPU or GPU for more.", False)]
    survey = survey_of(model, data, seed) if is_streamed(data, method) else None
    if survey and (sample_weight is not None or len(placement.devices) > 1):
        raise ValueError("A stream takes no sample_weight, and one device. Leave those out.")
    table, num_given = model.tabulate(survey.sample if survey else data, dtype)
    table = placement.hosts.agreed(table)
    if method == "auto" and (survey or placement.hosts.several):
        method = "online-vb" if survey else "vb"
    method = choose(model, method, table)
    scheme = with_options(schemes[method], method, options)
    if isinstance(init, Fit):
        init = _params_of(init, table)
    elif are_several(init):
        init = [_params_of(one, table) if isinstance(one, Fit) else one for one in init]
    asked = {
        "num_chains": num_chains,
        "num_warmup": num_warmup,
        "num_samples": num_samples,
        "thinning": thinning,
        "num_restarts": num_restarts,
        "max_iter": max_iter,
        "tol": tol,
    }
    if isinstance(scheme, Sampler) and thinning is None:
        asked["thinning"] = default_thinning(model, table, scheme.defaults, asked)
    num_given_starts = len(init) if are_several(init) else int(not isinstance(init, str | None))
    settings, unused = settled(scheme, method, asked, num_given_starts)
    placement = placed(placement, method, scheme, settings, table)
    job = Job(method, settings, options, seed, dtype, progress, placement)
    if survey and survey.num_rows > len(table):  # the sample gives the start, and the priors
        scheme = schemes["vb"]
        start = replace(job, settings=scheme.defaults | {"num_restarts": settings["num_restarts"]})
        prepare = partial(prepared, scheme, model, table, num_given, init, None, unused + notes)
        first = uninterrupted(execute(start, prepare, None, 0))
        return warn_of(
            fit_stream(job, first, survey, checkpoint, checkpoint_interval), stacklevel=2
        )
    prepare = partial(
        prepared, scheme, model, table, num_given, init, sample_weight, unused + notes
    )
    return warn_of(execute(job, prepare, checkpoint, checkpoint_interval), stacklevel=2)


def _params_of(earlier: Fit, table: Table) -> dict[str, np.ndarray]:
    columns = earlier.details.bound.columns.names
    if earlier.details.named and table.named and columns != table.columns:
        if earlier.model.textual:
            raise ValueError("The fit in init has another vocabulary. Give the corpus its words.")
        raise ValueError(f"The fit in init has the columns {columns}. Give those, in that order.")
    if isinstance(earlier.model, LDA):  # its other variables would not suit a mixture
        return {"topics": earlier.params["topics"]}
    return earlier.params
