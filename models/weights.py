"""The protocol of a weight prior, whose statistics are counts, and the finite ones."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy import special

from .arguments import check_numbers, is_traced, spread, whole_number
from .dirichlet import expected_logs, floored_exp, floored_log, log_beta, log_marginal, simplex_site
from .draws import log_dirichlet
from .immutable import static
from .partition_priors import canonical, sum_over_placements
from .prior import Params, Prior, optional
from .urn import Urn


class WeightPrior(Prior):
    """The base class of weight priors. Parameters hold ``log_weights``, which never underflow."""

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"weights": ("component",)}
    infinite: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """The number of components that are represented."""
        raise NotImplementedError

    def expand(self) -> Self:
        """The prior with one entry a component in each array that could differ among them."""
        return self

    def with_size(self, num_components: int) -> "WeightPrior":
        """The same prior for another number of components."""
        raise ValueError(
            f"{self!r} has no counterpart with another number of components. Use DirichletWeights "
            "with one concentration, or give a function from the number to the model."
        )

    def why_no_mode(self) -> str | None:
        """What to change, if the density is unbounded."""
        return None

    def draw_weights(self, num_draws: int = 1, *, seed: int = 0) -> np.ndarray:
        """Draws of the weights from the prior, one a row. Infinite priors are truncated."""

        def draw(rng_key: Array) -> Array:
            params = numpyro.handlers.seed(self.expand().sites, rng_key)()
            return self.variables(params)["weights"]

        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(seed), whole_number("num_draws", num_draws))
            return np.array(jax.jit(jax.vmap(draw))(keys))

    def draw_partitions(self, num_rows: int, num_draws: int = 1, *, seed: int = 0) -> np.ndarray:
        """Partitions from the prior, one a row, with clusters numbered as they first appear.

        The Dirichlet and Pitman-Yor processes are not truncated here.
        """
        sizes = whole_number("num_rows", num_rows), whole_number("num_draws", num_draws)
        return self._draw_partitions(*sizes, seed)

    def _draw_partitions(self, num_rows: int, num_draws: int, seed: int) -> np.ndarray:
        rng, draws = np.random.default_rng(seed), self.draw_weights(num_draws, seed=seed)
        return canonical(np.array([rng.choice(self.size, num_rows, p=row) for row in draws]))

    def log_partition_prob(self, labels: Any, *, truncated: bool = False) -> float:
        """The log prior probability that the rows are grouped as `labels` groups them.

        The names of the clusters do not matter, and a learnt concentration is integrated out.
        `truncated` gives a process's probability under its truncated sticks.
        """
        if np.ndim(labels) != 1 or len(labels) == 0:
            raise ValueError(f"labels has shape {np.shape(labels)}. Give one label for each row.")
        return float(self._log_sizes_prob(np.unique(labels, return_counts=True)[1], truncated))

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        raise NotImplementedError

    def variables(self, params: Params) -> dict[str, Array]:
        return {"weights": jnp.exp(params["log_weights"])}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {"log_weights": jnp.log(variables["weights"])}

    def expected_log_weights(self) -> Array:
        raise NotImplementedError

    @optional
    def log_predictive(self) -> Array:
        """The log probability that the next row belongs to each component."""
        raise NotImplementedError

    def swap_labels(self, rng_key: Array, counts: Array, current: Params) -> Array:
        """A random reordering of the components that keeps their posterior."""
        return jnp.arange(self.size)

    @optional
    def urn(self, params: Params) -> Urn:
        """The prior with its weights integrated out."""
        raise NotImplementedError

    def resample_urn(self, rng_key: Array, counts: Array, current: Params) -> Params:
        """Update what the urn depends on, given the sizes of its clusters."""
        return current

    def opening_prior(self) -> tuple[Any, Any]:
        """The shape and rate of the Gamma prior on the urn's opening, or zeros if it is fixed."""
        return 0, 0

    def draw_given_partition(self, rng_key: Array, counts: Array, current: Params) -> Params:
        """Draw the weights of the urn's slots."""
        return self.resample(rng_key, counts, current)

    def stick_order(self, rng_key: Array, counts: Array, params: Params) -> Array:
        """A draw of the order in which the NumPyro program lists the urn's slots."""
        return jnp.arange(self.size)


class FixedWeights(WeightPrior):
    """Known proportions.

    Parameters
    ----------
    probs
        One probability a component. They must sum to 1, up to rounding.
    """

    probs: Any

    def __post_init__(self) -> None:
        check_numbers(self, "probs")
        if is_traced(self.probs):
            return
        if np.ndim(self.probs) != 1 or self.probs.min() < 0 or abs(self.probs.sum() - 1) > 1e-5:
            raise ValueError(
                f"FixedWeights: probs must be a vector of probabilities that sum to 1, not "
                f"{self.probs}. Divide them by their sum."
            )

    @property
    def size(self) -> int:
        return len(self.probs)

    def with_size(self, num_components: int) -> WeightPrior:
        if np.ptp(self.probs) > 0:
            return super().with_size(num_components)
        return FixedWeights(np.full(num_components, 1 / num_components))

    def sites(self) -> Params:
        return self.mode()

    def site_values(self, params: Params) -> dict[str, Array]:
        return {}

    def condition(self, stats: Array) -> Self:
        return self

    def draw(self, rng_key: Array) -> Params:
        return self.mode()

    def mode(self) -> Params:
        return {"log_weights": self.log_predictive()}

    def mean(self) -> dict[str, Array]:
        return self.variables(self.mode())

    def estimate(self, stats: Array) -> Params:
        return self.mode()

    def expected_log_weights(self) -> Array:
        return self.log_predictive()

    def log_predictive(self) -> Array:
        return jnp.log(self.probs / self.probs.sum())

    def log_marginal(self, stats: Array) -> Array:
        return jnp.where(stats > 0, stats * self.log_predictive(), 0).sum()

    def divergence(self, stats: Array, factor: Self) -> Array:
        return jnp.zeros(())

    def urn(self, params: Params) -> Urn:
        return Urn(jnp.asarray(self.probs), slope=0.0)

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        probs = self.probs / self.probs.sum()
        return sum_over_placements(
            lambda k, size, _: special.xlogy(size, probs[k]), self.size, sizes
        )


class DirichletWeights(WeightPrior):
    """Weights ~ Dirichlet(concentration).

    Parameters
    ----------
    num_components
        K.
    concentration
        Per component: a number or a vector of K. ``alpha / K`` gives the sparse finite mixture,
        which empties the components that it does not need (Rousseau and Mengersen 2011).
    """

    num_components: int = static()
    concentration: Any = 1.0

    def __post_init__(self) -> None:
        count = whole_number("num_components", self.num_components)
        object.__setattr__(self, "num_components", count)
        check_numbers(self, "concentration", positive=True, required=True)
        self.expand()

    @property
    def size(self) -> int:
        return self.num_components

    def with_size(self, num_components: int) -> WeightPrior:
        if np.ndim(self.concentration):
            return super().with_size(num_components)
        return DirichletWeights(num_components, self.concentration)

    def expand(self) -> Self:
        return self.replace(concentration=spread("concentration", self.concentration, (self.size,)))

    def why_no_mode(self) -> str | None:
        return "the concentration is below 1" if np.any(self.concentration < 1) else None

    def sites(self) -> Params:
        return {
            "log_weights": floored_log(simplex_site("weights", self.concentration, "component"))
        }

    def site_values(self, params: Params) -> dict[str, Array]:
        return {"weights": floored_exp(params["log_weights"])}

    def off_boundary(self, params: Params) -> Params:
        weights = jnp.exp(params["log_weights"]) + 1e-5
        return {"log_weights": jnp.log(weights / weights.sum())}

    def log_prior(self, params: Params) -> Array:
        powers = self.concentration - 1
        terms = jnp.where(powers == 0, 0, powers * params["log_weights"])
        return terms.sum() - log_beta(self.concentration)

    def condition(self, stats: Array) -> Self:
        return self.replace(concentration=self.concentration + stats)

    def draw(self, rng_key: Array) -> Params:
        return {"log_weights": log_dirichlet(rng_key, self.concentration)}

    def mode(self) -> Params:
        return self.estimate(self.concentration - 1)

    def mean(self) -> dict[str, Array]:
        return {"weights": jnp.exp(self.log_predictive())}

    def estimate(self, stats: Array) -> Params:
        return {"log_weights": jnp.log(stats / stats.sum())}

    def expected_log_weights(self) -> Array:
        return expected_logs(self.concentration)

    def log_predictive(self) -> Array:
        return jnp.log(self.concentration / self.concentration.sum())

    def log_marginal(self, stats: Array) -> Array:
        return log_marginal(self.concentration, stats)

    def urn(self, params: Params) -> Urn:
        return Urn(jnp.asarray(self.concentration))

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        each = self.expand().concentration

        def rising(base: Any, size: Any) -> Any:
            return special.gammaln(base + size) - special.gammaln(base)

        if np.ptp(each) > 0 or len(sizes) > self.size:
            total = sum_over_placements(lambda k, size, _: rising(each[k], size), self.size, sizes)
        else:
            total = rising(self.size - len(sizes) + 1, len(sizes)) + rising(each[0], sizes).sum()
        return total - rising(each.sum(), sizes.sum())
