"""The method that runs: the one that was named, or the choice that ``auto`` makes."""

import numpy as np

from ..data.table import Table
from ..models.model import Model
from .registry import kind_of, require_method
from .runtime.devices import Placement


def choose(
    model: Model,
    method: str,
    table: Table | None = None,
    weight: np.ndarray | None = None,
    *,
    streamed: bool = False,
    placement: Placement | None = None,
) -> str:
    """`method` if it fits the model and the data, or for ``"auto"`` the best for them."""
    kind = kind_of(model)
    placement = placement or Placement()
    if method == "auto" and (streamed or placement.hosts.several):
        method = "online-vb" if streamed else "vb"
    if method == "auto":
        preferred = kind.preferred_methods(table, weight, placement.is_cpu)
        working = (name for name in preferred if not kind.refusal(kind.schemes[name], table))
        method = next(working, preferred[-1])
    require_method(kind, method, table)
    return method
