"""What a scheme asks of a mixture, and so which mixtures it can fit."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from jax import Array

from ...models.core.prior import runs_on_host
from ...models.families.numba_kinds import has_numba_posterior
from ...models.joint import Joint
from ...models.mixture import Mixture
from ..engine.run import Record
from ..engine.scheme import Scheme, internal
from .problem import Assignment, MixtureProblem, soft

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

    _: KW_ONLY
    assign: Assignment = internal(soft)  # which a start from parameters follows too
    weights_need: ClassVar[tuple[str, ...]] = ()  # optional methods of the weight prior
    family_needs: ClassVar[tuple[str, ...]] = ()  # and of the family
    imputes: ClassVar[bool] = True  # whether it has parameters to fill missing cells in from
    truncates: ClassVar[bool] = True  # whether an infinite mixture is held to its truncation
    goes_by_row: ClassVar[bool] = False  # or by batch, and so gives each row a free label
    takes_spare_components: ClassVar[bool] = False  # whether `padding` leaves its answer as it is

    def runs_on_host(self, joint: Joint) -> bool:
        """Say whether NumPy or Numba can take its steps, so that a small fit compiles nothing."""
        return False

    def merges_by_itself(self, problem: MixtureProblem) -> bool:
        """Say whether it joins the pieces of a cluster sooner than a start could do that for it."""
        return False

    def refusal(self, model: Mixture) -> str | None:
        """Say why the scheme cannot fit the model, if it cannot."""
        if model.weights.infinite and {"estimate", "maximise"} & set(self.weights_need):
            return "it needs a fixed number of components"
        if not model.family.offers("sites") and "estimate" not in self.weights_need:
            return f"{model.family!r} has no prior"
        for part, needs in ((model.weights, self.weights_need), (model.family, self.family_needs)):
            if lacking := [name for name in needs if not part.offers(name)]:
                return f"{type(part).__name__} has no {_MEANINGS.get(lacking[0], lacking[0])}"
        return None

    def refusal_of_labels(self, model: Mixture, are_some_known: bool) -> str | None:
        reasons = {
            "weights that depend on covariates": model.weights.covariate_names,
            "groups": model.groups is not None,
            "known labels": are_some_known,
        }
        reason = next((reason for reason, holds in reasons.items() if holds), None)
        return f"it takes no {reason}" if reason and self.goes_by_row else None

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Any, Mixture]:
        """Return the scheme and the model that `fit` is to run in place of these."""
        return self, model

    def reached_truncation(self, state: Any, record: Record) -> Array:
        """Say whether a sampler of an infinite mixture has just used its last component."""
        return record.variables["sizes"][-1] > 0


def demands_of(scheme: Scheme) -> Demands:
    return scheme if isinstance(scheme, Demands) else Demands()


def runs_in_numba(joint: Joint) -> bool:
    """Say whether `numba_posteriors` holds the family's formulas, and an urn the weights'."""
    has_urn = runs_on_host(joint.weights) and joint.weights.offers("urn")
    return has_urn and has_numba_posterior(joint.family)
