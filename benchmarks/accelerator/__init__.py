"""Checks and times mixzoo on whatever device JAX has."""

import os

import harness  # noqa: F401 (it turns the caches of compiled code off)

# Several processes share the card, so none may reserve most of its memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
