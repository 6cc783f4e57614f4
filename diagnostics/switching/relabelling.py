"""Undoing label switching in a fit, or in anybody's draws from a mixture."""

import warnings
from collections.abc import Sequence
from operator import contains
from typing import Any

import numpy as np
import xarray as xr

from ...inference import Fit, FitWarning
from ...inference.inspection import (
    Alignment,
    about,
    align,
    by_falling_weight,
    draw_labels,
    evenly,
    match,
    reference_responsibilities,
)
from ...models import Mixture
from ...models.core.arguments import one_of
from .trees import MixtureTree, label_profiles, profiles_from

_NUM_ROUNDS = 20
_NUM_DRAWN_ROWS = 1024


def relabel(
    draws: Fit | xr.DataTree,
    method: str = "auto",
    *,
    dim: str | Sequence[str] | None = None,
    by: str | tuple | None = None,
    labels: str | None = None,
    memberships: str | None = None,
) -> Any:
    """Permute the components of each draw, so that a number means one component throughout.

    Parameters
    ----------
    draws
        A `Fit`, or an ArviZ tree from any mixture. The result has the same type, and
        `raw_draws` undoes the change.
    method : {"auto", "stephens", "ecr", "pivot", "order"}
        Match the rows' probabilities to their mean (Stephens 2000); their labels to those of the
        best draw (Papastamoulis and Iliopoulos 2010); or the parameters to the best draw's (Marin,
        Mengersen and Robert 2005). Or sort by a parameter. ``"auto"`` sorts if `by` is given, and
        else takes the first of the others that the draws allow.
    dim
        The dimension that runs over the components, or a list if variables name it differently.
    by
        The variable to sort by, or a tuple with the rest of its index: ``("means", "waiting")``.
    labels, memberships
        A tree's variables that hold each row's label, and its probability of each component.

    Examples
    --------
    >>> relabel(arviz_base.from_numpyro(mcmc, dims=dims), dim="component")  # doctest: +SKIP
    >>> relabel(result, by=("means", "waiting"))  # doctest: +SKIP
    """
    one_of("method", method, ("auto", "stephens", "ecr", "pivot", "order"))
    source = MixtureTree.of(draws, dim, labels, memberships)
    if method == "auto":
        method = "order" if by is not None else _best_method(source, draws)
    if (by is None) == (method == "order"):
        raise ValueError("method='order' needs by, the variable to sort by, and no other takes it.")
    if isinstance(draws, Fit):
        return _relabelled_fit(draws, source, method, by)
    for name in source.unnamed_labels():
        message = f"{name} looks like labels, and is left as it was. Pass labels={name!r} if it is."
        warnings.warn(message, FitWarning, stacklevel=2)
    if method == "order":
        return source.permuted(_sort_key(source, by).argsort(kind="stable"))
    return source.permuted(_matched(source, None, method, np.zeros(source.size)).order)


def raw_draws(draws: Fit | xr.DataTree) -> xr.DataTree:
    """The tree of a `Fit`, or one from `relabel`, with the labels that the sampler gave."""
    source = MixtureTree.of(draws)
    order = source.raw_order
    return source.tree.copy() if order is None else source.permuted(order.argsort())


def _can_score_rows(draws: Any) -> bool:
    return isinstance(draws, Fit) and isinstance(draws.model, Mixture) and about(draws).has_rows


def _best_method(source: MixtureTree, draws: Fit | xr.DataTree) -> str:
    if source.memberships or _can_score_rows(draws):
        return "stephens"
    return "ecr" if source.labels else "pivot"


def _matched(source: MixtureTree, result: Any, method: str, groups: np.ndarray) -> Alignment:
    levels = source.levels()
    if method == "pivot":
        return align(profiles_from(source.features()), levels, groups, num_rounds=0)
    role = "labels" if method == "ecr" else "memberships"
    if not (getattr(source, role) or _can_score_rows(result)):
        raise ValueError(
            f"{method} needs each row's {role}. Name their variable with {role}=, "
            "or use method='pivot'."
        )
    if method == "ecr":
        return align(label_profiles(_labels(source, result), source.size), levels, groups, 0)
    if source.memberships:
        profiles = source.membership_profiles()
    else:
        draws = about(result).draws(slice(None))
        profiles = reference_responsibilities(draws, levels, _counted_cases(result, method))
    return align(profiles, levels, groups, _NUM_ROUNDS, lambda mean: np.log(mean + 1e-12))


def _counted_cases(result: Fit, purpose: str) -> Any:
    cases = about(result).cases(purpose)
    return cases[np.flatnonzero(cases.by_case(about(result).is_counted))]


def _labels(source: MixtureTree, result: Fit) -> np.ndarray:
    """Return the labels by chain and draw. For a fit that kept none, draw those of some rows."""
    if source.labels:
        return source.tree["posterior"][source.labels].transpose("chain", "draw", ...).values
    cases = _counted_cases(result, "ecr")
    draws = about(result).draws(slice(None))
    labels = draw_labels(draws, cases[evenly(len(cases), _NUM_DRAWN_ROWS)], len(draws))
    return labels.reshape(*source.shape, -1)


def _sort_key(source: MixtureTree, by: str | tuple | None) -> np.ndarray:
    name, *place = by if isinstance(by, tuple) else (by,)
    one_of("by", name, source.parameters())
    variable = source.tree["posterior"][name].transpose("chain", "draw", ...)
    others = [dim for dim in variable.dims[2:] if dim not in source.dims]
    choices = [variable[dim].values.tolist() for dim in others]
    if not place and all(len(axis) == 1 for axis in choices):
        return source.values(name)[..., 0]
    if len(place) != len(others) or not all(map(contains, choices, place)):
        example = (name, *(axis[0] for axis in choices))
        raise ValueError(f"by must pick one number for each component, as in by={example!r}.")
    return variable.sel(dict(zip(others, place, strict=True))).values


def _relabelled_fit(result: Fit, source: MixtureTree, method: str, by: str | tuple | None) -> Fit:
    facts = about(result)
    infinite = isinstance(result.model, Mixture) and result.model.weights.infinite
    if infinite and method in ("order", "pivot"):
        raise ValueError(
            f"{method} compares parameters, and an infinite mixture's empty slots hold mere draws "
            "from the prior. Use method='stephens' or 'ecr'."
        )
    if method == "order" and facts.columns.anchored:
        raise ValueError(
            "Classes that some rows are known to have keep their places. Leave by out."
        )
    if method == "order" and getattr(result.model, "seeds", None):
        raise ValueError("Seeded topics keep their places. Leave by out.")
    chains = facts.chains
    # The estimates of optimisers and topic models are no averages of draws, so they move whole.
    averaged = facts.averages_draws
    if method == "order":
        keys = _sort_key(source, by)
        moved = keys[chains].mean(axis=(0, 1)).argsort(kind="stable")
        order = keys.argsort(kind="stable") if averaged else np.broadcast_to(moved, keys.shape)
    elif not facts.is_sampler:
        return result
    else:
        groups = facts.exchangeable_groups()
        order, agreeing, _ = _matched(source, result, method, groups)
        chains = agreeing if averaged else chains
        order, moved = _keeping_numbers(result, order, chains, groups, averaged)
    return facts.relabelled(source.permuted(order), chains, moved)


def _keeping_numbers(
    result: Fit, order: np.ndarray, chains: np.ndarray, groups: np.ndarray, resort: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Number the components of `order` as before, unless their weights now rank otherwise."""
    places = np.arange(len(groups))
    size = len(result.params["weights"])
    weights = np.take_along_axis(about(result).posterior["weights"], order, axis=2)[chains]
    came_from = np.zeros((len(groups), len(groups)))
    np.add.at(came_from, (places, order[chains]), weights)
    first = match(came_from[None], np.eye(len(groups)), groups)[0]
    ranking = weights.mean(axis=(0, 1))[first] + (places < size)
    moved = by_falling_weight(ranking, groups) if resort else places
    return order[..., first[moved]], moved
