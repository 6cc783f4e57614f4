"""What families and weight priors are built on: the prior's protocol, arguments and columns."""

from .lazy_imports import restore_submodules

restore_submodules()
