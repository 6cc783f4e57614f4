import pytest

from mixzoo.data import load
from mixzoo.data.advice import in_command
from mixzoo.inference import fit
from mixzoo.models import HDP, LDA, Gaussian, GaussianMixture
from mixzoo.models.core.arguments import whole_number


def gibbs(model=None, **settings):
    return fit(model or GaussianMixture(2), load("faithful"), "gibbs", **settings)


MISTAKES = [
    ("prior_count", "--prior-count", lambda: Gaussian(prior_count=-1)),
    ("covariance", "--covariance", lambda: Gaussian("odd")),
    ("truncation", "--truncation", lambda: HDP(truncation=1)),
    ("seeds", "--seeds", lambda: LDA(1, seeds={"war": ["army"], "money": ["taxes"]})),
    ("prior_mean", "--prior-mean", lambda: gibbs(GaussianMixture(2, prior_mean=[1, 2, 3]))),
    ("num_chains", "--num-chains", lambda: gibbs(num_chains=0)),
    ("num_samples", "--num-samples", lambda: gibbs(num_samples=10, thinning=50)),
    ("tol", "--tol", lambda: gibbs(tol=-1)),
    ("sample_weight", "--weights", lambda: gibbs(sample_weight=[0.5] * 272)),
    ("checkpoint_interval", "--checkpoint-interval", lambda: gibbs(checkpoint_interval=-1)),
]


@pytest.mark.parametrize(("name", "flag", "mistake"), MISTAKES, ids=[one[0] for one in MISTAKES])
def test_an_error_names_the_argument_in_python_and_the_flag_in_the_command(name, flag, mistake):
    with pytest.raises(ValueError, match=name) as in_python:
        mistake()
    with in_command(), pytest.raises(ValueError, match=flag) as at_command:
        mistake()
    assert "--" not in str(in_python.value)
    assert name not in str(at_command.value).replace(flag, "")


@pytest.mark.parametrize("subject", ["Each number of components", "--components"])
def test_a_phrase_or_a_flag_is_not_respelt(subject):
    with in_command(), pytest.raises(ValueError, match=f"^{subject} must be"):
        whole_number(subject, 0)
