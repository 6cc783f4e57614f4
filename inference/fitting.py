"""`fit`: check the arguments, run a scheme, and return the result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.advice import argument
from ..data.containers import in_order_of_rows
from ..data.table import Table
from ..models.core.arguments import argument_or_flag, one_of, whole_number
from ..models.model import Model
from .auto import choose, policy_of
from .budget import Attempt, checked_budget, one_method, with_findings
from .default_fit import DefaultFit, budget_for, held_against_search
from .engine.job import Job
from .engine.run import Settings
from .engine.settings import placed, settled, suited_to, with_options
from .fitted import Fit, fit_class, misfit_of, warn_of
from .kinds.execution import Checkpoints, execute
from .kinds.protocol import ModelKind, Request, are_several, num_given_starts
from .kinds.row_weights import without_blank_rows
from .registry import kind_of
from .results.convergence import Finding, unused_settings_findings
from .runtime.devices import Placement
from .runtime.interruption import uninterrupted
from .streaming.first_pass import first_pass, is_streamed
from .streaming.schemes import MemoisedPasses
from .streaming.updates import fit_stream


def fit(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    seed: int = 0,
    budget: float | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    num_restarts: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    sample_weight: ArrayLike | None = None,
    known_labels: Any = None,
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
        One of ``methods(model)``. ``"auto"`` searches for the best optima, samples from them,
        and goes on until the checks pass. If the chains cannot mix within the `budget`, it
        returns the variational optimum with corrected intervals. ``result.method`` says which.
        Given a length, `init` or an option, it chooses one method and runs that once.
    seed
        Fixes the starts and every draw.
    budget
        Roughly the seconds that ``"auto"`` may spend on two cores. It counts estimated work and
        not the clock, so a seed still gives one result. The default is 15, or 5 for a small
        table. One start is always taken to its end on all the data, however long that takes.
    num_chains, num_warmup, num_samples, thinning
        For samplers. The defaults are 4 chains and no thinning, with 500 + 2,000 steps for
        the Gibbs samplers, 500 + 1,000 for ``nuts`` and 5,000 + 10,000 for ``metropolis``.
        `num_samples` counts before thinning. For variational methods it is the number of
        draws from q. LDA takes 300 + 300 sweeps and HDP 300 + 200, and both keep every tenth.
    num_restarts, max_iter, tol
        For optimisers. The defaults are 10 restarts (1 from a given `init`) of at most 1,000
        passes over the data. A run stops when its objective gains less than `tol` a row;
        ``tol=0`` runs every pass. ``svi``, ``cvb0``, ``online-vb`` and the optimisers of topic
        models make 4 restarts, and ``svi`` takes up to 10,000 steps. `tol` is 1e-8 for ``em``,
        ``map``, ``vb`` and ``svi``, 1e-7 for ``cvb0`` and 1e-6 for ``online-vb``. The hard
        methods stop when no label changes. For LDA and HDP, `tol` is per token: 1e-5, or 1e-4
        for ``online-vb``.
    sample_weight
        How many times each row counts. Samplers take whole numbers only. A pandas series is
        matched to a pandas frame by index, and so is one of labels in `init`.
    known_labels
        For a finite mixture: the component's number or name for some rows, and -1 or a missing
        value for the rest; or the column of `data` that holds those. Such components keep their
        places. Names take the numbers from 0, in a categorical's own order or else sorted.
    init
        ``"k-means++"``, ``"random"``, a label for each row, a dict with some or all of
        ``Fit.params``, or a `Fit`; for a mixture also a list of dicts or fits, which the chains
        or restarts take in turn. By default chains use k-means++ and restarts mix the kinds.
    dtype : {"float64", "float32"}
        A device that has no float64 computes in float32.
    devices
        A number of JAX's devices, ``"all"``, a platform such as ``"gpu"``, or the devices
        themselves. By default small data go to the CPU, and others to JAX's default device.
        Under ``jax.distributed``, ``"all"`` spans the hosts, and each process passes its own part
        of the data.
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
    kind = kind_of(model)
    seed = whole_number("seed", seed, 0)
    budget = checked_budget(budget)
    placement = Placement.of(devices)
    dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    one_of("dtype", dtype, ("float64", "float32"))
    seen = first_pass(model, data, seed) if is_streamed(data, method) else None
    if seen and (sample_weight is not None or len(placement.devices) > 1):
        name = argument("sample_weight", "--weights")
        raise ValueError(f"A stream takes no {name}, and one device. Leave those out.")
    labels_name = argument_or_flag("known_labels")
    if seen and known_labels is not None:
        raise ValueError(f"A stream takes no {labels_name}. Give all the data at once.")
    table, num_given = model.tabulate(seen.sample if seen else data, dtype, known_labels)
    table = placement.hosts.agreed(table)
    num_rows = seen.num_rows if seen else len(table)
    notes = []
    if (suited := suited_to(table, num_rows, placement)) != placement:
        cause = "The data are small, so the fit ran on the CPU, which is quicker for them."
        choice = argument(f"devices={placement.platform!r}", f"--device {placement.platform}")
        remedy = f"To run it on the {placement.platform.upper()}, give {choice}."
        notes.append(Finding("settings", cause, remedy, False))
        placement = suited
    if dtype == "float64" and not placement.has_float64:
        dtype = "float32"
        model.check(table, num_given, dtype)
        cause = f"A {placement.platform} has no float64, so the fit ran in float32."
        notes.append(Finding("settings", cause, "Use a CPU or GPU for more.", False))
    model, remarks = kind.for_data(table, placement.hosts, num_rows)
    kind = kind_of(model)
    notes += remarks
    if known_labels is not None and table.known is None:
        cause = f"{labels_name} gives no row a class."
        notes.append(Finding("settings", cause, "Give some, or leave it out.", False))
    weight = kind.row_weights(in_order_of_rows("sample_weight", sample_weight, data), len(table))
    blank = model.blank_rows(table)
    rows, row_weight = without_blank_rows(table, weight, blank)

    is_auto = method == "auto"
    if is_auto and not (seen or placement.hosts.several):
        model, simpler = policy_of(model).simplified(rows, row_weight)
        kind = kind_of(model)
        notes += simpler
    policy = policy_of(model)
    init = in_order_of_rows("init", _without_fits(init, table, kind), data)
    counts = {"num_chains": num_chains, "num_restarts": num_restarts}
    lengths: Settings = {"num_warmup": num_warmup, "num_samples": num_samples, "thinning": thinning}
    lengths |= {"max_iter": max_iter, "tol": tol}
    goes_on = is_auto and all(length is None for length in lengths.values())
    can_search = is_auto and not (seen or placement.hosts.several) and policy.can_search(rows)
    searches = can_search and goes_on and init is None and not options
    if searches:
        method = "vb"
        counts = {n: None if c is None else whole_number(n, c) for n, c in counts.items()}
    else:
        method = choose(model, method, rows, row_weight, streamed=bool(seen), placement=placement)
        lengths |= counts
    if is_auto and method == "vb" and not model.textual:
        options = {"linear_response": True} | options
    scheme = with_options(kind.schemes[method], method, options)
    if goes_on and not (seen or searches) and num_restarts is None and not num_given_starts(init):
        lengths |= policy.lengths(method, rows)
    thin = partial(policy.thinning if goes_on else kind.default_thinning, rows)
    settings, unused = settled(scheme, lengths, num_given_starts(init) + searches, thin)
    unused += ["budget"] * (budget is not None and not goes_on)
    if searches:
        allowance = budget_for(rows, budget)
        settings["budget"] = allowance.seconds
    del rows, thin  # they may hold a copy of the table
    kind.require_room(table, settings)
    model.check_size(table, weight)
    placement = placed(placement, method, scheme, settings, table)
    job = Job(method, scheme, settings, options, seed, dtype, progress, placement)

    checkpoints = Checkpoints.of(checkpoint, checkpoint_interval, placement.hosts)
    findings = (*unused_settings_findings(method, unused, settings), *notes)
    request = Request(table, num_given, weight, init, findings, blank=blank)
    if seen and seen.num_rows > len(table):
        passes = MemoisedPasses.of(len(table), options)
        first = _first_fit(kind, job, request, "vb")
        result = fit_stream(kind, replace(job, scheme=passes), first, seen, checkpoints)
        return warn_of(result)

    model, start = kind.piloted(scheme, partial(_first_fit, kind, job, request))
    if init is None:  # the other restarts look further
        request = replace(request, init=start)

    def run(attempt: Attempt) -> Fit:
        return execute(fit_class(model), *attempt, checkpoints)

    attempt = Attempt(kind_of(model), job, request)
    if searches:
        result = DefaultFit(run, attempt, allowance, **counts).result()
    else:
        result = one_method(run, attempt, budget) if goes_on else run(attempt)
        if can_search and job.is_sampler:
            result = held_against_search(result, attempt)
    if is_auto and not placement.hosts.several:
        result = with_findings(result, (*result.details.findings, *misfit_of(result)))
    return warn_of(checkpoints.kept(result))


def _first_fit(kind: ModelKind, job: Job, request: Request, method: str) -> Fit:
    """Make a fit on which the job builds: to the sample of a stream, or of its hyperparameters."""
    scheme = kind.schemes[method]
    settings = scheme.defaults | {"num_restarts": job.settings["num_restarts"]}
    job = replace(job, scheme=scheme, settings=settings)
    with uninterrupted():
        return execute(fit_class(kind.model), kind, job, request, Checkpoints())


def _without_fits(init: Any, table: Table, kind: ModelKind) -> Any:
    """Replace each fit in `init` by its parameters."""
    if are_several(init):
        return [_without_fits(one, table, kind) for one in init]
    if not isinstance(init, Fit):
        return init
    columns = init.details.resolved.columns.names
    present = table.columns if init.model.textual else table.columns[: len(columns)]
    if init.details.named and table.named and columns != present:
        if init.model.textual:
            raise ValueError("The fit in init has another vocabulary. Give the corpus its words.")
        raise ValueError(f"The fit in init has the columns {columns}. Give those, in that order.")
    return kind.taken_over(kind_of(init.model).as_init(init.params), init.model)
