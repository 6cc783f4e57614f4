"""Pytrees as arrays by name, which a file can hold, and back."""

from typing import Any

import jax
import numpy as np

Leaves = dict[str, np.ndarray]


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def leaves_of(tree: Any) -> Leaves:
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def rebuilt(template: Any, leaves: Leaves) -> Any:
    """The leaves, in the structure of `template`. Those that it has no place for are ignored."""
    try:
        return jax.tree.map_with_path(lambda path, _: leaves[_name(path)], template)
    except KeyError as error:
        raise ValueError(
            f"The saved state has no {error}, so another version of the method wrote it. "
            "Fit again, with this fit as init."
        ) from None
