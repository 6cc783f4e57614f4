"""The base class of component families.

Shapes throughout: N rows, K components, D features. Scores are laid out K by N, so that the
long axis is the contiguous one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from jax import Array

from ..core.arguments import argument_or_flag, spread
from ..core.columns import Columns, Units
from ..core.immutable import Immutable
from ..core.prior import Params, Prior, Statistics, optional
from .critic import Critic
from .inputs import Inputs

EncodedRows: TypeAlias = Any
"""Rows are held in the form that a family chooses: an array from `encode`, or `Documents`."""

attached: Callable[[Callable], Any] = property
"""With ``critic = attached(SomeCritic)``, ``family.critic`` is ``SomeCritic(family)``."""


class Declaration(Immutable):
    """This is a family as a user writes it, before the data and the number of components."""

    dims: ClassVar[dict[str, tuple[str, ...]]]
    """The dimensions of each posterior variable, ``"component"`` first."""

    inputs: ClassVar[Inputs] = attached(Inputs)
    _expansion: ClassVar[Any]  # the class that `expand` returns, if that is another

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        """Name the variables that are diagonal matrices. Inside a fit each is one column."""
        return ()

    def with_defaults(self, columns: Columns) -> Self:
        """Return the same family with every prior argument set."""
        return self

    def units(self, columns: Columns) -> Units:
        """Choose the working units. A family that changes them defines the two conversions."""
        return Units.identity(len(columns.names))

    def expand(self, num_components: int, columns: Columns) -> "Family":
        """Spread the prior over all components: each array has K, or 1, on its first axis."""
        raise NotImplementedError

    def offers(self, method: str) -> bool:
        """Say whether the expanded family implements the named method."""
        return object.__new__(self._expansion).offers(method)

    def _below_one(self, *names: str) -> str | None:
        """Say so if one of these shapes is below 1, where its density has no mode."""
        shapes = (getattr(self, name) for name in names)
        is_below = any(shape is not None and np.any(shape < 1) for shape in shapes)
        return f"{' or '.join(map(argument_or_flag, names))} is below 1" if is_below else None

    def _filled(self, **defaults: Callable[[], Any]) -> Self:
        """Set the arguments that are None. Defaults are lazy because most need data."""
        return self.replace(**{n: get() for n, get in defaults.items() if getattr(self, n) is None})


class Family(Prior, Declaration):
    """The base class of component families.

    A family is a prior over the parameters of all K components at once, together with the density
    of a row given those parameters. A subclass lists the prior's arguments as fields, and names
    each posterior variable's dimensions in `dims`, with ``"component"`` first. `Poisson` is the
    shortest whole example.

    Before a method is called, `expand` broadcasts each field to K components by D columns.
    ``params`` is a dict of arrays with K on the first axis. ``rows`` is N by D, or whatever
    `encode` makes of that. Scores and responsibilities are K by N. JAX traces every method.

    Three methods are required, and they give ``nuts``, ``svi`` and ``metropolis``:

    - `sites` declares the prior as NumPyro sites, and returns the parameters.
    - `log_likelihood` scores each row under each component.
    - `simulate` draws a row for each label.

    The rest start from `statistics`: sums over the rows, with K on the first axis of each array.
    ``methods(model)`` lists the schemes that a class has opened.

    - `estimate`, the maximum likelihood: ``em`` and ``hard-em``.
    - `condition`, the posterior as an object of the same class, and its `mode`: ``map``.
    - `condition` and `draw`: ``gibbs``.
    - Those of ``gibbs`` and `log_predictive`: the collapsed samplers. ``split-merge`` also needs
      `log_marginal`.
    - Those of ``gibbs``, `expected_log_likelihood` and `log_marginal`: ``vb``, ``online-vb`` and
      ``bayesian-kmeans``. With `log_predictive` too, ``cvb0``.

    The schemes' steps are derived from these methods. A family that is not conjugate replaces
    some of them: see ``core/updates.py``, and ``steps.py`` and ``missing.py`` beside this file.

    Override `with_defaults` to work priors out from the data, and `units`, `in_units` and
    `convert` to compute on standardised columns. Two small objects hold what is not mathematics:
    `inputs` says which columns and cells the family takes, and `critic` judges its fit.
    """

    critic: ClassVar[Critic] = attached(Critic)

    def expand(self, num_components: int, columns: Columns) -> "Family":
        shape = (num_components, columns.num_features)
        names = [f.name for f in dataclasses.fields(self) if not f.metadata.get("static")]
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return self.replace(**{name: spread(name, value, shape) for name, value in given.items()})

    def in_units(self, units: Units) -> Self:
        """Return the same prior, for data measured in `units`."""
        return self

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        """Convert posterior variables, with any leading axes, for data measured in `units`."""
        return variables

    def encode(self, x: Array) -> Array:
        """Prepare the rows for the other methods. Work that is needed only once belongs here."""
        return x

    def log_likelihood(self, params: Params, rows: EncodedRows) -> Array:
        """Return the log density of each row under each component, with all constants: K by N."""
        raise NotImplementedError

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        """Draw a row of the modelled columns for each label. `given` holds the other columns."""
        raise NotImplementedError

    @optional
    def statistics(self, rows: EncodedRows, responsibilities: Array) -> Statistics:
        """Sum the rows' sufficient statistics, shared out by K by N responsibilities."""
        raise NotImplementedError

    @optional
    def expected_log_likelihood(self, rows: EncodedRows) -> Array:
        """Return the expectation of `log_likelihood` over the parameters."""
        raise NotImplementedError

    @optional
    def log_predictive(self, rows: EncodedRows) -> Array:
        """Score each row under each component, with the parameters integrated out."""
        raise NotImplementedError
