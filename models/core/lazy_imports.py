"""Importing the large libraries, quickly and whole."""

import sys
from importlib import import_module

from .garbage import collector_paused

_PACKAGES = ("jax", "numpyro")


def import_quickly(*names: str) -> None:
    with collector_paused():
        for name in names:
            import_module(name)


def finish_lazy_imports() -> None:
    """ArviZ 1 registers JAX and NumPyro to be loaded on first use.

    If that is the import of a subpackage, Python runs the subpackage twice. The second copy lacks
    its own submodules as attributes, and NumPyro's code then fails to find them.
    """
    import_quickly(*_PACKAGES, "pandas")
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        # JAX takes private modules off their packages on purpose.
        is_public = parent.partition(".")[0] in _PACKAGES and "._" not in name
        if is_public and "." in parent and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
