"""`jit`: how a function of ours is run. NumPy evaluates it, or XLA's code does, which is kept."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial, update_wrapper
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from ...models.core.arguments import is_traced
from ...models.numerics.backend import is_on_host, on_host
from . import code_cache, memory
from .devices import default_device
from .progress import activity

MOST_PROGRAMS = 96
"""That stay loaded. Each holds up to some hundred memory maps, and Linux allows 65,530 in all."""

_SMALL_BYTES = 2**20  # of arguments, below which compiling takes longer than all the calls
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.version.__version_info__ < (0, 11):
    _QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False

_config: Any = jax.config
_programs: OrderedDict[Hashable, Compiled] = OrderedDict()
_lock = threading.Lock()


def jit(static: tuple[int, ...] = (), donated: tuple[int, ...] = ()) -> Callable[[Callable], Any]:
    """As ``jax.jit``, for positional arguments.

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
        self.traceable = self._jit(function)

    def __call__(self, *arguments: Any) -> Any:
        if _are_on_host(arguments):
            with on_host():
                return self._function(*arguments)
        free = [one for place, one in enumerate(arguments) if place not in self._static]
        leaves, structure = jax.tree.flatten(free)
        if is_traced(leaves) or _config.jax_disable_jit or any(map(_is_spread, leaves)):
            return self.traceable(*arguments)
        settings = (_config.jax_enable_x64, default_device())
        fixed = tuple(arguments[place] for place in self._static)
        key = (self, fixed, structure, tuple(map(_signature, leaves)), settings)
        return _program(key, partial(self._compiled, arguments, leaves))(*free)

    def shapes(self, *arguments: Any) -> Any:
        """A pytree with the shapes and dtypes of the result."""
        return (self if _are_on_host(arguments) else self.traceable.eval_shape)(*arguments)

    def _compiled(self, arguments: tuple, leaves: list) -> Compiled:
        # JAX would hold the code for as long as the function that it was given lives.
        fresh = update_wrapper(partial(self._function), self._function)
        device = _device_of(leaves)
        is_small = memory.size_of(list(map(jax.typeof, leaves))) < _SMALL_BYTES
        options = _QUICK_OPTIONS if is_small and device.platform == "cpu" else {}
        with activity("compiling"):
            lowered = self._jit(fresh).lower(*arguments)
            return code_cache.kept(lowered, device, options, partial(_compile, lowered, options))


def _compile(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    with suppress(jax.errors.JaxRuntimeError):  # XLA's options come and go
        return lowered.compile(options)
    return lowered.compile()


def _program(key: Hashable, make: Callable[[], Compiled]) -> Compiled:
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
    program = make()
    with _lock:
        _programs[key] = program
        while len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def _are_on_host(arguments: tuple) -> bool:
    return is_on_host() or any(getattr(one, "on_host", False) for one in arguments)


def _is_spread(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


def _signature(leaf: Any) -> tuple:
    kind = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)  # the first is far quicker
    return kind, leaf.sharding if getattr(leaf, "committed", False) else None


def _device_of(leaves: list) -> Any:
    """Where a function of these runs."""
    for leaf in leaves:
        if getattr(leaf, "committed", False):
            return leaf.device
    return default_device()
