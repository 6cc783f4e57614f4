"""The number of parameters that the data leave free, for criteria and degrees of freedom."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...inference import Fit
from ...inference.inspection import about
from ...models import Binomial, NegativeBinomial, Poisson, Product


def num_free_parameters(result: Fit) -> int:
    """Count the model's parameters, less those that no fitted row speaks of or leaves in doubt."""
    facts = about(result)
    joint = facts.resolved.joint
    if result.model.textual:
        return joint.num_parameters()
    table = facts.table("counting parameters")
    cells = pd.DataFrame(table.values[facts.predictor.fitted_weights() > 0], columns=table.columns)
    family = result.model.family
    num_fixed = joint.size * sum(_pinned(family, cells, facts.columns.modelled))
    for name, levels in table.levels.items():
        # A level that no row has gets the probability 0, or as a covariate no coefficient.
        copies = 1 if name in getattr(family, "shared", ()) else joint.size
        copies *= name in facts.columns.names
        copies += (joint.size - 1) * (name in result.model.weights.covariate_names)
        num_fixed += copies * (len(levels) - cells[name].nunique())
    return joint.num_parameters() - num_fixed


def _pinned(family: Any, cells: pd.DataFrame, names: tuple[str, ...]) -> Iterator[int]:
    """Yield a component's parameters for each column of counts that never leaves one end."""
    if isinstance(family, Product):
        is_named = set(sum(family.columns, ())) <= set(names)
        following = iter(names)  # columns without names are in the order of the parts
        for part, columns in zip(family.families, family.columns, strict=True):
            columns = columns if is_named else tuple(islice(following, len(columns)))
            yield from _pinned(part, cells, columns)
    elif isinstance(family, Binomial | Poisson | NegativeBinomial):
        trials = getattr(family, "trials", np.inf)
        most = cells[trials] if isinstance(trials, str) else trials
        for name in names:
            if not (cells[name] > 0).any() or not (cells[name] < most).any():
                yield len(family.dims)
