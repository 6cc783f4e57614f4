"""What `fit` accepts, it uses: an option changes the run, or is refused."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest
from zoo import SUBJECTS, cells

from mixzoo.data import Stream
from mixzoo.inference import FitWarning, fit, methods
from mixzoo.inference.engine.scheme import Sampler, options_of
from mixzoo.inference.registry import kind_of
from mixzoo.inference.streaming import first_pass
from mixzoo.models import (
    LDA,
    DirichletWeights,
    DPMixture,
    GaussianMixture,
    Mixture,
    MultinomialMixture,
    Poisson,
    PoissonMixture,
)

# Without structure, so that even hard labels take some passes to settle.
COUNTS = np.arange(200)[:, None]
TEXTS = [" ".join(row) for row in np.random.default_rng(0).choice(np.ravel(SUBJECTS), (200, 12))]
PROBLEMS = {
    "finite": (PoissonMixture(2), COUNTS),
    "infinite": (DPMixture(Poisson(), truncation=8), COUNTS),
    "documents": (MultinomialMixture(3, prior_count=1.0), TEXTS),
    "lda": (LDA(3), TEXTS),
}
OTHER_VALUES = {
    "batch_size": 7,
    "delay": 9.0,
    "decay": 0.9,
    "num_moves": 3,
    "target_accept_prob": 0.5,
    "max_tree_depth": 1,
    "step_size": 0.2,
    "num_particles": 1,
    "proposal": lambda sites: {
        name: dist.Dirichlet(100 * value) if name == "weights" else dist.Normal(value, 0.01)
        for name, value in sites.items()
        if name in ("weights", "stick_logits")
    },
}
OPTIONS = [
    (name, method, option)
    for name, (model, _) in PROBLEMS.items()
    for method in methods(model)
    for option in options_of(kind_of(model).schemes[method])
    if option != "linear_response"  # which changes the draws alone, as test_intervals.py shows
]


@cache
def objective(name, method, **options):
    scheme = kind_of(PROBLEMS[name][0]).schemes[method]
    lengths = {"num_restarts": 1, "max_iter": 12, "tol": 0, "init": "random"}
    if isinstance(scheme, Sampler):
        lengths = {"num_chains": 1, "num_warmup": 30, "num_samples": 5}
    return fit(*PROBLEMS[name], method, **lengths, **options).objective


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(("name", "method", "option"), OPTIONS)
def test_each_option_of_each_method_changes_its_run(name, method, option):
    default = getattr(kind_of(PROBLEMS[name][0]).schemes[method], option)
    other = not default if isinstance(default, bool) else OTHER_VALUES[option]
    assert not np.array_equal(objective(name, method), objective(name, method, **{option: other}))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("em", {"accelerate": "no"}, "accelerate must be True or False"),
        ("svi", {"step_size": -0.1}, "step_size must be one positive number"),
        ("svi", {"num_particles": 0}, "num_particles must be a whole number"),
        ("nuts", {"target_accept_prob": 80}, "target_accept_prob must lie between 0 and 1"),
        ("nuts", {"dense_mass": ["rates"]}, "dense_mass must list tuples"),
        ("nuts", {"dense_mass": [("means",)]}, "one of 'weights', 'rates', .* not 'means'"),
    ],
)
def test_a_value_that_an_option_cannot_use_is_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*PROBLEMS["finite"], method, **options)


def test_linear_response_is_refused_for_documents_and_for_hard_labels():
    with pytest.raises(ValueError, match="linear_response is for tables"):
        fit(*PROBLEMS["documents"], "vb", linear_response=True)
    with pytest.raises(TypeError, match="The options of bayesian-kmeans are: accelerate"):
        fit(*PROBLEMS["finite"], "bayesian-kmeans", linear_response=True)


def test_a_key_of_init_that_lda_does_not_have_is_refused():
    with pytest.raises(ValueError, match=r"A key of init.*'propotions'"):
        fit(*PROBLEMS["lda"], init={"topics": np.full((3, 8), 1 / 8), "propotions": 0})


def test_a_family_without_statistics_refuses_a_start_from_clusters():
    class Plain(Poisson):
        def offers(self, method):
            return method == "sites"

    with pytest.raises(ValueError, match=r"no statistics.*'k-means\+\+'"):
        fit(Mixture(Plain(), DirichletWeights(2)), COUNTS, "svi", init="k-means++", max_iter=1)


class TestStreams:
    @pytest.fixture(autouse=True)
    def small_samples(self, monkeypatch):
        monkeypatch.setattr(first_pass, "SAMPLE_ROWS", 30)
        monkeypatch.setattr(first_pass, "SAMPLE_DOCUMENTS", 10)

    @pytest.mark.parametrize("name", cells(["finite", "lda"], often=[("finite",)]))
    def test_batch_size_takes_the_place_of_the_streams_own(self, name):
        model, data = PROBLEMS[name]

        def streamed(size, **options):
            stream = Stream(lambda: (data[n : n + size] for n in range(0, len(data), size)))
            return fit(model, stream, max_iter=4, tol=0, **options).objective

        np.testing.assert_allclose(streamed(13, batch_size=8), streamed(8), rtol=1e-12)
        assert not np.allclose(streamed(13), streamed(8), rtol=1e-9)

    @pytest.mark.parametrize("option", ["delay", "decay"])
    def test_the_options_of_a_step_size_are_refused(self, option):
        with pytest.raises(ValueError, match=f"no step size for {option}"):
            fit(LDA(2), iter(TEXTS), "online-vb", **{option: 1.0})

    def test_limits_on_words_are_refused_for_a_table(self):
        with pytest.raises(ValueError, match="for streams of documents"):
            fit(PoissonMixture(2), Stream(lambda: [COUNTS], min_df=2))


@pytest.mark.parametrize(
    ("weight", "method"),
    [(0.5, "vb"), (1e6, "vb"), pytest.param(1, "split-merge", marks=pytest.mark.often)],
)
def test_auto_picks_a_method_that_suits_the_weights(faithful, weight, method):
    result = fit(GaussianMixture(2), faithful, sample_weight=np.full(272, weight))
    assert result.method == method
    np.testing.assert_allclose(result.params["weights"], [0.644, 0.356], atol=0.01)


def test_ten_rows_that_weigh_a_million_each_are_not_copied():
    with pytest.warns(FitWarning, match="do not look like"):  # even counts are no Poisson's
        result = fit(PoissonMixture(1), range(10), sample_weight=[1e6] * 10, num_restarts=1)
    assert result.method == "vb"
    np.testing.assert_allclose(result.params["rates"], 4.5, rtol=1e-6)


@pytest.mark.parametrize("case", cells(["counts in the millions", "tight groups"]))
def test_svi_finds_components_that_are_narrow_beside_their_distance_from_zero(case):
    rng = np.random.default_rng(0)
    model, x = PoissonMixture(2), rng.poisson(np.repeat([1e7, 1e7 + 2e4], 100))
    if case == "tight groups":
        model = GaussianMixture(3, "diagonal", prior_scatter=1.0, prior_count=1e-9)
        x = rng.normal(np.repeat([0.0, 30.0, 200.0], [100, 80, 60]))
    found, exact = (fit(model, x, method) for method in ("svi", "gibbs"))
    name = "rates" if "rates" in found.params else "means"
    draws, reference = (np.sort(one.idata["posterior"][name][..., 0]) for one in (found, exact))
    sd = reference.std(axis=(0, 1))
    assert (abs(draws.mean(axis=(0, 1)) - reference.mean(axis=(0, 1))) < sd / 2).all()
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.25)


def test_an_update_keeps_the_warning_of_a_fit_that_had_not_converged(faithful):
    with pytest.warns(FitWarning, match="had not converged after 2 passes"):
        result = fit(GaussianMixture(2), faithful, "vb", max_iter=2)
    for _ in range(2):
        with pytest.warns(FitWarning, match="had not converged after 2 passes"):
            result = result.update(faithful[:5])
        assert not result.converged
        assert len(result.warnings) == 1
