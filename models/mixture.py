"""The mixture model that users declare, and its shortcuts."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.conversion import as_corpus
from ..data.table import Table, as_frame, as_table, default_names, has_gaps
from .arguments import is_traced, namespace, one_of, whole_number
from .columns import Columns, Units
from .family import Declaration
from .gaussian import Gaussian
from .immutable import Immutable, static
from .joint import Joint
from .multinomial import Multinomial
from .poisson import Poisson
from .processes import DirichletProcess
from .program import program
from .sticks import TRUNCATION
from .text_program import TextArguments, arrange_text, mixture_program
from .weights import DirichletWeights, WeightPrior

LATENTS = ("marginalized", "enumerated")


class Bound(NamedTuple):
    """A model that has met its data."""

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
        return self.model.weights.dims | self.model.family.dims

    def log_jacobians(self, values: Any) -> Any:
        """What turns each row's log density from working units into the data's."""
        size = self.columns.num_features
        found = self.units.log_jacobian(
            values[:, :size] if has_gaps(values) else np.zeros((1, size))
        )
        return namespace(found).broadcast_to(found, (len(values),))

    @property
    def working(self) -> Joint:
        """The expanded prior, in the units that the schemes compute in."""
        return self.joint.in_units(self.units)


class Mixture(Immutable):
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
        if self.textual:
            arguments = TextArguments.of(x, num_rows, given, self.family.num_features())
            return mixture_program(
                self.bind(arguments.columns).joint, arguments, latents == "enumerated"
            )
        if x is None:
            given, names = _rows_to_simulate(num_rows, given)
            columns = Columns(default_names(self.family.num_features()) + names, len(names))
            bound, observed, values = self.bind(columns), None, None
        else:
            values, columns = self.arrange(x, given if num_rows is None else None)
            bound, observed = self.bind(columns), jnp.asarray(values[:, : columns.num_features])
            if num_rows is None:
                given = values[:, columns.num_features :]
            else:
                observed, given = None, _rows_to_simulate(num_rows, given)[0]
        joint = bound.joint.with_gaps(values)
        return program(joint, bound.units, observed, given, latents == "enumerated")

    def with_defaults(self, data: Any) -> Self:
        """The same model with every default prior worked out from `data` and made explicit."""
        return self.replace(family=self.family.with_defaults(self.arrange(data)[1]))

    def with_truncation(self, truncation: int) -> Self:
        """The same infinite mixture, with another number of components represented."""
        weights: Any = self.weights
        return self.replace(weights=dataclasses.replace(weights, truncation=truncation))

    def with_size(self, num_components: int) -> Self:
        """The same finite mixture, with another number of components."""
        return self.replace(weights=self.weights.with_size(num_components))

    def bind(self, columns: Columns) -> Bound:
        """Settle the priors and the working units."""
        model = self.replace(family=self.family.with_defaults(columns))
        units = (
            model.family.units(columns) if columns.moments else Units.identity(len(columns.names))
        )
        bound = Bound(model, columns, units)
        if (
            self.weights.infinite
            and not is_traced(model)
            and bound.joint.exchangeable_groups().any()
        ):
            raise ValueError(
                "An infinite mixture draws all its components from one prior, but the family's "
                "arguments differ by component. Give one value, or use DirichletWeights."
            )
        return bound

    def tabulate(self, data: Any, dtype: str = "float64") -> tuple[Table, int]:
        """The checked table with the conditioning columns last, and the number of those."""
        if self.textual:
            return Table.of_corpus(as_corpus(data)), 0
        table = self.table_of(data)
        given = self.family.given_columns(table.columns)
        table = table.select([name for name in table.columns if name not in given] + list(given))
        self.check(table, len(given), dtype)
        return table, len(given)

    def table_of(self, data: Any) -> Table:
        """The columns that the family takes, in the data's order."""
        frame, named = as_frame(data)
        names = self.family.used_columns(tuple(frame.columns), named)
        chosen = None if len(names) == frame.shape[1] else names
        table = as_table(frame, chosen, levels=self.family.levels_of(names))
        return dataclasses.replace(table, named=named)

    def check(self, table: Table, num_given: int, dtype: str = "float64") -> None:
        """Raise an error for a cell that the model cannot take."""
        given = table.columns[len(table.columns) - num_given :]
        table.require_complete(given, "the model conditions on that column")
        self.family.check_cells(table, dtype)

    def fills_gaps(self, values: Any, names: tuple[str, ...]) -> bool:
        """Whether these rows rule out the methods that integrate the parameters out."""
        return has_gaps(values) and self.family.fills_gaps(names, np.isnan(values).any(axis=0))

    def arrange(self, x: Any, given: Any = None) -> tuple[Any, Columns]:
        """The program's arguments as one matrix, conditioning columns last. They may be traced."""
        if self.textual:
            return arrange_text(x)
        if given is None and not is_traced(x):
            table, num_given = self.tabulate(x)
            columns = Columns.describe(table.values, table.columns, num_given, levels=table.levels)
            return table.values, columns
        values, names = _matrix(x)
        if given is not None:
            given, given_names = _matrix(given, complete=True)
            values = namespace(values, given).concatenate([values, given], axis=1)
            names, num_given = names + given_names, len(given_names)
        else:
            last = self.family.given_columns(names)
            order = np.argsort([name in last for name in names], kind="stable")
            values, names, num_given = values[:, order], tuple(names[i] for i in order), len(last)
        return values, Columns.describe(values, names, num_given)


def _matrix(x: Any, complete: bool = False) -> tuple[Any, tuple[str, ...]]:
    if is_traced(x):
        values = jnp.asarray(x, dtype=float).reshape(len(x), -1)
        return values, default_names(values.shape[1])
    table = as_table(x)
    table.require_complete(table.columns if complete else (), "the model conditions on that column")
    return table.values, table.columns


def _rows_to_simulate(num_rows: int | None, given: Any) -> tuple[Any, tuple[str, ...]]:
    """The conditioning columns and their names; with none, an array that is N by 0."""
    if given is None:
        if num_rows is None:
            raise ValueError("Pass the data, as in model(x), or num_rows to simulate.")
        return np.zeros((whole_number("num_rows", num_rows), 0)), ()
    given, names = _matrix(given, complete=True)
    if num_rows not in (None, len(given)):
        raise ValueError(
            f"num_rows is {num_rows} but given has {len(given)} rows. Pass only given."
        )
    return given, names


def GaussianMixture(
    num_components: int,
    covariance: str = "full",
    *,
    concentration: Any = 1.0,
    latents: str = "marginalized",
    **priors: Any,
) -> Mixture:
    """A finite mixture of Gaussians with Dirichlet weights. `priors` go to `Gaussian`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Gaussian(covariance, **priors), weights, latents=latents)


def PoissonMixture(
    num_components: int, *, concentration: Any = 1.0, latents: str = "marginalized", **priors: Any
) -> Mixture:
    """A finite mixture of Poissons with Dirichlet weights. `priors` go to `Poisson`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Poisson(**priors), weights, latents=latents)


def MultinomialMixture(
    num_components: int, *, concentration: Any = 1.0, latents: str = "marginalized", **priors: Any
) -> Mixture:
    """A finite mixture of documents with Dirichlet weights. `priors` go to `Multinomial`."""
    weights = DirichletWeights(num_components, concentration)
    return Mixture(Multinomial(**priors), weights, latents=latents)


def DPMixture(
    family: Declaration,
    concentration: Any = None,
    truncation: int = TRUNCATION,
    *,
    latents: str = "marginalized",
) -> Mixture:
    """A mixture that learns its number of clusters. The arguments go to `DirichletProcess`."""
    return Mixture(family, DirichletProcess(concentration, truncation), latents=latents)
