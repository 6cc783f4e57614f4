"""What the command has read: the rows that are to be fitted, and the columns beside them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..data.known_labels import KnownLabels
from ..data.streams import Stream
from .classes import ClassColumns
from .declaring import ColumnFacts


@dataclass(frozen=True)
class OtherColumns:
    """The names by which a resumed run finds the columns outside its model in their file again."""

    id: str | None
    id_checksum: int
    left_out: list[str]
    outcomes: list[str]
    covariates: list[str]
    categories: list[str]  # those of the others that were read as categories
    adjusted: bool


@dataclass(frozen=True)
class Rows:
    """What is to be fitted or predicted: a frame or a corpus."""

    data: Any
    names: pd.Series | None = None  # which memberships.csv carries
    saved_names: pd.Series | None = None  # the ids that the user named, or the rows' lines
    weight: np.ndarray | None = None
    kinds: dict[str, list[str]] = field(default_factory=dict)
    batches: Stream | None = None  # of `Rows`, if the data are a stream
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)  # by which the report describes
    classes: ClassColumns = field(default_factory=ClassColumns)
    known: pd.Series | None = None
    outcomes: pd.DataFrame = field(default_factory=pd.DataFrame)
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)  # of documents
    adjusted: bool = False  # whether the user named them, and their effects are for each other
    num_dropped: int = 0  # for a missing covariate. The rest then have names
    others: OtherColumns | None = None  # of the fit that is resumed
    summaries: dict[str, Any] = field(default_factory=dict)  # the groups that it hands on

    @property
    def column_facts(self) -> ColumnFacts:
        known = None if self.known is None else KnownLabels.of(self.known, len(self.known))
        count = 1 + int(known.numbers.max()) if known else 0
        return ColumnFacts(self.kinds, self.classes.covariates, self.classes.groups, count)
