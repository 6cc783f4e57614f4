"""The base of every model object: a frozen dataclass that is also a JAX pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np
import numpyro.distributions as dist

_Model = TypeVar("_Model")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that fixes the structure of a model, such as a number of components.

    Compiled code is specialised on static fields. All others are passed to it as arrays.
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Immutable:
    """Subclasses list their fields as a dataclass does."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
        free = [field.name for field in dataclasses.fields(cls) if field.name not in fixed]

        def flatten(self: Immutable) -> tuple[list, tuple]:
            return [getattr(self, n) for n in free], tuple(getattr(self, n) for n in fixed)

        def unflatten(structure: tuple, children: Any) -> Any:
            # JAX rebuilds trees around placeholders, which must not meet the argument checks.
            self = object.__new__(cls)
            vars(self).update(zip(fixed + free, (*structure, *children), strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed. The argument checks are not run again."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def __repr__(self) -> str:
        given = (f"{n}={_show(v)}" for n, v in self.arguments().items() if not _is_unset(v))
        return f"{type(self).__name__}({', '.join(given)})"


def parts_of(model: Any, kind: type) -> list:
    """List every object of this class in a model, at any depth and with the model itself."""
    inside = jax.tree.leaves(model, lambda node: node is not model and isinstance(node, Immutable))
    deeper = (parts_of(node, kind) for node in inside if isinstance(node, Immutable))
    return sum(deeper, [model] if isinstance(model, kind) else [])


def with_parts(model: _Model, kind: type, change: Callable[[Any], Any]) -> _Model:
    """Apply `change` to each object of this class in a model, whatever it is wrapped in."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        model,
        is_leaf=lambda node: isinstance(node, kind),
    )


def _is_unset(value: object) -> bool:
    return value is None or (isinstance(value, tuple) and not value)


def _show(value: object) -> str:
    if isinstance(value, np.ndarray | np.floating | float):
        style: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", threshold=50, formatter=style)
        return " ".join(text.split())
    if isinstance(value, dist.Gamma):
        return f"Gamma({_show(value.concentration)}, {_show(value.rate)})"
    return repr(value)
