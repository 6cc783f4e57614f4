"""Variational fits that never hold their data: streams, and `Fit.update`."""
