"""The mixture model that users declare, and its shortcuts."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from ..data.levels import Levels, used_levels
from ..data.table import Table, as_table, column_names, default_names, has_missing, in_pandas
from .core.arguments import is_traced, namespace, one_of, whole_number
from .core.coding import Coding
from .core.columns import Columns, Units
from .core.handlers import refuse_plates
from .core.immutable import static
from .core.prior import Variables
from .families.family import Declaration
from .families.gaussian.conjugate import Gaussian
from .families.multinomial import Multinomial
from .families.poisson import Poisson
from .joint import Joint
from .model import LATENTS, Model
from .program import Observed, program
from .text_program import TextArguments, arrange_text, mixture_program
from .weights.finite import DirichletWeights
from .weights.processes import DirichletProcess
from .weights.sticks import TRUNCATION
from .weights.weight_prior import WeightPrior


class ResolvedMixture(NamedTuple):
    """A mixture that has met its data, and so knows its priors and its working units."""

    model: "Mixture"  # with every prior set, in the data's units
    columns: Columns
    units: Units

    @property
    def joint(self) -> Joint:
        """The expanded prior, in the data's units."""
        weights = self.model.weights.expand()
        return Joint(weights, self.model.family.expand(weights.size, self.columns))

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.joint.dims

    def log_jacobians(self, values: Any) -> Any:
        """What turns each row's log density from working units into the data's."""
        size = self.columns.num_features
        found = self.units.log_jacobian(
            values[:, :size] if has_missing(values) else np.zeros((1, size))
        )
        return namespace(found).broadcast_to(found, (len(values),))

    @property
    def working(self) -> Joint:
        """The expanded prior, in the units that the schemes compute in."""
        return self.joint.in_units(self.units)

    def with_slots(self, size: int) -> "ResolvedMixture":
        """For draws of so many components. Those of an infinite mixture follow no truncation."""
        if size == self.model.weights.size:
            return self
        return self._replace(model=self.model.with_truncation(size))

    def exchangeable_groups(self) -> np.ndarray:
        return self.joint.exchangeable_groups()

    def in_working_units(self, variables: Variables) -> Variables:
        """Variables with any leading axes, for the compiled code that scores rows."""
        return self.working.convert(variables, self.units)

    def in_data_units(self, variables: Variables) -> Variables:
        """A scheme's variables, with any leading axes, converted in float64."""
        wide = {
            name: value.astype(np.float64, copy=False) if value.dtype.kind == "f" else value
            for name, value in variables.items()
        }
        return self.working.convert(wide, self.units.inverse)


class _Given(NamedTuple):
    """Conditioning columns that came by themselves."""

    values: Any
    names: tuple[str, ...]
    levels: Mapping[str, Levels]


class Mixture(Model):
    """A component family and a prior on the weights. Calling it runs its NumPyro program.

    ::

        weights ~ the weight prior;  θ_k ~ the family's prior
        label ~ Categorical(weights);  row ~ family(θ_label)

    Parameters
    ----------
    family
        Such as ``Gaussian()`` or ``Poisson()``.
    weights
        Such as ``DirichletWeights(3)``.
    latents : {"marginalized", "enumerated"}
        Whether the program sums the labels out or declares them as the enumerated site
        ``labels``, which ``infer_discrete`` can draw.

    Examples
    --------
    >>> model = Mixture(Poisson(), DirichletWeights(3, concentration=0.5))
    >>> MCMC(NUTS(model), num_warmup=500, num_samples=1000).run(key, counts)  # doctest: +SKIP
    """

    family: Declaration
    weights: WeightPrior
    _: KW_ONLY
    latents: str = static("marginalized")

    def __post_init__(self) -> None:
        if not isinstance(self.family, Declaration):
            raise TypeError(f"family must be a family such as Gaussian(), not {self.family!r}.")
        if not isinstance(self.weights, WeightPrior):
            raise TypeError(
                f"weights must be a weight prior such as DirichletWeights(3), not {self.weights!r}."
            )
        one_of("latents", self.latents, LATENTS)

    @property
    def textual(self) -> bool:
        return self.family.textual

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return self.family.diagonal_variables

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return self.family.coords(columns)

    def __call__(
        self,
        x: Any = None,
        *,
        num_rows: int | None = None,
        given: Any = None,
        latents: str | None = None,
    ) -> Array:
        """The NumPyro program. It returns the site ``obs``, N rows by D columns.

        Parameters
        ----------
        x
            The observed rows, from which default priors are worked out.
        num_rows
            Simulate this many rows instead of observing `x`. Without `x` the priors must be
            explicit, and their shapes set the number of columns.
        given
            The columns that the model conditions on, if they are not in `x`; or the lengths of
            the documents to simulate.
        latents
            Overrides the model's setting.
        """
        latents = self.latents if latents is None else latents
        one_of("latents", latents, LATENTS)
        refuse_plates(self)
        if self.textual:
            arguments = TextArguments.of(x, num_rows, given, self.family.num_features())
            return mixture_program(
                self.resolve(arguments.columns).joint, arguments, latents == "enumerated"
            )
        if x is None:
            given, names, levels = self._rows_to_simulate(num_rows, given)
            modelled = default_names(self.family.num_features())
            columns = Columns(modelled + names, len(names), levels=levels)
            resolved = self.resolve(columns)
            observed = None
            values = None
        else:
            values, columns = self.arrange(x, given if num_rows is None else None)
            resolved = self.resolve(columns)
            observed = jnp.asarray(values[:, : columns.num_features])
            if num_rows is None:
                given = values[:, columns.num_features :]
            else:
                observed = None
                given = _in_order(*resolved.model._rows_to_simulate(num_rows, given)[:2], columns)
        joint = resolved.joint.with_missing(values)
        is_checked = observed is not None and not is_traced(values)
        rows = Observed(observed, given, resolved.model.coding(columns), is_checked)
        return program(joint, resolved.units, rows, latents == "enumerated")

    def with_defaults(self, data: Any) -> Self:
        """The same model with every default prior worked out from `data` and made explicit."""
        return self.replace(family=self.family.with_defaults(self.arrange(data)[1]))

    def without_learning(self) -> Self:
        return self.replace(family=self.family.without_learning())

    def with_truncation(self, truncation: int) -> Self:
        """The same infinite mixture, with another number of components represented."""
        weights: Any = self.weights
        return self.replace(weights=dataclasses.replace(weights, truncation=truncation))

    def with_size(self, num_components: int) -> Self:
        """The same finite mixture, with another number of components."""
        return self.replace(weights=self.weights.with_size(num_components))

    def resolve(self, columns: Columns) -> ResolvedMixture:
        model = self.replace(family=self.family.with_defaults(columns))
        units = (
            model.family.units(columns) if columns.moments else Units.identity(len(columns.names))
        )
        resolved = ResolvedMixture(model, columns, units)
        if (
            self.weights.infinite
            and not is_traced(model)
            and resolved.joint.exchangeable_groups().any()
        ):
            raise ValueError(
                "An infinite mixture draws all its components from one prior, but the family's "
                "arguments differ by component. Give one value, or use DirichletWeights."
            )
        return resolved

    def tabulate(self, data: Any, dtype: str = "float64") -> tuple[Table, int]:
        if self.textual:
            return super().tabulate(data, dtype)
        table = self.table_of(data)
        given = self.family.given_columns(table.columns)
        table = table.select([name for name in table.columns if name not in given] + list(given))
        self.check(table, len(given), dtype)
        return table, len(given)

    def table_of(self, data: Any) -> Table:
        """The columns that the family takes, in the data's order."""
        frame = in_pandas(data)
        every, named = column_names(frame)
        names = self.family.used_columns(every, named)
        levels = self.family.levels_of(names)
        for name in self.family.categories_in(frame.set_axis(every, axis="columns")):
            # A part of a table keeps the levels of the whole, which its other parts may hold.
            known = data.levels[name] if isinstance(data, Table) else None
            levels.setdefault(name, known or used_levels(frame.iloc[:, every.index(name)]))
        return as_table(frame, None if len(names) == len(every) else names, levels=levels)

    def coding(self, columns: Columns) -> Coding:
        names = columns.names[: columns.num_features]
        levels = {name: own for name, own in self.family.levels_of(names).items() if own}
        return Coding.of(names, self.family.whole_columns(names), levels)

    def used_levels(self, names: tuple[str, ...], named: bool = True) -> dict[str, Levels | None]:
        return self.family.levels_of(self.family.used_columns(names, named))

    def categories_in(self, frame: pd.DataFrame) -> tuple[str, ...]:
        return self.family.categories_in(frame)

    def check(self, table: Table, num_given: int, dtype: str = "float64") -> None:
        given = table.columns[len(table.columns) - num_given :]
        table.require_complete(given, "the model conditions on that column")
        self.family.check_cells(table, dtype)

    def needs_imputation(self, values: Any, names: tuple[str, ...]) -> bool:
        """Whether these rows rule out the methods that integrate the parameters out."""
        return has_missing(values) and self.family.needs_imputation(
            names, np.isnan(values).any(axis=0)
        )

    def arrange(self, x: Any, given: Any = None) -> tuple[Any, Columns]:
        """The program's arguments as one matrix, conditioning columns last. They may be traced.

        Levels become their positions. Traced cells are not checked, but see `Coding.is_valid`.
        """
        if self.textual:
            return arrange_text(x)
        if given is None and not is_traced(x):
            table, num_given = self.tabulate(x)
            columns = Columns.describe(table.values, table.columns, num_given, levels=table.levels)
            return table.values, columns
        values, names = _matrix(x)
        levels: Mapping[str, Levels] = {}
        if given is not None:
            given, given_names, levels = self._given(given)
            values = namespace(values, given).concatenate([values, given], axis=1)
            names = names + given_names
            num_given = len(given_names)
        else:
            last = self.family.given_columns(names)
            order = [names.index(name) for name in (*(n for n in names if n not in last), *last)]
            values = values[:, np.array(order)]
            names = tuple(names[i] for i in order)
            num_given = len(last)
            values = Coding.of(names, (), self._known_levels(last)).to_positions(values)
        columns = Columns.describe(values, names, num_given, levels)
        if is_traced(values):
            return self.coding(columns).to_positions(values), columns
        named = names[len(names) - num_given :] != default_names(num_given)
        self.check(Table(values, names, named, pd.RangeIndex(len(values)), names), num_given)
        return values, columns

    def _known_levels(self, given: tuple[str, ...]) -> dict[str, Levels]:
        """Of conditioning columns."""
        found = self.family.levels_of(given) if given else {}
        return {name: own for name, own in found.items() if own}

    def _given(self, given: Any) -> _Given:
        if is_traced(given):
            values, names = _matrix(given)
            own = self.family.given_names(names)
            coding = Coding.of(own, (), self._known_levels(own))
            return _Given(coding.to_positions(values), names, {})
        frame = in_pandas(given)
        names, named = column_names(frame)
        own = names if named else self.family.given_names(names)
        known = self._known_levels(own)
        levels = {
            name: known[other] for name, other in zip(names, own, strict=True) if other in known
        }
        for name in self.family.categories_in(frame) if named else ():
            levels.setdefault(name, used_levels(frame.iloc[:, names.index(name)]))
        table = as_table(frame, levels=levels)
        table.require_complete(names, "the model conditions on that column")
        return _Given(table.values, names, table.levels if named else {})

    def _rows_to_simulate(self, num_rows: int | None, given: Any) -> _Given:
        """With no conditioning columns, an array that is N by 0."""
        if given is None:
            if num_rows is None:
                raise ValueError("Pass the data, as in model(x), or num_rows to simulate.")
            return _Given(np.zeros((whole_number("num_rows", num_rows), 0)), (), {})
        found = self._given(given)
        if num_rows not in (None, len(found.values)):
            raise ValueError(
                f"num_rows is {num_rows} but given has {len(found.values)} rows. Pass only given."
            )
        return found


def _in_order(given: Any, names: tuple[str, ...], columns: Columns) -> Any:
    """Conditioning columns, as those of the data are arranged if they have the same names."""
    wanted = columns.names[columns.num_features :]
    if len(names) < len(wanted):
        raise ValueError(f"The model conditions on {', '.join(wanted)}. Pass those in given.")
    by_name = set(wanted) <= set(names) and names != default_names(len(names))
    return given[:, [names.index(name) for name in wanted]] if by_name else given


def _matrix(x: Any) -> tuple[Any, tuple[str, ...]]:
    if is_traced(x):
        values = jnp.asarray(x, dtype=float).reshape(len(x), -1)
        return values, default_names(values.shape[1])
    table = as_table(x)
    return table.values, table.columns


def GaussianMixture(
    num_components: int,
    covariance: str = "full",
    *,
    concentration: ArrayLike = 1.0,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of Gaussians with Dirichlet weights. `priors` go to `Gaussian`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Gaussian(covariance, **priors), weights, latents=latents)


def PoissonMixture(
    num_components: int,
    *,
    concentration: ArrayLike = 1.0,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of Poissons with Dirichlet weights. `priors` go to `Poisson`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Poisson(**priors), weights, latents=latents)


def MultinomialMixture(
    num_components: int,
    *,
    concentration: ArrayLike = 1.0,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of documents with Dirichlet weights. `priors` go to `Multinomial`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Multinomial(**priors), weights, latents=latents)


def DPMixture(
    family: Declaration,
    concentration: float | dist.Gamma | None = None,
    truncation: int = TRUNCATION,
    *,
    latents: str = "marginalized",
) -> Mixture:
    """A mixture that learns its number of clusters. The arguments go to `DirichletProcess`."""
    return Mixture(family, DirichletProcess(concentration, truncation), latents=latents)
