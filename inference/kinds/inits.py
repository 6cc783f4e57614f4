"""The forms that the argument `init` of `fit` may take, as far as all kinds share them."""

from collections.abc import Mapping
from typing import Any

from ..results.fit_data import FitData


def are_several(init: object) -> bool:
    """Whether `init` lists dicts or fits, and not labels."""
    first = init[0] if isinstance(init, list | tuple) and init else None
    return isinstance(first, Mapping | FitData)


def num_given_starts(init: Any) -> int:
    return len(init) if are_several(init) else int(not isinstance(init, str | None))
