"""How right the default answer is beside mclust's, on tables whose classes are known."""

from harness import in_r  # isort: skip

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import labelled
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

SEEDS = (0, 1, 2)
HELD_OUT = 0.2
HEADINGS = (
    "Table",
    "ARI, K learnt",
    "ARI, K given",
    "Fits that pass their checks / that are sampled",
    "Held-out log density: default / `learn=False` / mclust",
)

_MCLUST = """
suppressMessages(library(mclust))
seen <- seq_len(args[1])
found <- Mclust(x[seen, ], G = if (args[2]) args[2] else 1:9, verbose = FALSE)
held <- if (args[1] < nrow(x)) dens(x[-seen, ], found$modelName, found$parameters, logarithm = TRUE)
seconds <- 0
quality <- paste(if (is.null(held)) found$classification else held, collapse = " ")
"""


def by_mclust(x: np.ndarray, num_seen: int, size: int = 0) -> np.ndarray:
    """The labels of all rows or, if only the first are seen, the log density of the others."""
    return np.array(in_r(_MCLUST, np.ascontiguousarray(x), num_seen, size).quality.split(), float)


def scores(name: str, table: pd.DataFrame) -> pd.Series:
    """Means over the seeds."""
    from mixzoo.diagnostics import check
    from mixzoo.inference import fit
    from mixzoo.models import DPMixture, Gaussian, GaussianMixture

    warnings.simplefilter("ignore")  # the checks are counted
    x = table.drop(columns="truth").to_numpy(float)
    truth = table["truth"]
    size = truth.nunique()
    num_seen = round((1 - HELD_OUT) * len(x))
    rows = []
    for seed in SEEDS:
        row = {}
        for kind, model in (("learnt", DPMixture(Gaussian())), ("given", GaussianMixture(size))):
            result = fit(model, x, seed=seed, progress=False)
            row[kind] = adjusted_rand_score(truth, result.labels)
            row[f"{kind} passes"] = float(check(result).ok)
            row[f"{kind} sampled"] = float(result.method != "vb")
        shuffled = np.random.default_rng(seed).permutation(x)
        for kind, family in (("default", Gaussian()), ("fixed", Gaussian(learn=False))):
            result = fit(DPMixture(family), shuffled[:num_seen], seed=seed, progress=False)
            row[f"{kind} density"] = result.log_prob(shuffled[num_seen:]).mean()
        row["mclust density"] = by_mclust(shuffled, num_seen).mean()
        print(name, seed, {key: round(float(value), 2) for key, value in row.items()}, flush=True)
        rows.append(row)
    found = pd.DataFrame(rows).mean()
    for kind, count in (("learnt", 0), ("given", size)):  # its search draws no random numbers
        found[f"mclust {kind}"] = adjusted_rand_score(
            truth, by_mclust(x, len(x), count).astype(int)
        )
    return found


def table_rows() -> list[list[str]]:
    """Nothing here is timed, so two tables are fitted at once."""
    tables = labelled.tables()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        found = pd.DataFrame(pool.map(scores, tables, tables.values()), list(tables))
    found["passes"] = found["learnt passes"] + found["given passes"]
    found["sampled"] = found["learnt sampled"] + found["given sampled"]
    found["fits"] = 2
    found.loc["mean"] = (
        found.mean().to_dict() | found[["passes", "sampled", "fits"]].sum().to_dict()
    )
    return [
        [
            name,
            *(f"{row[kind]:.3f} / {row[f'mclust {kind}']:.3f}" for kind in ("learnt", "given")),
            "{:.0f} / {:.0f} of {:.0f}".format(*row[["passes", "sampled", "fits"]] * len(SEEDS)),
            " / ".join(f"{row[f'{kind} density']:.2f}" for kind in ("default", "fixed", "mclust")),
        ]
        for name, row in found.iterrows()
    ]
