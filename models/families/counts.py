"""What the families of counts share: their checks, exposures, residuals and draws."""

from typing import Any

import numpy as np
from jax import Array
from scipy.special import kl_div

from ...data.advice import argument
from ...data.table import Table
from ..core.arguments import namespace
from ..core.columns import Columns
from ..numerics.backend import control, is_on_host, random, xp
from ..numerics.draws import gamma
from .critic import Critic
from .family import attached
from .hierarchical.declaration import learnt
from .inputs import Inputs, require_columns
from .steps import has_local_statistics


class ExposedCounts(Inputs):
    """Columns of counts, which a column of exposures may follow."""

    discrete = True
    allows_missing = True

    @property
    def measures_bulk(self) -> bool:
        return has_local_statistics(self.family) or bool(learnt(self.family))

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        return {} if self.family.exposure is None else {self.family.exposure: False}

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        if self.family.exposure is None:
            return ()
        require_columns(names, [self.family.exposure], "the exposure")
        if len(names) < 2:
            raise ValueError(
                f"The data have only the exposure {self.family.exposure!r}. Add the counts."
            )
        return (self.family.exposure,)

    def check(self, table: Table, dtype: str) -> None:
        check_counts(table.first(len(table.columns) - (self.family.exposure is not None)), dtype)
        check_exposure(table, self.family.exposure)

    def without_given(self, values: np.ndarray) -> np.ndarray:
        counts, exposures = self.family.split_exposures(values)
        typical = np.median(exposures)
        return np.hstack([counts * typical / exposures, np.full_like(exposures, typical)])


class Exposed:
    """A mixin for the families of counts whose static field `exposure` may name the last column."""

    exposure: str | None

    inputs = attached(ExposedCounts)

    def split_exposures(self, x: Any) -> tuple[Any, Any]:
        """Return the counts, and their exposures."""
        return (x, 1.0) if self.exposure is None else (x[:, :-1], x[:, -1:])

    def _exposures(self, given: Array) -> Array | float:
        return 1.0 if self.exposure is None else given

    def _split_means(self, columns: Columns) -> tuple[Any, Any]:
        exposure = 1.0 if self.exposure is None else columns.mean[-1]
        return columns.mean[: columns.num_features], exposure

    def _require_exposures(self, columns: Columns) -> None:
        if self.exposure is not None and columns.num_given != 1:
            raise ValueError(f"The model needs the exposure {self.exposure!r}. Pass it in given.")


class CountCritic(Critic):
    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        return "They may stand for counts that vary more than one allows."


def exposure_name(family: Any) -> None:
    if not isinstance(family.exposure, str | None):
        raise ValueError(
            f"{type(family).__name__}: exposure must be the name of a column, not "
            f"{type(family.exposure).__name__}. Put the exposures in the data, and name them."
        )


def check_exposure(table: Table, name: str | None) -> None:
    if name is not None:
        column = table.named_or_last(name)
        column.require(
            column.values > 0,
            "cannot be an exposure, which is above 0. Correct the cell, or leave the row out.",
        )


def typical_log_rate(mean_count: Any, mean_exposure: Any) -> Any:
    """A column of zeros is taken to have a mean of 1."""
    library = namespace(mean_count, mean_exposure)
    return library.log(library.where(mean_count > 0, mean_count, 1.0) / mean_exposure)


def bounded_exp(logs: Array) -> Array:
    """A rate that would overflow fits no count anyway, and must not turn a sum into NaN."""
    bound = np.log(xp.finfo(logs.dtype).max).item() / 3
    if is_on_host() and logs.max(initial=0) <= bound:  # NumPy's minimum is slower than its exp
        return xp.exp(logs)
    return xp.exp(xp.minimum(logs, bound))


def nudged(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each count, moved by a half towards its mean.

    The squares of small counts' residuals would otherwise average above 1, which over many columns
    would make every row an outlier.
    """
    return counts + np.clip(means - counts, -0.5, 0.5)


def count_residuals(counts: np.ndarray, means: np.ndarray, trials: Any = None) -> np.ndarray:
    """Deviance residuals of Poisson counts, or of successes in `trials`."""
    counts = nudged(counts, means)
    losses = kl_div(counts, means)
    if trials is not None:
        losses += kl_div(trials - counts, trials - means)
    return np.sign(counts - means) * np.sqrt(2 * np.maximum(losses, 0))


def check_counts(table: Table, dtype: str) -> None:
    """Refuse all but counts whose log factorials `dtype` holds to about a tenth."""
    table.require_counts()
    limit, remedy = (1e5, "float64") if dtype == "float32" else (1e13, "a Gaussian model")
    table.require(table.values <= limit, f"is too large a count for {dtype}. Use {remedy}.")


def too_many_successes() -> str:
    remedy = f"Correct the cell, or set {argument('trials', '--trials')}."
    return f"is more than the number of trials. {remedy}"


def poisson_draw(rng_key: Array, rates: Array) -> Array:
    """Poisson draws, as floats.

    JAX's sampler works in float32, which distorts it for large rates. Those are first brought
    down exactly: the m-th arrival of a unit Poisson process comes at a Gamma(m) time.
    """
    small = 1e3

    def skip_arrivals(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rng_key, counts, rates = state
        rng_key, gamma_key = random.split(rng_key)
        # Ten standard deviations short of the end, so the time overshoots less than once in 1e22.
        arrivals = xp.floor(xp.maximum(rates - 10 * xp.sqrt(rates), 1))
        waited = gamma(gamma_key, arrivals, xp.ones_like(rates))
        large = rates > small
        return rng_key, counts + large * arrivals, rates - large * waited

    rng_key, counts, rates = control.while_loop(
        lambda state: (state[2] > small).any(),
        skip_arrivals,
        (rng_key, xp.zeros_like(rates), rates),
    )
    return counts + random.poisson(rng_key, rates)
