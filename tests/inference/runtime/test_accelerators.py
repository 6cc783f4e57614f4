"""An accelerator's plan, followed on the CPU and lowered for CUDA and TPU.

`make accelerator` runs it on a real one.
"""

import re
import runpy
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from zoo import FAMILIES, at_once, blanked, blobs, cells, compilations, two_subjects

from mixzoo import models
from mixzoo.data import Corpus, load
from mixzoo.inference import fit
from mixzoo.inference.engine import runner, steps
from mixzoo.inference.mixtures import blocking
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.inference.mixtures.posterior import ensemble, simulation
from mixzoo.inference.runtime.devices import Placement
from mixzoo.inference.topics import initialisation
from mixzoo.inference.topics.kind import LDAKind
from mixzoo.models import (
    LDA,
    CovariateWeights,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    Mixture,
    MultinomialMixture,
    Poisson,
)
from mixzoo.models.core.documents import CHUNK, Documents
from mixzoo.models.families.family import Declaration
from mixzoo.models.numerics.batching import ACCELERATOR_NUMBERS

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

ACCELERATORS = ("cuda", "tpu")
X = blobs(10_000, 2, 3, distance=4.0)[0]
PROBLEMS = {
    "table": (GaussianMixture(3), X),
    "missing": (GaussianMixture(3, "diagonal"), blanked(X[:301], 0.1)),
    "infinite": (DPMixture(Poisson(), truncation=8), load("deaths")[::20]),
    "documents": (MultinomialMixture(2), two_subjects(31)),
    "lda": (LDA(3, alpha=1.0, eta=1.0), two_subjects(31)),
}


def cases(*names, quick):
    return cells(names, quick=[(name,) for name in quick])


class Lowered(Exception):
    pass


@pytest.fixture
def lowered(monkeypatch):
    """Plans a fit as if JAX's device were a TPU. Gives its runs, and its step for CUDA and TPU."""

    def lowered(*arguments, platforms=ACCELERATORS, **keywords):
        def stop(runs):
            task = runs.tasks[0]
            scheme = runs.job.scheme
            problem, state = scheme.restored(task.problem, task.run.state)
            run = task.run._replace(state=state)
            step = jax.jit(partial(steps.compiled_chunk, scheme, 2))
            traced = step.trace(problem, run, np.int32(1), runs.job.schedule)
            raise Lowered(runs, lowered_for(traced, platforms))

        monkeypatch.setattr(runner, "rounds", stop)
        with pytest.raises(Lowered) as caught:
            fit(*arguments, **keywords, devices=1)
        return caught.value.args

    monkeypatch.setattr(Placement, "platform", "tpu")
    return lowered


def lowered_for(traced, platforms=ACCELERATORS):
    return [traced.lower(lowering_platforms=(name,)).as_text() for name in platforms]


@pytest.mark.parametrize(
    "case",
    cases(
        *(f"table {name}" for name in MixtureKind.schemes if name != "split-merge"),
        *(f"lda {name}" for name in LDAKind.schemes),
        *("infinite split-merge", "infinite vb", "infinite gibbs", "documents vb", "missing gibbs"),
        quick=["table gibbs", "lda collapsed-gibbs"],
    ),
)
@pytest.mark.unoptimised
def test_a_step_lowers_for_accelerators_with_no_callback_and_no_float64(case, lowered):
    name, method = case.split()
    runs = "num_chains" if "num_chains" in MixtureKind.schemes[method].defaults else "num_restarts"
    for text in lowered(*PROBLEMS[name], method, **{runs: 1})[1]:
        assert "stablehlo.while" in text
        assert not re.search(r"callback|lapack|f64>", text)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products, "Every step has a matrix product, so the search for them is stale."
        assert [line for line in products if "f32>" not in line or "HIGHEST" not in line] == []


@pytest.mark.parametrize(
    ("model", "num_rows", "method"),
    [
        (GaussianMixture(3), 10_000, "gibbs"),
        *(
            pytest.param(*case, marks=pytest.mark.often)
            for case in [
                (GaussianMixture(3), 200, "gibbs"),
                (DPMixture(Gaussian()), 200, "gibbs"),
                (DPMixture(Gaussian()), 10_000, "vb"),
            ]
        ),
    ],
)
@pytest.mark.unoptimised
def test_on_an_accelerator_auto_scores_all_rows_in_one_product(model, num_rows, method, lowered):
    runs, texts = lowered(model, X[:num_rows])
    assert runs.job.method == method
    num_blocks, size = runs.tasks[0].problem.weight.shape
    assert num_blocks == 1
    for text in texts:
        assert re.search(rf"dot_general.*-> tensor<\d+x{size}xf32>", text)


def longest_loop(text):
    """The most turns of any loop that counts up to a constant."""
    bounds = re.findall(r"cond \{\s+\S+ = stablehlo.constant dense<(\d+)>.*\n.*compare +LT", text)
    return max(map(int, bounds), default=1)


def million_tokens():
    words = np.random.default_rng(0).integers(30_000, size=10**6)
    return Corpus(sparse.csr_array((np.ones(10**6), (np.arange(10**6) // 100, words))))


@pytest.mark.parametrize(
    "case",
    cells(
        ["lda vb", "lda gibbs", "documents vb", "table em", "table gibbs", "infinite vb"],
        quick=[("lda vb",), ("table em",)],
        often=[("lda gibbs",), ("documents vb",), ("table gibbs",), ("infinite vb",)],
    ),
)
@pytest.mark.unoptimised
def test_a_pass_over_a_million_tokens_or_rows_has_few_steps_on_cuda(case, lowered, monkeypatch):
    monkeypatch.setattr(initialisation, "WARM_PASSES", 1)
    name, method = case.split()
    model = {
        "lda": LDA(100),
        "documents": MultinomialMixture(20),
        "table": GaussianMixture(10),
        "infinite": DPMixture(Gaussian()),
    }[name]
    data = million_tokens() if model.textual else np.random.default_rng(0).normal(size=(10**6, 10))
    one_run = {"num_chains" if method == "gibbs" else "num_restarts": 1}
    runs, (on_cuda, on_cpu) = lowered(model, data, method, **one_run, platforms=("cuda", "cpu"))
    assert longest_loop(on_cuda) <= 4
    if model.textual:
        assert longest_loop(on_cpu) > 400
    else:  # the loop over blocks learns its length when it runs
        assert len(runs.tasks[0].problem.weight) <= 4


@pytest.mark.parametrize("name", sorted(set(FAMILIES) - {"multinomial"}))
def test_an_accelerators_blocks_of_any_family_are_large_full_and_bounded(name):
    model = Mixture(FAMILIES[name].family, DirichletWeights(10))
    rows = FAMILIES[name].rows(np.random.default_rng(0), 20)
    resolved = model.resolve(model.arrange(rows)[1])
    size = blocking.block_rows(10**8, rows.shape[1], resolved, on_cpu=False)
    assert 10**6 / 2 < size < ACCELERATOR_NUMBERS / (10 * rows.shape[1]) * 1.05
    assert -(10**8) % size < 0.05 * 10**8


@pytest.mark.often
@pytest.mark.unoptimised
def test_an_accelerator_takes_groups_and_covariates(monkeypatch):
    frame = pd.DataFrame(X[:3000]).add_prefix("x").assign(person=np.arange(3000) // 2)
    frame["age"] = frame["person"] % 7
    model = Mixture(Gaussian(), CovariateWeights(2, ["age"]), groups="person")
    start = fit(model, frame, "em")
    monkeypatch.setattr(Placement, "is_cpu", False)
    found = fit(model, frame, "em", init=start)
    assert found.objective[-1] == pytest.approx(start.objective[-1])


@pytest.mark.usefixtures("x64")
def test_chunks_of_any_size_give_the_same_sums():
    counts = np.random.default_rng(0).poisson(0.8, (90, 70))
    documents = Documents.of(Corpus(counts))

    def add(sums, owners, words, repeats):
        return sums.at[owners, words].add(repeats), None

    for most in (CHUNK, 1000, 10**6):
        found = at_once(lambda most=most: documents.fold(add, jnp.zeros((90, 70)), most=most)[0])
        np.testing.assert_array_equal(found, counts)


@pytest.mark.parametrize(
    "case",
    cases("infinite gibbs", "lda gibbs", "missing gibbs", "table metropolis", quick=["lda gibbs"]),
)
@pytest.mark.unoptimised
def test_chains_in_one_program_make_the_draws_that_they_make_alone(case, monkeypatch):
    name, method = case.split()
    settings = {"num_chains": 3, "num_warmup": 3, "num_samples": 8, "thinning": 2}
    groups = []

    def spy(scheme, problem, runs, *rest):
        groups.append(len(runs))
        return steps.vectorised_steps(scheme, problem, runs, *rest)

    monkeypatch.setattr(Placement, "is_cpu", False)
    monkeypatch.setattr(runner, "vectorised_steps", spy)
    together = fit(*PROBLEMS[name], method, **settings)
    assert set(groups) == {3}
    groups.clear()
    monkeypatch.setattr(runner, "accelerator_batch", lambda numbers: 1)
    alone = fit(*PROBLEMS[name], method, **settings)
    assert not groups
    np.testing.assert_allclose(together.objective, alone.objective, rtol=1e-9)
    assert len(np.unique(alone.objective, axis=0)) == 3


@pytest.mark.often
@pytest.mark.unoptimised
def test_each_accelerator_takes_its_own_chains_together_and_they_resume(monkeypatch):
    seen = []

    def spy(scheme, problem, runs, *rest):
        seen.append((*problem.blocks.devices(), len(runs)))
        return steps.vectorised_steps(scheme, problem, runs, *rest)

    monkeypatch.setattr(Placement, "is_cpu", False)
    monkeypatch.setattr(runner, "vectorised_steps", spy)
    chains = partial(fit, *PROBLEMS["table"], "gibbs", num_chains=5, num_warmup=3)
    whole = chains(num_samples=8, devices=2)
    assert set(seen) == set(zip(jax.devices(), (3, 2), strict=True))
    np.testing.assert_allclose(chains(num_samples=4).resume().objective, whole.objective, rtol=1e-9)


@pytest.fixture
def gpu_by_default(monkeypatch):
    """The second CPU device calls itself a GPU, and is JAX's default."""
    gpu = jax.devices()[1]
    platform = property(lambda self: "gpu" if self.first == gpu else "cpu")
    monkeypatch.setattr(Placement, "platform", platform)
    with jax.default_device(gpu):
        yield gpu


def test_small_data_go_to_the_cpu_and_resume_there(gpu_by_default):
    chains = partial(fit, GaussianMixture(2), load("faithful"), num_warmup=5)
    with compilations() as compiled:
        half = chains(num_samples=10)
        resumed = half.resume()
    assert (half.method, compiled) == ("split-merge", [])
    assert any("ran on the CPU" in finding.cause for finding in half.details.findings)
    np.testing.assert_array_equal(resumed.objective, chains(num_samples=20).objective)


@pytest.mark.parametrize(("num_rows", "is_named"), [(100, True), (2**18, False)])
def test_large_data_and_named_devices_go_to_the_gpu(
    num_rows, is_named, gpu_by_default, monkeypatch
):
    def stop(kind, job, request):
        raise Lowered(job)

    monkeypatch.setattr(MixtureKind, "prepare", stop)
    rows = np.random.default_rng(0).normal(size=(num_rows, 2))
    with pytest.raises(Lowered) as caught:
        fit(GaussianMixture(2), rows, devices=gpu_by_default if is_named else None)
    assert caught.value.args[0].recorded_settings["platform"] == "gpu"


def test_the_checks_of_a_real_device_cover_every_family():
    path = Path(__file__).parents[3] / "benchmarks" / "accelerator" / "cases.py"
    cases = runpy.run_path(str(path))["cases"](50).values()
    covered = {type(case.model.family) for case in cases if isinstance(case.model, Mixture)}
    classes = [one for one in vars(models).values() if isinstance(one, type)]
    families = {one for one in classes if issubclass(one, Declaration)}
    assert covered == families - {models.Family}


def test_a_device_that_runs_out_of_memory_gets_a_plain_error(monkeypatch):
    def fail(runs):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")

    monkeypatch.setattr(runner, "rounds", fail)
    with pytest.raises(MemoryError, match=r"ran out of memory.*float32"):
        fit(GaussianMixture(2), load("faithful"), "em")


def test_an_accelerator_simulates_rows_with_no_loop():
    model = GaussianMixture(3, learn=False)
    joint = model.resolve(model.arrange(X)[1]).working
    draws = {
        "weights": np.full((50, 3), 1 / 3),
        "means": np.zeros((50, 3, 2)),
        "covariances": np.tile(np.eye(2), (50, 3, 1, 1)),
    }

    def simulated(draws, given, key):
        params = ensemble._parameters(joint, draws)
        return simulation._rows_in_xla(joint, params, np.arange(50), (given, None), key, 2)

    traced = jax.jit(simulated).trace(draws, np.zeros((50, 5000, 0)), jax.random.key(0))
    assert traced.lower(lowering_platforms=("cpu",)).as_text().count("stablehlo.while") > 2
    for text in lowered_for(traced):
        assert "stablehlo.while" not in text
