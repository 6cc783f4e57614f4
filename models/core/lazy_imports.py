"""Importing the large libraries, quickly and whole."""

import gc
import sys
from importlib import import_module

_PACKAGES = ("jax", "numpyro")


def import_quickly(*names: str) -> None:
    """With the garbage collector paused. It would go over their many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        for name in names:
            import_module(name)
    finally:
        if not gc.get_freeze_count():  # or else the caller's frozen objects would thaw
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, without a pass over them for each
        if was_enabled:
            gc.enable()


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
