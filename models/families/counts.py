"""What the families of counts share: their checks, sizes, residuals and draws."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from scipy.special import kl_div

from ...data.table import Table
from ..core.arguments import argument_or_flag, namespace, whole_number
from ..core.columns import Columns
from ..numerics.backend import control, is_on_host, random, xp
from ..numerics.draws import gamma
from .critic import Critic
from .family import Family, attached
from .hierarchical.declaration import learnt
from .inputs import Inputs, require_columns
from .steps import has_local_statistics


class Sized:
    """The rows of a family with this mixin have a *size*: an exposure, or a number of trials."""

    size_role: ClassVar[str] = ""
    """This is the name of the static field that gives the sizes, or that names their column."""

    @property
    def size_column(self) -> tuple[str, ...]:
        size = vars(self).get(self.size_role)
        return (size,) if isinstance(size, str) else ()

    @property
    def fixed_size(self) -> int:
        """Return the size that all rows have, or 0 if a column gives each its own."""
        return 0 if self.size_column else vars(self).get(self.size_role) or 1

    def _check_size(self) -> None:
        size = vars(self).get(self.size_role)
        if self.size_role == "trials" and not self.size_column:
            object.__setattr__(self, "trials", whole_number("trials", size))
        elif not isinstance(size, str | None):
            raise ValueError(
                f"{type(self).__name__}: exposure must be the name of a column, not "
                f"{type(size).__name__}. Put the exposures in the data, and name them."
            )


class Counts(Inputs):
    """The family reads columns of counts, which a column of sizes may follow."""

    discrete = True
    allows_missing = True

    @property
    def measures_bulk(self) -> bool:
        return has_local_statistics(self.family) or bool(learnt(self.family))

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        return dict.fromkeys(self.family.size_column, False)

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        given = self.family.size_column
        role = f"the {self.family.size_role}"
        require_columns(names, given, role)
        if given and len(names) < 2:
            raise ValueError(f"The data have only {role} {given[0]!r}. Add the counts.")
        return given

    def check(self, table: Table, dtype: str) -> None:
        check_counts(self.family, table, len(table.columns) - len(self.family.size_column), dtype)

    def without_given(self, values: np.ndarray) -> np.ndarray | None:
        if self.family.size_role == "trials":
            return None
        counts, exposures = self.family.split_sizes(values)
        typical = np.median(exposures)
        return np.hstack([counts * typical / exposures, np.full_like(exposures, typical)])


class CountColumns(Sized, Family):
    """This is the base of the families that model each column of counts by itself."""

    inputs = attached(Counts)

    def expand(self, num_components: int, columns: Columns) -> Family:
        if self.size_column and columns.num_given != 1:
            raise ValueError(
                f"The model needs the {self.size_role} {self.size_column[0]!r}. Pass it in given."
            )
        return super().expand(num_components, columns)

    def split_sizes(self, x: Any) -> tuple[Any, Any]:
        """Return the counts, and their sizes."""
        return (x[:, :-1], x[:, -1:]) if self.size_column else (x, self.fixed_size)

    def _sizes(self, given: Array) -> Array | int:
        return given if self.size_column else self.fixed_size

    def _mean_rates(self, columns: Columns) -> Any:
        exposure = columns.mean[-1] if self.size_column else 1.0
        return typical_rate(columns.mean[: columns.num_features], exposure)


class CountCritic(Critic):
    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        return "They may stand for counts that vary more than one allows."


def check_counts(family: Sized, table: Table, num_counts: int, dtype: str) -> None:
    """Check the first `num_counts` columns of a table, and their sizes."""
    counts = table.first(num_counts)
    _require_counts(counts, dtype)
    sizes = table.named_or_last(*family.size_column) if family.size_column else None
    if family.size_role == "trials":
        if sizes is not None:
            _require_counts(sizes, dtype)
        counts.require(
            counts.values <= (family.fixed_size if sizes is None else sizes.values),
            "is more than the number of trials. "
            f"Correct the cell, or set {argument_or_flag('trials')}.",
        )
    elif sizes is not None:
        sizes.require(
            sizes.values > 0,
            "cannot be an exposure, which is above 0. Correct the cell, or leave the row out.",
        )


def _require_counts(table: Table, dtype: str) -> None:
    """Refuse all but counts whose log factorials `dtype` holds to about a tenth."""
    table.require_counts()
    limit, remedy = (1e5, "float64") if dtype == "float32" else (1e13, "a Gaussian model")
    table.require(table.values <= limit, f"is too large a count for {dtype}. Use {remedy}.")


def typical_rate(mean_count: Any, mean_exposure: Any) -> Any:
    """Return the mean rate. A column of zeros is taken to have a mean count of 1."""
    return namespace(mean_count).where(mean_count > 0, mean_count, 1.0) / mean_exposure


def bounded_exp(logs: Array) -> Array:
    """A rate that would overflow fits no count anyway, and must not turn a sum into NaN."""
    bound = np.log(xp.finfo(logs.dtype).max).item() / 3
    if is_on_host() and logs.max(initial=0) <= bound:  # NumPy's minimum is slower than its exp
        return xp.exp(logs)
    return xp.exp(xp.minimum(logs, bound))


def nudged(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each count, moved by a half towards its mean.

    The squares of small counts' residuals would otherwise average above 1, which over many columns
    would make every row an outlier.
    """
    return counts + np.clip(means - counts, -0.5, 0.5)


def count_residuals(counts: np.ndarray, means: np.ndarray, trials: Any = None) -> np.ndarray:
    """Return the deviance residuals of Poisson counts, or of successes in `trials`."""
    counts = nudged(counts, means)
    losses = kl_div(counts, means)
    if trials is not None:  # a single trial has only two outcomes, and neither is far out
        losses += np.where(trials > 1, kl_div(trials - counts, trials - means), np.nan)
    return np.sign(counts - means) * np.sqrt(2 * np.maximum(losses, 0))


def poisson_draw(rng_key: Array, rates: Array) -> Array:
    """Draw Poisson counts, as floats.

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
