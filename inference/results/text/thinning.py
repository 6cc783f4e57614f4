"""A fit to documents with fewer draws, each of which has a number for every topic and word."""

from dataclasses import replace

import numpy as np

from ...runtime import memory
from ..datatree import KEPT_STEPS
from ..fit_data import AnyFit, FitData

_LARGE = ("topics", "proportions", "labels")
_FINISHED = "finished"


def bytes_of_draws(fit: FitData) -> int:
    posterior = fit.idata["posterior"]
    return sum(posterior[name].nbytes for name in _LARGE if name in posterior)


def stride_within(fit: FitData, max_bytes: int) -> int:
    """The least power of two that thins the draws to this size, or to one a chain."""
    count = fit.idata["posterior"].sizes["draw"]
    return stride_for(count, max(max_bytes * count // bytes_of_draws(fit), 1))


def stride_for(count: int, most: int) -> int:
    """The stride is a power of two, so that a longer run's draws are among a shorter one's."""
    return 1 << (-(-count // most) - 1).bit_length()


def thinned(fit: AnyFit, stride: int) -> AnyFit:
    """Keep every `stride`-th draw. The small variables keep all theirs, in a group of their own."""
    if stride == 1:
        return fit
    idata = fit.idata.copy()
    if KEPT_STEPS not in idata:
        small = without_large_draws(fit).idata["posterior"].to_dataset()
        idata[KEPT_STEPS] = small.drop_vars(["word", "document"], errors="ignore")
    for name in {"posterior", "sample_stats"} & set(idata.children):
        some = idata[name].to_dataset().isel(draw=slice(None, None, stride)).copy(deep=True)
        idata[name] = some.assign_coords(draw=range(some.sizes["draw"]))
    return replace(fit, idata=idata)


def without_large_draws(fit: AnyFit) -> AnyFit:
    idata = fit.idata.copy()
    idata["posterior"] = idata["posterior"].to_dataset().drop_vars(_LARGE, errors="ignore")
    return replace(fit, idata=idata)


def without_finished_runs(fit: AnyFit, max_bytes: int) -> AnyFit:
    """Restarts that have all converged would take no further step, so they need no state."""
    runs = fit.details.runs
    if memory.size_of(runs) <= max_bytes or not all(run.get("converged") for run in runs):
        return fit
    slim = [{"num_steps": run["num_steps"], _FINISHED: np.array(True)} for run in runs]
    return replace(fit, details=replace(fit.details, runs=slim))


def has_finished_runs(fit: FitData) -> bool:
    return any(_FINISHED in run for run in fit.details.runs)
