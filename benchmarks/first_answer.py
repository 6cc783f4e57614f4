"""What a user waits for: a new table, a new process, and no arguments."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import Answer, Contest, Side, in_r, peak_in, timed

ROOT = Path(__file__).parents[1]
FOLDERS = ("data", "models", "inference", "diagnostics", "cli")
IMPORTS = "import jax, pandas, matplotlib.pyplot"
COMMAND = "from mixzoo.cli import main; main()"
MCLUST = """
suppressMessages(library(mclust))
seconds <- system.time(out <- Mclust(x, if (args[1]) args[1], verbose = FALSE))[["elapsed"]]
quality <- paste(out$classification, collapse = " ")
"""

Labeller = Callable[[np.ndarray, int], tuple[float, np.ndarray]]
"""From rows and their number of clusters, or 0 to learn it, to seconds and labels."""


def by_mixzoo(x: np.ndarray, size: int) -> tuple[float, np.ndarray]:
    from mixzoo.inference import fit
    from mixzoo.models import DPMixture, Gaussian, GaussianMixture

    model = GaussianMixture(size) if size else DPMixture(Gaussian())
    return timed(lambda: fit(model, x, progress=False).labels)


def by_mclust(x: np.ndarray, size: int) -> tuple[float, np.ndarray]:
    answer = in_r(MCLUST, np.ascontiguousarray(x), size)
    return answer.seconds, np.array(answer.quality.split(), int)


def by_bic(x: np.ndarray, size: int) -> tuple[float, np.ndarray]:
    """The search of scikit-learn's manual: its four covariances, and 1 to 9 components."""
    from sklearn.mixture import GaussianMixture

    def search() -> np.ndarray:
        fits = [
            GaussianMixture(count, covariance_type=shape, random_state=0).fit(x)
            for count in ([size] if size else range(1, 10))
            for shape in ("full", "tied", "diag", "spherical")
        ]
        return min(fits, key=lambda one: one.bic(x)).predict(x)

    return timed(search)


def by_sticks(x: np.ndarray, _: int) -> tuple[float, np.ndarray]:
    from sklearn.mixture import BayesianGaussianMixture

    return timed(BayesianGaussianMixture(n_components=24, random_state=0).fit_predict, x)


def scored(labeller: Labeller, tables: list[tuple[np.ndarray, Any]], is_given: bool) -> Answer:
    found = [labeller(x, len(set(truth)) * is_given) for x, truth in tables]
    from sklearn.metrics import adjusted_rand_score

    indices = map(adjusted_rand_score, (truth for _, truth in tables), (one[1] for one in found))
    return Answer(sum(one[0] for one in found), f"ARI {np.mean(list(indices)):.2f}")


def of_labelled(labeller: Labeller, tables: dict, is_given: bool, _: int) -> Answer:
    pairs = [(one.drop(columns="truth").to_numpy(float), one["truth"]) for one in tables.values()]
    return scored(labeller, pairs, is_given)


def of_wide(labeller: Labeller, _: int) -> Answer:
    rng = np.random.default_rng(0)
    truth = rng.integers(12, size=3000)
    x = rng.normal(scale=0.5, size=(12, 384))[truth] + rng.normal(size=(3000, 384))
    return scored(labeller, [(x, truth)], False)


def in_python(folder: Path, code: str, *arguments: str, **variables: str) -> Answer:
    """The whole life of a process, with what it printed last. It has no code of XLA's to reuse."""
    status = folder / "status"
    closing = f"open({str(status)!r}, 'w').write(open('/proc/self/status').read())"
    code = f"import atexit; atexit.register(lambda: {closing})\n{code}"
    variables |= {"XDG_CACHE_HOME": str(folder / "cache"), "MIXZOO_CACHE_DIR": ""}
    options: dict[str, Any] = {"cwd": folder, "env": os.environ | variables, "text": True}
    command = [sys.executable, "-c", code, *arguments]
    seconds, done = timed(subprocess.run, command, capture_output=True, **options)
    if done.returncode:
        raise RuntimeError(done.stderr[-1000:])
    return Answer(seconds, done.stdout.strip().rpartition("\n")[2], peak_in(status.read_text()))


def command(line: str, is_first: bool, _: int) -> Answer:
    from mixzoo.data import load

    verb, table, *flags = line.split()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        load(Path(table).stem).to_csv(folder / table, index=False)
        variables = {"NUMBA_CACHE_DIR": str(folder / "numba")} if is_first else {}
        answer = in_python(folder, COMMAND, verb, table, *flags, **variables)
        saved = sum(path.stat().st_size for path in folder.glob("mixzoo-results/*"))
    chosen = answer.quality.rpartition(": ")[2].partition(",")[0]
    return answer._replace(quality=f"{saved / 1e6:.1f} MB" if saved else chosen)


def importing(_: int) -> Answer:
    with tempfile.TemporaryDirectory() as name:
        return in_python(Path(name), IMPORTS)._replace(quality="none")


def compile_what_an_install_does_once() -> None:
    """Python's byte code, and Numba's kernels."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", *FOLDERS], cwd=ROOT, check=True)
    command("fit faithful.csv", False, 0)
    command("fit penguins.csv --model mixed", False, 0)
    command("select faithful.csv --covariances=all", False, 0)


def contests() -> Iterator[Contest]:
    import labelled

    def first(task: str, ours: Callable, peers: dict[str, Callable]) -> Contest:
        sides = tuple(Side(name, run) for name, run in peers.items())
        return Contest(f"First answer: {task}", "s", 1, Side("mixzoo", ours), sides, fresh=True)

    def nine(labeller: Labeller, is_given: bool) -> Callable:
        return partial(of_labelled, labeller, tables, is_given)

    tables = labelled.tables()
    search = {"mclust's default search": nine(by_mclust, False)}
    others = {"scikit-learn, by BIC": by_bic, "scikit-learn, 24 sticks": by_sticks}
    peers = search | {name: nine(one, False) for name, one in others.items()}
    yield first("nine tables, K learnt", nine(by_mixzoo, False), peers)
    others = {"mclust, K given": by_mclust, "scikit-learn, K given": by_bic}
    peers = search | {name: nine(one, True) for name, one in others.items()}
    yield first("nine tables, K given", nine(by_mixzoo, True), peers)
    peers = {"scikit-learn, 24 sticks": partial(of_wide, by_sticks)}
    yield first("N=3,000, D=384, K learnt", partial(of_wide, by_mixzoo), peers)

    peers = {"importing JAX, pandas and pyplot": importing}
    for line in ("fit penguins.csv", "select faithful.csv"):
        yield first(f"`mixzoo {line}`", partial(command, line, False), peers)
    ours = partial(command, "fit penguins.csv", True)
    yield first("`mixzoo fit penguins.csv`, just installed", ours, peers)
