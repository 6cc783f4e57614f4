"""Rows that may be traced, and so cannot be checked or have their levels looked up on the host."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.levels import Levels, level_numbers
from .immutable import Immutable, static


class Coding(Immutable):
    """How the modelled columns lie in an array of numbers, such as the site ``obs``.

    There a level is its own number. A family computes with its position among the levels.
    """

    whole: tuple[bool, ...] = static()  # for each column, whether its cells are whole numbers
    numbers: tuple[tuple[float, ...], ...] = static()  # those of each column's levels, if any

    @classmethod
    def of(cls, names: tuple[str, ...], whole: tuple[str, ...], levels: dict[str, Levels]) -> Self:
        numbers = (level_numbers(levels.get(name, ())) for name in names)
        return cls(tuple(name in whole for name in names), tuple(numbers))

    @property
    def _recoded(self) -> dict[int, np.ndarray]:
        """The columns in which the numbers are not the positions already."""
        columns = enumerate(self.numbers)
        return {at: np.array(codes) for at, codes in columns if codes != tuple(range(len(codes)))}

    def to_positions(self, x: Array) -> Array:
        """Replace each level's number by its position. A number that is no level's becomes -1."""
        for column, numbers in self._recoded.items():
            cells = x[..., column]
            matches = cells[..., None] == jnp.asarray(numbers, x.dtype)
            positions = jnp.where(matches.any(axis=-1), matches.argmax(axis=-1), -1)
            x = x.at[..., column].set(jnp.where(jnp.isnan(cells), jnp.nan, positions))
        return x

    def to_numbers(self, x: Array) -> Array:
        """Undo `to_positions`. The position -1 becomes infinity, which is no level's number."""
        for column, numbers in self._recoded.items():
            cells = x[..., column]
            coded = jnp.asarray([*numbers, np.inf], x.dtype)[jnp.nan_to_num(cells).astype(int)]
            x = x.at[..., column].set(jnp.where(jnp.isnan(cells), jnp.nan, coded))
        return x

    def is_valid(self, positions: Array) -> Array:
        """For each row, whether every cell is missing or one that its column can hold."""
        x = positions[..., : len(self.whole)]
        sizes = np.array([len(numbers) for numbers in self.numbers])
        fractional = np.array(self.whole) & (jnp.floor(x) < x)
        no_level = (sizes > 0) & ((x < 0) | (x >= sizes))
        return ~(fractional | no_level | jnp.isinf(x)).any(axis=-1)
