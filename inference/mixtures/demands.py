"""What a scheme asks of a mixture, and so which mixtures it can fit."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from ...models.joint import Joint
from ...models.mixture import Mixture
from ..engine.run import Record
from ..engine.scheme import Scheme
from .assignments import Assignment, soft
from .problem import MixtureProblem

MISSING_NEED_PARAMETERS = "it cannot integrate a covariance matrix out where cells are missing"
_MEANINGS = {
    "estimate": "maximum-likelihood estimate",
    "maximise": "posterior mode",
    "condition": "fully conjugate prior",
    "variational_update": "variational bound",
}


@dataclass(frozen=True)
class Demands:
    """A mixin for the schemes of mixtures. The defaults are those of one that runs the program."""

    weights_need: ClassVar[tuple[str, ...]] = ()  # optional methods of the weight prior
    imputes: ClassVar[bool] = True  # whether it has parameters to fill missing cells in from
    truncates: ClassVar[bool] = True  # whether an infinite mixture is held to its truncation
    goes_by_row: ClassVar[bool] = False  # or by batch, and so gives each row a free label
    takes_spare_components: ClassVar[bool] = False  # whether `padding` leaves its answer as it is

    @property
    def assign(self) -> Assignment:
        """How it turns scores into responsibilities. A start from parameters follows that."""
        return soft

    def family_needs(self, model: Mixture) -> tuple[str, ...]:
        """The optional methods that the family must implement."""
        return ()

    def runs_on_host(self, joint: Joint) -> bool:
        """Whether NumPy or Numba can take its steps, so that a small fit compiles nothing."""
        return False

    def merges_by_itself(self, problem: MixtureProblem) -> bool:
        """Whether it joins the pieces of a cluster sooner than a start could do that for it."""
        return False

    def refusal(self, model: Mixture) -> str | None:
        """Why the scheme cannot fit the model, if it cannot."""
        if model.weights.infinite and {"estimate", "maximise"} & set(self.weights_need):
            return "it needs a fixed number of components"
        if not model.family.offers("sites") and "estimate" not in self.weights_need:
            return f"{model.family!r} has no prior"
        asked = ((model.weights, self.weights_need), (model.family, self.family_needs(model)))
        for part, needs in asked:
            if lacking := [name for name in needs if not part.offers(name)]:
                return f"{type(part).__name__} has no {_MEANINGS.get(lacking[0], lacking[0])}"
        return None

    def refusal_of_labels(self, model: Mixture, are_some_known: bool) -> str | None:
        reasons = {
            "weights that depend on covariates": model.weights.covariate_names,
            "groups": model.groups is not None,
            "known labels": are_some_known,
        }
        found = next((reason for reason, holds in reasons.items() if holds), None)
        return f"it takes no {found}" if found and self.goes_by_row else None

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture] | None:
        """Another scheme or model for `fit` to run in place of these, if it is to."""
        return None

    def reached_truncation(self, state: Any, record: Record) -> Array:
        """Whether a sampler of an infinite mixture has just used its last component."""
        return record.variables["sizes"][-1] > 0


def demands_of(scheme: Scheme) -> Demands:
    return scheme if isinstance(scheme, Demands) else Demands()
