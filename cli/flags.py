"""The flags, in groups that several commands share."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer


class Model(StrEnum):
    gaussian = "gaussian"
    student_t = "student-t"
    poisson = "poisson"
    negative_binomial = "negative-binomial"
    binomial = "binomial"
    regression = "regression"
    poisson_regression = "poisson-regression"
    logistic_regression = "logistic-regression"
    categorical = "categorical"
    mixed = "mixed"
    multinomial = "multinomial"
    lda = "lda"
    hdp = "hdp"

    @property
    def textual(self) -> bool:
        return self in (Model.lda, Model.hdp, Model.multinomial)


TOPIC_FLAGS = {
    Model.lda: ("alpha", "eta", "seeds"),
    Model.hdp: ("concentration", "document_concentration", "eta", "truncation"),
}


class Device(StrEnum):
    cpu = "cpu"
    gpu = "gpu"
    tpu = "tpu"


def _panel(title: str) -> Callable[..., Any]:
    """Return a function that declares a flag in this panel of the help."""

    def option(text: str, *names: str, **limits: Any) -> Any:
        return typer.Option(*names, help=text, rich_help_panel=title, **limits)

    return option


_where = _panel("Devices and hosts")
_prior = _panel("Priors (numbers; several with commas)")
_run = _panel("Length of the run")
_text = _panel("Documents (--model hdp, lda or multinomial)")
_classes = _panel("Latent classes (columns, with commas)")
_table = _panel("Tables")

Data = Annotated[
    Path, typer.Argument(help="A table; a file or folder of documents; or - for standard input.")
]
Saved = Annotated[Path, typer.Argument(help="A fit.nc file, or the folder that holds it.")]
Components = Annotated[
    str, typer.Option(help="A number, or auto to learn it with a Dirichlet process.")
]
Family = Annotated[
    Model | None,
    typer.Option(
        help=f"The components' family, or a topic model: {', '.join(Model)}. Default: gaussian; "
        "categorical for a file without numbers; hdp for documents.",
        metavar="NAME",
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Overwrite earlier results.")]
Parameters = Annotated[
    bool, typer.Option("--parameters", help="Also print the table of parameters.csv.")
]
Encoding = Annotated[str | None, typer.Option(help="Of the file, such as utf-8 or cp1250.")]


@dataclass(frozen=True)
class TableForm:
    """How to read a table's file. What is not given is worked out from its content."""

    header: Annotated[bool | None, _table("Whether the first row names the columns.")] = None
    skip: Annotated[int | None, _table("The number of lines above the table.")] = None
    delimiter: Annotated[str | None, _table("A character, tab or blank.")] = None
    decimal: Annotated[str | None, _table("The decimal mark: . or ,")] = None
    missing: Annotated[list[str] | None, _table("A further spelling of a missing cell.")] = None
    sheet: Annotated[str | None, _table("The name of a workbook's sheet.")] = None
    codes: Annotated[
        list[str] | None, _table("SPSS, Stata: a column to read as codes, not value labels.")
    ] = None


DropMissing = Annotated[
    bool | None, _classes("Leave out the rows that lack a covariate.", "--drop-missing-covariates")
]
Id = Annotated[str | None, _table("The column that names the rows, in the saved fit too.")]


@dataclass(frozen=True)
class TableColumns:
    columns: Annotated[
        list[str] | None, _table("Names, with commas. Default: all that the model can take.")
    ] = None
    exclude: Annotated[
        list[str] | None, _table("Columns to keep out of the model, the report and the saved fit.")
    ] = None
    id: Id = None
    weights: Annotated[str | None, _table("The column that says how often each row counts.")] = None
    categories: Annotated[
        list[str] | None, _table("Columns of categories, for mixed or categorical, or covariates.")
    ] = None
    class_covariates: Annotated[
        list[str] | None, _classes("Those on which the chance of each class depends.")
    ] = None
    groups: Annotated[str | None, _classes("The id of rows that share one label.")] = None
    known_labels: Annotated[
        str | None, _classes("The classes that are known, and blank for the rest.")
    ] = None
    outcomes: Annotated[
        list[str] | None, _classes("Those outside the model by which to compare the classes.")
    ] = None
    drop_missing_covariates: DropMissing = None

    @property
    def concern_classes(self) -> bool:
        columns = (self.class_covariates, self.groups, self.known_labels, self.outcomes)
        return any(columns) or bool(self.drop_missing_covariates)


FOR_DOCUMENTS_TOO = dict.fromkeys(("categories", "exclude"))
"""The flags of `TableColumns` that also concern the columns beside a text, each as if unset."""


@dataclass(frozen=True)
class TextFile:
    format: Annotated[str | None, _text("lines, csv, jsonl, ldac, uci, mtx or counts.")] = None
    text_column: Annotated[str | None, _text("The column that holds the text.")] = None
    vocabulary: Annotated[Path | None, _text("For counts: a file with one word a line.")] = None


@dataclass(frozen=True)
class Words:
    stop_words: Annotated[
        str | None, _text("Languages or files, with commas, or none. Default: english.")
    ] = None
    phrases: Annotated[bool | None, _text("Join words that often stand together.", "--phrases")] = (
        None
    )
    min_df: Annotated[str | None, _text("Keep words in at least this many documents.")] = None
    max_df: Annotated[str | None, _text("And in at most this many. 0.5 is half.")] = None


@dataclass(frozen=True)
class Source:
    """How to read the data that are to be fitted."""

    table: TableForm
    chosen: TableColumns
    text: TextFile
    words: Words
    encoding: Encoding = None


@dataclass(frozen=True)
class NewSource:
    """How to read the data that are given to a saved fit."""

    table: TableForm
    text: TextFile
    id: Id = None
    encoding: Encoding = None
    drop_missing_covariates: DropMissing = None


@dataclass(frozen=True)
class Declared:
    """The model, but for its number of components."""

    model: Family = None
    covariance: Annotated[
        str | None,
        typer.Option(help="full (the default), tied, diagonal, spherical, or a code such as VEV."),
    ] = None
    dof: Annotated[
        str | None, typer.Option(help="Student t: the degrees of freedom. Default: learnt.")
    ] = None
    exposure: Annotated[
        str | None, typer.Option(help="Counts: the column that multiplies the rate.")
    ] = None
    trials: Annotated[
        str | None, typer.Option(help="Binomial, logistic: a number (1 by default), or a column.")
    ] = None
    response: Annotated[
        str | None, typer.Option(help="Regression: the column that the others explain.")
    ] = None
    covariates: Annotated[
        str | None,
        typer.Option(
            help="Regression: those others; by default all. Documents: the columns that the "
            "topics are related to. Else: --class-covariates."
        ),
    ] = None
    shared: Annotated[
        str | None, typer.Option(help="Regression: covariates whose coefficients all share.")
    ] = None
    seeds: Annotated[
        list[str] | None, _text("LDA: a topic's name and words, as in war=army,troops. Repeat it.")
    ] = None
    alpha: Annotated[str | None, _prior("LDA: per topic, or the word learn.")] = None
    eta: Annotated[str | None, _prior("LDA, HDP: per word, or the word learn.")] = None
    concentration: Annotated[
        str | None, _prior("Of the prior on the weights. Default: 1, or learnt under auto.")
    ] = None
    document_concentration: Annotated[
        str | None, _prior("HDP: of each document's proportions. Default: learnt.")
    ] = None
    truncation: Annotated[
        int | None, _prior("Under auto: the number of sticks, for the methods that use them.")
    ] = None
    prior_mean: Annotated[str | None, _prior("Of the means, log rates or coefficients.")] = None
    prior_sd: Annotated[
        str | None, _prior("Of the log rates, or Poisson or logistic coefficients.")
    ] = None
    prior_count: Annotated[
        str | None, _prior("Gaussian: the rows that it is worth. Else: per word or level.")
    ] = None
    prior_dof: Annotated[str | None, _prior("Gaussian: the covariance's degrees of freedom.")] = (
        None
    )
    prior_scatter: Annotated[str | None, _prior("Gaussian: the diagonal of its scale.")] = None
    prior_shape: Annotated[str | None, _prior("Poisson, regression: the Gamma shape.")] = None
    prior_rate: Annotated[str | None, _prior("Poisson, regression: the Gamma rate.")] = None
    prior_successes: Annotated[str | None, _prior("Binomial: the Beta prior's first shape.")] = None
    prior_failures: Annotated[str | None, _prior("Binomial: its second shape.")] = None
    learn: Annotated[bool | None, _prior("Whether the priors learn. Default: those not set.")] = (
        None
    )
    resolution: Annotated[
        str | None, _prior("Gaussian, regression: the step to which each column was rounded.")
    ] = None

    @property
    def is_regression(self) -> bool:
        return self.model is not None and self.model.endswith("regression")


@dataclass(frozen=True)
class Settings:
    """The flags that are passed on to `fit` as keywords."""

    seed: Annotated[int, typer.Option(min=0, help="Fixes the starts and every draw.")] = 0
    dtype: Annotated[str, typer.Option(help="float64 or float32.")] = "float64"
    num_chains: Annotated[int | None, _run("Samplers: independent chains.")] = None
    num_warmup: Annotated[int | None, _run("Samplers: steps to discard.")] = None
    num_samples: Annotated[int | None, _run("Samplers: steps after the warm-up.")] = None
    thinning: Annotated[int | None, _run("Samplers: keep one step in this many.")] = None
    num_restarts: Annotated[int | None, _run("Optimisers: independent starts.")] = None
    max_iter: Annotated[int | None, _run("Optimisers: the most passes over the data.")] = None
    tol: Annotated[float | None, _run("Optimisers: the least gain a row to go on.")] = None


@dataclass(frozen=True)
class Keeping:
    checkpoint_interval: Annotated[float, _run("Seconds between writes of checkpoint.nc.")] = 300
    save_data: Annotated[bool, typer.Option(help="Whether fit.nc and the report hold rows.")] = True


@dataclass(frozen=True)
class Machines:
    device: Annotated[Device | None, _where("Default: JAX's, or for small data the CPU.")] = None
    devices: Annotated[int | None, _where("How many to use on this host.", min=1)] = None
    coordinator: Annotated[str | None, _where("HOST:PORT of the process of rank 0.")] = None
    num_processes: Annotated[int | None, _where("Each reads its own part of the data.")] = None
    rank: Annotated[int | None, _where("This process's number, from 0.")] = None


def grouped(command: Callable) -> Callable:
    """Let a command take a dataclass of flags as one argument. Typer sees the flags themselves."""

    def flags_of(function: Any) -> Iterator[inspect.Parameter]:
        for one in inspect.signature(function).parameters.values():
            if is_dataclass(one.annotation):
                yield from flags_of(one.annotation)
            else:
                yield one.replace(kind=one.KEYWORD_ONLY)

    def call(function: Any, values: dict[str, Any]) -> Any:
        arguments = {
            name: call(one.annotation, values) if is_dataclass(one.annotation) else values[name]
            for name, one in inspect.signature(function).parameters.items()
        }
        return function(**arguments)

    flat: Any = wraps(command)(lambda **values: call(command, values))
    flat.__signature__ = inspect.Signature(list(flags_of(command)))
    flat.__annotations__ = {flag.name: flag.annotation for flag in flags_of(command)}
    del flat.__wrapped__
    return flat
