"""Compiling a function that only a kernel calls as part of that kernel, and not on its own too.

Numba optimises each function together with all that it calls, and makes machine code of the whole.
So code that lies four calls deep is optimised and emitted four times, and only the last is run.
"""

from typing import Any

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from ....models.families.numba_posteriors.layout import OPTIONS


class _ForLinking(JITCodeLibrary):
    """Its callers get the code as it stands, and no machine code is made of it here."""

    def _optimize_final_module(self) -> None:
        self._for_callers = _with_linkage(self._final_module.clone(), "linkonce_odr")
        _with_linkage(self._final_module, "available_externally")

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


def _with_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name not in ("internal", "private"):
            function.linkage = linkage
    return module


class _LinkingCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


# The two methods are private. A Numba that lacks them compiles in its usual way.
_HAS_HOOKS = all(
    hasattr(JITCodeLibrary, name) for name in ("_optimize_final_module", "_get_module_for_linking")
)
_OPTIONS: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_rewrites": True}
linked: Any = njit(**_OPTIONS, pipeline_class=_LinkingCompiler if _HAS_HOOKS else Compiler)
