"""What the command has read: the rows that are to be fitted, and the columns beside them."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.streams import Stream

if TYPE_CHECKING:
    from ..inference import Fit

RECORD = "other_columns"  # an attribute of the posterior, which a fit has even without its rows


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
    class_covariates: list[str] = field(default_factory=list)
    groups: str | None = None
    known: pd.Series | None = None
    outcomes: pd.DataFrame = field(default_factory=pd.DataFrame)
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)  # of documents
    adjusted: bool = False  # whether the user named them, and their effects are for each other
    num_dropped: int = 0  # for a missing covariate. The rest then have names
    others: OtherColumns | None = None  # of the fit that is resumed
    summaries: dict[str, Any] = field(default_factory=dict)  # the groups that it hands on


def record_in(result: "Fit") -> OtherColumns | None:
    """Return a fit's record of its other columns, which the command saves from format 3 on."""
    text = result.idata["posterior"].attrs.get(RECORD)
    return OtherColumns(**json.loads(text)) if text else None
