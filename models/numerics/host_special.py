"""SciPy's special functions. Its own sums of exponentials are slow to call on small arrays."""

from typing import Any

import numpy as np
import scipy.special


def __getattr__(name: str) -> Any:
    function = globals()[name] = getattr(scipy.special, name)
    return function


def logsumexp(terms: np.ndarray, axis: int | None = None, keepdims: bool = False) -> np.ndarray:
    top = terms.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    total = top + np.log(np.exp(terms - top).sum(axis=axis, keepdims=True))
    return total if keepdims else total.squeeze(axis)


def log_softmax(terms: np.ndarray, axis: int = -1) -> np.ndarray:
    shifted = terms - terms.max(axis=axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=axis, keepdims=True))
