"""Undoing label switching in a fit, or in anybody's draws from a mixture."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..inference import Fit, FitWarning
from ..inference.alignment import Claims, align, by_falling_weight, match, membership_claims
from ..inference.assembly import judge_chains, topic_spread
from ..inference.clusters import posterior_means
from ..inference.partitions import draw_labels
from ..inference.prediction import evenly
from ..inference.result import arrays_of, draws_of, fitted_rows, has_labels
from ..inference.topics.chains import reordered
from ..models import Mixture
from ..models.arguments import one_of
from .trees import MixtureTree, claims_from

_NUM_ROUNDS = 20
_NUM_DRAWN_ROWS = 1024
_OF_THE_CHAINS = ("too short", "few draws", "different modes")


def relabel(
    draws: Any,
    method: str = "auto",
    *,
    dim: str | Sequence[str] | None = None,
    by: Any = None,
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
    result = draws if isinstance(draws, Fit) else None
    if method == "auto":
        method = "order" if by is not None else _best_method(source, result)
    if (by is None) == (method == "order"):
        raise ValueError("method='order' needs by, the variable to sort by, and no other takes it.")
    if result is not None:
        return _relabelled_fit(result, source, method, by)
    for name in source.unnamed_labels():
        message = f"{name} looks like labels, and is left as it was. Pass labels={name!r} if it is."
        warnings.warn(message, FitWarning, stacklevel=2)
    if method == "order":
        return source.permuted(_sort_key(source, by).argsort(kind="stable")).tree
    return source.permuted(_matched(source, None, method, np.zeros(source.size)).order).tree


def raw_draws(draws: Any) -> xr.DataTree:
    """The tree of a `Fit`, or one from `relabel`, with the labels that the sampler gave."""
    source = MixtureTree.of(draws)
    order = source.raw_order
    return source.tree.copy() if order is None else source.permuted(order.argsort()).tree


def _computes_memberships(result: Fit | None) -> bool:
    return (
        result is not None and isinstance(result.model, Mixture) and "observed_data" in result.idata
    )


def _best_method(source: MixtureTree, result: Fit | None) -> str:
    if source.memberships or _computes_memberships(result):
        return "stephens"
    return "ecr" if source.labels else "pivot"


def _matched(source: MixtureTree, result: Any, method: str, groups: np.ndarray) -> Any:
    levels = source.levels()
    if method == "pivot":
        return align(claims_from(source.features()), levels, groups, num_rounds=0)
    claims: Claims
    if source.labels if method == "ecr" else source.memberships:
        claims = source.label_claims() if method == "ecr" else source.membership_claims()
    elif not _computes_memberships(result):
        role = "labels" if method == "ecr" else "memberships"
        raise ValueError(
            f"{method} needs each row's {role}. Name their variable with {role}=, "
            "or use method='pivot'."
        )
    elif method == "ecr":
        claims = _drawn_label_claims(result, source)
    else:
        claims = membership_claims(
            draws_of(result, slice(None)), levels, fitted_rows(result, method)
        )
    if method == "ecr":
        return align(claims, levels, groups, num_rounds=0)
    return align(claims, levels, groups, _NUM_ROUNDS, lambda mean: np.log(mean + 1e-12))


def _drawn_label_claims(result: Fit, source: MixtureTree) -> Claims:
    """For a fit that kept no labels."""
    values, draws = fitted_rows(result, "ecr"), draws_of(result, slice(None))
    labels = draw_labels(draws, values[evenly(len(values), _NUM_DRAWN_ROWS)], len(draws))
    drawn = {"labels": (("chain", "draw", "row"), labels.reshape(*source.shape, -1))}
    tree = xr.DataTree.from_dict({"posterior": source.tree["posterior"].to_dataset().assign(drawn)})
    return replace(source, tree=tree, labels="labels").label_claims()


def _sort_key(source: MixtureTree, by: Any) -> np.ndarray:
    name, *place = by if isinstance(by, tuple) else (by,)
    one_of("by", name, source.parameters())
    variable = source.tree["posterior"][name].transpose("chain", "draw", ...)
    others = [dim for dim in variable.dims[2:] if dim not in source.dims]
    choices = [variable[dim].values.tolist() for dim in others]
    if not place and all(len(axis) == 1 for axis in choices):
        return source.values(name)[..., 0]
    if len(place) != len(others) or any(
        p not in axis for p, axis in zip(place, choices, strict=True)
    ):
        example = (name, *(axis[0] for axis in choices))
        raise ValueError(f"by must pick one number for each component, as in by={example!r}.")
    return variable.isel(
        {d: axis.index(p) for d, axis, p in zip(others, choices, place, strict=True)}
    ).values


def _relabelled_fit(result: Fit, source: MixtureTree, method: str, by: Any) -> Fit:
    details, size = result.details, len(result.params["weights"])
    mixture = isinstance(result.model, Mixture)
    if mixture and result.model.weights.infinite and method in ("order", "pivot"):
        raise ValueError(
            f"{method} compares parameters, and an infinite mixture's empty slots hold mere draws "
            "from the prior. Use method='stephens' or 'ecr'."
        )
    shape, chains = (*source.shape, source.size), details.chains
    # The estimates of optimisers and of LDA are no averages of the kept draws, so they move whole.
    averaged = mixture and details.kind == "sampler"
    groups = details.bound.joint.exchangeable_groups() if mixture else _topic_groups(result)
    if method == "order":
        keys = _sort_key(source, by)
        moved = keys[chains].mean(axis=(0, 1)).argsort(kind="stable")
        order = keys.argsort(kind="stable") if averaged else np.broadcast_to(moved, shape)
    elif details.kind != "sampler":
        return result
    else:
        order, agreeing, _ = _matched(source, result, method, groups)
        chains = agreeing if averaged else chains
        order, moved = _keeping_numbers(result, order, chains, groups, averaged)
    text = details.text and details.text._replace(
        topic_sd=details.text.topic_sd[moved[:size]], stability=details.text.stability[moved[:size]]
    )
    factor = jax.tree.map(lambda leaf: leaf[moved], details.factor)
    known = has_labels(result) and not (averaged and "observed_data" in result.idata)
    labels = moved.argsort()[result.labels] if known else None
    details = replace(details, chains=chains, text=text, factor=factor, labels=labels)
    result = replace(result, idata=source.permuted(order).tree, details=details)
    if averaged:
        return _averaged_again(result)
    params = (
        {n: v[moved] for n, v in result.params.items()}
        if mixture
        else reordered(result.params, moved)
    )
    return replace(result, params=params)


def _topic_groups(result: Fit) -> np.ndarray:
    return result.model.expand(np.ones(1), len(result.params["topics"].T)).exchangeable_groups()


def _keeping_numbers(
    result: Fit, order: np.ndarray, chains: np.ndarray, groups: np.ndarray, resort: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The order with components numbered as before, unless their weights now rank otherwise."""
    places, size = np.arange(len(groups)), len(result.params["weights"])
    weights = np.take_along_axis(arrays_of(result)["weights"], order, axis=2)[chains]
    came_from = np.zeros((len(groups), len(groups)))
    np.add.at(came_from, (places, order[chains]), weights)
    first = match(came_from[None], np.eye(len(groups)), groups)[0]
    ranking = weights.mean(axis=(0, 1))[first] + (places < size)
    moved = by_falling_weight(ranking, groups) if resort else places
    return order[..., first[moved]], moved


def _averaged_again(result: Fit) -> Fit:
    details, draws = result.details, arrays_of(result)
    draws.pop("labels", None)
    joint, size, chains = details.bound.joint, len(result.params["weights"]), details.chains
    params = posterior_means(joint, draws, size, chains)
    mixing, fresh = judge_chains(joint, draws, size, result.objective, chains, details.settings)
    findings = (*(one for one in details.findings if one.kind not in _OF_THE_CHAINS), *fresh)
    text = details.text and details.text._replace(
        topic_sd=topic_spread(joint, draws, params["topics"], chains)
    )
    converged = not any(
        one.serious for one in findings if one in fresh or one.kind == "divergences"
    )
    details = replace(details, mixing=tuple(mixing), findings=findings, text=text)
    return replace(result, params=params, converged=converged, details=details)
