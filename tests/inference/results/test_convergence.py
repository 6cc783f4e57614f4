"""Findings name an argument in Python, and a flag in the command."""

import numpy as np
import pytest

from mixzoo.data.advice import in_command
from mixzoo.inference.results import convergence

SETTINGS = {"num_chains": 2, "num_warmup": 10, "num_samples": 50, "thinning": 1}


def of_chains(r_hat):
    objective = np.random.default_rng(0).normal(size=(2, 50))
    mixing = [convergence.Mixing("means", False, r_hat, 200.0)]
    return convergence.mixing_findings(mixing, objective, SETTINGS)


@pytest.mark.parametrize(
    ("findings", "python", "command"),
    [
        (lambda: of_chains(np.nan), "Raise num_samples.", "Raise --num-samples."),
        (lambda: of_chains(1.0), "Try num_samples=400.", "Try --num-samples 400."),
        (lambda: of_chains(2.0), "Raise num_warmup and", "Raise --num-warmup and --num-samples"),
        (lambda: [convergence.different_modes_finding()], "with init=", "Raise --num-warmup"),
        (lambda: convergence.divergence_findings(np.ones(1, bool)), "method=", "--method gibbs"),
        (lambda: convergence.search_findings("em", True, {"tol": 0}), "set tol", "set --tol"),
        (
            lambda: convergence.truncation_findings(np.ones(3), True),
            "Raise truncation.",
            "Raise --truncation.",
        ),
        (
            lambda: convergence.unused_settings_findings("em", ["num_warmup"], {"max_iter": 1}),
            "use num_warmup. It takes max_iter.",
            "use --num-warmup. It takes --max-iter.",
        ),
    ],
)
def test_a_finding_names_what_its_reader_can_set(findings, python, command):
    assert python in str(findings()[0])
    with in_command():
        assert command in str(findings()[0])
