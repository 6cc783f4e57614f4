"""Errors, findings and reports name an argument in Python, and a flag in the command."""

import pytest
from topic_corpora import bars

from mixzoo.data import Corpus
from mixzoo.data.advice import in_command
from mixzoo.diagnostics import check, compare, report, select
from mixzoo.inference import fit
from mixzoo.models import LDA, GaussianMixture, Poisson, PoissonMixture

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

COUNTS = [0, 1, 1, 2, 8, 9, 11, 12]


@pytest.mark.parametrize(
    ("function", "options", "python", "command"),
    [
        (select, {"num_chains": 2}, "takes num_chains", "takes --num-chains"),
        (select, {"method": "gibbs"}, "Set criteria to", "Set --criteria to"),
        (select, {"covariances": "VEX"}, "^covariances must", "^--covariances must"),
        (select, {"covariances": "all"}, "use Gaussian or", "use --model gaussian or"),
        (select, {"covariances": "all", "families": [Poisson()]}, "or families", "or --families"),
        (select, {"families": [Poisson()], "criteria": "blrt"}, "and families", "and --families"),
        (compare, {"held_out": 2}, "^held_out must", "^--held-out must"),
        (compare, {"methods": []}, "^methods is empty", "^--methods is empty"),
    ],
)
def test_an_error_names_what_its_reader_can_set(function, options, python, command):
    options = options | ({"num_components": [1, 2]} if function is select else {})
    with pytest.raises(ValueError, match=python):
        function(PoissonMixture(2), COUNTS, **options)
    with in_command(), pytest.raises(ValueError, match=command):
        function(PoissonMixture(2), COUNTS, **options)


def test_a_finding_names_what_its_reader_can_set(faithful):
    def remedies():
        lone = fit(GaussianMixture(2), faithful, "em", num_restarts=1)
        short = fit(LDA(2), Corpus(bars(20)), num_chains=1, num_warmup=1, num_samples=2)
        return {finding.remedy for result in (lone, short) for finding in check(result).findings}

    assert {"Raise num_restarts.", "Raise num_samples."} <= remedies()
    with in_command():
        assert {"Raise --num-restarts.", "Raise --num-samples."} <= remedies()


@pytest.mark.slow
def test_a_report_suggests_settings_in_its_reader_s_terms(faithful, tmp_path):
    result = fit(GaussianMixture(2), faithful, "gibbs", num_warmup=50, num_samples=100)
    assert "suggests num_warmup=" in report(result, tmp_path / "a.html").read_text("utf-8")
    with in_command():
        assert "suggests --num-warmup " in report(result, tmp_path / "b.html").read_text("utf-8")
