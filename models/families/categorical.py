"""Categorical components: latent class analysis."""

from collections import defaultdict
from dataclasses import KW_ONLY
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from ...data.levels import Levels, level_name
from ...data.table import Table
from ..core.arguments import check_numbers, spread
from ..core.columns import Columns
from ..core.immutable import static
from ..core.prior import Params, Variables, host_ready, simplex_site
from ..numerics.backend import is_on_host, random, special, xp
from ..numerics.dirichlet import floored_exp, floored_log, log_rising
from ..numerics.draws import log_gamma
from .critic import Critic, share_of
from .data_checks import Doubt
from .family import Declaration, Family, attached
from .inputs import Inputs
from .missing import ratio
from .steps import CountStatistics

_MANY_LEVELS = 20


class Categories(Inputs):
    """The family reads columns whose cells are levels."""

    discrete = True
    allows_missing = True

    def levels_of(self, names: tuple[str, ...]) -> dict[str, Levels | None]:
        levels = self.family.levels
        if levels is not None and len(levels) != len(names):
            raise ValueError(
                f"levels is for {len(levels)} column(s), and the data have {len(names)}. "
                "Give an entry for each, or leave it out."
            )
        return dict(zip(names, levels or [None] * len(names), strict=True))

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        pairs = zip(columns.names, self.family.levels, strict=True)
        return {"level": tuple(f"{name}={level}" for name, levels in pairs for level in levels)}

    def num_features(self) -> int:
        return len(self.family.levels) if self.family.levels else 1

    def data_checks(self, table: Table) -> list[Doubt]:
        remedy = (
            "If it is a covariate, an id or a measurement, it is no item. Else group its levels."
        )
        counts = {name: len(table.levels.get(name, ())) for name in table.columns}
        return [
            (f"Column {name!r} has {count:,} levels in {len(table):,} rows.", remedy)
            for name, count in counts.items()
            if count > max(len(table) / 2, _MANY_LEVELS)
        ]


class CategoricalCritic(Critic):
    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        firsts = np.cumsum(self.family.sizes) - self.family.sizes
        return share_of(np.add.reduceat(self.family.counts, firsts, axis=1), sizes)


@host_ready
class DirichletLevels(CountStatistics, Family):
    """This is the expanded prior. A row has an indicator a level, all zero for a missing cell."""

    counts: Array  # K, L
    sizes: tuple[int, ...] = static()

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"level_probs": ("component", "level")}
    critic = attached(CategoricalCritic)

    @property
    def _owners(self) -> np.ndarray:
        """Return the column of each level."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def _codes(self) -> np.ndarray:
        """Return each level's position in its column."""
        return np.concatenate([np.arange(size) for size in self.sizes])

    @property
    def _by_site(self) -> dict[str, np.ndarray]:
        """Group the columns by their number of levels: each group but that of 1 is one site."""
        groups = defaultdict(list)
        for end, size in zip(np.cumsum(self.sizes), self.sizes, strict=True):
            groups[size].append(np.arange(end - size, end))
        return {f"probs_of_{n}_levels": np.array(levels) for n, levels in groups.items() if n > 1}

    def by_column(self, values: Array, largest: bool = False) -> Array:
        """Return the sum over each column's levels, or else the `largest` of them."""
        if is_on_host():
            firsts = np.cumsum(self.sizes) - self.sizes
            return xp.asarray((np.maximum if largest else np.add).reduceat(values, firsts, axis=1))
        reduce = jax.ops.segment_max if largest else jax.ops.segment_sum
        return reduce(values.T, self._owners, len(self.sizes), indices_are_sorted=True).T

    def _totals(self, values: Array, largest: bool = False) -> Array:
        return self.by_column(values, largest)[:, self._owners]

    def _proportions(self, counts: Array) -> Params:
        even: Any = 1 / np.repeat(self.sizes, self.sizes)
        return {"level_probs": ratio(counts, self._totals(counts), even)}

    def sites(self) -> Params:
        probs = xp.ones_like(self.counts)
        for name, levels in self._by_site.items():
            drawn = simplex_site(name, self.counts[:, levels], "component")
            probs = probs.at[:, levels].set(drawn)
        return {"level_probs": probs}

    def site_values(self, params: Params) -> dict[str, Array]:
        return {name: params["level_probs"][:, at] for name, at in self._by_site.items()}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {"level_probs": xp.maximum(variables["level_probs"], 0)}

    def off_boundary(self, params: Params) -> Params:
        return self._proportions(params["level_probs"] + 1e-6)

    def encode(self, x: Array) -> Array:
        return (x[:, self._owners] == self._codes).astype(float)

    def coordinates(self, x: Array) -> Array:
        return xp.where(xp.isnan(x)[:, self._owners], xp.nan, self.encode(x))

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return floored_log(params["level_probs"]) @ rows.T

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        logs = xp.log(params["level_probs"])[labels]
        scores = logs + random.gumbel(rng_key, logs.shape)
        best = scores == self._totals(scores, largest=True)
        return self.by_column(best * self._codes, largest=True).astype(float)

    def condition(self, stats: Array) -> Self:
        return self.replace(counts=self.counts + stats)

    def draw(self, rng_key: Array) -> Params:
        logs = log_gamma(rng_key, self.counts)
        return self._proportions(floored_exp(logs - self._totals(logs, largest=True)))

    def mode(self) -> Params:
        return self._proportions(self.counts - 1)

    def mean(self) -> dict[str, Array]:
        return self._proportions(self.counts)

    def estimate(self, stats: Array) -> Params:
        return self._proportions(stats)

    def expected_log_likelihood(self, rows: Array) -> Array:
        return (special.digamma(self.counts) - special.digamma(self._totals(self.counts))) @ rows.T

    def log_predictive(self, rows: Array) -> Array:
        return self.log_likelihood(self.mean(), rows)

    def component_marginals(self, stats: Array) -> Array:
        totals = log_rising(self.by_column(self.counts), self.by_column(stats))
        return log_rising(self.counts, stats).sum(axis=1) - totals.sum(axis=1)


class Categorical(Declaration):
    """Columns of categories, independent within a component (Goodman 1974).

    ::

        p ~ Dirichlet(prior_count), for each column
        x | p ~ Categorical(p)

    The posterior variable is ``level_probs``. Its second axis has the levels of all columns in
    turn, named as in ``island=Dream``.

    Parameters
    ----------
    prior_count
        Per level: a number, a vector over that axis, or one for each component. Default: 1.
    levels
        For each column its levels, or their number if they are 0, 1 and so on. Default: a pandas
        categorical's own, or else the sorted values.
    """

    _: KW_ONLY
    prior_count: Any = None
    levels: Any = static(None)

    _expansion = DirichletLevels
    dims = DirichletLevels.dims
    inputs = attached(Categories)

    def __post_init__(self) -> None:
        check_numbers(self, "prior_count", positive=True)
        if self.levels is not None:
            object.__setattr__(self, "levels", _named(self.levels))

    def why_no_mode(self) -> str | None:
        return self._below_one("prior_count")

    def with_defaults(self, columns: Columns) -> Self:
        def seen_levels() -> tuple[Levels, ...]:
            if not set(columns.names) <= set(columns.levels):
                raise ValueError(
                    "The levels cannot be found, since there are no data here or JAX is tracing "
                    "them. Set levels, or use model.with_defaults(data)."
                )
            return tuple(columns.levels[name] for name in columns.names)

        return self._filled(prior_count=lambda: 1.0, levels=seen_levels)

    def expand(self, num_components: int, columns: Columns) -> Family:
        sizes = tuple(map(len, self.levels))
        counts = spread("prior_count", self.prior_count, (num_components, sum(sizes)))
        return DirichletLevels(counts, sizes)


def _named(levels: Any) -> tuple[Levels, ...]:
    try:
        each = [range(column) if isinstance(column, Integral) else column for column in levels]
        names = tuple(
            () if isinstance(column, str) else tuple(map(level_name, column)) for column in each
        )
    except TypeError:
        names = ()
    if not names or not all(column and len(set(column)) == len(column) for column in names):
        raise ValueError(
            f"levels must hold distinct levels or their number for each column, as "
            f"[['no', 'yes'], 3] does, not {levels!r}."
        )
    return names
