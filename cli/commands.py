"""The commands and their flags. JAX is imported only once a command needs it."""

import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from . import inputs, outputs
from .terminal import notify, say

app = typer.Typer(
    help="Bayesian mixture models: clusters, parameters with intervals, and a report.",
    add_completion=False,
    pretty_exceptions_enable=False,
)


class Model(StrEnum):
    gaussian = "gaussian"
    poisson = "poisson"
    binomial = "binomial"
    regression = "regression"


def _prior(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Priors (numbers; several with commas)")


def _run(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Length of the run")


Data = Annotated[Path, typer.Argument(help="A CSV file, with or without a header.")]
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
    model: Annotated[Model, typer.Option(help="The family of the components.")] = Model.gaussian,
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
    concentration: Annotated[
        str | None, _prior("Of the prior on the weights. Default: 1, or learnt under auto.")
    ] = None,
    truncation: Annotated[
        int | None, _prior("Under auto: the number of sticks, for the methods that use them.")
    ] = None,
    prior_mean: Annotated[str | None, _prior("Gaussian: the centre of the means.")] = None,
    prior_count: Annotated[str | None, _prior("Gaussian: the rows that it is worth.")] = None,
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
    outputs.check_free([out / name for name in outputs.RESULT_FILES], force)
    frame = inputs.read_columns(data, header, columns)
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
    result = _fit(
        inputs.build_model(model, arguments, components, concentration, truncation),
        frame,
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
    outputs.deliver(result, frame, out, f"Clusters in {data.name}")


@app.command()
def predict(
    fit: Annotated[Path, typer.Argument(help="A fit.nc file, or the folder that holds it.")],
    data: Data,
    header: Header = None,
    out: Annotated[Path | None, typer.Option(help="A CSV file. Default: print it.")] = None,
    force: Force = False,
) -> None:
    """Give each row of a file its label and its probabilities."""
    from ..inference import Fit

    outputs.check_free([out] if out else [], force)
    result = Fit.load(fit / "fit.nc" if fit.is_dir() else fit)
    table = outputs.memberships(result, inputs.read_new_rows(data, header, result))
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
