"""From a family, its parameters and its encoded rows to Numba's arrays, and back.

All of this is NumPy's work, and so belongs inside `on_host`.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...core.documents import Documents
from ...numerics.simd import LANES, aligned_zeros
from ..family import Family
from ..hierarchical.learnable import Hyperparameters
from ..hierarchical.prior import Hierarchical, without_hyperprior
from ..numba_kinds import NUMBA_KINDS
from ..product_prior import ProductPrior
from . import gaussian
from .layout import FACTS, NUM_TRIALS, Cells, PosteriorArrays, grids_of
from .parts import KINDS, kind_named

_NUM_SCRATCH = 3
_LEAST_HEIGHT = 3  # that a cache of a table may use


class _Part(NamedTuple):
    family: Family
    plain: Family  # without its hyperprior
    kind: ModuleType
    size: int  # its number of cells in a row
    priors: np.ndarray


class Conversion:
    """The conversions for one expanded family and one set of encoded rows."""

    def __init__(self, family: Family, rows: Any) -> None:
        self._family = family
        self._parts: list[_Part] = []
        self.constant = 0.0
        """The kernels leave this term out of the log likelihood of all the rows."""
        by_part = []
        for part, encoded in self._column_groups(rows):
            plain = without_hyperprior(part)
            kind = kind_named(NUMBA_KINDS[type(plain)], isinstance(part, Hierarchical))
            cells, constant = kind.cells_of(plain, encoded)
            self._parts.append(_Part(part, plain, kind, cells.shape[1], kind.prior_grids(plain)))
            self.constant += float(constant)
            by_part.append(cells)
        values = np.hstack(by_part, dtype=np.float64)
        self._facts = _facts_of(self._parts)
        imputes = np.repeat(
            [hasattr(part.kind, "impute") for part in self._parts],
            [part.size for part in self._parts],
        )
        is_sparse = isinstance(rows, Documents)
        offsets, words, counts = (rows.offsets, rows.words, rows.counts) if is_sparse else [()] * 3
        self._cells = Cells(
            rows=_followed_by_padding(values),
            columns=np.array(values.T, order="C"),  # another order would be another type to Numba
            is_imputed=np.isnan(values[:, imputes]).any(axis=1),
            offsets=np.array(offsets, np.int64),
            words=np.array(words, np.uint32),
            counts=np.array(counts, np.float64),
        )
        is_shared = all((part.priors == part.priors[:1]).all() for part in self._parts)
        self._priors = [part.priors[:1] if is_shared else part.priors for part in self._parts]

    def _column_groups(self, rows: Any) -> list[tuple[Family, Any]]:
        """List the independent parts of the family, each with its view of the encoded rows."""
        if isinstance(self._family, ProductPrior):
            return list(zip(self._family.parts, self._family.rows_by_part(rows), strict=True))
        return [(self._family, rows)]

    def cells(self, completed: Any = None) -> Cells:
        """Return a chain's cells, with the imputed ones taken from `completed` rows if given."""
        if not self._cells.is_imputed.any():
            return self._cells
        cells = self._cells._replace(rows=_followed_by_padding(self._cells.rows))
        for encoded, imputed in self._imputing(completed, cells) if completed is not None else ():
            imputed[:] = encoded
        return cells

    def completed(self, rows: np.ndarray, cells: Cells) -> np.ndarray:
        """Return the encoded rows, with the cells that a chain has imputed."""
        rows = rows.astype(np.float64)
        for encoded, imputed in self._imputing(rows, cells):
            encoded[:] = imputed
        return rows

    def _imputing(self, rows: Any, cells: Cells) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pair each imputing part's view of the encoded rows with its view of the cells."""
        groups = zip(self._parts, self._column_groups(rows), self._facts["first"], strict=True)
        return [
            (encoded[:, : part.size], cells.rows[:, first : first + part.size])
            for part, (_, encoded), first in groups
            if hasattr(part.kind, "impute")
        ]

    def posterior(self, params: Any, size: int) -> PosteriorArrays:
        """Lay out `size` components without rows, at these parameters and hyperparameters."""
        by_part = params if isinstance(self._family, ProductPrior) else (params,)
        each = list(zip(self._parts, by_part, strict=True))
        priors = _stacked(self._priors)
        num_parts, _, height, width = priors.shape
        grids = [part.kind.params_grids(part.plain, values) for part, values in each]
        lines = _stacked([_hyperparameter_lines(part.family, values) for part, values in each])
        cache_height = max(height, _LEAST_HEIGHT) if self._cells.rows.shape[1] else height
        total = size + NUM_TRIALS
        lanes = int(LANES)
        widest = max((part.size for part in self._parts if part.kind is gaussian), default=0)
        in_lane = 3 + widest * (widest + 3) // 2
        return PosteriorArrays(
            facts=self._facts,
            priors=priors,
            stats=aligned_zeros(num_parts, total, height, width),
            caches=np.zeros((num_parts, total, 2, cache_height, width)),
            vectors=aligned_zeros(num_parts, 2 * total // lanes + 3, lanes * in_lane + 2 * total),
            is_fresh=np.zeros((num_parts, total, 2), bool),
            params=_stacked(grids, (size, height, width)),
            hyperparameters=lines,
            scale_rate=_stacked([_scale_rate(part.family) for part in self._parts]),
            by_size=np.zeros((num_parts, len(self._cells.rows) + 1)),
            scratch=aligned_zeros(_NUM_SCRATCH, cache_height, width),
            scale_sums=aligned_zeros(2, *lines.shape[1:]),
            others=bool(self._facts["kind"].any()) or None,
        )

    def params(self, grids: np.ndarray, hyperparameters: np.ndarray) -> Any:
        """Convert a posterior's `params` and `hyperparameters` to the family's parameters.

        Of several draws, the first has all their components in turn, and the second an axis more.
        """
        by_part = []
        for number, part in enumerate(self._parts):
            values = part.kind.params_of(part.plain, grids[number])
            if isinstance(part.family, Hierarchical):
                learnt = _hyperparameters(part.family, hyperparameters[..., number, :, :])
                values = part.family.with_values(values, learnt)
            by_part.append(values)
        return tuple(by_part) if isinstance(self._family, ProductPrior) else by_part[0]


def _facts_of(parts: list[_Part]) -> np.ndarray:
    facts = np.zeros(len(parts), FACTS)
    for entry, (family, _, kind, size, priors) in zip(facts, parts, strict=True):
        entry["kind"] = list(KINDS.values()).index(kind)
        entry["size"] = size
        entry["height"], entry["width"] = priors.shape[1:]
        if isinstance(family, Hierarchical):
            lines, entry["scale_size"] = _scale_lines(family.values.scale).shape
            entry["num_scales"] = lines // entry["scale_size"]
            entry["least_dof"] = family.hyperprior.least_dof
            entry["shape_per_dof"] = family.given.shape_per_dof
            centres = _numbers(family.hyperprior.centres) - [entry["least_dof"], 0]
            entry["dof_centre"], entry["count_centre"] = centres
    facts["first"] = facts["size"].cumsum() - facts["size"]
    return facts


def _followed_by_padding(values: np.ndarray) -> np.ndarray:
    """Make a copy from whose last row a whole vector can be loaded."""
    numbers = np.append(values, np.zeros(int(LANES)))
    return numbers[: values.size].reshape(values.shape)


def _stacked(arrays: list[np.ndarray], least: Any = 0) -> np.ndarray:
    """Stack arrays, each padded with zeros to the largest."""
    shape = np.maximum(np.max([one.shape for one in arrays], axis=0), least)
    stack = aligned_zeros(len(arrays), *shape)
    for place, one in zip(stack, arrays, strict=True):
        place[tuple(map(slice, one.shape))] = one
    return stack


def _numbers(values: Hyperparameters) -> np.ndarray:
    return np.array([0.0 if one is None else one[0] for one in (values.dof, values.count)])


def _scale_lines(scale: Any) -> np.ndarray:
    """Lay a scale's matrices one below the other. A diagonal's are each of one number."""
    if scale is None:
        return np.zeros((0, 1))
    return scale.reshape(-1, scale.shape[-1] if scale.ndim == 3 else 1)


def _scale_rate(part: Any) -> np.ndarray:
    has_scale = isinstance(part, Hierarchical) and part.values.scale is not None
    return _scale_lines(part.hyperprior.scale_rate if has_scale else None)


def _hyperparameter_lines(part: Family, params: Any) -> np.ndarray:
    if not isinstance(part, Hierarchical):
        return np.zeros((1, 2))
    values = part.values_of(params)
    return grids_of(_numbers(values)[None, None], _scale_lines(values.scale)[None])[0]


def _hyperparameters(part: Hierarchical, lines: np.ndarray) -> Hyperparameters:
    height, width = _scale_lines(part.values.scale).shape
    values = (lines[..., 1 : 1 + height, :width], lines[..., 0, 0], lines[..., 0, 1])
    return Hyperparameters(
        *(
            None if like is None else one.reshape(1, *lines.shape[:-2], *like.shape[1:])
            for like, one in zip(part.values, values, strict=True)
        )
    )
