"""How a posterior and its rows lie in memory, which is the same for every table.

Numba compiles anew for each type. So whatever the family, and however many independent parts it
has, all its numbers are in a few arrays of float64, and one compiled kernel serves them all. Only
full Gaussians, which most users fit first, have one of their own that is quicker to compile. Each
part has a *grid* of numbers for each component's prior, statistics and parameters. The module of
the part's kind says what the lines of its grids hold, and `parts.KINDS` lists those modules.

In Python, such a module has ``prior_grids``, ``cells_of``, ``params_grids`` and ``params_of``,
which convert a family's prior, encoded rows and parameters. Its compiled functions take a `Part`:

- ``add_rows`` counts rows in their components' statistics, or with a sign of -1 takes them out.
- ``add_scores`` adds a row's log predictives, up to a term that all components share.
- ``evidence`` returns the log marginal of a component's statistics, up to the sum of those terms.
- ``draw`` draws a component's parameters from its posterior.
- ``add_log_likelihoods`` scores consecutive rows at those, but for the constant of ``cells_of``.
- ``impute`` draws a row's missing cells. Only a kind that cannot integrate them out has it.
- ``set_prior`` works the prior out from a dof, a count and a scale. ``add_precision`` adds a and aΛ
  of a drawn precision Λ to two arrays, and returns log det Λ. Only a prior that learns needs them.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...numerics.numba_options import Numbers, inlined
from .references import after

NUM_TRIALS = 3
"""Split-merge has this many components beyond the K, with the last one's prior, for proposals."""

JOINING, LEAVING = range(2)
"""A row is scored either as a newcomer, or as a member that is first taken out. Most members
stay, so that saves two updates."""

Component: TypeAlias = int | np.integer


class Facts(NamedTuple):
    """A part's sizes and constants. Unsigned numbers make loops that vectorise."""

    kind: np.int64
    first: np.uint64  # of its columns among the cells
    size: np.uint64  # their number
    height: np.uint64  # of its grids, which are padded to those of the other parts
    width: np.uint64

    # Of its hyperprior, whose scale is a stack of matrices
    num_scales: np.uint64
    scale_size: np.uint64
    least_dof: np.float64
    shape_per_dof: np.float64
    dof_centre: np.float64  # of the excess over the least
    count_centre: np.float64


FACTS = np.dtype(list(Facts.__annotations__.items()))


class Cells(NamedTuple):
    """The rows in working units. A table has no words, and documents have no columns."""

    rows: Numbers  # N by D. A missing cell is NaN, unless its part imputes it.
    columns: Numbers  # D by N, with NaN for every missing cell
    is_imputed: Numbers  # whether a row has a cell that is imputed
    offsets: Numbers  # where each document's words and counts begin
    words: Numbers
    counts: Numbers


class Part(NamedTuple):
    facts: Any  # its `Facts`
    priors: Numbers  # a grid for each component, or one for all
    stats: Numbers
    caches: Numbers  # what scores need, which is worked out when they first do
    vectors: Numbers  # the same, with four components' two sides as the lanes of each vector
    is_fresh: Numbers
    params: Numbers
    hyperparameters: Numbers  # a line with the dof and the count, and then the scale
    scale_rate: Numbers
    by_size: Numbers  # for a term that depends only on a component's rows; NaN if not yet known
    scratch: Numbers  # some grids
    scale_sums: Numbers  # scratch too: two arrays like the hyperparameters
    others: Any  # None if all parts are of the first kind, and else True


PosteriorArrays: TypeAlias = Part
"""Python holds all the parts' arrays stacked along a first axis, and their facts as `FACTS`."""


class Posterior(NamedTuple):
    """A posterior as compiled code sees it: a reference to the first of its parts."""

    first: Part
    num_parts: int


@inlined
def part_of(posterior: Posterior, number: int) -> Part:
    return after(posterior.first, number)


@inlined
def sliced(posterior: PosteriorArrays, number: int) -> Part:
    facts = posterior.facts[number]
    shape = (
        facts.kind,
        facts.first,
        facts.size,
        facts.height,
        facts.width,
        facts.num_scales,
        facts.scale_size,
    )
    return Part(
        Facts(*shape, facts.least_dof, facts.shape_per_dof, facts.dof_centre, facts.count_centre),
        posterior.priors[number],
        posterior.stats[number],
        posterior.caches[number],
        posterior.vectors[number],
        posterior.is_fresh[number],
        posterior.params[number],
        posterior.hyperparameters[number],
        posterior.scale_rate[number],
        posterior.by_size[number],
        posterior.scratch,
        posterior.scale_sums,
        posterior.others,
    )


@inlined
def prior_of(part: Part, k: Component) -> Component:
    """Return the place of component k's prior among the `priors`."""
    return min(k, len(part.priors) - 1)


def grids_of(*lines: Any) -> np.ndarray:
    """Stack arrays of K by lines by any width into K grids, and pad the narrow ones."""
    width = max(one.shape[-1] for one in lines)
    grids = np.zeros((len(lines[0]), sum(one.shape[1] for one in lines), width))
    top = 0
    for one in lines:
        grids[:, top : top + one.shape[1], : one.shape[2]] = one
        top += one.shape[1]
    return grids
