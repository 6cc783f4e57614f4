"""Summaries, the report, and checks that a sampler is right."""

from .geweke import geweke_test
from .page import report
from .tables import summary

__all__ = ["geweke_test", "report", "summary"]
