"""The method that runs: the one that was named, or the choice that ``auto`` makes."""

import numpy as np

from ..data.table import Table
from ..models.model import Model
from .registry import kind_of, require_method


def choose(
    model: Model,
    method: str,
    table: Table | None = None,
    weight: np.ndarray | None = None,
    *,
    streamed: bool = False,
    on_hosts: bool = False,
) -> str:
    """`method` if it fits the model and the data, or for ``"auto"`` the best for them."""
    kind = kind_of(model)
    if method == "auto" and (streamed or on_hosts):
        method = "online-vb" if streamed else "vb"
    if method == "auto":
        preferred = kind.preferred_methods(table, weight)
        return next(name for name in preferred if not kind.refusal(kind.schemes[name], table))
    require_method(kind, method, table)
    return method
