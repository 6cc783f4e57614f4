"""Finishing the import of JAX and NumPyro, which ArviZ 1 registers to be loaded on first use.

If that first use is the import of a subpackage, Python runs the subpackage twice. The second copy
lacks its own submodules as attributes, and NumPyro's code then fails to find them.
"""

import sys
from importlib import import_module

_PACKAGES = ("jax", "numpyro")


def finish_lazy_imports() -> None:
    for package in _PACKAGES:
        import_module(package)
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        # JAX takes private modules off their packages on purpose.
        is_public = parent.partition(".")[0] in _PACKAGES and "._" not in name
        if is_public and "." in parent and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
