"""Compiling the Numba kernels, and keeping their code on disk."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable) -> Any:
    """Compile on first use, run without the GIL, and keep the code on disk where that is allowed.

    Numba notices an edit to the function's own file only. After editing what it calls in another
    file, delete the ``.nbi`` files in ``__pycache__``.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can hold the cache
        return numba.njit(**options)(function)
