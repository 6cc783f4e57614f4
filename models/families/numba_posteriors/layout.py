"""How a posterior and its rows lie in memory, which is the same for every table.

Numba compiles anew for each type. So whatever the family, and however many independent parts it
has, all its numbers are in a few arrays of float64, and one compiled kernel serves them all. Each
part has a *grid*, a small matrix, for each component's prior, statistics and parameters. The
module of the part's kind says what the lines of its grids hold. Such a module has, in Python:

- ``prior_grids``, ``cells_of``, ``params_grids`` and ``params_of``, which convert a family's
  prior, encoded rows and parameters.

And for compiled code, each of a `Part` and a component k:

- ``add``: count a row in the statistics, or with a sign of -1 take it out.
- ``score``: a row's log predictive, up to a term that all components share. `gaussian` has
  ``add_scores`` instead, for all components at once.
- ``evidence``: the log marginal of the statistics, up to the sum of those terms.
- ``draw``: parameters from the posterior.
- ``add_log_likelihoods``: of consecutive rows at those, but for the constant of ``cells_of``.
- If its prior can be learnt, ``set_prior`` and ``add_precision``: see `hyperprior`.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...numerics.numba_options import Numbers, inlined
from .references import after

NUM_TRIALS = 3
"""Components beyond the K, for the proposals of split-merge. They have the prior of the last."""

JOINING, LEAVING = range(2)
"""Whether a row is scored as a newcomer, or as a member that is first taken out. Most members
stay, which saves two updates."""

Component: TypeAlias = int | np.integer


class Facts(NamedTuple):
    """Of a part. Unsigned numbers make loops that vectorise."""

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


class PosteriorArrays(NamedTuple):
    """Those of `Part`, with the parts on a first axis."""

    facts: Numbers
    priors: Numbers
    stats: Numbers
    caches: Numbers
    vectors: Numbers
    is_fresh: Numbers
    params: Numbers
    hyperparameters: Numbers
    scale_rates: Numbers
    by_size: Numbers
    scratch: Numbers
    scale_sums: Numbers


class Part(NamedTuple):
    facts: Facts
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


class Posterior(NamedTuple):
    """In compiled code, which passes parts, cells and the like by reference."""

    first: Part
    num_parts: int


@inlined
def part_of(posterior: Posterior, number: int) -> Part:
    return after(posterior.first, number)


@inlined
def sliced(posterior: PosteriorArrays, number: int) -> Part:
    own = posterior.facts[number]
    shape = (own.kind, own.first, own.size, own.height, own.width, own.num_scales, own.scale_size)
    return Part(
        Facts(*shape, own.least_dof, own.shape_per_dof, own.dof_centre, own.count_centre),
        posterior.priors[number],
        posterior.stats[number],
        posterior.caches[number],
        posterior.vectors[number],
        posterior.is_fresh[number],
        posterior.params[number],
        posterior.hyperparameters[number],
        posterior.scale_rates[number],
        posterior.by_size[number],
        posterior.scratch,
        posterior.scale_sums,
    )


@inlined
def prior_of(part: Part, k: Component) -> Component:
    """The place of component k's among the `priors`."""
    return min(k, len(part.priors) - 1)


def grids_of(*lines: Any) -> np.ndarray:
    """From arrays that are K by 1 or more lines by any width. Narrow ones are padded."""
    width = max(one.shape[-1] for one in lines)
    grids = np.zeros((len(lines[0]), sum(one.shape[1] for one in lines), width))
    top = 0
    for one in lines:
        grids[:, top : top + one.shape[1], : one.shape[2]] = one
        top += one.shape[1]
    return grids
