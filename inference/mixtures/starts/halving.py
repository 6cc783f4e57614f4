"""Cutting a cluster in two, where it looks least like one Gaussian (after Peña and Prieto 2001).

k-means cuts across the longest axis, which says little about where two clusters overlap.
"""

import numpy as np

_FLAT = 1e-6  # of the largest variance


def least_gaussian_half(points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Mark the points on one side, in the direction of most skew or of least kurtosis."""
    share = weight / weight.sum()
    is_missing = np.isnan(points)
    centre = share @ np.where(is_missing, 0, points) / np.maximum(share @ ~is_missing, 1e-300)
    offsets = np.where(is_missing, 0, points - centre)
    variances, axes = np.linalg.eigh(offsets.T * share @ offsets)
    varies = variances > _FLAT * variances.max()
    if not varies.any():
        return np.zeros(len(points), bool)
    white = offsets @ (axes[:, varies] / variances[varies] ** 0.5)
    tilted = share * (white**2).sum(axis=1)
    directions = np.array([tilted @ white, np.linalg.eigh(white.T * tilted @ white)[1][:, 0]])
    lines = directions @ white.T / np.linalg.norm(directions, axis=1)[:, None]
    jarque_bera = (lines**3 @ share) ** 2 + np.minimum(lines**4 @ share - 3, 0) ** 2 / 4
    return lines[np.nan_to_num(jarque_bera).argmax()] > 0
