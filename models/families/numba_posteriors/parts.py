"""What a kernel can ask of a posterior. Each function goes over its parts, by their kinds."""

from types import ModuleType
from typing import Any

import numpy as np
from numba import types

from ...numerics.numba_options import Numbers, called, inlined, intrinsic
from ...numerics.simd import filled, load, starts, store
from . import categorical, diagonal, gaussian, multinomial, poisson
from .layout import JOINING, LEAVING, Cells, Component, Posterior, part_of
from .references import field_of

KINDS = {
    "gaussian": gaussian,
    "diagonal": diagonal,
    "poisson": poisson,
    "categorical": categorical,
    "multinomial": multinomial,
}
"""Each kind's module, by its name in `NUMBA_KINDS`. `layout` says what a module must define."""


def kind_named(name: str, learns: bool) -> ModuleType:
    """Return the module of a kind. If the prior `learns`, the module must be able to move it."""
    if name not in KINDS:
        raise ValueError(f"Numba has no posterior {name!r}. It has {', '.join(KINDS)}.")
    if learns and not all(hasattr(KINDS[name], one) for one in ("set_prior", "add_precision")):
        raise ValueError(f"Numba's posterior {name!r} cannot learn its prior.")
    return KINDS[name]


def _by_kind(name: str, is_optional: bool = False) -> Any:
    """Make a function of a part, for compiled code, that calls its namesake in the part's module.

    If it `is_optional`, it does nothing for a kind that lacks one. It is written as one ``switch``,
    since a chain of compiled functions would have Numba optimise each kind's code many times.
    """
    functions: dict[int, Any] = {
        number: types.Dispatcher(getattr(module, name))
        for number, module in enumerate(KINDS.values())
        if hasattr(module, name) or not is_optional
    }

    @intrinsic
    def dispatch(typing_context: Any, *kinds: Any) -> Any:
        part = kinds[0].target
        has_others = part[part.fields.index("others")] != types.none
        used = {number: one for number, one in functions.items() if has_others or not number}
        calls = {n: one.get_call_type(typing_context, kinds, {}) for n, one in used.items()}
        [result_kind] = {call.return_type for call in calls.values()}

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [builder.extract_value(values[0], place) for place in range(len(kinds))]
            facts = field_of(context, builder, kinds[0], arguments[0], "facts")
            start = builder.block
            end = builder.append_basic_block()
            switch = builder.switch(builder.extract_value(facts, 0), end)
            with builder.goto_block(end):
                result = builder.phi(context.get_value_type(result_kind))
                result.add_incoming(context.get_constant_null(result_kind), start)
            for number, call in calls.items():
                builder.position_at_end(builder.append_basic_block())
                switch.add_case(number, builder.block)
                returned = context.get_function(functions[number], call)(builder, arguments)
                result.add_incoming(returned, builder.block)
                builder.branch(end)
            builder.position_at_end(end)
            return result

        return result_kind(types.StarArgTuple.from_types(kinds)), generate

    return dispatch


_add_rows = _by_kind("add_rows")
_add_scores = _by_kind("add_scores")
_add_log_likelihoods = _by_kind("add_log_likelihoods")
_impute = _by_kind("impute", is_optional=True)
evidence_of = _by_kind("evidence")
draw_of = _by_kind("draw")
set_prior_of = _by_kind("set_prior", is_optional=True)
add_precision_of = _by_kind("add_precision", is_optional=True)


@called
def copy(posterior: Posterior, k: Component, source: Component) -> None:
    """Give component k the statistics of `source`, or none if that is -1."""
    for number in range(posterior.num_parts):
        part = part_of(posterior, number)
        stats = part.stats
        for line in range(part.facts.height):
            for first in starts(np.uint64(0), part.facts.width):
                vector = filled(0.0) if source < 0 else load(stats[source, line], first)
                store(stats[k, line], first, vector)
    expire(posterior, k)


@inlined
def clear(posterior: Posterior, k: Component) -> None:
    copy(posterior, np.int64(k), np.int64(-1))


@inlined
def expire(posterior: Posterior, k: Component) -> None:
    """Until this is called, `add_scores` may overlook the rows that component k has gained."""
    for number in range(posterior.num_parts):
        is_fresh = part_of(posterior, number).is_fresh
        is_fresh[k, JOINING] = is_fresh[k, LEAVING] = False


@called
def add_rows(
    posterior: Posterior, cells: Cells, rows: Numbers, labels: Numbers, sign: float
) -> None:
    """Count each of these rows in the component beside it, or take it out."""
    for number in range(posterior.num_parts):
        _add_rows(part_of(posterior, number), cells, rows, labels, sign)


@called
def add_scores(
    posterior: Posterior, cells: Cells, i: int, label: int, candidates: Numbers, scores: Numbers
) -> None:
    """Add row i's log predictive in each candidate. It is still counted in `label`, unless -1."""
    for number in range(posterior.num_parts):
        _add_scores(part_of(posterior, number), cells, i, label, candidates, scores)


@called
def evidence(posterior: Posterior, k: Component) -> float:
    total = 0.0
    for number in range(posterior.num_parts):
        total += evidence_of(part_of(posterior, number), k)
    return total


@called
def draw(posterior: Posterior, size: int) -> None:
    """Draw the parameters of the first `size` components."""
    for number in range(posterior.num_parts):
        for k in range(size):
            draw_of(part_of(posterior, number), k)


@called
def add_log_likelihoods(
    posterior: Posterior, k: Component, cells: Cells, first: int, scores: Numbers, work: Numbers
) -> None:
    """Score the rows from `first` on. `work` is two lines that are as long as `scores`."""
    for number in range(posterior.num_parts):
        _add_log_likelihoods(part_of(posterior, number), k, cells, first, scores, work)


@called
def impute(posterior: Posterior, k: Component, cells: Cells, i: int) -> None:
    """Draw row i's imputed cells, given its others and the parameters of component k."""
    for number in range(posterior.num_parts):
        _impute(part_of(posterior, number), k, cells, i)
