"""Small triangular matrices in Numba, which LAPACK would take longer to be called for."""

import math

import numpy as np

from .protocol import Numbers, called


@called
def factorise(matrix: Numbers) -> float:
    """Replace the upper triangle of M by U, where UᵀU = M, and return log det M."""
    size = len(matrix)
    log_det = 0.0
    product = 1.0
    for a in range(size):
        pivot = max(matrix[a, a], 1e-100)  # cancellation may leave less than nothing
        product *= pivot
        if not 1e-100 < product < 1e100:  # one logarithm serves many factors
            log_det += math.log(product)
            product = 1.0
        matrix[a, a] = pivot
        factor = 1 / math.sqrt(pivot)
        for b in range(a, size):
            matrix[a, b] *= factor
        for b in range(a + 1, size):
            entry = matrix[a, b]
            for c in range(np.uint64(b), np.uint64(size)):  # unsigned indices vectorise
                matrix[b, c] -= entry * matrix[a, c]
    return log_det + math.log(product)


@called
def add_wishart(total: Numbers, root: Numbers, dof: float, weight: float, column: Numbers) -> float:
    """Add `weight` times a draw from Wishart(dof, (UᵀU)⁻¹), and return the draw's log det.

    `column` is scratch.
    """
    size = len(root)
    log_det = 0.0
    for j in range(size):  # the draw is a sum over the columns of U⁻¹ times Bartlett's triangle
        for a in range(size - 1, -1, -1):
            entry = np.random.standard_normal() if a > j else 0.0
            if a == j:
                entry = math.sqrt(max(2 * np.random.standard_gamma((dof - j) / 2), 1e-150))
                log_det += 2 * math.log(entry / root[a, a])
            for b in range(a + 1, size):
                entry -= root[a, b] * column[b]
            column[a] = entry / root[a, a]
        for a in range(size):
            for b in range(size):
                total[a, b] += weight * column[a] * column[b]
    return log_det


@called
def log_multigamma(shape: float, size: int) -> float:
    """Up to a constant."""
    total = 0.0
    for a in range(size):
        total += math.lgamma(shape - a / 2)
    return total
