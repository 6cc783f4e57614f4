"""How a family that wraps others hands its work on to them.

An *operation* is a method of a base class, such as ``Family.encode``, or a `derived` function.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from .family import Family

Operation = Callable[..., Any]
_Class = TypeVar("_Class", bound=type)


def forwarding(
    method_for: Callable[[Operation], Operation], *operations: Operation
) -> Callable[[_Class], _Class]:
    """Give a class the method that `method_for` makes of each operation."""

    def decorate(cls: _Class) -> _Class:
        for operation in operations:
            setattr(cls, operation.__name__, method_for(operation))
        return cls

    return decorate


def applied(operation: Operation, family: Family, *arguments: Any) -> Any:
    """Call the family's own version of an operation."""
    return getattr(type(family), operation.__name__, operation)(family, *arguments)


def to_field(name: str) -> Callable[[Operation], Operation]:
    """Forward to the family in this field. If that returns a family, it is wrapped again."""

    def method_for(operation: Operation) -> Operation:
        def method(self: Family, *arguments: Any) -> Any:
            result = applied(operation, getattr(self, name), *arguments)
            return self.replace(**{name: result}) if isinstance(result, Family) else result

        return method

    return method_for
