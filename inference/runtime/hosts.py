"""What the processes of one fit tell each other outside compiled code. All must call in step."""

import io
import json
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...data import Corpus
from ...data.conversion import merged_names, over_vocabulary
from ...data.table import Table


@dataclass(frozen=True)
class Hosts:
    """The processes of a fit. With only one, each method hands back what it is given."""

    several: bool = False

    @property
    def rank(self) -> int:
        return jax.process_index() if self.several else 0

    def gathered(self, array: ArrayLike) -> list[np.ndarray]:
        """Return each process's array, in order of rank. Their shapes may differ."""
        if not self.several:
            return [np.asarray(array)]
        from jax.experimental.multihost_utils import process_allgather

        file = io.BytesIO()
        np.save(file, array, allow_pickle=False)
        raw = np.frombuffer(file.getvalue(), np.uint8)
        # A power of two, so that few shapes are ever compiled.
        size = 1 << int(process_allgather(np.int32(len(raw).bit_length())).max())
        rows = process_allgather(np.pad(raw, (0, size - len(raw))))
        return [np.load(io.BytesIO(row.tobytes())) for row in rows]

    def total(self, value: ArrayLike) -> Any:
        return np.sum(self.gathered(value), axis=0)

    def largest(self, value: ArrayLike) -> Any:
        return np.max(self.gathered(value), axis=0)

    def joined(self, rows: Any) -> Any:
        """Join all processes' rows or documents, end to end."""
        if not self.several:
            return rows
        if not isinstance(rows, Corpus):
            return np.concatenate(self.gathered(rows))
        matrix = rows.counts
        sizes, words, counts = map(
            self.joined, (np.diff(matrix.indptr), matrix.indices, matrix.data)
        )
        shape = (len(sizes), matrix.shape[1])
        return Corpus(
            sparse.csr_array((counts, words, np.append(0, sizes.cumsum())), shape), rows.vocabulary
        )

    def own(self, num_rows: int) -> slice:
        """Say where this process's rows lie among all."""
        first = int(sum(self.gathered(num_rows)[: self.rank]))
        return slice(first, first + num_rows)

    def _told(self, value: object) -> list[Any]:
        raw = np.frombuffer(json.dumps(value, default=repr).encode(), np.uint8)
        return [json.loads(one.tobytes()) for one in self.gathered(raw)]

    def require_same(self, what: str, value: object) -> None:
        told = self._told(value) if self.several else []
        if odd := [one for one in told if one != told[self.rank]]:
            raise ValueError(
                f"The processes differ in {what}: this one has {str(value)[:200]}, and another "
                f"{str(odd[0])[:200]}. Give them all the same."
            )

    def agreed(self, table: Table) -> Table:
        """Recode the table to the words, or the levels, of all processes together."""
        if not self.several:
            return table
        if isinstance(table.values, Corpus):
            words = merged_names(self._told(table.columns))
            return Table.of_corpus(over_vocabulary(table.values, words))
        self.require_same("their columns", table.columns)
        values = table.values.copy() if table.levels else table.values
        levels = {}
        for name, names in table.levels.items():
            levels[name] = merged_names(self._told(names))
            column = table.columns.index(name)
            places = np.array([*map(levels[name].index, names), np.nan])
            values[:, column] = places[np.nan_to_num(values[:, column], nan=-1).astype(int)]
        return replace(table, values=values, levels=levels)
