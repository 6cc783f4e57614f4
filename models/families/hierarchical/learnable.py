"""What a family supplies so that its prior can be learnt."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ...core.columns import Units
from ...core.prior import Params, Statistics
from ...numerics.backend import is_on_host, xp
from ...numerics.batching import mapped
from ..family import Family

_FEW_STATISTICS = 2**12  # up to which a call to NumPy costs more than its arithmetic


class Hyperparameters(NamedTuple):
    """Each has a first axis of length 1, or is None if it is not learnt.

    A component's precisions, or its Poisson rates, are Gamma with shape a and rate a S. So `scale`,
    which is S, is their typical reciprocal, and `dof`, which is a or 2a, says how alike they are.
    `count` is in proportion to the precision of the prior on the means.
    """

    scale: Any = None
    dof: Any = None
    count: Any = None


class Learnable(Family):
    """An expanded prior that `Hierarchical` can wrap."""

    shape_per_dof: ClassVar[float] = 1.0

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        """This prior, with these in place of its own."""
        raise NotImplementedError

    def copies_at(self, values: Hyperparameters) -> Self:
        """The first component's prior at each of the hyperparameters on the first axis."""
        first = np.zeros(len(jax.tree.leaves(values)[0]), int)
        return jax.tree.map(lambda leaf: leaf[first], self).with_hyperparameters(values)

    def with_numbers(self, **numbers: Array | None) -> Self:
        """With these fields filled: by one number, or one for each component, unless by None."""
        return self.replace(
            **{
                name: (xp.zeros(getattr(self, name).shape).T + number).T
                for name, number in numbers.items()
                if number is not None
            }
        )

    @property
    def gamma_shapes(self) -> Array:
        """Each a, in a form that broadcasts against `precisions`."""
        raise NotImplementedError

    def precisions(self, params: Params) -> Array:
        """The parameters that have the Gamma prior. The first axis is K, or 1 if they are tied."""
        raise NotImplementedError

    def expected_precisions(self) -> Array:
        raise NotImplementedError

    def convert_scale(self, scale: Any, units: Units) -> Any:
        """A scale with any leading axes, for data measured in `units`."""
        return scale

    def evidence_at(self, stats: Statistics, params: Params) -> Array:
        """`log_marginal`, given those of the `params` that cannot be integrated out."""
        return self.log_marginal(stats)

    def evidence_after(self, stats: Statistics, factor: Self | None) -> Array:
        """What the statistics add to the ELBO after `variational_update` from `factor`."""
        return self.log_marginal(stats)

    def evidences_after(
        self, candidates: Hyperparameters, stats: Statistics, factor: Self | None
    ) -> Array:
        """`evidence_after` under each of the hyperparameters on the first axis."""
        if is_on_host() and self.runs_on_host and self.is_exchangeable:
            occupied = stats[stats.reshape(len(stats), -1).any(axis=1)]
            if 0 < occupied.size <= _FEW_STATISTICS:
                return self._evidences_at_once(candidates, occupied)

        def evidence(values: Hyperparameters) -> Array:
            return self.with_hyperparameters(values).evidence_after(stats, factor)

        each = sum(leaf.size for leaf in jax.tree.leaves(stats))
        return mapped(evidence, jax.tree.map(lambda leaf: leaf[:, None], candidates), 2 * each)

    def _evidences_at_once(self, candidates: Hyperparameters, stats: Statistics) -> Array:
        """As the terms of one mixture, which has a copy of each component for each candidate."""
        priors = self.copies_at(candidates)
        priors = jax.tree.map(lambda leaf: leaf.repeat(len(stats), axis=0), priors)
        count = len(jax.tree.leaves(candidates)[0])
        terms = priors.component_marginals(xp.concatenate(count * [stats]))
        return terms.reshape(count, -1).sum(axis=1)
