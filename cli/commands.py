"""The commands and their flags. JAX is imported only once a command needs it."""

import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from . import inputs, outputs, texts
from .terminal import notify, say

app = typer.Typer(
    help="Bayesian mixture and topic models: clusters, parameters with intervals, and a report.",
    add_completion=False,
    pretty_exceptions_enable=False,
)


class Model(StrEnum):
    gaussian = "gaussian"
    poisson = "poisson"
    binomial = "binomial"
    regression = "regression"
    multinomial = "multinomial"
    lda = "lda"


def _prior(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Priors (numbers; several with commas)")


def _run(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Length of the run")


def _text(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Documents (--model lda or multinomial)")


Data = Annotated[Path, typer.Argument(help="A CSV file; or a file or folder of documents.")]
Format = Annotated[str | None, _text("lines, csv, jsonl, ldac, uci, mtx or counts.")]
TextColumn = Annotated[str | None, _text("The column that holds the text.")]
Vocabulary = Annotated[Path | None, _text("For counts: a file with one word a line.")]
Header = Annotated[bool | None, typer.Option(help="Whether line 1 names the columns.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite earlier results.")]


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="Default: a new folder mixzoo-demo.")] = None,
    force: Force = False,
) -> None:
    """Fit the eruptions of Old Faithful and write a report."""
    from ..data import load
    from ..models import GaussianMixture

    out = out or outputs.unused_folder("mixzoo-demo")
    outputs.check_free([out / name for name in outputs.RESULT_FILES], force)
    data = load("faithful")
    say(data.attrs["credit"])
    outputs.deliver(_fit(GaussianMixture(2), data, "gibbs"), data, out, "Old Faithful")


@app.command()
def fit(
    data: Data,
    components: Annotated[
        str, typer.Option(help="A number, or auto to learn it with a Dirichlet process.")
    ] = "auto",
    model: Annotated[Model, typer.Option(help="The components' family, or lda.")] = Model.gaussian,
    method: Annotated[str, typer.Option(help="Such as gibbs, vb, em or nuts.")] = "auto",
    columns: Annotated[
        list[str] | None, typer.Option(help="Names, with commas. Default: all with numbers.")
    ] = None,
    covariance: Annotated[
        str | None, typer.Option(help="full (the default), tied, diagonal or spherical.")
    ] = None,
    trials: Annotated[
        str | None, typer.Option(help="Binomial: a number (1 by default), or a column.")
    ] = None,
    response: Annotated[
        str | None, typer.Option(help="Regression: the column that the others explain.")
    ] = None,
    header: Header = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("mixzoo-results"),
    force: Force = False,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the starts and every draw.")] = 0,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Print the objective at each iteration.")
    ] = False,
    format: Format = None,
    text_column: TextColumn = None,
    vocabulary: Vocabulary = None,
    stop_words: Annotated[str | None, _text("english (the default), none, or a file.")] = None,
    min_df: Annotated[str | None, _text("Keep words in at least this many documents.")] = None,
    max_df: Annotated[str | None, _text("And in at most this many. 0.5 is half.")] = None,
    alpha: Annotated[str | None, _prior("LDA: per topic, or the word learn.")] = None,
    eta: Annotated[str | None, _prior("LDA: per word, or the word learn.")] = None,
    concentration: Annotated[
        str | None, _prior("Of the prior on the weights. Default: 1, or learnt under auto.")
    ] = None,
    truncation: Annotated[
        int | None, _prior("Under auto: the number of sticks, for the methods that use them.")
    ] = None,
    prior_mean: Annotated[str | None, _prior("Gaussian: the centre of the means.")] = None,
    prior_count: Annotated[
        str | None, _prior("Gaussian: the rows that it is worth. Multinomial: per word.")
    ] = None,
    prior_dof: Annotated[
        str | None, _prior("Gaussian: the covariance's degrees of freedom.")
    ] = None,
    prior_scatter: Annotated[str | None, _prior("Gaussian: the diagonal of its scale.")] = None,
    prior_shape: Annotated[str | None, _prior("Poisson, regression: the Gamma shape.")] = None,
    prior_rate: Annotated[str | None, _prior("Poisson, regression: the Gamma rate.")] = None,
    prior_successes: Annotated[
        str | None, _prior("Binomial: the Beta prior's first shape.")
    ] = None,
    prior_failures: Annotated[str | None, _prior("Binomial: its second shape.")] = None,
    num_chains: Annotated[int | None, _run("Samplers: independent chains.")] = None,
    num_warmup: Annotated[int | None, _run("Samplers: steps to discard.")] = None,
    num_samples: Annotated[int | None, _run("Samplers: steps after the warm-up.")] = None,
    thinning: Annotated[int | None, _run("Samplers: keep one step in this many.")] = None,
    num_restarts: Annotated[int | None, _run("Optimisers: independent starts.")] = None,
    max_iter: Annotated[int | None, _run("Optimisers: the most passes over the data.")] = None,
    tol: Annotated[float | None, _run("Optimisers: the least gain a row to go on.")] = None,
) -> None:
    """Fit a mixture, and write fit.nc, memberships.csv, parameters.csv and report.html."""
    textual = model in (Model.lda, Model.multinomial)
    files = outputs.RESULT_FILES + (outputs.TOPICS_FILE,) * textual
    outputs.check_free([out / name for name in files], force)
    inputs.check_components(components)
    reading: dict[str, Any] = {
        "format": format,
        "text_column": text_column,
        "vocabulary": vocabulary,
        "stop_words": stop_words,
        "min_df": min_df,
        "max_df": max_df,
    }
    inputs.refuse({"columns": columns, "header": header} if textual else reading, model)
    arguments = {
        "covariance": covariance,
        "trials": trials,
        "response": response,
        "prior_mean": prior_mean,
        "prior_count": prior_count,
        "prior_dof": prior_dof,
        "prior_scatter": prior_scatter,
        "prior_shape": prior_shape,
        "prior_rate": prior_rate,
        "prior_successes": prior_successes,
        "prior_failures": prior_failures,
    }
    priors = {"alpha": alpha, "eta": eta}
    if model == Model.lda:
        inputs.refuse(arguments | {"concentration": concentration, "truncation": truncation}, model)
        declared = texts.build_lda(components, priors)
    else:
        declared = inputs.build_model(
            model, arguments | priors, components, concentration, truncation
        )
    if textual:
        rows: Any = texts.read_documents(data, **reading)
        texts.announce(rows, stop_words)
    else:
        rows = inputs.read_columns(data, header, columns)
    result = _fit(
        declared,
        rows,
        method,
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        thinning=thinning,
        num_restarts=num_restarts,
        max_iter=max_iter,
        tol=tol,
    )
    if verbose:
        outputs.show_objective(result)
    outputs.deliver(result, rows, out, f"{'Topics' if textual else 'Clusters'} in {data.name}")


@app.command()
def predict(
    fit: Annotated[Path, typer.Argument(help="A fit.nc file, or the folder that holds it.")],
    data: Data,
    header: Header = None,
    out: Annotated[Path | None, typer.Option(help="A CSV file. Default: print it.")] = None,
    force: Force = False,
    format: Format = None,
    text_column: TextColumn = None,
    vocabulary: Vocabulary = None,
) -> None:
    """Give each row or document its label and its probabilities."""
    from ..inference import Fit

    outputs.check_free([out] if out else [], force)
    result = Fit.load(fit / "fit.nc" if fit.is_dir() else fit)
    if result.model.textual:
        rows: Any = texts.read_new_documents(data, format, text_column, vocabulary, result)
    else:
        rows = inputs.read_new_rows(data, header, result)
    table = outputs.memberships(result, rows)
    if out:
        outputs.write_csv(table, out)
        say(f"Wrote {out}")
    else:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")


def _fit(*args: Any, **settings: Any) -> Any:
    from .. import inference

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inference.FitWarning)  # printed below the summary instead
        return inference.fit(*args, **settings)


def main(args: list[str] | None = None) -> None:
    """Run the command. A mistake gets one line and a non-zero exit code."""
    args = sys.argv[1:] if args is None else args
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: notify("Warning", str(message))
            sys.exit(app(args or ["--help"], prog_name="mixzoo", standalone_mode=False))
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}. Check the path." if error.filename else error
        notify("Error", str(cause))
    except (ValueError, MemoryError, FloatingPointError) as error:
        notify("Error", str(error))
    except Exception as error:
        # Typer's usage errors have no public base class that holds across its versions.
        if not hasattr(error, "format_message"):
            raise
        notify("Error", f"{error.format_message().rstrip('.')}. See --help.")
        sys.exit(2)
    sys.exit(1)
