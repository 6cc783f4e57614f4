"""Every private name of a dependency that we use, each with the reason why no public one will do.

`tests/test_private_names.py` fails if one of them moves, or if another module uses one. This module
lies in the lowest layer so that all can reach it, and it imports neither Numba nor xarray.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from jax._src.xla_bridge import backends_are_initialized
from numpyro.primitives import _PYRO_STACK

WITHOUT_REFERENCE_COUNTS = {"_nrt": False}
"""Numba's option for a function that allocates nothing. Counting the references to its arrays would
take most of a small function's time, and no public option turns that off."""


def jax_has_started() -> bool:
    """Say whether JAX has started its threads. Each public way to ask would start them."""
    return backends_are_initialized()


def active_handlers() -> list[Any]:
    """Return NumPyro's effect handlers, outermost first.

    The public way to meet them is to make a site, which would appear in the user's trace.
    """
    return list(_PYRO_STACK)


def unloaded_data(variable: Any) -> Any:
    """Return what an `xarray.Variable` wraps. Its ``data`` and ``values`` load a lazy array."""
    return variable._data


def cache_on_disk(kernel: Any, digest: Callable[[], str]) -> None:
    """Make a Numba function keep its code on disk, for as long as ``digest()`` stays the same.

    With ``cache=True`` Numba notices a change only to the function's own file, so after an upgrade
    it could run old formulas. It also raises an error if the file is damaged or the disk is full.
    """
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    class Cache(FunctionCache):
        def _index_key(self, sig: Any, codegen: Any) -> tuple:
            return (*super()._index_key(sig, codegen), digest())

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            # Numba's own method first loads the compiler's registries, which finished code does
            # not need. That would add a sixth to a small table's first fit.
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

    with suppress(RuntimeError, OSError):  # no folder can hold the cache
        kernel._cache = Cache(kernel.py_func)


def linking_compiler() -> type:
    """Make a Numba compiler that leaves a function's optimising to the kernel that calls it.

    Numba optimises each function together with all that it calls, and makes machine code of the
    whole. So code that lies four calls deep is emitted four times, and only the last is run. The
    first fit after an install would take nearly twice as long. Numba has no public hook for this.
    """
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    def with_linkage(module: Any, linkage: str) -> Any:
        for function in module.functions:
            if not function.is_declaration and function.linkage.name not in ("internal", "private"):
                function.linkage = linkage
        return module

    class Library(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            self.for_callers = with_linkage(self._final_module.clone(), "linkonce_odr")
            with_linkage(self._final_module, "available_externally")

        def _get_module_for_linking(self) -> Any:
            self._ensure_finalized()
            return self.for_callers

    class LinkingCompiler(Compiler):
        def compile_extra(self, func: Any) -> Any:
            self.state.library = Library(self.state.targetctx.codegen(), func.__qualname__)
            return super().compile_extra(func)

    hooks = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")
    return LinkingCompiler if all(hasattr(JITCodeLibrary, one) for one in hooks) else Compiler
