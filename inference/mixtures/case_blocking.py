"""Blocks of `Cases`: a block holds whole groups, and what is known of each label lies beside it."""

from typing import Any, NamedTuple

import numpy as np

from ...models.core.arguments import namespace
from ...models.core.cases import Cases, as_cases
from ...models.mixture import ResolvedMixture
from ...models.weights.logit import Population, over
from ..runtime.devices import Placement
from .blocking import block_rows, blocked_problem, host_problem, on_device, problem_of_shape
from .padding import padded_rows
from .problem import BLOCKED, MixtureProblem

_HOST_ROWS = 2**13
_GROUPS_A_BLOCK = 4  # of the largest, which keeps the padding below a quarter


class Layout(NamedTuple):
    """Where the cases lie. A block's last label owns its padding rows, and has no weight."""

    rows: np.ndarray  # blocks, rows: positions among the cells
    sizes: Any  # blocks, labels
    slots: np.ndarray  # for each case, its place among all the labels

    @classmethod
    def of(cls, cases: Cases, num_rows: int, multiple: int, is_rounded: bool) -> "Layout":
        """Blocks have about `num_rows`, and their number is a `multiple`."""
        blocks = cases.firsts // max(num_rows, _GROUPS_A_BLOCK * cases.sizes.max())
        num_blocks = -(-(blocks[-1] + 1) // multiple) * multiple
        leaders = np.searchsorted(blocks, blocks)
        places = np.arange(len(cases)) - leaders
        held = np.bincount(blocks, cases.sizes, num_blocks).astype(int)
        rounded = padded_rows if is_rounded and num_blocks == 1 else int
        width = rounded(int(held.max()) + 1)
        sizes = np.zeros((num_blocks, rounded(int(places.max()) + 2)), np.int32)
        sizes[blocks, places] = cases.sizes
        sizes[:, -1] = width - held
        turns = (held.cumsum() - held)[:, None] + np.arange(width)
        rows = cases.rows_in_turn[np.minimum(turns, held.sum() - 1)]
        return cls(rows, sizes, blocks * sizes.shape[1] + places)


def case_problem(
    resolved: ResolvedMixture,
    values: Any,
    weight: np.ndarray | None = None,
    placement: Placement | None = None,
    on_host: bool = False,
) -> tuple[MixtureProblem, Any]:
    """The problem of plain rows or of cases, and what picks each row's label out of all blocks'."""
    cases = as_cases(values)
    weight = np.ones(len(cases)) if weight is None else weight
    shards = placement.shards if placement else None
    slots: Any = slice(len(cases))
    if cases.owners is None and on_host:
        problem = host_problem(resolved, cases.cells, weight)
    elif cases.owners is None:
        problem = blocked_problem(resolved, cases.cells, weight, placement)
    else:
        num_rows, num_columns = cases.cells.shape
        size = block_rows(num_rows, num_columns, resolved, (placement or Placement()).is_cpu)
        size = min(size, -(-num_rows // len(shards))) if shards else size
        layout = Layout.of(
            cases,
            _HOST_ROWS if on_host else size,
            len(shards) if shards else 1,
            bool(placement and not on_host),
        )
        slots = layout.slots
        problem = problem_of_shape(resolved, cases.cells, layout.rows, on_host)
        placed = _placed(weight, slots, layout.sizes.shape, 0)
        problem = problem._replace(weight=placed, group_sizes=layout.sizes)
    if not isinstance(values, Cases):
        return problem, slots

    shape = problem.weight.shape
    covariates = _placed(cases.covariates, slots, shape, 0)
    problem = problem._replace(covariates=covariates, known=_placed(cases.known, slots, shape, -1))
    if covariates is not None:
        population = Population(covariates[None], _placed(weight, slots, shape, 0)[None])
        problem = problem._replace(joint=over(problem.joint, population))
    slots = slots if cases.owners is None else slots[cases.owners]
    if not shards:
        return problem if on_host else on_device(problem), slots
    arrays = {name: getattr(problem, name) for name in BLOCKED}
    arrays = {n: one for n, one in arrays.items() if n != "blocks" or not problem.shards}
    return problem._replace(**shards.split(arrays), shards=shards), slots


def _placed(by_case: Any, slots: Any, shape: tuple[int, ...], filling: int) -> Any:
    """With the blocks on a first axis, and the cases on the next."""
    if by_case is None:
        return None
    order = np.full(np.prod(shape), len(by_case))
    order[slots] = np.arange(len(by_case))
    xp = namespace(by_case)
    padded = xp.concatenate([by_case, xp.full_like(by_case[:1], filling)])
    return padded[order.reshape(shape)]
