"""What a kernel can ask of a posterior. Each function goes over its parts, by their kinds."""

import numpy as np

from . import categorical, diagonal, gaussian, multinomial, poisson
from .layout import (
    JOINING,
    LEAVING,
    Cells,
    Component,
    Numbers,
    Part,
    Posterior,
    called,
    inlined,
    part_of,
)
from .simd import filled, load, starts, store

KINDS = {
    "gaussian": gaussian,
    "diagonal": diagonal,
    "poisson": poisson,
    "categorical": categorical,
    "multinomial": multinomial,
}
GAUSSIAN, DIAGONAL, POISSON, CATEGORICAL = range(4)


@called
def copy(posterior: Posterior, k: Component, source: Component) -> None:
    """Give component k the statistics of `source`, or none if that is -1."""
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        stats = part.stats
        for line in range(part.facts.height):
            for first in starts(np.uint64(0), part.facts.width):
                found = filled(0.0) if source < 0 else load(stats[source, line], first)
                store(stats[k, line], first, found)
    expire(posterior, k)


@inlined
def clear(posterior: Posterior, k: Component) -> None:
    copy(posterior, np.int64(k), np.int64(-1))


@inlined
def expire(posterior: Posterior, k: Component) -> None:
    """Until this is called, `add_scores` may overlook the rows that component k has gained."""
    for number in range(posterior.num_parts):
        is_fresh = part_of(posterior, number).is_fresh
        is_fresh[k, JOINING] = is_fresh[k, LEAVING] = False


@called
def add_rows(
    posterior: Posterior, cells: Cells, rows: Numbers, labels: Numbers, sign: float
) -> None:
    """Count each of these rows in the component beside it, or take it out."""
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        kind = part.facts.kind
        if kind == GAUSSIAN:
            for n in range(len(rows)):
                gaussian.add(part, labels[n], cells, rows[n], sign)
            continue
        for n in range(len(rows)):
            if kind == DIAGONAL:
                diagonal.add(part, labels[n], cells, rows[n], sign)
            elif kind == POISSON:
                poisson.add(part, labels[n], cells, rows[n], sign)
            elif kind == CATEGORICAL:
                categorical.add(part, labels[n], cells, rows[n], sign)
            else:
                multinomial.add(part, labels[n], cells, rows[n], sign)


@called
def add_scores(
    posterior: Posterior, cells: Cells, i: int, own: int, candidates: Numbers, scores: Numbers
) -> None:
    """Add row i's log predictive in each candidate. It is still counted in `own`, unless -1."""
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        kind = part.facts.kind
        if kind == GAUSSIAN:
            gaussian.add_scores(part, cells, i, own, candidates, scores)
            continue
        for n, k in enumerate(candidates):
            side = np.int64(k == own)
            if kind == DIAGONAL:
                scores[n] += diagonal.score(part, k, cells, i, side)
            elif kind == POISSON:
                scores[n] += poisson.score(part, k, cells, i, side)
            elif kind == CATEGORICAL:
                scores[n] += categorical.score(part, k, cells, i, side)
            else:
                scores[n] += multinomial.score(part, k, cells, i, side)


@called
def evidence_of(part: Part, k: Component) -> float:
    if part.facts.kind == GAUSSIAN:
        return gaussian.evidence(part, k)
    if part.facts.kind == DIAGONAL:
        return diagonal.evidence(part, k)
    if part.facts.kind == POISSON:
        return poisson.evidence(part, k)
    if part.facts.kind == CATEGORICAL:
        return categorical.evidence(part, k)
    return multinomial.evidence(part, k)


@called
def evidence(posterior: Posterior, k: Component) -> float:
    total = 0.0
    for number in range(posterior.num_parts):
        total += evidence_of(part_of(posterior, number), k)
    return total


@called
def draw_of(part: Part, k: Component) -> None:
    if part.facts.kind == GAUSSIAN:
        gaussian.draw(part, k)
    elif part.facts.kind == DIAGONAL:
        diagonal.draw(part, k)
    elif part.facts.kind == POISSON:
        poisson.draw(part, k)
    elif part.facts.kind == CATEGORICAL:
        categorical.draw(part, k)
    else:
        multinomial.draw(part, k)


@called
def draw(posterior: Posterior, size: int) -> None:
    """The parameters of the first `size` components."""
    for number in range(posterior.num_parts):
        for k in range(size):
            draw_of(part_of(posterior, number), k)


@called
def add_log_likelihoods(
    posterior: Posterior, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    """Of the rows from `first` on. `work` is two lines that are as long as `scores`."""
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        if part.facts.kind == GAUSSIAN:
            gaussian.add_log_likelihoods(part, k, cells, first, scores, work)
        elif part.facts.kind == DIAGONAL:
            diagonal.add_log_likelihoods(part, k, cells, first, scores, work)
        elif part.facts.kind == POISSON:
            poisson.add_log_likelihoods(part, k, cells, first, scores, work)
        elif part.facts.kind == CATEGORICAL:
            categorical.add_log_likelihoods(part, k, cells, first, scores, work)
        else:
            multinomial.add_log_likelihoods(part, k, cells, first, scores, work)


@called
def impute(posterior: Posterior, k: Component, cells: Cells, i: int) -> None:
    """Draw row i's imputed cells, given its others and the parameters of component k."""
    for number in range(posterior.num_parts):
        if part_of(posterior, number).facts.kind == GAUSSIAN:
            gaussian.impute(part_of(posterior, number), k, cells, i)


@called
def set_prior(part: Part) -> None:
    """As `Learnable.with_hyperparameters`, from those of the part. A number of 0 is not learnt."""
    values = part.hyperparameters
    if part.facts.kind == GAUSSIAN:
        gaussian.set_prior(part, values[0, 0], values[0, 1], values[1:])
    elif part.facts.kind == DIAGONAL:
        diagonal.set_prior(part, values[0, 0], values[0, 1], values[1:])
    elif part.facts.kind == POISSON:
        poisson.set_prior(part, values[0, 0], values[0, 1], values[1:])


@called
def add_precision(part: Part, k: Component, shapes: Numbers, rates: Numbers) -> float:
    """Add a and aΛ of component k's drawn precision Λ to the arrays, and return log det Λ."""
    if part.facts.kind == GAUSSIAN:
        return gaussian.add_precision(part, k, shapes, rates)
    if part.facts.kind == DIAGONAL:
        return diagonal.add_precision(part, k, shapes, rates)
    return poisson.add_precision(part, k, shapes, rates)
