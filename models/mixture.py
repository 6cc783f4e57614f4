"""The mixture model that users declare, and what it becomes when it meets data."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, field, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..data.advice import argument
from ..data.containers import in_order_of_rows
from ..data.known_labels import KnownLabels
from ..data.levels import Levels
from ..data.table import (
    Table,
    as_frame,
    as_table,
    column_names,
    default_names,
    has_missing,
    in_pandas,
)
from .core.arguments import argument_or_flag, is_traced, namespace, one_of
from .core.cases import Cases
from .core.coding import Coding
from .core.columns import Columns, Units
from .core.covariates import Codings, codings_of, column_list, require_identified
from .core.handlers import refuse_plates
from .core.immutable import static
from .core.prior import Variables
from .families.family import Declaration
from .families.inputs import require_columns
from .families.steps import has_local_statistics
from .joint import Joint
from .labelling import LabelColumns, two_roles
from .model import LATENTS, Model
from .program import Observed, program
from .program_arguments import (
    agreed_num_rows,
    in_order_of_columns,
    known_levels,
    named_matrix,
    read_given,
    rows_to_simulate,
)
from .text_program import TextArguments, arrange_text, mixture_program
from .weights.finite import DirichletWeights
from .weights.weight_prior import WeightPrior


class ResolvedMixture(NamedTuple):
    """This mixture has met its data, and so knows its priors and its working units."""

    model: "Mixture"  # with every prior set, in the data's units
    columns: Columns
    units: Units

    @property
    def joint(self) -> Joint:
        """Return the expanded prior, in the data's units."""
        weights = self.model.weights.expand()
        return Joint(weights, self.model.family.expand(weights.size, self.columns))

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.joint.dims

    def log_jacobians(self, values: Any) -> Any:
        """Return what turns each case's log density from working units into the data's."""
        if isinstance(values, Cases):
            return values.summed(self.log_jacobians(values.cells))
        size = self.columns.num_features
        terms = self.units.log_jacobian(
            values[:, :size] if has_missing(values) else np.zeros((1, size))
        )
        return namespace(terms).broadcast_to(terms, (len(values),))

    @property
    def working(self) -> Joint:
        """Return the expanded prior, in the units that the schemes compute in."""
        return self.joint.in_units(self.units)

    def with_slots(self, size: int) -> "ResolvedMixture":
        """Suit draws of so many components. Those of an infinite mixture follow no truncation."""
        if size == self.model.weights.size:
            return self
        return self._replace(model=self.model.with_truncation(size))

    def exchangeable_groups(self) -> np.ndarray:
        """A component that some rows are known to have is like no other."""
        groups = self.joint.exchangeable_groups()
        anchored = list(self.columns.anchored)
        groups[anchored] = len(groups) + np.arange(len(anchored))
        return groups

    def cells(self, values: Any) -> Any:
        """Return the family's columns of whole rows."""
        return values[:, : len(self.columns.names)] if self.columns.label_names else values

    def cases(self, values: Any, known: KnownLabels | None = None) -> Cases:
        """Take whole rows apart into the family's cells and what is known of their labels."""
        names = self.columns.all_names
        table = Table(values, names, True, pd.RangeIndex(len(values)), names)
        return self.model.label_columns.cases(self.cells(values), table, known and known.numbers)

    def in_working_units(self, variables: Variables) -> Variables:
        """Convert variables with any leading axes, for the compiled code that scores rows."""
        return self.working.convert(variables, self.units)

    def in_data_units(self, variables: Variables) -> Variables:
        """Convert a scheme's variables, with any leading axes, in float64."""
        wide = {
            name: value.astype(np.float64, copy=False) if value.dtype.kind == "f" else value
            for name, value in variables.items()
        }
        return self.working.convert(wide, self.units.inverse)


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
    groups
        A column, such as a person's id. The rows that have one value in it share a label, and are
        independent given that. The weights then count groups, and ``log_prob`` gives one value for
        each group, in order of first appearance.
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
    groups: Any = static(None)
    latents: str = static("marginalized")
    _width: int = field(default=0, init=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if not isinstance(self.family, Declaration):
            raise TypeError(f"family must be a family such as Gaussian(), not {self.family!r}.")
        if not isinstance(self.weights, WeightPrior):
            raise TypeError(
                f"weights must be a weight prior such as DirichletWeights(3), not {self.weights!r}."
            )
        one_of("latents", self.latents, LATENTS)
        if self.groups is not None:
            if not isinstance(self.groups, str | Integral):
                raise ValueError(
                    f"groups must be the name of a column, not a {type(self.groups).__name__}. "
                    "Put the ids in the data, and name them."
                )
            object.__setattr__(self, "groups", column_list("groups", self.groups)[0])
        if self.textual and self.label_columns.names:
            raise ValueError(
                "Documents have no columns for covariates or groups. Use DirichletWeights, and "
                "join the documents of a group into one."
            )
        self.label_columns.require_one_role()

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def _num_features(self) -> int:
        """Those of the data that set its defaults, since a prior may suit any number of columns."""
        return self._width or self.family.inputs.num_features()

    @property
    def label_columns(self) -> LabelColumns:
        return LabelColumns(self.family, self.weights, self.groups)

    @property
    def id_columns(self) -> tuple[str, ...]:
        return self.label_columns.ids

    @property
    def case_name(self) -> str:
        return "document" if self.textual else "row" if self.groups is None else "group"

    @property
    def needs_newton(self) -> bool:
        """Say whether some parameters have no update in closed form."""
        return has_local_statistics(self.family) or bool(self.weights.covariate_names)

    @property
    def _plain(self) -> Self:
        """Return the model with no columns but the family's."""
        if not self.label_columns.names:
            return self
        return self.replace(weights=DirichletWeights(self.weights.size), groups=None)

    @property
    def textual(self) -> bool:
        return self.family.inputs.textual

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return self.family.diagonal_variables

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        named = {"component": columns.component_names(self.size)} if columns.class_names else {}
        return self.family.inputs.coords(columns) | self.weights.coords | named

    def __call__(
        self,
        x: Any = None,
        *,
        num_rows: int | None = None,
        given: Any = None,
        latents: str | None = None,
        known_labels: Any = None,
    ) -> Array:
        """Run the NumPyro program, and return the site ``obs``, N rows by D columns.

        Parameters
        ----------
        x
            The observed rows, from which default priors are worked out.
        num_rows
            Simulate this many rows instead of observing `x`. Without `x` the priors must be
            explicit. The columns are then those of the data that set them, or as many as their
            shapes imply.
        given
            The columns that the model conditions on, if they are not in `x`, with any covariates
            of the weights and then the groups last; or the lengths of the documents to simulate.
        latents
            Overrides the model's setting.
        known_labels
            As for `fit`.
        """
        latents = self.latents if latents is None else latents
        one_of("latents", latents, LATENTS)
        refuse_plates(self)
        enumerated = latents == "enumerated"
        if self.textual:
            arguments = TextArguments.of(x, num_rows, given, self._num_features)
            known = self._known_numbers(known_labels, x, len(arguments.lengths))
            joint = self.resolve(arguments.columns).joint
            return mixture_program(joint, arguments, enumerated, known)
        observed = values = None
        if x is not None and num_rows is None:
            resolved, cases = self.resolve_on(x, given, known_labels)
            values = cases.cells
            observed = jnp.asarray(values[:, : resolved.columns.num_features])
            given = values[:, resolved.columns.num_features :]
        else:
            resolved, cases = self._to_simulate(x, num_rows, given, known_labels)
            given = cases.cells
        joint = resolved.joint.with_missing(values)
        is_checked = observed is not None and not is_traced(values)
        rows = Observed(observed, given, resolved.model.coding(resolved.columns), is_checked)
        return program(joint, resolved.units, rows, cases, enumerated)

    def resolve_on(
        self, x: Any, given: Any = None, known_labels: Any = None
    ) -> tuple[ResolvedMixture, Cases]:
        """Resolve the model on the program's arguments, and return their cases too."""
        table = None
        if not self.label_columns.names:
            values, columns = self.arrange(x, given)
        elif given is None and not is_traced(x):
            table, num_given = self.tabulate(x)
            part = self.family_part(table)
            num_given -= len(table.columns) - len(part.columns)
            values = part.values
            columns = Columns.describe(values, part.columns, num_given, part.levels)
        else:
            given, table = self.label_columns.split(x if given is None else given)
            values, columns = self._plain.arrange(x, given)
        resolved = self._with_weight_defaults(table).resolve(columns)
        known = self._known_numbers(known_labels, x, len(values), table)
        return resolved, resolved.model.label_columns.cases(values, table, known)

    def _to_simulate(
        self, x: Any, num_rows: int | None, given: Any, known_labels: Any
    ) -> tuple[ResolvedMixture, Any]:
        """Return the resolved model, and cases whose cells are only the conditioning columns."""
        resolved = None if x is None else self.resolve_on(x)[0]
        model = resolved.model if resolved else self
        table = None
        if wanted := self.label_columns.names:
            if given is None:
                raise ValueError(f"The labels depend on {', '.join(wanted)}. Pass those in given.")
            given, table = model.label_columns.split(given)
            num_rows = agreed_num_rows(num_rows, len(table))
        cells, names, levels = rows_to_simulate(model.family, num_rows, given)
        if resolved:
            cells = in_order_of_columns(cells, names, resolved.columns)
        else:
            modelled = default_names(self._num_features)
            columns = Columns(modelled + names, len(names), levels=levels)
            resolved = self._with_weight_defaults(table).resolve(columns)
        known = self._known_numbers(known_labels, None, len(cells), table)
        return resolved, resolved.model.label_columns.cases(cells, table, known)

    def _known_numbers(self, labels: Any, x: Any, num_rows: int, table: Table | None = None) -> Any:
        """Traced labels cannot be checked, and must be given for every row of a group."""
        if is_traced(labels):
            return labels
        known = self._known(in_order_of_rows("known_labels", labels, x), num_rows)
        if table is not None:
            known = self.label_columns.shared_by_group(replace(table, known=known)).known
        return known and known.numbers

    def _known(self, labels: Any, num_rows: int) -> KnownLabels | None:
        known = KnownLabels.of(labels, num_rows)
        if known and self.weights.infinite:
            raise ValueError(
                f"{argument_or_flag('known_labels')} need a fixed number of components. "
                f"Use {argument('DirichletWeights', '--components')}, with spare components for "
                "any classes that no row is known to have."
            )
        if known:
            known.require_among(self.weights.size)
        return known

    def _with_weight_defaults(self, table: Table | None) -> Self:
        if table is None or not (names := self.weights.covariate_names):
            return self
        columns = Columns.describe(table.select(names).values, names, 0, table.levels)
        weights: Any = self.weights
        return self.replace(weights=weights.with_defaults(columns))

    def with_defaults(self, data: Any) -> "Mixture":
        """Return this model with every default prior worked out from `data` and made explicit."""
        return self.resolve_on(data)[0].model

    def with_truncation(self, truncation: int) -> Self:
        """Return the same infinite mixture, with another number of components represented."""
        weights: Any = self.weights
        return self.replace(weights=replace(weights, truncation=truncation))

    def with_size(self, num_components: int) -> Self:
        """Return the same finite mixture, with another number of components."""
        return self.replace(weights=self.weights.with_size(num_components))

    def resolve(self, columns: Columns) -> ResolvedMixture:
        model = self.replace(family=self.family.with_defaults(columns), _width=columns.num_features)
        unchanged = Units.identity(len(columns.names))
        units = model.family.units(columns) if columns.moments else unchanged
        others = tuple(name for name in self.label_columns.names if name not in columns.names)
        resolved = ResolvedMixture(model, replace(columns, label_names=others), units)
        needs_one_prior = self.weights.infinite and not is_traced(model)
        if needs_one_prior and resolved.joint.exchangeable_groups().any():
            raise ValueError(
                "An infinite mixture draws all its components from one prior, but the family's "
                "arguments differ by component. Give one value, or use DirichletWeights."
            )
        return resolved

    def tabulate(
        self, data: Any, dtype: str = "float64", known_labels: Any = None
    ) -> tuple[Table, int]:
        table = self.table_of(data, known_labels)
        if self.textual:
            return table, 0
        left = self.label_columns.left_to_family(table.columns)
        given = dict.fromkeys(self.family.inputs.given_columns(left) + self.label_columns.names)
        table = table.select([name for name in left if name not in given] + list(given))
        self.check(table, len(given), dtype)
        return table, len(given)

    def table_of(self, data: Any, known_labels: Any = None) -> Table:
        """Return the columns that the model takes, in the data's order, with any known labels."""
        from_pandas = isinstance(data, pd.DataFrame | pd.Series) and not self.textual
        is_indexed = data.is_indexed if isinstance(data, Table) else from_pandas
        if isinstance(known_labels, str):
            data, known_labels = self._without_column(data, known_labels)
        table = super().tabulate(data)[0] if self.textual else self._columns_of(data)
        known_labels = in_order_of_rows("known_labels", known_labels, data)
        known = self._known(known_labels, len(table))
        name = getattr(known_labels, "name", None)
        is_column = isinstance(data, pd.DataFrame) and name in table.columns and name in data
        if is_column and data[name].equals(known_labels):
            raise two_roles(name, "the known labels", "a column of the model")
        table = replace(table, known=known, is_indexed=is_indexed)
        return self.label_columns.shared_by_group(table)

    def _without_column(self, data: Any, name: str) -> tuple[pd.DataFrame, np.ndarray | pd.Series]:
        """Return the data but for the column that holds the known labels, and that column."""
        if self.textual:
            raise ValueError("Documents have no columns. Give known_labels one for each document.")
        frame, _ = as_frame(data)
        require_columns(tuple(frame), [name], "the known labels")
        if name in (*self.label_columns.names, *self.family.inputs.named_columns(tuple(frame))):
            raise two_roles(name, "the known labels", "a column of the model")
        return frame.drop(columns=name), frame[name]

    def _columns_of(self, data: Any) -> Table:
        frame = in_pandas(data)
        every, named = column_names(frame)
        self.label_columns.check_columns(every)
        used = self.family.inputs.used_columns(self.label_columns.left_to_family(every), named)
        wanted = {*used, *self.label_columns.names}
        names = tuple(name for name in every if name in wanted)
        levels, dates = self.codings_in(frame.set_axis(every, axis="columns"), named)
        if isinstance(data, Table):
            # A part of a table keeps the levels of the whole, which its other parts may hold.
            declared = self.used_levels(every, named)
            levels |= {name: data.levels[name] for name in levels.keys() - declared.keys()}
            dates = dict(data.dates)
        columns = None if len(names) == len(every) else names
        table = as_table(frame, columns, levels=levels, ids=self.id_columns, dates=dates)
        return replace(table, is_part=isinstance(data, Table) and data.is_part)

    def family_part(self, table: Table) -> Table:
        """Pick the family's columns of a table that `tabulate` has arranged."""
        if not self.label_columns.names:
            return table
        part = table.first(len(self.label_columns.left_to_family(table.columns)))
        levels = {name: table.levels[name] for name in part.columns if name in table.levels}
        return replace(part, levels=levels)

    def coding(self, columns: Columns) -> Coding:
        names = columns.modelled
        whole = self.family.inputs.whole_columns(names)
        return Coding.of(names, whole, known_levels(self.family, names))

    def used_levels(self, names: tuple[str, ...], named: bool = True) -> dict[str, Levels | None]:
        used = self.family.inputs.used_columns(self.label_columns.left_to_family(names), named)
        known = self.family.inputs.levels_of(used)
        for name, levels in self.weights.covariate_levels.items():
            if name in names and known.setdefault(name, levels) != levels:
                raise ValueError(
                    f"The family and the weights give {name!r} different levels. Give them once."
                )
        return known

    def codings_in(self, frame: pd.DataFrame, named: bool) -> Codings:
        labels = self.label_columns
        left = frame[list(labels.left_to_family(tuple(frame)))] if labels.names else frame
        covariates = self.family.inputs.covariates_in(left) + self.weights.covariate_names
        return codings_of(frame, covariates, self.used_levels(tuple(frame), named))

    def blank_rows(self, table: Table) -> np.ndarray:
        return self.label_columns.blank_rows(table)

    def _most_clusters(self, table: Table, weight: np.ndarray | None) -> tuple[float, str]:
        count = len(table) if weight is None else max(len(table), weight.sum())
        return count, "documents" if self.textual else "rows"

    def check_identified(self, table: Table) -> None:
        """Refuse covariates whose coefficients the arranged `table` cannot tell apart."""
        if names := self.weights.covariate_names:
            require_identified(table.select(names))
        self.family.inputs.check_identified(self.family_part(table))

    def check(self, table: Table, num_given: int, dtype: str = "float64") -> None:
        if self.label_columns.names:
            self.label_columns.check_cells(table)
        given = table.columns[len(table.columns) - num_given :]
        table.require_complete(given, "the model conditions on that column")
        self.family.inputs.check(self.family_part(table), dtype)

    def needs_imputation(self, values: Any, names: tuple[str, ...]) -> bool:
        """Say whether these rows rule out the methods that integrate the parameters out."""
        inputs = self.family.inputs
        return has_missing(values) and inputs.needs_imputation(names, np.isnan(values).any(axis=0))

    def arrange(self, x: Any, given: Any = None) -> tuple[Any, Columns]:
        """Make one matrix of the program's arguments, traced or not, conditioning columns last.

        Levels become their positions. Traced cells are not checked, but see `Coding.is_valid`.
        """
        if self.textual:
            return arrange_text(x)
        if given is None and not is_traced(x):
            table, num_given = self.tabulate(x)
            columns = Columns.describe(table.values, table.columns, num_given, levels=table.levels)
            return table.values, columns
        values, names = named_matrix(x)
        levels: Mapping[str, Levels] = {}
        if given is not None:
            given, last, levels = read_given(self.family, given)
            values = namespace(values, given).concatenate([values, given], axis=1)
            names += last
        else:
            last = self.family.inputs.given_columns(names)
            in_order = (*(name for name in names if name not in last), *last)
            values = values[:, np.array([names.index(name) for name in in_order])]
            names = in_order
            values = Coding.of(names, (), known_levels(self.family, last)).to_positions(values)
        columns = Columns.describe(values, names, len(last), levels)
        if is_traced(values):
            return self.coding(columns).to_positions(values), columns
        named = last != default_names(len(last))
        self.check(Table(values, names, named, pd.RangeIndex(len(values)), names), len(last))
        return values, columns
