"""From a family, its parameters and its encoded rows to Numba's arrays, and back.

All of this is NumPy's work, and so belongs inside `on_host`.
"""

from typing import Any

import numpy as np

from ...core.documents import Documents
from ...numerics.simd import LANES, aligned_zeros
from ..family import Family
from ..hierarchical.learnable import Hyperparameters
from ..hierarchical.prior import Hierarchical, without_hyperprior
from ..numba_kinds import NUMBA_KINDS
from ..product_prior import ProductPrior
from . import gaussian
from .layout import FACTS, NUM_TRIALS, Cells, PosteriorArrays
from .parts import KINDS, kind_named

_NUM_SCRATCH = 3
_LEAST_HEIGHT = 3  # that a cache of a table may use


class Conversion:
    """The conversions for one expanded family and one set of encoded rows."""

    def __init__(self, family: Family, rows: Any) -> None:
        self._family = family
        groups = self._column_groups(rows)
        self._parts = [part for part, _ in groups]
        self._plain = [without_hyperprior(part) for part in self._parts]
        self._kinds = [
            kind_named(NUMBA_KINDS[type(plain)], isinstance(part, Hierarchical))
            for part, plain in zip(self._parts, self._plain, strict=True)
        ]
        cells, constants = zip(
            *(
                kind.cells_of(plain, columns)
                for kind, plain, (_, columns) in zip(self._kinds, self._plain, groups, strict=True)
            ),
            strict=True,
        )
        self.constant = float(sum(constants))
        """The kernels leave this term out of the log likelihood of all the rows."""
        self._sizes = [columns.shape[1] for columns in cells]
        self._imputes = np.repeat([hasattr(kind, "impute") for kind in self._kinds], self._sizes)
        values = np.hstack(cells, dtype=np.float64)
        is_sparse = isinstance(rows, Documents)
        offsets, words, counts = (rows.offsets, rows.words, rows.counts) if is_sparse else [()] * 3
        self._cells = Cells(
            rows=_followed_by_padding(values),
            columns=_plain_copy(values.T),
            is_imputed=np.isnan(values[:, self._imputes.astype(bool)]).any(axis=1),
            offsets=np.array(offsets, np.int64),
            words=np.array(words, np.uint32),
            counts=np.array(counts, np.float64),
        )
        priors = [kind.prior_grids(one) for kind, one in zip(self._kinds, self._plain, strict=True)]
        self._facts = self._facts_of(priors)
        is_shared = all((one == one[:1]).all() for one in priors)
        self._priors = _stacked([one[:1] if is_shared else one for one in priors])
        self._scale_rates = _stacked([_scale_rate(part) for part in self._parts])

    def _facts_of(self, priors: list[np.ndarray]) -> np.ndarray:
        facts = np.zeros(len(priors), FACTS)
        facts["kind"] = [list(KINDS.values()).index(kind) for kind in self._kinds]
        facts["size"] = self._sizes
        facts["first"] = np.cumsum(self._sizes) - self._sizes
        facts["height"], facts["width"] = np.transpose([one.shape[1:] for one in priors])
        for entry, part in zip(facts, self._parts, strict=True):
            if isinstance(part, Hierarchical):
                lines, size = _scale_lines(part.values).shape
                entry["num_scales"] = lines // size
                entry["scale_size"] = size
                entry["least_dof"] = part.hyperprior.least_dof
                entry["shape_per_dof"] = part.given.shape_per_dof
                centres = _numbers(part.hyperprior.centres) - [entry["least_dof"], 0]
                entry["dof_centre"], entry["count_centre"] = centres
        return facts

    def _column_groups(self, rows: Any) -> list[tuple[Family, Any]]:
        """List the independent parts of the family, each with its view of the encoded rows."""
        if isinstance(self._family, ProductPrior):
            return list(zip(self._family.parts, self._family.rows_by_part(rows), strict=True))
        return [(self._family, rows)]

    def _by_part(self, params: Any) -> tuple:
        return params if isinstance(self._family, ProductPrior) else (params,)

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
        views = np.split(cells.rows, np.cumsum(self._sizes)[:-1], axis=1)
        groups = zip(self._column_groups(rows), views, self._kinds, strict=True)
        return [
            (encoded[:, : view.shape[1]], view)
            for (_, encoded), view, kind in groups
            if hasattr(kind, "impute")
        ]

    def posterior(self, params: Any, size: int) -> PosteriorArrays:
        """Lay out `size` components without rows, at these parameters and hyperparameters."""
        each = list(zip(self._parts, self._by_part(params), strict=True))
        num_parts, _, height, width = self._priors.shape
        grids = _stacked(
            [
                kind.params_grids(plain, values)
                for kind, plain, (_, values) in zip(self._kinds, self._plain, each, strict=True)
            ],
            (size, height, width),
        )
        hyperparameters = _stacked([_hyperparameter_lines(*one) for one in each])
        if self._cells.rows.shape[1]:
            height = max(height, _LEAST_HEIGHT)
        total = size + NUM_TRIALS
        lanes = int(LANES)
        widest = int(self._facts["size"][[kind is gaussian for kind in self._kinds]].max(initial=0))
        in_lane = 3 + widest * (widest + 3) // 2
        return PosteriorArrays(
            facts=self._facts,
            priors=_stacked(list(self._priors)),
            stats=aligned_zeros(num_parts, total, height, width),
            caches=np.zeros((num_parts, total, 2, height, width)),
            vectors=aligned_zeros(num_parts, 2 * total // lanes + 3, lanes * in_lane + 2 * total),
            is_fresh=np.zeros((num_parts, total, 2), bool),
            params=grids,
            hyperparameters=hyperparameters,
            scale_rates=self._scale_rates,
            by_size=np.zeros((num_parts, len(self._cells.rows) + 1)),
            scratch=aligned_zeros(_NUM_SCRATCH, height, width),
            scale_sums=aligned_zeros(2, *hyperparameters.shape[1:]),
        )

    def params(self, grids: np.ndarray, hyperparameters: np.ndarray) -> Any:
        """Convert a posterior's `params` and `hyperparameters` to the family's parameters.

        Of several draws, the first has all their components in turn, and the second an axis more.
        """
        by_part = []
        for number, part in enumerate(self._parts):
            values = self._kinds[number].params_of(self._plain[number], grids[number])
            if isinstance(part, Hierarchical):
                values = part.with_values(
                    values, _hyperparameters(part, hyperparameters[..., number, :, :])
                )
            by_part.append(values)
        return tuple(by_part) if isinstance(self._family, ProductPrior) else by_part[0]


def _plain_copy(array: np.ndarray) -> np.ndarray:
    """Copy an array. A read-only one, or one in another order, would be another type to Numba."""
    return np.array(array, np.float64, order="C")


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


def _scale_lines(values: Hyperparameters) -> np.ndarray:
    if values.scale is None:
        return np.zeros((0, 1))
    return values.scale.reshape(-1, values.scale.shape[-1] if values.scale.ndim == 3 else 1)


def _scale_rate(part: Family) -> np.ndarray:
    if not isinstance(part, Hierarchical) or part.values.scale is None:
        return np.zeros((0, 1))
    return _scale_lines(Hyperparameters(part.hyperprior.scale_rate))


def _hyperparameter_lines(part: Family, params: Any) -> np.ndarray:
    if not isinstance(part, Hierarchical):
        return np.zeros((1, 2))
    values = part.values_of(params)
    scale = _scale_lines(values)
    lines = _stacked([scale], (0, 2))[0]
    return np.vstack([_stacked([_numbers(values)], lines.shape[1:]), lines])


def _hyperparameters(part: Hierarchical, lines: np.ndarray) -> Hyperparameters:
    height, width = _scale_lines(part.values).shape
    values = (lines[..., 1 : 1 + height, :width], lines[..., 0, 0], lines[..., 0, 1])
    return Hyperparameters(
        *(
            None if like is None else one.reshape(1, *lines.shape[:-2], *like.shape[1:])
            for like, one in zip(part.values, values, strict=True)
        )
    )
