"""The argument `learn` of a family: which of its prior's arguments get a hyperprior."""

from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ....data.advice import argument
from ...core.arguments import argument_or_flag, check_numbers, is_traced, namespace, one_of, spread
from ...core.columns import Columns, Units
from ...core.immutable import parts_of, with_parts
from ...core.prior import Variables, derived
from ..family import Declaration, Family
from .hyperprior import Hyperprior
from .learnable import Hyperparameters
from .prior import Hierarchical

_Model = TypeVar("_Model")

SCALE = "prior_scale"
COUNT = 0.1
"""At this centre of the count's hyperprior, means lie about three standard deviations apart."""
_ROWS_A_COLUMN = 10.0  # that the prior on a covariance is worth, at the centre of its hyperprior


class Learning(Declaration):
    """A family that can learn has the static field `learn`, and perhaps `resolution`."""

    learnable: ClassVar[Hyperparameters]
    """This names the argument that each hyperparameter sets."""

    @property
    def learnt(self) -> tuple[str, ...]:
        """Name the arguments that are learnt."""
        learn = vars(self)["learn"]
        if isinstance(learn, tuple):
            return learn
        unset = (name for name in self._learnable if getattr(self, name) is None)
        return tuple(unset) if learn is None else self._learnable * learn

    @property
    def _learnable(self) -> tuple[str, ...]:
        """One variance that all components share says nothing of how alike variances are."""
        is_tied = getattr(self, "is_tied", False)
        names = self.learnable._replace(dof=None) if is_tied else self.learnable
        return tuple(filter(None, names))

    @property
    def _steps(self) -> Any:
        return vars(self).get("resolution")

    def _check_learning(self) -> None:
        learn: Any = vars(self)["learn"]
        if learn is not None and not isinstance(learn, bool):
            names = tuple(learn) if isinstance(learn, list | tuple | set) else (learn,)
            subject = f"{type(self).__name__}: learn, unless True or False,"
            for name in names:
                one_of(subject, name, self._learnable)
            object.__setattr__(self, "learn", tuple(n for n in self._learnable if n in names))
        if self._steps is None or is_traced(self._steps):
            return
        check_numbers(self, "resolution")
        if np.ndim(self._steps) > 1 or np.min(self._steps) < 0:
            name = argument(f"{type(self).__name__}: resolution", "--resolution")
            raise ValueError(
                f"{name} must be a number from 0 up, or one for each column, not {self._steps!r}."
            )

    def fixed_at(self, estimates: Variables) -> Self:
        scale, dof, count = self.learnable
        numbers = {dof, count} & set(self.learnt) & set(estimates)
        fixed: dict[str, Any] = {name: float(estimates[name]) for name in numbers}
        if scale in self.learnt:
            fixed[scale] = fixed.get(dof, getattr(self, dof)) * estimates[SCALE]
        return self.replace(learn=None, **fixed)

    def _central_dof(self, least_dof: float) -> float:
        """It grows with the columns, since covariances have as many directions to differ in.

        Under a scale that is fixed the dof sets the size of the variances too, and stays low.
        """
        learns_scale = self.learnable.scale in self.learnt
        return least_dof + (_ROWS_A_COLUMN * least_dof if learns_scale else 1)

    def _measured(self, columns: Columns) -> Columns:
        """Return the columns as the defaults see them."""
        return columns.tame if self.learnt else columns

    def _settled(self, columns: Columns, **defaults: Any) -> Self:
        """Make `learn` explicit, before the `defaults` hide which arguments were unset."""
        if self.learnt and "resolution" in self.arguments():
            defaults["resolution"] = lambda: columns.resolution
        return self.replace(learn=self.learnt or None)._filled(**defaults)

    @property
    def is_rounded(self) -> bool:
        return bool(self.learnt) or self._steps is not None

    def _standard_units(self, columns: Columns, common_scale: bool = False) -> Units:
        """A wild cell would squeeze all the others into the last digits."""
        return (columns.tame if self.is_rounded else columns).standard_units(common_scale)

    def _rounding(self, columns: Columns) -> Any:
        """Return the variance that rounding adds to each cell, 1 by D.

        With a twelfth of a step squared, the error of rounding, components that each hold one
        value would fit an evenly spread column as well as one component does. Twice that decides.
        """
        if self._steps is None:
            return None
        return spread("resolution", self._steps, (1, columns.num_features)) ** 2 / 6

    def _hierarchical(
        self,
        prior: Family,
        centres: Hyperparameters,
        scale_dims: tuple[str, ...],
        least_dof: float,
        count_name: str = "prior_count",
    ) -> Family:
        """Put the expanded `prior` under a hyperprior if it learns. `centres` are by component."""
        if not self.learnt:
            return prior
        values = Hyperparameters(
            *(
                _common(name, centre, whole=role == "scale") if name in self.learnt else None
                for role, name, centre in zip(centres._fields, self.learnable, centres, strict=True)
            )
        )
        if values.dof is not None and not is_traced(values.dof) and values.dof[0] <= least_dof:
            raise ValueError(
                f"{argument_or_flag(self.learnable.dof)} is {values.dof[0]:g}, and to be learnt it "
                f"must be above {least_dof:g}. Raise it, or {_stop_learning()}."
            )
        names = Hyperparameters(SCALE, self.learnable.dof, count_name)
        return Hierarchical(prior, values, Hyperprior(values, names, scale_dims, least_dof))


def learnt(family: Declaration) -> tuple[str, ...]:
    """Name the arguments of a family, or of any inside it, that have a hyperprior."""
    return sum((part.learnt for part in parts_of(family, Learning)), ())


def without_learning(model: _Model) -> _Model:
    """Drop every hyperprior, and any resolution that was not set, for maximum likelihood."""
    return with_parts(model, Learning, lambda family: family.replace(learn=False))


@derived
def fixed_at(family: Declaration, estimates: Variables) -> Declaration:
    """Set the arguments that a family learns from these values of its hyperparameters."""
    return family


def _common(name: str, centre: Any, whole: bool) -> Any:
    """Return what all components have, on a first axis of 1: one number, or a `whole` array."""
    centre = namespace(centre).asarray(centre)
    first = centre[:1] if whole else centre.ravel()[:1]
    if not is_traced(centre) and not np.allclose(centre, first, rtol=1e-12, atol=0):
        wanted = "the same for all components" if whole else "one number"
        name = argument_or_flag(name)
        raise ValueError(f"To be learnt, {name} must be {wanted}. Or {_stop_learning()}.")
    return first


def _stop_learning() -> str:
    return argument("take it out of learn", "leave out --learn")
