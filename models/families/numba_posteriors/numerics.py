"""Small matrices and special functions in Numba. LAPACK would take longer to be called.

A matrix is the top left corner of a grid. Indices are unsigned where they can be, since a loop
vectorises only if it need not check for negative ones.
"""

import math

import numpy as np

from ...numerics.numba_options import Numbers, called, inlined
from ...numerics.simd import load, starts, store

ONE = np.uint64(1)
TINY = 1e-150  # whose square is still positive


@inlined
def folded(logs: float, product: float) -> tuple[float, float]:
    """Bring the product in ``logs + log(product)`` into range. One logarithm then serves many."""
    if 1e-100 < product < 1e100:
        return logs, product
    return logs + math.log(product), 1.0


@called
def copy_into(target: Numbers, source: Numbers) -> None:
    """Fill an array with the first numbers of another. Assigning to a slice would allocate."""
    for place in range(target.size):
        target.flat[place] = source.flat[place]


@inlined
def num_clusters(counts: Numbers) -> int:
    total = 0
    for count in counts:
        total += count > 0
    return total


@inlined
def add_line(
    total: Numbers, line: Numbers, weight: float, first: np.uint64, last: np.uint64
) -> None:
    """Add `weight` times the entries from `first` up to `last`, and some beside them."""
    for start in starts(first, last):
        store(total, start, load(total, start) + load(line, start) * weight)


@inlined
def factorise(matrix: Numbers, size: np.uint64) -> float:
    """Replace the upper triangle of M by U, where UᵀU = M, and return log det M.

    The diagonal gets the reciprocals of U's.
    """
    logs = 0.0
    product = 1.0
    for a in range(size):
        pivot = max(matrix[a, a], 1e-100)  # cancellation may leave less than nothing
        logs, product = folded(logs, product * pivot)
        factor = 1 / math.sqrt(pivot)
        line = matrix[a]
        for b in range(a + ONE, size):
            add_line(matrix[b], line, -line[b] * (factor * factor), b, size)
        for first in starts(a + ONE, size):
            store(line, first, load(line, first) * factor)
        line[a] = factor
    return logs + math.log(product)


@inlined
def whitened_norm(root: Numbers, size: np.uint64, vector: Numbers) -> float:
    """Replace v by U⁻ᵀ v for a `root` from `factorise`, and return its squared length."""
    total = 0.0
    for a in range(size):
        entry = vector[a] * root[a, a]
        vector[a] = entry
        total += entry * entry
        for b in range(a + ONE, size):
            vector[b] -= entry * root[a, b]
    return total


@inlined
def solve_upper(root: Numbers, size: np.uint64, vector: Numbers) -> None:
    """Replace v by U⁻¹ v."""
    for turn in range(size):
        a = size - ONE - turn
        entry = vector[a]
        for b in range(a + ONE, size):
            entry -= root[a, b] * vector[b]
        vector[a] = entry * root[a, a]


@called
def draw_whitener(root: Numbers, size: np.uint64, dof: float, whitener: Numbers) -> float:
    """Draw Bartlett's lower triangle W, with WᵀW ~ Wishart(dof, (UᵀU)⁻¹). Return log det WᵀW."""
    logs = 0.0
    product = 1.0
    for a in range(size):
        line = whitener[a]
        for b in range(size):
            line[b] = np.random.standard_normal() if b < a else 0.0
        line[a] = math.sqrt(2 * gamma((dof - (size - ONE - a)) / 2))
        solve_upper(root, a + ONE, line)
        logs, product = folded(logs, product * line[a])
    return 2 * (logs + math.log(product))


@called
def add_square(total: Numbers, whitener: Numbers, size: np.uint64, weight: float) -> None:
    """Add `weight` WᵀW to an upper triangle, for a lower triangle W."""
    for line in range(size):
        for a in range(line + ONE):
            add_line(total[a], whitener[line], weight * whitener[line, a], a, line + ONE)


@called
def gamma(shape: float) -> float:
    return max(np.random.standard_gamma(shape), TINY)


@called
def log_gamma(shape: float) -> float:
    """Return the logarithm of a Gamma draw, which is finite where the draw underflows."""
    if shape >= 1:
        return math.log(gamma(shape))
    return math.log(gamma(shape + 1)) + math.log(1 - np.random.random()) / shape


@called
def normalise_logs(logs: Numbers) -> None:
    top = -np.inf
    for value in logs:
        top = max(top, value)
    total = 0.0
    for value in logs:
        total += math.exp(value - top)
    shift = top + math.log(total)
    for place in range(len(logs)):
        logs[place] -= shift


@called
def log_multigamma(shape: float, size: np.uint64) -> float:
    """Return the log of the multivariate Gamma function, up to a constant, by Γ(x + 1) = xΓ(x)."""
    total = 0.0
    for parity in range(min(size, np.uint64(2))):
        num_terms = (size + ONE - parity) // np.uint64(2)
        argument = shape - parity / 2
        logs = 0.0
        product = falling = 1.0
        for step in range(ONE, num_terms):
            falling *= argument - step
            if falling > 1e100:
                logs += (num_terms - step) * math.log(falling)
                falling = 1.0
            logs, product = folded(logs, product * falling)
        total += num_terms * math.lgamma(argument) - logs - math.log(product)
    return total


@inlined
def times_rising(logs: float, product: float, base: float, count: float) -> tuple[float, float]:
    """Multiply the product in ``logs + log(product)`` by base (base + 1) ... (base + count - 1)."""
    if count > 8:
        return logs + math.lgamma(base + count) - math.lgamma(base), product
    for step in range(int(count)):
        product *= base + step
    return folded(logs, product)


@inlined
def student_terms(
    gammas: float, dof: float, count: float, side: int, log_dets: tuple[float, float]
) -> tuple[float, float, float]:
    """Return the terms of the log predictive ``constant + power * log(1 + factor * distance)``.

    `dof` and `count` are without the row. The distance is by the scatter with the row's rounding
    added or, if it is leaving, taken out. `log_dets` are of the scatter before and after that.
    """
    now, then = log_dets
    without, joined = (then, now) if side else (now, then)
    constant = gammas + (dof * (without - joined) - joined) / 2
    if side:
        return constant, dof / 2, -(count + 1) / count
    return constant, -(dof + 1) / 2, count / (count + 1)


@called
def student_gammas(dof: float, count: float, size: float) -> float:
    """Return the part of the constant in `student_terms` that does not depend on the scatter."""
    gammas = math.lgamma((dof + 1) / 2) - math.lgamma((dof + 1 - size) / 2)
    return gammas - size * math.log1p(1 / count) / 2
