"""Summaries, the report, and checks that a sampler is right."""

from .exact import exact_posterior
from .geweke import geweke_test
from .markov import detailed_balance, second_eigenvalue, stationary_distribution
from .page import report
from .tables import summary

__all__ = [
    "detailed_balance",
    "exact_posterior",
    "geweke_test",
    "report",
    "second_eigenvalue",
    "stationary_distribution",
    "summary",
]
