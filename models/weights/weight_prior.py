"""The protocol of a prior on a mixture's weights."""

from typing import ClassVar, Self

import jax
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike

from ...data.levels import Levels
from ..core.arguments import whole_number
from ..core.handlers import exclusive_handlers
from ..core.labels import LabelStatistics
from ..core.prior import Params, Prior, optional
from ..numerics.backend import random, xp
from .partition_priors import canonical
from .urn import Urn


class WeightPrior(Prior):
    """The base class of priors on the weights.

    A subclass lists its arguments as fields; one that fixes a shape is declared with `static`. Its
    parameters are a dict that holds ``log_weights``, a vector over the components, and anything
    else that it needs. Its statistics are the counts: the number of labels in each component.
    `DirichletWeights` is the shortest whole example.

    `size` and `sites`, with `site_values` as the inverse of `sites`, are all that ``nuts``,
    ``svi`` and ``metropolis`` need. Each further method opens more schemes:

    - `estimate`: ``em`` and ``hard-em``.
    - `condition`, which returns the same class, and `mode`: ``map``.
    - `condition` and `draw`: ``gibbs``. A prior that is not conjugate defines `resample`.
    - Those, `mean`, `expected_log_weights` and `log_marginal`: ``vb`` and ``online-vb``. With
      `log_predictive` too, ``cvb0``.
    - `urn`: the samplers that integrate the weights out.

    An argument that may differ by component must have an entry for each after `expand`. That is
    how alignment knows which components may trade places. An infinite prior sets `infinite`, and
    subclasses `Sticks`. For weights that depend on the row, see `CovariateWeights`.
    """

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"weights": ("component",)}
    infinite: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """Count the components that are represented. By default that is ``num_components``."""
        return vars(self)["num_components"]

    def expand(self) -> Self:
        """Give each array that could differ among the components an entry for each."""
        return self

    def with_size(self, num_components: int) -> "WeightPrior":
        """Return the same prior for another number of components."""
        raise ValueError(
            f"{self!r} has no counterpart with another number of components. Use DirichletWeights "
            "with one concentration, or give a function from the number to the model."
        )

    def draw_weights(self, num_draws: int = 1, *, seed: int = 0) -> np.ndarray:
        """Draw weights from the prior, one draw a row. Infinite priors are truncated."""

        def draw(rng_key: Array) -> Array:
            with exclusive_handlers():
                params = numpyro.handlers.seed(self.expand().sites, rng_key)()
            return self.variables(params)["weights"]

        with jax.enable_x64(True), jax.default_device("cpu"):  # which always has float64
            keys = random.split(random.key(seed), whole_number("num_draws", num_draws))
            return np.array(jax.jit(jax.vmap(draw))(keys))

    def draw_partitions(self, num_rows: int, num_draws: int = 1, *, seed: int = 0) -> np.ndarray:
        """Draw partitions from the prior, one a row, numbering clusters as they first appear.

        The Dirichlet and Pitman-Yor processes are not truncated here.
        """
        sizes = whole_number("num_rows", num_rows), whole_number("num_draws", num_draws)
        return self._draw_partitions(*sizes, seed)

    def _draw_partitions(self, num_rows: int, num_draws: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        draws = self.draw_weights(num_draws, seed=seed)
        return canonical(np.array([rng.choice(self.size, num_rows, p=row) for row in draws]))

    def log_partition_prob(self, labels: ArrayLike, *, truncated: bool = False) -> float:
        """Return the log prior probability that the rows are grouped as `labels` groups them.

        The names of the clusters do not matter, and a learnt concentration is integrated out.
        `truncated` gives a process's probability under its truncated sticks.
        """
        if np.ndim(labels) != 1 or np.size(labels) == 0:
            raise ValueError(f"labels has shape {np.shape(labels)}. Give one label for each row.")
        return float(self._log_sizes_prob(np.unique(labels, return_counts=True)[1], truncated))

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        raise NotImplementedError

    def variables(self, params: Params) -> dict[str, Array]:
        return {"weights": xp.exp(params["log_weights"])}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {"log_weights": xp.log(variables["weights"])}

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """Return the columns on which the weights depend."""
        return ()

    @property
    def covariate_levels(self) -> dict[str, Levels]:
        """Return the levels of the covariates that are known to hold categories."""
        return {}

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        """Return the labels along each dimension other than ``"component"``."""
        return {}

    def statistics(self, labels: LabelStatistics) -> Array | None:
        """Pick what its updates need of the labels, if that is more than their counts."""
        return None

    def log_weights(self, params: Params, covariates: Array | None) -> Array:
        """Return each label's log prior probabilities: K by N, or K by 1 if all labels agree.

        `covariates` has a line for each label, if the rows carry any.
        """
        return params["log_weights"][:, None]

    def expected_log_weights(self, covariates: Array | None) -> Array:
        """Return the expectation of `log_weights` under this prior, as a variational factor."""
        raise NotImplementedError

    @optional
    def log_predictive(self) -> Array:
        """Return the log probability that the next row belongs to each component: a vector of K."""
        raise NotImplementedError

    @optional
    def urn(self, params: Params) -> Urn:
        """Return the prior with its weights integrated out."""
        raise NotImplementedError


class ConjugateWeights(WeightPrior):
    """This is the base of the priors on the weights that are conjugate to the counts."""

    def mean(self) -> dict[str, Array]:
        return {"weights": xp.exp(self.log_predictive())}

    def expected_log_density(self, stats: Array) -> Array:
        return self.expected_log_weights(None)[:, 0] @ stats
