"""What the engine needs of a model and its data. Each kind of model supplies its own."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

import numpy as np
from jax import Array

from ...models.core.arguments import AnyArray
from ...models.core.prior import Variables
from ...models.model import ResolvedModel
from .run import Record

LARGE_CELLS = 2**19
"""The number of cells from which a pass is worth sharing among cores or devices."""

Span = tuple[int | Array, int | Array]
"""A range of the blocks of a pass: the first, and one past the last."""


class ModelPrior(Protocol):
    """The prior over all of a model's parameters, which are a pytree of the kind's choosing."""

    @property
    def size(self) -> int:
        """The number of components."""

    @property
    def has_funnels(self) -> bool:
        """Whether a site can tie the components together, so tightly that NUTS must step short."""

    def sites(self) -> Any:
        """Declare the NumPyro sites, and return the parameters that they define."""

    def site_values(self, params: Any) -> dict[str, Array]: ...

    def from_sites(self, values: dict[str, Array]) -> Any: ...

    def variables(self, params: Any) -> dict[str, Array]: ...

    def off_boundary(self, params: Any) -> Any: ...


class Problem(Protocol):
    """A pytree with all that compiled code needs: the prior and the data, in working units."""

    @property
    def joint(self) -> ModelPrior: ...

    @property
    def weight(self) -> AnyArray:
        """How much the rows count, with the blocks of a pass on the first axis."""

    @property
    def span(self) -> Span:
        """The blocks that hold rows."""

    @property
    def is_large(self) -> bool:
        """Whether a lone run gains from sharing each pass among the cores."""

    @property
    def on_host(self) -> bool:
        """Whether NumPy evaluates its formulas, so that XLA compiles nothing for it."""

    def log_likelihood(self, params: Any) -> Array:
        """The log likelihood of all the data, with the labels summed out."""

    def record(self, params: Any, rng_key: Array, keeps_labels: bool) -> Record:
        """What is kept of a chain that stands at `params`. The key draws the labels."""


class Start(Protocol):
    """Where a run begins. Optimisers may read whatever else a kind's starts hold."""

    def draw(self, joint: Any, rng_key: Array) -> Any:
        """Parameters for a chain to begin at."""


Starts = Callable[[np.random.Generator], Iterable[Start]]
AnyProblem = TypeVar("AnyProblem", bound=Problem)


class PreparedData(Protocol):
    """The data of one fit: checked, with the priors resolved, and placed on the devices."""

    @property
    def resolved(self) -> ResolvedModel: ...

    @property
    def problem(self) -> Problem: ...

    @property
    def total_weight(self) -> float:
        """The number of rows, or of tokens, in all processes. Tolerances are relative to it."""

    @property
    def log_jacobian(self) -> float:
        """The term that takes the log density of all rows from working units to the data's."""

    def in_data_units(self, variables: Variables) -> Variables:
        """A scheme's variables, with any leading axes, as users see them."""
