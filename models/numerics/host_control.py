"""The loops and branches of ``jax.lax``, in Python."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np


def cond(condition: Any, if_true: Callable, if_false: Callable, *operands: Any) -> Any:
    return (if_true if condition else if_false)(*operands)


def while_loop(going: Callable, step: Callable, carry: Any) -> Any:
    while going(carry):
        carry = step(carry)
    return carry


def fori_loop(first: Any, last: Any, step: Callable, carry: Any) -> Any:
    for index in np.arange(first, last):
        carry = step(index, carry)
    return carry


def scan(step: Callable, carry: Any, inputs: Any) -> tuple[Any, Any]:
    outputs = []
    for index in range(len(jax.tree.leaves(inputs)[0])):
        carry, output = step(carry, jax.tree.map(itemgetter(index), inputs))
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def map(function: Callable, inputs: Any) -> Any:
    return scan(lambda _, one: (None, function(one)), None, inputs)[1]
