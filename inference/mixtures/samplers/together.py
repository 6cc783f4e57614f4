"""The Gibbs sampler's chains in one array, for a small table in NumPy.

There a step's time goes to calls and not to arithmetic. So the components of C chains are taken as
those of one mixture, and each chain labels a copy of the rows with its own K of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ....models.core.immutable import parts_of
from ....models.core.labels import Scores, one_hot
from ....models.core.updates import resample
from ....models.families import steps
from ....models.families.hierarchical.learnable import has_separate_evidences
from ....models.families.hierarchical.prior import Hierarchical
from ....models.joint import Joint, JointParams
from ....models.numerics.backend import on_host, random
from ....models.numerics.draws import categorical, log_dirichlet
from ....models.weights.finite import DirichletWeights
from ...engine.pytrees import label_dtype
from ...engine.run import Record, Run, Schedule
from ...engine.steps import stacked, step_keys
from ..problem import MixtureProblem, PassTotals

_MOST_SCORES = 8000  # rows × components. The statistics take C² times as many


def can_share_an_array(joint: Joint, num_rows: int) -> bool:
    """Of what components share, only hyperparameters and a t's dof can be held for each chain."""
    learnt = (part.given for part in parts_of(joint.family, Hierarchical))
    is_plain = type(joint.weights) is DirichletWeights and not steps.is_tied(joint.family)
    is_small = joint.size > 1 and num_rows * joint.size <= _MOST_SCORES
    return is_plain and is_small and all(map(has_separate_evidences, learnt))


class _Labelled(NamedTuple):
    """Each array has the chains on its first axis."""

    labels: np.ndarray
    log_likelihoods: np.ndarray
    counts: np.ndarray
    summary: Callable[[Any], Any]  # the family's statistics of those labels, at some parameters


class _AllChains:
    def __init__(self, problem: MixtureProblem, num_chains: int) -> None:
        self._joint = problem.joint
        self._shape = (num_chains, problem.joint.size)
        self._family = steps.for_chains(problem.joint.family, *self._shape)
        self._rows = problem.rows
        self._weight = problem.weight.ravel()
        self._copies = np.tile(self._rows.cells.T, num_chains).T

    def labelled(self, params: JointParams, rng_key: Any) -> _Labelled:
        label_key, hidden_key = random.split(rng_key)
        num_chains, size = self._shape
        scores = self._family.log_likelihood(params.family, self._rows.cells)
        log_weights = params.weights["log_weights"].reshape(*self._shape, 1)
        chances, levels, _ = self._rows.labels.smooth(
            Scores(log_weights, scores.reshape(*self._shape, -1))
        )
        by_component = chances.swapaxes(0, 1).reshape(size, -1)
        labels: Any = categorical(by_component, random.uniform(label_key, by_component.shape[1:]))
        members: Any = one_hot(labels.reshape(num_chains, -1), size).swapaxes(0, 1) * self._weight
        own_copy = np.eye(num_chains)[:, None, :, None]
        shares: Any = (own_copy * self._rows.labels.by_row(members)[:, :, None]).reshape(
            len(scores), -1
        )

        def summary(at: Any) -> Any:
            return steps.statistics_at(self._family, at, self._copies, shares, hidden_key)

        totals = np.where(self._weight > 0, levels, 0) @ self._weight
        return _Labelled(labels.reshape(num_chains, -1), totals, members.sum(axis=2), summary)

    def updated(self, params: JointParams, labelled: _Labelled, rng_key: Any) -> JointParams:
        move_key, family_key, weight_key = random.split(rng_key, 3)
        stats = labelled.summary(params.family)
        moved, stats = steps.metropolis(
            self._family, move_key, stats, params.family, labelled.summary
        )
        weights: Any = self._joint.weights
        log_weights = log_dirichlet(weight_key, weights.concentration + labelled.counts)
        family = resample(self._family, family_key, stats, moved)
        return JointParams({"log_weights": log_weights.ravel()}, family)


def _of_chain(params: JointParams, num_chains: int, chain: int) -> JointParams:
    return jax.tree.map(lambda leaf: leaf.reshape(num_chains, -1, *leaf.shape[1:])[chain], params)


@on_host()
def steps_together(
    scheme: Any, problem: MixtureProblem, runs: list[Run], last: int, schedule: Schedule
) -> list[tuple[Run, Record | None]]:
    """Take chains that stand at one step to step `last`. The first one's key serves all."""
    chains = _AllChains(problem, len(runs))
    params = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(r.state.params for r in runs))
    first = runs[0]
    label_type = label_dtype(problem.joint.size)
    labelled = chains.labelled(params, step_keys(first)[1])
    records: list[list[Record]] = [[] for _ in runs]
    while first.num_steps < last:
        params = chains.updated(params, labelled, step_keys(first)[0])
        # Rounding depends on the order in memory, so they are held as a file returns them.
        params = jax.tree.map(partial(np.asarray, order="C"), params)
        first = first._replace(num_steps=first.num_steps + 1)
        labelled = chains.labelled(params, step_keys(first)[1])
        for chain, kept in enumerate(records if schedule.is_kept(first.num_steps) else ()):
            labels: Any = (
                labelled.labels[chain, None].astype(label_type) if scheme.keeps_labels else None
            )
            totals = PassTotals(labelled.log_likelihoods[chain], None, labels)  # type: ignore[arg-type]
            kept.append(problem.record_of(_of_chain(params, len(runs), chain), totals))

    def moved(chain: int, run: Run) -> Run:
        run = run._replace(num_steps=first.num_steps)
        state = scheme.init(problem, _of_chain(params, len(runs), chain), step_keys(run)[1], 0)
        return run._replace(state=state)

    return [(moved(chain, run), stacked(records[chain])) for chain, run in enumerate(runs)]
