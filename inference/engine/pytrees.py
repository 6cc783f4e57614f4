"""Working on pytrees as wholes, and turning them into named arrays that a file can hold."""

import jax
import numpy as np
from jax import Array

from ...models.core.components import Tree
from ...models.numerics.backend import is_on_host, xp

Leaves = dict[str, np.ndarray]

FRESH = np.zeros(0)
"""Among saved leaves, this stands for the one that a new run would have."""


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def leaves_of(tree: object) -> Leaves:
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def rebuilt(template: Tree, leaves: Leaves) -> Tree:
    """Put the leaves in the structure of `template`, and ignore those that it has no place for."""

    def saved(path: tuple, fresh: np.ndarray) -> np.ndarray:
        leaf = leaves[_name(path)]
        return fresh if leaf.shape == FRESH.shape and np.shape(fresh) != FRESH.shape else leaf

    try:
        return jax.tree.map_with_path(saved, template)
    except KeyError as error:
        raise ValueError(
            f"The saved state has no {error}, so another version of the method wrote it. "
            "Fit again, with this fit as init."
        ) from None


def zeros_like(shapes: Tree, *leading: int) -> Tree:
    """Make zeros for a pytree of arrays or shapes, with extra leading axes."""
    return jax.tree.map(lambda leaf: xp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `where` to two pytrees."""
    if is_on_host() and np.ndim(condition) == 0:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def label_dtype(size: int) -> type:
    """Return the narrowest integers that can number `size` components."""
    return xp.int8 if size < 2**7 else xp.int16 if size < 2**15 else xp.int32
