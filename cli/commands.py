"""The commands. JAX is imported only once a command needs it."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from . import inputs, outputs, texts
from .declaring import build_model, counts_in
from .flags import (
    Components,
    Data,
    Declared,
    Force,
    Saved,
    Settings,
    Source,
    TableFile,
    TextFile,
    grouped,
)
from .terminal import notify, say

app = typer.Typer(
    help="Bayesian mixture and topic models: clusters, parameters with intervals, and a report.",
    add_completion=False,
    pretty_exceptions_enable=False,
)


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
@grouped
def fit(
    data: Data,
    *,
    components: Components = "auto",
    method: Annotated[str, typer.Option(help="Such as gibbs, vb, em or nuts.")] = "auto",
    declared: Declared,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("mixzoo-results"),
    force: Force = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Print the objective at each iteration.")
    ] = False,
    source: Source,
    settings: Settings,
) -> None:
    """Fit a mixture, and write fit.nc, memberships.csv, parameters.csv and report.html."""
    textual = declared.model.textual
    files = outputs.RESULT_FILES + (outputs.TOPICS_FILE,) * textual
    outputs.check_free([out / name for name in files], force)
    model = build_model(declared, components)
    rows = inputs.read_data(data, source, declared.model)
    result = _fit(model, rows, method, **vars(settings))
    if verbose:
        outputs.show_objective(result)
    outputs.deliver(result, rows, out, f"{'Topics' if textual else 'Clusters'} in {data.name}")


@app.command()
@grouped
def predict(
    fit: Saved,
    data: Data,
    *,
    out: Annotated[Path | None, typer.Option(help="A CSV file. Default: print it.")] = None,
    force: Force = False,
    table: TableFile,
    text: TextFile,
) -> None:
    """Give each row or document its label and its probabilities."""
    outputs.check_free([out] if out else [], force)
    result = inputs.load_fit(fit)
    if result.model.textual:
        rows: Any = texts.read_new_documents(data, text, result)
    else:
        rows = inputs.read_new_rows(data, table, result)
    memberships = outputs.memberships(result, rows)
    if out:
        outputs.write_csv(memberships, out)
        say(f"Wrote {out}")
    else:
        memberships.to_csv(sys.stdout, index=False, lineterminator="\n")


@app.command()
def report(
    fit: Saved,
    out: Annotated[Path | None, typer.Option(help="Default: report.html beside the fit.")] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    force: Force = False,
) -> None:
    """Check a saved fit, print the findings, and write its report."""
    from .. import diagnostics

    result = inputs.load_fit(fit)
    outputs.show_findings(result)
    out = out or (fit if fit.is_dir() else fit.parent) / "report.html"
    outputs.check_free([out], force)
    out.parent.mkdir(parents=True, exist_ok=True)
    say(f"Wrote {diagnostics.report(result, out, title=title)}")


@app.command()
@grouped
def select(
    data: Data,
    *,
    components: Annotated[str, typer.Option(help="The numbers to try: 1-9, or 5,10,20.")] = "1-9",
    criteria: Annotated[
        str | None,
        typer.Option(
            help="The first decides: bic, icl, elbo, loo, held-out, perplexity, coherence."
        ),
    ] = None,
    method: Annotated[str | None, typer.Option(help="For the criteria that can use it.")] = None,
    declared: Declared,
    out: Annotated[Path | None, typer.Option(help="A folder for selection.csv and .png.")] = None,
    force: Force = False,
    source: Source,
    settings: Settings,
) -> None:
    """Fit each number of components, and say which is best."""
    from .. import diagnostics

    paths = outputs.free_table_and_plot(out, "selection", force)
    counts = counts_in(components)
    model = build_model(declared, str(counts[-1]))
    rows = inputs.read_data(data, source, declared.model)
    names = criteria and inputs.names_in(criteria)
    found = diagnostics.select(model, rows, counts, criteria=names, method=method, **vars(settings))
    outputs.deliver_table(found, paths)


@app.command()
@grouped
def compare(
    data: Data,
    *,
    components: Components = "auto",
    methods: Annotated[
        str | None, typer.Option(help="With commas. Default: gibbs, collapsed-gibbs, vb, em.")
    ] = None,
    held_out: Annotated[float, typer.Option(help="The share of the rows to score.")] = 0.2,
    declared: Declared,
    out: Annotated[Path | None, typer.Option(help="A folder for comparison.csv and .png.")] = None,
    force: Force = False,
    source: Source,
    settings: Settings,
) -> None:
    """Fit one model by several methods, and tabulate their time and their answers."""
    from .. import diagnostics

    paths = outputs.free_table_and_plot(out, "comparison", force)
    model = build_model(declared, components)
    rows = inputs.read_data(data, source, declared.model)
    names = methods and inputs.names_in(methods)
    found = diagnostics.compare(model, rows, names, held_out=held_out, **vars(settings))
    outputs.deliver_table(found, paths)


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
