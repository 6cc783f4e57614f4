"""Compiling the Numba kernels, and keeping their code on disk."""

import ast
import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba

from ...models.numerics.private_names import cache_on_disk
from .progress import activity


def compiled(function: Callable | None = None, **options: Any) -> Any:
    """Compile on first use, run without the GIL, and keep the code on disk where it can be."""
    if function is None:
        return partial(compiled, **options)
    usual: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    kernel: Any = numba.njit(**usual | options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        cache_on_disk(kernel, partial(_digest, function.__module__))
        kernel.compile = activity("compiling, once for this installation")(kernel.compile)
    return kernel


@cache
def _digest(name: str) -> str:
    """Hash a module's source and, if it holds compiled code, our modules that it imports."""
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
