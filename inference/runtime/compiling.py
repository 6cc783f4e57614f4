"""`jit`, which has NumPy evaluate a function of ours, or else finds or compiles its XLA program."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial, update_wrapper
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from ...models.core.arguments import is_traced
from ...models.numerics.backend import is_on_host, on_host
from . import code_cache, memory
from .devices import default_device
from .progress import activity

MOST_PROGRAMS = 96
"""The number of programs that stay loaded. Each holds up to some hundred memory maps, and Linux
allows 65,530 in all, so hundreds of different fits would crash if `jax.jit` kept them all."""

_SMALL_BYTES = 2**20  # of arguments, below which compiling takes longer than all the calls
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.version.__version_info__ < (0, 11):
    _QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False

_config: Any = jax.config


def jit(static: tuple[int, ...] = (), donated: tuple[int, ...] = ()) -> Callable[[Callable], Any]:
    """Compile a function of positional arguments, as ``jax.jit`` does.

    If the attribute ``on_host`` of an argument is true, NumPy evaluates the function instead.
    """
    return partial(_Function, static=static, donated=donated)


class _Function:
    def __init__(
        self, function: Callable, static: tuple[int, ...], donated: tuple[int, ...]
    ) -> None:
        update_wrapper(self, function)
        self._function = function
        self._static = static
        self._jit = partial(jax.jit, static_argnums=static, donate_argnums=donated)
        self._traceable = self._jit(function)

    def __call__(self, *arguments: Any) -> Any:
        if _are_on_host(arguments):
            with on_host():
                return self._function(*arguments)
        free = [one for place, one in enumerate(arguments) if place not in self._static]
        leaves, structure = jax.tree.flatten(free)
        if is_traced(leaves) or _config.jax_disable_jit or any(map(_is_spread, leaves)):
            return self._traceable(*arguments)
        fixed = tuple((place, arguments[place]) for place in sorted(self._static))
        signatures = tuple(map(_signature, leaves))
        settings = (default_device(), _config.jax_enable_x64)
        return self._program(fixed, structure, signatures, *settings)(*free)

    def shapes(self, *arguments: Any) -> Any:
        """Return a pytree with the shapes and dtypes of the result."""
        return (self if _are_on_host(arguments) else self._traceable.eval_shape)(*arguments)

    @lru_cache(MOST_PROGRAMS)  # noqa: B019 (one limit serves all functions)
    def _program(
        self, fixed: tuple, structure: Any, signatures: tuple, device: Any, is_x64: bool
    ) -> Compiled:
        leaves = [
            jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type, sharding=sharding)
            for one, sharding in signatures
        ]
        arguments = structure.unflatten(leaves)
        for place, value in fixed:
            arguments.insert(place, value)
        [device] = next((one.sharding.device_set for one in leaves if one.sharding), [device])
        is_quick = memory.size_of(leaves) < _SMALL_BYTES and device.platform == "cpu"
        # Our options would overrule a user's request for no optimising at all.
        is_quick &= not _config.read("jax_disable_most_optimizations")
        options = _QUICK_OPTIONS if is_quick else {}
        # JAX would hold the code for as long as the function that it was given lives.
        fresh = update_wrapper(partial(self._function), self._function)
        with activity("compiling"):
            lowered = self._jit(fresh).lower(*arguments)
            return code_cache.kept(lowered, device, options, partial(_compile, lowered, options))


def _compile(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    with suppress(jax.errors.JaxRuntimeError):  # XLA's options come and go
        return lowered.compile(options)
    return lowered.compile()


def _are_on_host(arguments: tuple) -> bool:
    return is_on_host() or any(getattr(one, "on_host", False) for one in arguments)


def _is_spread(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


def _signature(leaf: Any) -> tuple:
    """Return an array's type and, if it is tied to a device, its sharding."""
    kind = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)  # the first is far quicker
    return kind, leaf.sharding if getattr(leaf, "committed", False) else None
