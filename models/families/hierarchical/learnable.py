"""What a family supplies so that its prior can be learnt."""

from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from ...core.columns import Units
from ...core.prior import Params, Statistics
from ...numerics.backend import xp
from ..family import Family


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
