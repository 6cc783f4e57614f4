"""The decorators for functions that only Numba's kernels call. Those must not allocate."""

from typing import Any, TypeAlias

from numba import extending, njit

from .private_names import WITHOUT_REFERENCE_COUNTS, linking_compiler

OPTIONS: Any = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
    **WITHOUT_REFERENCE_COUNTS,
}
_INNER: Any = OPTIONS | {
    "no_cpython_wrapper": True,
    "no_rewrites": True,
    "pipeline_class": linking_compiler(),
}
called: Any = njit(**_INNER)
inlined: Any = njit(**_INNER, forceinline=True)
intrinsic: Any = extending.intrinsic  # whose own type keeps the context among the arguments

Numbers: TypeAlias = Any
"""An array that a kernel may write to."""
