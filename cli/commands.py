"""The commands. Each imports the modules that load JAX only once it needs them."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..data.advice import in_command
from . import choosing, inputs, process, tables
from .flag_values import counts_in, names_in, note_unused
from .flags import (
    Components,
    Data,
    Declared,
    DropMissing,
    Encoding,
    Family,
    Force,
    Id,
    Keeping,
    Machines,
    Model,
    NewSource,
    Parameters,
    Saved,
    Settings,
    Source,
    TableForm,
    TextFile,
    grouped,
)
from .rows import Rows
from .saving import folders
from .terminal import notify, print_csv, say, show_table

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
    from .. import inference
    from ..data import load
    from ..models import GaussianMixture
    from . import outputs

    with folders.owned(out or folders.unused_folder("mixzoo-demo")) as folder:
        folder.require_free(folders.files_of(None), force, [])
        data = load("faithful")
        say(data.attrs["credit"])
        result = inference.fit(GaussianMixture(2), data, "gibbs")
        outputs.deliver(result, Rows(data), folder, "Old Faithful")


@app.command()
@grouped
def fit(
    data: Data,
    *,
    components: Components = "auto",
    method: Annotated[str, typer.Option(help="Such as gibbs, vb, em or nuts.")] = "auto",
    budget: Annotated[
        float | None,
        typer.Option(help="Roughly the seconds that auto may spend. Default: 5 to 15."),
    ] = None,
    declared: Declared,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("mixzoo-results"),
    force: Force = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Print the objective at each iteration.")
    ] = False,
    parameters: Parameters = False,
    source: Source,
    settings: Settings,
    kept: Keeping,
    machines: Machines,
) -> None:
    """Fit a mixture, and write fit.nc, memberships.csv, parameters.csv and report.html."""
    rank = machines.rank
    read = inputs.files_read(data, source.text, source.words.stop_words)
    with folders.owned(out, machines.coordinator) as folder:
        folder.require_free(folders.files_of(rank), force, read)
        streamed = method == "online-vb" and source.chosen.weights is None
        for_text = choosing.topic_model(declared, components, method)
        # The hosts of a run meet first. Alone, a bad file is refused without waiting for JAX.
        devices = process.devices_of(machines) if machines.coordinator else None
        rows, declared = inputs.read_data(data, source, declared, streamed, for_text)
        devices = devices or process.devices_of(machines)
        from .. import inference
        from . import declaring, outputs

        model = declaring.build_model(declared, components, rows)
        folder.require_free(folders.files_of(rank, model, rows), force, read)
        keywords = vars(settings) | outputs.checkpoints(folder, rows, kept, rank)
        keywords |= {"sample_weight": rows.weight, "known_labels": rows.known, "devices": devices}
        result = inference.fit(model, rows.data, method, budget=budget, **keywords)
        title = f"{'Topics' if model.textual else 'Clusters'} in {data.name}"
        outputs.deliver(result, rows, folder, title, kept.save_data, verbose, parameters, rank)


@app.command()
@grouped
def resume(
    fit: Saved,
    data: Annotated[Path | None, typer.Argument(help="If the fit was saved without it.")] = None,
    *,
    num_samples: Annotated[int | None, typer.Option(help="Samplers: further steps.")] = None,
    max_iter: Annotated[int | None, typer.Option(help="Optimisers: further passes.")] = None,
    out: Annotated[Path | None, typer.Option(help="Default: the fit's own folder.")] = None,
    force: Force = False,
    parameters: Parameters = False,
    table: TableForm,
    text: TextFile,
    id: Id = None,
    weights: Annotated[str | None, typer.Option(help="The column of the data's weights.")] = None,
    encoding: Encoding = None,
    drop_missing_covariates: DropMissing = None,
    kept: Keeping,
    machines: Machines,
) -> None:
    """Finish an interrupted run, or double a finished one, and write its results."""
    rank = machines.rank
    fit_folder = fit if fit.is_dir() else fit.parent
    in_place = (
        fit.is_dir() or fit.name in (folders.FIT_FILE, folders.CHECKPOINT_FILE)
    ) and fit_folder.resolve() == (out or fit_folder).resolve()
    read = inputs.files_read(data, text) + [fit] * (not in_place)
    with folders.owned(out or fit_folder, machines.coordinator) as folder:
        devices = process.devices_of(machines)
        from . import outputs
        from .saving import keeping

        path = inputs.saved_in(fit, latest=True)
        earlier = inputs.load_fit(path)
        folder.require_free(folders.files_of(rank), force or in_place, read)
        has_data = "observed_data" in earlier.idata
        if data is None and not has_data:
            raise ValueError(f"{path} holds no data. Name their file: mixzoo resume {fit} DATA.")
        if data is None:
            others = {"id": id, "weights": weights, "encoding": encoding}
            note_unused(vars(table) | vars(text) | others, "no file of data is named")
        source = NewSource(table, text, id, encoding, drop_missing_covariates)
        again = inputs.read_for(earlier, data, source, weights, resumes=True) if data else None
        rows = keeping.to_resume(earlier, fit_folder, again)
        folder.require_free(folders.files_of(rank, earlier.model, rows), force or in_place, read)
        kept = replace(kept, save_data=kept.save_data and has_data)
        result = earlier.resume(
            rows.data if data else None,
            num_samples=num_samples,
            max_iter=max_iter,
            sample_weight=rows.weight,
            devices=devices,
            **outputs.checkpoints(folder, rows, kept, rank),
        )
        rows = rows if rank else keeping.after_resuming(rows, earlier, result)
        outputs.deliver(result, rows, folder, None, kept.save_data, False, parameters, rank)


@app.command()
@grouped
def inspect(data: Data, *, model: Family = None, source: Source) -> None:
    """Show what is read from a file, what is left out, and why."""
    model, table = inputs.settled_model(data, source, Declared(model))
    if table is None:
        corpus = inputs.read_documents(data, source, model).data
        common = (-corpus.counts.sum(axis=0)).argsort(kind="stable")[:20]
        say(f"The commonest words: {', '.join(corpus.vocabulary[word] for word in common)}")
        return
    file, cells = table
    choice = tables.choose(file, cells, source.chosen, Declared(model), may_be_empty=True)
    say(f"{data}: {file.form(cells)}; {len(cells):,} row(s), {cells.shape[1]:,} column(s)")
    show_table(tables.overview(choice, cells))


@app.command()
@grouped
def predict(
    fit: Saved,
    data: Data,
    *,
    out: Annotated[Path | None, typer.Option(help="A CSV file. Default: print it.")] = None,
    force: Force = False,
    source: NewSource,
) -> None:
    """Give each row or document its label and its probabilities."""
    if out:
        folders.require_apart([out], [inputs.saved_in(fit), *inputs.files_read(data, source.text)])
        folders.require_free([out], force)
    result = inputs.load_fit(fit)
    rows = inputs.read_for(result, data, source)
    from .memberships import memberships, write_memberships

    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_memberships(result, rows, out)
        say(f"Wrote {out}")
    else:
        print_csv(memberships(result, rows))


@app.command()
def report(
    fit: Saved,
    out: Annotated[Path | None, typer.Option(help="Default: report.html beside the fit.")] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    force: Force = False,
) -> None:
    """Check a saved fit, print the findings, and write its report."""
    from .. import diagnostics
    from . import answers

    path = inputs.saved_in(fit)
    out = out or path.with_name(folders.REPORT_FILE)
    is_of_results = out.name == folders.REPORT_FILE
    with folders.owned(out.parent) if is_of_results else nullcontext():
        result = inputs.load_fit(path)
        try:
            folders.require_apart([out], [path])
            folders.require_free([out], force)
            out.parent.mkdir(parents=True, exist_ok=True)
            diagnostics.report(result, out, title=title)
        finally:
            answers.show_findings(result)
    say(f"Wrote {out}")


@app.command()
@grouped
def select(
    data: Data,
    *,
    components: Annotated[str, typer.Option(help="The numbers to try: 1-9, or 5,10,20.")] = "1-9",
    covariances: Annotated[
        str | None, typer.Option(help="Shapes to try too: all, or codes such as EEE,VEV,VVV.")
    ] = None,
    families: Annotated[
        str | None, typer.Option(help="Models to rank too, such as poisson,negative-binomial.")
    ] = None,
    criteria: Annotated[
        str | None,
        typer.Option(
            help="The first decides: bic, icl, aic, sabic, caic, entropy, blrt, elbo, loo, "
            "held-out, perplexity, coherence."
        ),
    ] = None,
    num_bootstraps: Annotated[
        int, typer.Option(min=19, help="The tables that blrt simulates.")
    ] = 200,
    method: Annotated[str | None, typer.Option(help="For the criteria that can use it.")] = None,
    fit_table: Annotated[
        bool, typer.Option("--fit-table", help="Give the table as papers do: lower is better.")
    ] = False,
    declared: Declared,
    out: Annotated[Path | None, typer.Option(help="A folder for selection.csv and .png.")] = None,
    force: Force = False,
    source: Source,
    settings: Settings,
) -> None:
    """Fit each number of components, and perhaps each shape or family, and say which is best."""
    from .. import diagnostics
    from . import declaring, outputs

    with _folder_for("selection", out, force, data, source) as folder:
        counts = counts_in(components)
        if declared.covariance == "all" and covariances is None:
            covariances = "all"
            declared = replace(declared, covariance=None)
        tried = None
        if families is not None:
            if declared.model:
                raise ValueError("--families takes the place of --model. Leave one of them out.")
            tried = declaring.build_families(declared, families)
            declared = replace(declared, model=Model(next(iter(tried))))
        rows, declared = inputs.read_data(data, source, declared)
        family = tried and next(iter(tried.values()))
        model = declaring.build_model(declared, str(counts[-1]), rows, family)
        names = criteria and names_in(criteria)
        shapes = covariances if covariances in (None, "all") else names_in(covariances)
        with warnings.catch_warnings(record=True) as doubts:  # they follow the table
            selection = diagnostics.select(
                model,
                rows.data,
                counts,
                covariances=shapes,
                families=tried,
                sample_weight=rows.weight,
                known_labels=rows.known,
                num_bootstraps=num_bootstraps,
                criteria=names,
                method=method,
                **vars(settings),
            )
        published = selection.fit_table() if fit_table else None
        outputs.deliver_table(selection, folder, "selection", published)
        for line in (line for doubt in doubts for line in str(doubt.message).splitlines()):
            notify("Warning", line)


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
    from . import declaring, outputs

    with _folder_for("comparison", out, force, data, source) as folder:
        rows, declared = inputs.read_data(data, source, declared)
        model = declaring.build_model(declared, components, rows)
        names = methods and names_in(methods)
        comparison = diagnostics.compare(
            model,
            rows.data,
            names,
            sample_weight=rows.weight,
            known_labels=rows.known,
            held_out=held_out,
            **vars(settings),
        )
        outputs.deliver_table(comparison, folder, "comparison")


@contextmanager
def _folder_for(
    name: str, out: Path | None, force: bool, data: Path, source: Source
) -> Iterator[folders.Folder | None]:
    """Hold the folder for a table and its plot, if one was asked for."""
    with folders.owned(out) if out else nullcontext() as folder:
        if folder:
            read = inputs.files_read(data, source.text, source.words.stop_words)
            folder.require_free(folders.table_files(name), force, read)
        note_unused({"outcomes": source.chosen.outcomes}, "they are for mixzoo fit")
        yield folder


def _show_warning(message: object, category: type, *_: object, **__: object) -> None:
    if category.__name__ != "FitWarning":  # a fit's findings are printed below its summary
        notify("Warning", str(message))


def main(args: list[str] | None = None) -> None:
    """Run the command. A mistake gets one line and a non-zero exit code."""
    if args is None:  # the process is the command's own
        args = sys.argv[1:]
        process.collect_less()
    try:
        with in_command(), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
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
    process.fail()
