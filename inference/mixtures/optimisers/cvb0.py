"""Zero-order collapsed variational Bayes (Asuncion et al. 2009; Ishiguro et al. 2017)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ....models.core.labels import Labelling, Labels, Scores
from ....models.families.steps import update
from ....models.joint import Joint
from ...engine.run import Settings
from ...engine.scheme import no_objective
from ...runtime import memory
from ...runtime.memory import require_room_for_responsibilities
from ..prepared import MixtureData
from ..problem import MixtureProblem
from ..starts.start import MixtureStart
from .coordinate_ascent import Point
from .factor import FactorSearch, elbo, updated


class CVB0State(NamedTuple):
    responsibilities: Array  # N by K
    point: Point[Joint]
    objective: Array


@dataclass(frozen=True)
class CVB0(FactorSearch[CVB0State]):
    """Each row in turn takes the predictive probabilities given the others' soft statistics.

    The updates climb no objective of their own. What is reported is the ELBO of the factor that
    the statistics give, which compares with that of ``vb`` but may fall.
    """

    defaults: ClassVar[Settings] = FactorSearch.defaults | {"num_restarts": 4, "tol": 1e-7}
    family_needs: ClassVar = (*FactorSearch.family_needs, "condition", "log_predictive")
    imputes: ClassVar[bool] = False
    goes_by_row: ClassVar[bool] = True

    def specialised(self, data: MixtureData, settings: Settings) -> Self:
        each = memory.size_of(data.problem.weight) * data.problem.joint.size
        require_room_for_responsibilities(each, settings["num_restarts"], "'vb'")
        return self

    def init(
        self, problem: MixtureProblem, start: MixtureStart, rng_key: Array, threshold: Array
    ) -> CVB0State:
        factor = problem.joint.variational_update(start.stats, None)
        rows = problem.rows
        shares = rows.labels.smooth(factor.expected_scores(rows)).responsibilities.T
        return CVB0State(shares, _point(problem, shares, factor), no_objective())

    def step(self, problem: MixtureProblem, state: CVB0State, rng_key: Array) -> CVB0State:
        cells = problem.rows.cells

        def update_row(factor: Joint, item: tuple[Array, Array, Array]) -> tuple[Joint, Array]:
            number, weight, old = item
            row = cells[number]
            # A row that counts several times is predicted from its other copies too.
            others = _updated_by(factor, row, -jnp.minimum(weight, 1) * old)
            log_weights = others.weights.log_predictive()[:, None]
            scores = Scores(log_weights, others.family.log_predictive(row[None]))
            new = Labels().smooth(scores).responsibilities[:, 0]
            return _updated_by(factor, row, weight * (new - old)), new

        items = (jnp.arange(len(cells)), problem.weight.ravel(), state.responsibilities)
        _, responsibilities = lax.scan(update_row, state.point.estimate, items)
        point = _point(problem, responsibilities, state.point.estimate)
        return CVB0State(responsibilities, point, elbo(problem, point))

    def gain(self, problem: MixtureProblem, previous: CVB0State, state: CVB0State) -> Array:
        """The ELBO may stand still as it turns, so the responsibilities must have settled too."""
        moved = ((state.responsibilities - previous.responsibilities) ** 2).sum(axis=1)
        change = jnp.abs(state.objective - previous.objective)
        return jnp.maximum(change, moved @ problem.weight.ravel())

    def restored(
        self, problem: MixtureProblem, state: CVB0State
    ) -> tuple[MixtureProblem, CVB0State]:
        responsibilities = problem.repadded(state.responsibilities, mode="edge")
        return super().restored(problem, state._replace(responsibilities=responsibilities))


def _point(problem: MixtureProblem, responsibilities: Array, current: Joint) -> Point[Joint]:
    labelling = Labelling(responsibilities.T).weighted(problem.weight.ravel())
    return updated(problem.joint, problem.joint.statistics(problem.rows, labelling), current)


def _updated_by(factor: Joint, row: Array, weights: Array) -> Joint:
    return Joint(factor.weights.condition(weights), update(factor.family, row, weights))
