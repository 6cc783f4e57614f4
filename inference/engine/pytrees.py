"""Working on pytrees as wholes, and turning them into named arrays that a file can hold."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from ...models.numerics.backend import is_on_host, xp

Leaves = dict[str, np.ndarray]
Tree = TypeVar("Tree")


def _name(path: tuple) -> str:
    parts = (jax.tree_util.keystr((key,), simple=True) for key in path)
    return ".".join(filter(None, parts))


def leaves_of(tree: object) -> Leaves:
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def rebuilt(template: Tree, leaves: Leaves) -> Tree:
    """The leaves, in the structure of `template`. Those that it has no place for are ignored."""
    try:
        return jax.tree.map_with_path(lambda path, _: leaves[_name(path)], template)
    except KeyError as error:
        raise ValueError(
            f"The saved state has no {error}, so another version of the method wrote it. "
            "Fit again, with this fit as init."
        ) from None


def zeros_like(shapes: Tree, *leading: int) -> Tree:
    """Zeros for a pytree of arrays or shapes, with extra leading axes."""
    return jax.tree.map(lambda leaf: xp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees."""
    if is_on_host() and np.ndim(condition) == 0:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def label_dtype(size: int) -> type:
    """The narrowest integers that can number `size` components."""
    return xp.int8 if size < 2**7 else xp.int16 if size < 2**15 else xp.int32
