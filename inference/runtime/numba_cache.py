"""Compiling the Numba kernels, and keeping their code on disk."""

import ast
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from .progress import activity

inlined: Any = cast(Any, numba.njit)(
    forceinline=True,
    error_model="numpy",
    _nrt=False,
    no_cfunc_wrapper=True,
    no_cpython_wrapper=True,
)
"""For a small part of a kernel, which allocates nothing and so need not count references."""


def compiled(function: Callable | None = None, **options: Any) -> Any:
    """Compile on first use, run without the GIL, and keep the code on disk where it can be."""
    if function is None:
        return partial(compiled, **options)
    usual: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**usual | options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        with suppress(RuntimeError, OSError):  # no folder can hold the cache
            dispatcher._cache = _KernelCache(function)
        dispatcher.compile = activity("compiling, once for this installation")(dispatcher.compile)
    return dispatcher


class _KernelCache(FunctionCache):
    """Numba's own notices a change only to the function's own file, and raises its failures."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._module = function.__module__

    def _index_key(self, sig: Any, codegen: Any) -> tuple:
        return (*super()._index_key(sig, codegen), _digest(self._module))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Finished code needs Numba's runtime, but not the registries that it is slow to load."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # so that what is compiled now takes its place
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@cache
def _digest(name: str) -> str:
    """Of a module's source and, if it holds compiled code, of our modules that it imports."""
    module = sys.modules[name]
    source = Path(str(module.__file__)).read_bytes()
    digest = hashlib.sha256(source)
    if re.search(rb"^(@(compiled|inlined|called)|from numba|import numba)", source, re.MULTILINE):
        for node in ast.parse(source).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), module.__package__)
                for alias in node.names:
                    submodule = f"{base}.{alias.name}"
                    digest.update(_digest(submodule if submodule in sys.modules else base).encode())
    return digest.hexdigest()
