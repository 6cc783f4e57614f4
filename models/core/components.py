"""The axes that run over the components. Whatever moves components must move all such axes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")
Dims = Mapping[str, tuple[str, ...]]

COMPONENT_DIMS = ("component", "other_component")


class Pairs(NamedTuple):
    """This marks a K by K array among parameters or statistics, such as one of transitions.

    Every other array there has the components on its first axis alone, if it has them at all.
    """

    table: Any


def along_components(change: Callable[[Any], Any], tree: Tree) -> Tree:
    """Apply a `change` of an array's first axis to all the component axes in a pytree."""

    def changed(node: Any) -> Any:
        return Pairs(change(change(node.table).T).T) if isinstance(node, Pairs) else change(node)

    return jax.tree.map(changed, tree, is_leaf=lambda node: isinstance(node, Pairs))


def by_component(tree: Tree, index: Any, size: int) -> Tree:
    """Index the arrays that have an entry for each of `size` components, and pass shared ones."""
    return along_components(lambda a: a[index] if np.shape(a)[:1] == (size,) else a, tree)


def masked(tree: Tree, kept: Any) -> Tree:
    """Set the entries of all but the `kept` components to zero."""
    return along_components(lambda leaf: (leaf.T * kept).T, tree)


def taken(values: np.ndarray, index: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
    """Put component ``index[..., k]`` in place k of a posterior variable with these dimensions.

    The variable's leading axes are those of `index`, or any if that is a vector.
    """
    place = index.ndim - 1
    leading = np.indices(index.shape, sparse=True)[:-1]
    for axis, dim in enumerate(dims, values.ndim - len(dims)):
        if dim in COMPONENT_DIMS:
            values = values.swapaxes(axis, place)[(*leading, index)].swapaxes(axis, place)
            values = np.ascontiguousarray(values)
    return values


def trimmed(values: np.ndarray, size: int, dims: tuple[str, ...]) -> np.ndarray:
    """Return a view of the first `size` components of a variable, after any leading axes."""
    return values[..., *(slice(size if dim in COMPONENT_DIMS else None) for dim in dims)]


def all_taken(variables: dict[str, Any], index: np.ndarray, dims: Dims) -> dict[str, Any]:
    """Move the components of several variables. One that `dims` does not list stays as it is."""
    return {name: taken(values, index, dims.get(name, ())) for name, values in variables.items()}
