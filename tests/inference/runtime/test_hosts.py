"""Two processes on this machine's loopback interface, each with its own part of the data."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from zoo import assert_same_posterior, blobs, two_subjects

from mixzoo.inference import Fit, fit
from mixzoo.inference.engine.job import scope
from mixzoo.models import (
    LDA,
    Categorical,
    DirichletWeights,
    Gaussian,
    GaussianMixture,
    Mixture,
    MultinomialMixture,
    Product,
)

pytestmark = pytest.mark.slow

X = pd.DataFrame(blobs(5001, 2, 3, distance=4.0)[0], columns=["a", "b"]).sort_values("a")
# Only the second half has missing cells, the level "z" and the word "zebra".
MIXED = X[::20].assign(
    kind=["x", "y"] * 100 + ["z"] * 51, b=X["b"].where(X["a"] < X["a"].quantile(0.95))
)
TEXTS = [*two_subjects(30), "zebra goals"]
PARTS = Product((Gaussian("diagonal"), ["a", "b"]), (Categorical(), ["kind"]))
JOBS = {
    "em": (GaussianMixture(3), X, "em", {"num_restarts": 2}),
    "vb": (Mixture(PARTS, DirichletWeights(2)), MIXED, "vb", {"num_restarts": 1}),
    "documents": (MultinomialMixture(2), TEXTS, "vb", {"num_restarts": 1}),
    "lda": (LDA(2), TEXTS, "vb", {"num_restarts": 1}),
    "gibbs": (
        GaussianMixture(3),
        X,
        "gibbs",
        {"num_chains": 2, "num_warmup": 100, "num_samples": 600},
    ),
    "lda-gibbs": (
        LDA(2),
        TEXTS,
        "gibbs",
        {"num_chains": 1, "num_warmup": 100, "num_samples": 1000},
    ),
}


def half(data, rank):
    return data[len(data) // 2 :] if rank else data[: len(data) // 2]


def fit_halves(address, rank, folder):
    import jax

    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    for name, (model, data, method, settings) in JOBS.items():
        result = fit(model, half(data, rank), method, devices="all", **settings)
        result.save(Path(folder) / f"{name}-{rank}.nc")


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def start():
    """Starts Python with some arguments, and sees to it that no process outlives the test."""
    here = Path(__file__).parent
    paths = [str(here), str(here.parents[1]), os.environ.get("PYTHONPATH", "")]
    with ExitStack() as stack:

        def start(*arguments, **options):
            child = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                **options,
            )
            stack.enter_context(child)
            stack.callback(child.kill)
            return child

        yield start


def succeed(children):
    for child in children:
        error = child.communicate(timeout=600)[1]
        assert child.returncode == 0, error[-3000:]


def test_two_processes_give_the_answers_of_one(start, tmp_path):
    address = free_address()
    script = "import test_hosts; test_hosts.fit_halves({!r}, {}, {!r})"
    succeed([start("-c", script.format(address, rank, str(tmp_path))) for rank in (0, 1)])
    for name, (model, data, method, settings) in JOBS.items():
        whole = fit(model, data, method, **settings)
        first, second = (Fit.load(tmp_path / f"{name}-{rank}.nc") for rank in (0, 1))
        np.testing.assert_array_equal(first.params["weights"], second.params["weights"])
        if method == "gibbs":
            assert_same_posterior(first, whole)
            continue
        assert first.objective[-1] == pytest.approx(whole.objective[-1], rel=1e-10), name
        np.testing.assert_array_equal(np.append(first.labels, second.labels), whole.labels)
        for variable in set(whole.params) - {"proportions"}:
            np.testing.assert_allclose(first.params[variable], whole.params[variable], 1e-6, 1e-9)


def test_when_one_process_is_killed_the_other_stops_and_the_run_resumes(start, tmp_path):
    def both(command):
        hosts = f"--coordinator {free_address()} --num-processes 2 --rank"
        lines = (f"{command.format(rank)} {hosts} {rank}" for rank in (0, 1))
        return [start("-m", "mixzoo.cli", *line.split(), cwd=tmp_path) for line in lines]

    for rank in (0, 1):
        half(X, rank).to_csv(tmp_path / f"{rank}.csv", index=False)
    run = "--method gibbs --num-chains 1 --num-warmup 0 --num-samples 1000000 --thinning 4"
    first, second = both(f"fit {{}}.csv --components 3 {run} --checkpoint-interval 1 --out a")
    checkpoint = tmp_path / "a/checkpoint.nc"
    # Before any draw is kept, a checkpoint holds one that only stands in.
    while not checkpoint.exists() or Fit.load(checkpoint).objective.size < 2:
        assert first.poll() is None, first.stderr.read()
        time.sleep(0.1)
    second.kill()
    assert "Another process has stopped" in first.communicate(timeout=120)[1]
    assert first.returncode == 1

    kept = Fit.load(checkpoint)
    succeed(both("resume a {}.csv --num-samples 40"))
    resumed = Fit.load(tmp_path / "a/fit.nc")
    np.testing.assert_array_equal(resumed.objective[:, :-10], kept.objective)
    assert [len(pd.read_csv(tmp_path / f"a/memberships-{rank}.csv")) for rank in (0, 1)] == [
        2500,
        2501,
    ]


@pytest.mark.parametrize(
    ("message", "raised"),
    [
        ("Column 'connections' has no values. Leave it out.", ValueError),
        ("UNKNOWN: Gloo all-reduce failed: Connection closed by peer", ConnectionError),
    ],
)
def test_only_an_error_of_the_transport_is_blamed_on_another_process(message, raised):
    placement = SimpleNamespace(first=None, hosts=SimpleNamespace(several=True))
    with pytest.raises(raised), scope(SimpleNamespace(dtype="float64", placement=placement)):
        raise ValueError(message)
