"""What a family supplies so that its prior can be learnt."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from ...core.columns import Units
from ...core.components import by_component
from ...core.prior import Params, Statistics
from ...numerics.backend import is_on_host, xp
from ...numerics.batching import mapped
from ..steps import component_marginals, is_exchangeable, is_tied, log_marginal_bound

_FEW_STATISTICS = 2**14  # up to which their copies stay in the cache


class Hyperparameters(NamedTuple):
    """Each has a first axis of length 1 or of the chains, or is None if it is not learnt.

    A component's precisions, or its Poisson rates, are Gamma with shape a and rate a S. So `scale`,
    which is S, is their typical reciprocal, and `dof`, which is a or 2a, says how alike they are.
    `count` is in proportion to the precision of the prior on the means.
    """

    scale: Any = None
    dof: Any = None
    count: Any = None


def for_components(values: Hyperparameters, size: int) -> Hyperparameters:
    """Repeat the values of each of several chains, which have `size` components in all."""
    return jax.tree.map(
        lambda one: one.repeat(size // len(one), 0) if len(one) > 1 else one, values
    )


class Learnable:
    """`Hierarchical` can wrap the expanded families that have this mixin.

    The defaults are for a prior on variances, with one or a line of them for each component.
    """

    linked: ClassVar[Hyperparameters]
    """These are the names of the fields that hold dof times scale, the dof, and the count."""
    shape_per_dof: ClassVar[float] = 1.0

    def with_hyperparameters(self: Any, values: Hyperparameters) -> Any:
        """Return this prior with these in place of its own: one for all, or for each component."""
        prior = self
        for name, number in zip(self.linked[1:], values[1:], strict=True):
            if number is not None:
                prior = prior.replace(**{name: (xp.zeros(getattr(self, name).shape).T + number).T})
        if values.scale is None:
            return prior
        dof = getattr(prior, self.linked.dof)
        return prior.replace(**{self.linked.scale: (_lines(dof) * values.scale).reshape(dof.shape)})

    def gamma_shapes(self) -> Array:
        """Return each a, in a form that broadcasts against `precisions`."""
        return self.shape_per_dof * _lines(getattr(self, self.linked.dof))

    def precisions(self, params: Params) -> Array:
        """Return the parameters that have the Gamma prior, with K or 1 on the first axis."""
        return 1 / _lines(params["variances"])

    def expected_precisions(self) -> Array:
        return _lines(getattr(self, self.linked.dof) / getattr(self, self.linked.scale))

    def convert_scale(self, scale: Any, units: Units) -> Any:
        """Convert a scale with any leading axes, for data measured in `units`."""
        return scale

    def evidence_at(self: Any, stats: Statistics, params: Params) -> Array:
        """Return `log_marginal`, given those of the `params` that cannot be integrated out."""
        return log_marginal_bound(self, stats)

    def evidence_after(self: Any, stats: Statistics, factor: Any) -> Array:
        """Return what the statistics add to the ELBO after `variational_update` from `factor`."""
        return log_marginal_bound(self, stats)


HYPERPRIOR_LINKS = (
    Learnable.with_hyperparameters,
    Learnable.gamma_shapes,
    Learnable.precisions,
    Learnable.expected_precisions,
    Learnable.convert_scale,
)
"""A family forwards these if the prior that it learns is that of a family inside it."""


def _lines(values: Array) -> Array:
    return values.reshape(len(values), -1)


def copies_at(prior: Learnable, values: Hyperparameters) -> Any:
    """Return the first component's prior at each of the hyperparameters on the first axis."""
    first = np.zeros(len(jax.tree.leaves(values)[0]), int)
    return jax.tree.map(lambda leaf: leaf[first], prior).with_hyperparameters(values)


def has_separate_evidences(prior: Any) -> bool:
    """Say whether the evidence for the hyperparameters is the sum of the `component_marginals`."""
    return type(prior).evidence_after is Learnable.evidence_after and not is_tied(prior)


def _are_interchangeable(prior: Any) -> bool:
    """Say whether NumPy may take any of the components for any other, and each by itself."""
    return is_on_host() and has_separate_evidences(prior) and is_exchangeable(prior)


def only_occupied(prior: Any, stats: Any) -> tuple[Any, Statistics]:
    """Spare NumPy the components without rows, which say nothing of the hyperparameters."""
    if not _are_interchangeable(prior):
        return prior, stats
    is_occupied = stats.any(axis=1)
    if is_occupied.all() or not is_occupied.any():
        return prior, stats
    return by_component(prior, is_occupied, len(stats)), stats[is_occupied]


def evidences_after(
    prior: Any, candidates: Hyperparameters, stats: Statistics, factor: Any
) -> Array:
    """Return `evidence_after` under each of the hyperparameters on the first axis."""
    if _are_interchangeable(prior) and stats.size <= _FEW_STATISTICS:
        return _evidences_at_once(prior, candidates, stats)

    def evidence(values: Hyperparameters) -> Array:
        return prior.with_hyperparameters(values).evidence_after(stats, factor)

    each = sum(leaf.size for leaf in jax.tree.leaves(stats))
    return mapped(evidence, jax.tree.map(lambda leaf: leaf[:, None], candidates), 2 * each)


def _evidences_at_once(prior: Learnable, candidates: Hyperparameters, stats: Statistics) -> Array:
    """They are the terms of one mixture, which has a copy of each component for each candidate."""
    priors = copies_at(prior, candidates)
    priors = jax.tree.map(lambda leaf: leaf.repeat(len(stats), axis=0), priors)
    count = len(jax.tree.leaves(candidates)[0])
    terms = component_marginals(priors, xp.concatenate(count * [stats]))
    return terms.reshape(count, -1).sum(axis=1)
