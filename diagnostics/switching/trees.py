"""The draws of any mixture in an ArviZ tree: describing its components, and permuting them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from ...inference import Fit
from ...inference.inspection import (
    CONTRASTS,
    NUM_REFERENCE_ROWS,
    Profiles,
    against_first,
    as_matrices,
    evenly,
    held_values,
    renamed,
    unread_diagonals,
)
from ...models.core.components import COMPONENT_DIMS, taken

RAW = "raw_component"
_DRAW = ("chain", "draw")
_GROUPS_WITH_DRAWS = (
    *("posterior", "sample_stats", "posterior_predictive", "predictions"),
    *("log_likelihood", "log_prior"),
)
_CHUNK = 200  # draws


@dataclass(frozen=True)
class MixtureTree:
    """A tree, the dimensions that run over its components, and its variables about rows."""

    tree: Any
    dims: tuple[str, ...]
    labels: str | None
    memberships: str | None

    @classmethod
    def of(
        cls,
        draws: Fit | xr.DataTree,
        dim: str | Sequence[str] | None = None,
        labels: str | None = None,
        memberships: str | None = None,
    ) -> Self:
        """Wrap a tree, taking missing names from an earlier relabelling or from mixzoo's own."""
        tree = _as_tree(draws)
        posterior = tree["posterior"]
        dims = (dim,) if isinstance(dim, str) else tuple(dim or ())
        known: dict[str, Any] = {"dims": ["component"]}
        if posterior.attrs.get("inference_library") == "mixzoo":
            present = [dim for dim in ("topic", *COMPONENT_DIMS) if dim in posterior.dims]
            known = {
                "dims": present or known["dims"],
                "labels": "labels" if "labels" in posterior else None,
                "memberships": "proportions" if "proportions" in posterior else None,
            }
        if "sample_stats" in tree and RAW in tree["sample_stats"]:
            known |= json.loads(tree["sample_stats"][RAW].attrs.get("covers", "{}"))
        dims = dims or tuple(known["dims"])
        labels = labels or known.get("labels")
        return cls(tree, dims, labels, memberships or known.get("memberships"))

    def __post_init__(self) -> None:
        posterior = self.tree["posterior"]
        sizes = {dim: size for dim, size in posterior.sizes.items() if dim not in _DRAW}
        if not set(self.dims) <= set(sizes) or len({sizes[dim] for dim in self.dims}) > 1:
            raise ValueError(
                f"dim must name the dimension, or dimensions of one size, that run over the "
                f"components, not {self.dims}. The posterior has {sizes}."
            )
        for role, name in (("labels", self.labels), ("memberships", self.memberships)):
            if name is not None and name not in posterior:
                raise ValueError(
                    f"{role} must name one of {list(posterior.data_vars)}, not {name!r}."
                )
        if self.labels and not self._holds_labels(posterior[self.labels]):
            raise ValueError(
                f"{self.labels} must hold integers from 0 to {self.size - 1}. Recode it."
            )
        if self.memberships and not self._axes(posterior[self.memberships]):
            raise ValueError(f"{self.memberships} has no dimension in dim. Add its own to dim.")

    @property
    def size(self) -> int:
        return self.tree["posterior"].sizes[self.dims[0]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tree["posterior"].sizes[dim] for dim in _DRAW)

    @property
    def raw_order(self) -> np.ndarray | None:
        """The sampler's number for each component of each draw, if the tree records it."""
        stats = self.tree.children.get("sample_stats", {})
        return stats[RAW].transpose(*_DRAW, ...).values if RAW in stats else None

    def _axes(self, variable: xr.DataArray) -> list[str]:
        return [
            dim for dim in variable.dims if dim in self.dims and set(_DRAW) <= set(variable.dims)
        ]

    def _holds_labels(self, variable: xr.DataArray) -> bool:
        whole = variable.dtype.kind in "iu" and not self._axes(variable)
        is_open = "num_topics" in self.tree["posterior"]  # tokens may lie in unreported topics
        return bool(whole and variable.min() >= 0 and (is_open or variable.max() < self.size))

    def unnamed_labels(self) -> list[str]:
        """Variables that look like the labels of rows, though none was named as such."""
        variables = {} if self.labels else self.tree["posterior"].data_vars
        return [name for name, one in variables.items() if one.ndim > 2 and self._holds_labels(one)]

    def values(self, name: str) -> np.ndarray:
        """A variable as chains by draws by components by entries."""
        variable = self.tree["posterior"][name]
        axes = variable.get_axis_num([*_DRAW, self._axes(variable)[0]])
        values = np.moveaxis(held_values(variable), axes, range(3))
        if name == CONTRASTS:  # against their mean, they move with their components
            values = values - values.mean(axis=2, keepdims=True)
        return values.reshape(*values.shape[:3], -1)

    def parameters(self) -> list[str]:
        """The variables that have numbers of their own for each component."""
        return [
            name
            for name, variable in self.tree["posterior"].data_vars.items()
            if len(self._axes(variable)) == 1
            and variable.dtype.kind == "f"
            and name != self.memberships
        ]

    def features(self) -> np.ndarray:
        """The parameters, in units of their noise: chains by draws by components by entries.

        The noise is that of each entry's order statistics, which no labelling changes.
        """
        parts = []
        for name in self.parameters():
            values = self.values(name)
            sample = np.sort(values[:, evenly(values.shape[1], 50)], axis=2)
            spread = sample.var(axis=2).mean(axis=(0, 1))
            if not np.isfinite(spread).all():
                raise ValueError(f"{name} has draws that are not finite. Leave the variable out.")
            telling = np.argsort(-spread, kind="stable")[:NUM_REFERENCE_ROWS]
            sample = sample[..., telling]
            spread = spread[telling]
            noise = np.median(sample.std(axis=1), axis=(0, 1)) + 1e-6 * spread**0.5
            centred = values[..., telling] - np.median(sample, axis=(0, 1, 2))
            parts.append(centred / np.where(noise > 0, noise, np.inf))
        if not parts:
            raise ValueError(f"No variable of real numbers runs over {self.dims}. Check dim.")
        return np.concatenate(parts, axis=3)

    def levels(self) -> np.ndarray:
        """The log density of each draw or, if the tree has none, how typical the draw is."""
        stats = self.tree.children.get("sample_stats", {})
        for name in ("data_log_likelihood", "log_joint", "lp"):
            if name in stats:
                return stats[name].transpose(*_DRAW).values
        if not self.parameters():
            return np.zeros(self.shape)
        ordered = np.sort(self.features(), axis=2)
        return -((ordered - np.median(ordered, axis=(0, 1))) ** 2).sum(axis=(2, 3))

    def membership_profiles(self) -> Profiles:
        values = self.values(str(self.memberships))
        values = values[..., evenly(values.shape[3], 8 * NUM_REFERENCE_ROWS)]
        if values.min() < 0 or not np.allclose(values.sum(axis=2), 1, atol=1e-3):
            raise ValueError(
                f"{self.memberships} must hold probabilities that sum to 1 for each row."
            )
        return profiles_from(values)

    def permuted(self, order: np.ndarray) -> xr.DataTree:
        """Put component ``order[chain, draw, k]`` in place k, and record the raw order."""

        def in_order(values: np.ndarray, num_axes: int = 1) -> np.ndarray:
            others = ("",) * (values.ndim - len(_DRAW) - num_axes)
            return taken(values, order, ("component",) * num_axes + others)

        def moved(name: str, variable: xr.DataArray) -> Any:
            if name == self.labels:
                variable = variable.transpose(*_DRAW, ...)
                flat = variable.values.reshape(*self.shape, -1)
                return variable.copy(data=renamed(flat, order.argsort()).reshape(variable.shape))
            if (diagonals := unread_diagonals(variable)) is not None:
                return xr.Variable(variable.dims, as_matrices(in_order(diagonals)))
            if not (axes := self._axes(variable)):
                return variable
            turned = variable.transpose(*_DRAW, *axes, ...)
            values = against_first({name: in_order(turned.values, len(axes))})[name]
            return turned.copy(data=values).transpose(*variable.dims)

        tree = self.tree.copy()
        for name in set(_GROUPS_WITH_DRAWS) & set(tree.children):
            group = tree[name].to_dataset()
            if tuple(group.sizes.get(dim) for dim in _DRAW) == self.shape:
                aside = {self.labels} & set(group.coords)  # where a fit keeps its labels
                group = group.reset_coords(aside)
                variables = {n: moved(n, one) for n, one in group.data_vars.items()}
                tree[name] = group.assign(variables).set_coords(aside)
            elif any(self._axes(one) for one in group.data_vars.values()):
                raise ValueError(f"The group {name} has other draws than the posterior. Remove it.")
        raw = order if self.raw_order is None else in_order(self.raw_order)
        covers = {"dims": self.dims, "labels": self.labels, "memberships": self.memberships}
        record = xr.Variable((*_DRAW, self.dims[0]), raw, {"covers": json.dumps(covers)})
        stats = tree["sample_stats"].to_dataset() if "sample_stats" in tree else xr.Dataset()
        coords = {dim: one for dim, one in tree["posterior"].coords.items() if dim in record.dims}
        tree["sample_stats"] = stats.assign({RAW: record}).assign_coords(coords)
        return tree


def profiles_from(values: np.ndarray) -> Profiles:
    """Serve an array of chains by draws by components by entries, in chunks of draws."""
    flat = values.reshape(-1, *values.shape[2:])

    def profiles_of(numbers: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(numbers), _CHUNK):
            yield flat[numbers[first : first + _CHUNK]]

    return profiles_of


def label_profiles(labels: np.ndarray, size: int) -> Profiles:
    """Serve labels, by chain and draw, as indicators of each of `size` components."""
    labels = labels.reshape(*labels.shape[:2], 1, -1)
    rows = profiles_from(labels[..., evenly(labels.shape[3], 8 * NUM_REFERENCE_ROWS)])
    return lambda numbers: (1.0 * (one == np.arange(size)[:, None]) for one in rows(numbers))


def _as_tree(draws: Fit | xr.DataTree) -> Any:
    if isinstance(draws, Fit):
        return draws.idata
    if type(draws).__name__ == "InferenceData":  # from ArviZ before version 1
        draws = xr.DataTree.from_dict({group: draws[group] for group in draws.groups()})
    if not isinstance(draws, xr.DataTree):
        raise TypeError(
            f"Expected a Fit or a DataTree, not a {type(draws).__name__}. "
            "Convert a NumPyro run with arviz_base.from_numpyro."
        )
    if "posterior" not in draws or not set(_DRAW) <= set(draws["posterior"].dims):
        raise ValueError("The tree needs a group 'posterior' with the dimensions chain and draw.")
    return draws
