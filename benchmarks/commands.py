"""The default command on real tables, in multiples of the time that its imports take."""

import os
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from first_answer import COMMAND, importing, in_python
from harness import clusters

SEEDS = (0, 1, 2)
HEADINGS = (
    "Table",
    "Rows by columns",
    "K",
    "Time over the imports'",
    "Methods",
    "ARI",
    "Peak, GB",
    "Programs compiled",
)
HARDER = ("customers", "oslo", "wine27", "segments", "usps358", "tissue")
TABLES = (
    "raw/marketing",
    "raw/pbc",
    "raw/credit",
    *(f"harder/{one}" for one in HARDER),
    "s2",
    "s4",
)
NUM_COMPONENTS = 5  # where a table has no classes
MODELS = (
    ("faithful", "--model student-t --columns eruptions,waiting"),
    ("earthquakes", "--model poisson --columns count"),
    ("earthquakes", "--model negative-binomial --columns count"),
    ("betablocker", "--model binomial --trials Total --columns Deaths"),
    ("NPreg", "--model regression --response yn --covariates x"),
    ("NPreg", "--model poisson-regression --response yp --covariates x"),
    ("NPreg", "--model logistic-regression --response yb --covariates x"),
    ("carcinoma", "--model categorical"),
    ("penguins", "--model mixed"),
)


def row(name: str, table: pd.DataFrame, flags: str, size: int, seeds: tuple = SEEDS) -> list[str]:
    """Each seed's run follows one of the imports. A `size` of 0 leaves the number to be learnt."""
    from sklearn.metrics import adjusted_rand_score

    arguments = [*flags.split(), "--components", str(size or "auto")]
    ratios, methods, indices, peaks, compiled = [], [], [], [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as place:
            folder = Path(place)
            table.drop(columns="truth", errors="ignore").to_csv(folder / "table.csv", index=False)
            imports = importing(0).seconds
            code = f"import sys; sys.stdout = open('answer', 'w'); {COMMAND}"
            answer = in_python(folder, code, "fit", "table.csv", f"--seed={seed}", *arguments)
            ratios.append(answer.seconds / imports)
            peaks.append(answer.peak)
            methods.append((folder / "answer").read_text().partition(" by ")[2].partition(":")[0])
            compiled.append(len(list(folder.glob("cache/**/*.xla"))))
            if "truth" in table:
                labels = pd.read_csv(folder / "mixzoo-results/memberships.csv")["label"]
                indices.append(adjusted_rand_score(table["truth"], labels))
    cells = [
        f"{name}{f', `{flags.split()[1]}`' if flags else ''}",
        f"{len(table):,} by {len(table.columns.difference(['truth']))}",
        str(size or "learnt"),
        f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})",
        ", ".join(dict.fromkeys(methods)),
        f"{np.mean(indices):.2f} ({min(indices):.2f} to {max(indices):.2f})" if indices else "",
        f"{max(peaks) / 1e9:.2f}",
        str(max(compiled)),
    ]
    print(*cells, sep=" | ", flush=True)
    return cells


def simulated(num_rows: int, num_columns: int, missing: float) -> pd.DataFrame:
    x = clusters(num_rows, num_columns, NUM_COMPONENTS)[0].round(5)
    x[np.random.default_rng(1).random(x.shape) < missing] = np.nan
    return pd.DataFrame(x).add_prefix("x")


def table_rows() -> list[list[str]]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(Path(os.environ["MIXZOO_REFERENCE_DATA"], f"{name}.csv"))

    rows = []
    for name in TABLES:
        table = read(name)
        given = table["truth"].nunique() if "truth" in table else NUM_COMPONENTS
        rows += [row(Path(name).name, table, "", size) for size in (0, given)]
    rows += [
        row(name, read(name), flags, size, SEEDS[:1]) for name, flags in MODELS for size in (0, 2)
    ]
    for num_rows, num_columns, missing in ((20_000, 5, 0), (20_000, 5, 0.1), (200_000, 6, 0.1)):
        name = f"simulated, {missing:.0%} missing"
        rows.append(row(name, simulated(num_rows, num_columns, missing), "", 0, SEEDS[:1]))
    return rows
