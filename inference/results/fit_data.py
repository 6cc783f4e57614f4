"""The data of a fit. All that makes, stores, reads or continues a fit sits above this."""

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...data import Corpus, Tokenizer
from ...data.advice import argument
from ...data.known_labels import KnownLabels
from ...data.table import Table, Values
from ...models.core.prior import Variables
from ...models.model import ResolvedModel
from ..engine.job import Approach
from ..engine.pytrees import Leaves
from ..engine.run import Settings
from ..runtime.hosts import Hosts
from . import datatree
from .convergence import UNFINISHED, Finding, Mixing


class TextDetails(NamedTuple):
    tokenizer: Tokenizer | None
    column: str | None  # of the file from which the texts came
    topic_sd: np.ndarray  # K, V
    stability: np.ndarray


@dataclass(frozen=True)
class Details:
    """What a fit keeps for its own methods. Code outside `inference` goes through `inspection`."""

    resolved: ResolvedModel
    inputs: tuple[str, ...]  # the columns in the order in which they were given
    named: bool  # whether new data are matched by column name
    num_rows: int
    approach: Approach
    objective_name: str
    settings: Settings
    chains: np.ndarray  # those that estimates come from
    factor: tuple[np.ndarray, ...]  # as in `Outcome`, with the components on each first axis
    optima: np.ndarray | None
    runs: list[Leaves]  # what each chain or restart needs in order to go on
    options: dict[str, Any]  # the method's own
    stats: Leaves  # those of a variational factor, which `update` adds to
    findings: tuple[Finding, ...]
    mixing: tuple[Mixing, ...]  # of a sampler
    labels: np.ndarray | None = None  # as loaded from a file
    fingerprint: list[list[int]] | None = None  # of the data, if the fit may not hold them all
    text: TextDetails | None = None
    index: pd.Index | None = None  # of the fitted rows, if they came from pandas
    numbering: str | None = None  # the `numbering_of` their index
    num_blank: int | None = None  # rows left out for saying nothing. Formats 1 and 2 kept them in
    blank: np.ndarray | None = None  # their positions, unless the rows were streamed

    @property
    def num_counted(self) -> int:
        return self.num_rows - (self.num_blank or 0)


@dataclass(frozen=True, eq=False, repr=False)
class FitData:
    """The fields of a `Fit`, which describes them."""

    method: str
    idata: Any
    params: Variables
    objective: np.ndarray
    converged: bool
    details: Details = field(repr=False)

    @property
    def model(self) -> Any:
        """The model, with the priors that were used made explicit."""
        return self.details.resolved.model

    @property
    def component_names(self) -> tuple[str, ...]:
        """The names that `known_labels` or `seeds` gave, or else the numbers as text."""
        columns = self.details.resolved.columns
        return self.model.component_names(columns, len(self.params["weights"]))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `fit` warned of. ``mixzoo.diagnostics.check`` says more."""
        return tuple(str(finding) for finding in self.details.findings if finding.serious)


AnyFit = TypeVar("AnyFit", bound=FitData)


def fitted_rows(result: FitData, purpose: str) -> Any:
    values = datatree.rows_of(result.idata)
    if values is None:
        without = argument("with data=False", "without its data")
        raise ValueError(
            f"This fit was streamed, updated or saved {without}, and {purpose} needs the "
            "fitted rows. Save it with its data, or pass the rows to predict or log_prob."
        )
    return values


def labelled(result: FitData, values: Values) -> Table:
    """Make a table of rows whose columns are in the model's own order."""
    details = result.details
    names = details.resolved.columns.all_names[: values.shape[1]]
    levels = result.model.used_levels(names)
    if (groups := datatree.arrays_in(result.idata, "constant_data").get("group_name")) is not None:
        levels |= dict.fromkeys(result.model.id_columns, tuple(groups))
    dates = {name: form for name, form in details.resolved.columns.dates.items() if name in names}
    index = pd.RangeIndex(len(values))
    return Table(values, names, details.named, index, details.inputs, levels, dates=dates)


def known_labels_of(result: FitData) -> KnownLabels | None:
    """Return the known labels of the fitted rows, if there were any and they were saved."""
    numbers = datatree.arrays_in(result.idata, "constant_data").get("known_labels")
    names = result.details.resolved.columns.class_names
    return None if numbers is None else KnownLabels(numbers, names)


def is_unfinished(result: FitData) -> bool:
    return any(finding.kind == UNFINISHED for finding in result.details.findings)


def text_details(result: FitData) -> TextDetails:
    if result.details.text is None:
        raise TypeError("This is for a fit to documents, not to a table.")
    return result.details.text


def has_named_topics(resolved: ResolvedModel) -> bool:
    return "component" in resolved.model.coords(resolved.columns)


def topic_index(result: FitData) -> pd.Index:
    """Seeded topics go by their names, and the others by their numbers."""
    if not has_named_topics(result.details.resolved):
        return pd.RangeIndex(len(result.params["weights"]), name="topic")
    keys = [int(name) if name.isdecimal() else name for name in result.component_names]
    return pd.Index(keys, dtype=object, name="topic")


def fingerprints(values: Values, weight: np.ndarray | None, hosts: Hosts) -> list[list[int]]:
    """Give each process's number of rows and their checksum, by which `resume` knows the data."""
    return [one.tolist() for one in hosts.gathered([len(values), _checksum(values, weight)])]


def fingerprints_of(result: FitData) -> list[list[int]] | None:
    if result.details.fingerprint is not None or (rows := datatree.rows_of(result.idata)) is None:
        return result.details.fingerprint
    return fingerprints(rows, datatree.weights_of(result.idata), Hosts())


def _checksum(values: Values, weight: np.ndarray | None) -> int:
    """Return the CRC of the rows and their weights, whatever their layout in memory."""
    if isinstance(values, Corpus):
        arrays = [values.counts.indptr, values.counts.indices, values.counts.data]
    else:
        arrays = [values]
    checksum = 0
    for array in arrays + [weight] * (weight is not None):
        for first in range(0, len(array), 2**16):
            part = np.ascontiguousarray(array[first : first + 2**16], "<f8")
            checksum = zlib.crc32(np.where(np.isnan(part), np.inf, part + 0.0).data, checksum)
    return checksum
