"""Missing cells that a collapsed sampler cannot integrate out, as those under a full covariance.

The chain holds a draw for each, and scans the completed rows. Before a step it draws the
parameters, and given those the cells again. A row's drawn cells would tie it to its cluster, so its
label is drawn with them, from the cells that are there.

That must neither open nor close a cluster. So some rows are picked to move, whatever their labels,
and they move only among the clusters that hold a row which was not picked.
"""

from jax import Array

from ....models.core.labels import Scores, one_hot
from ....models.families.missing import completed_rows, for_completed_rows, lacks_cells
from ....models.joint import JointParams
from ....models.numerics.backend import random, xp
from ....models.numerics.draws import categorical
from ..problem import MixtureProblem

MOVABLE_SHARE = 0.9
"""This share of the incomplete rows may move. The rest anchor clusters with no complete row."""


def with_completed(problem: MixtureProblem, completed: Array | None) -> MixtureProblem:
    """Return the problem as a chain with these blocks sees it."""
    if completed is None:
        return problem
    joint = problem.joint.replace(family=for_completed_rows(problem.joint.family))
    return problem._replace(joint=joint, blocks=completed)


def imputed(
    problem: MixtureProblem, params: JointParams, labels: Array, rng_key: Array
) -> Array | None:
    """Return the blocks with a draw for each such cell, or None if they have none."""
    family = problem.joint.family
    if problem.is_sparse or lacks_cells(family, cells := problem.rows.cells) is None:
        return None
    cells = completed_rows(family, rng_key, params.family, xp.maximum(labels, 0), cells)
    return problem.blocked(cells)


def imputed_again(
    problem: MixtureProblem, params: JointParams, labels: Array, rng_key: Array
) -> tuple[Array, Array | None]:
    """Draw the labels and the blocks again, given parameters that were drawn given both."""
    label_key, cell_key = random.split(rng_key)
    picks, choices = random.uniform(label_key, (2, len(labels)))
    rows = problem.rows
    is_incomplete = lacks_cells(problem.joint.family, rows.cells)
    is_movable = (picks < MOVABLE_SHARE) & (labels >= 0) & is_incomplete
    is_anchored = one_hot(xp.where(is_movable, -1, labels), problem.joint.size).any(axis=1)
    log_weights, log_likelihoods = problem.joint.scores(params, rows)
    scores = Scores(xp.where(is_anchored[:, None], log_weights, -xp.inf), log_likelihoods)
    chosen = categorical(rows.labels.smooth(scores).responsibilities, choices)
    labels = xp.where(is_movable & is_anchored[labels], chosen, labels)
    return labels, imputed(problem, params, labels, cell_key)
