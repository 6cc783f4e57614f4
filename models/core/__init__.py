"""What families and weight priors are built on: the prior's protocol, arguments and columns."""

from .lazy_imports import finish_lazy_imports

finish_lazy_imports()
