"""Tests of whether a sampler has the right stationary distribution."""
