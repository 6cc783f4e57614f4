"""Mending NumPyro after ArviZ 1 has registered it to be loaded on first use."""

import sys

# Importing the packages by their own names first is what loads them soundly.
import jax  # noqa: F401
import numpyro  # noqa: F401


def restore_submodules() -> None:
    """Give NumPyro's subpackages the attributes that they lack if they were imported twice.

    That happens after ``import arviz`` and then ``import numpyro.distributions``. NumPyro's own
    code then fails to find them, and so ``nuts`` would end in an AttributeError.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
