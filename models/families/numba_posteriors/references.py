"""Passing a named tuple by reference in Numba's code.

Numba passes one by value, and an array as ten numbers. A call with a posterior would copy over a
hundred, and compiling all those copies would take minutes. A reference has the tuple's attributes.
It is valid until the function that called `room_for` returns, and it is only for code that counts
no references to arrays.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from ...numerics.numba_options import intrinsic


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target}")

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        """The fields' types are too long for a symbol, and differ only in being None."""
        num_absent = sum(field == types.none for field in self.target)
        return f"Reference{self.target.instance_class.__name__}{num_absent}", ()


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return kind.target[kind.target.fields.index(name)]


@lower_getattr_generic(_Reference)
def field_of(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    place = kind.target.fields.index(name)
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))


@intrinsic
def room_for(typing_context: Any, like: Any, count: Any) -> Any:
    """Return a reference to the first of `count` places on the stack, which holds `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.alloca(values[0].type, values[1])
        builder.store(values[0], pointer)
        return pointer

    return _Reference(like)(like, types.int64), generate


@intrinsic
def after(typing_context: Any, first: Any, count: Any) -> Any:
    """Return the reference that lies `count` places further."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return first(first, types.int64), generate


@intrinsic
def put(typing_context: Any, place: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], values[0])
        return context.get_dummy_value()

    return types.none(place, place.target), generate
