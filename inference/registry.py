"""The kinds of model, their schemes by name, and which of those fit a model."""

from collections.abc import Callable

from ..data.table import Table
from ..models.model import Model
from .engine.scheme import Scheme
from .kinds.protocol import ModelKind
from .mixtures.kind import MixtureKind
from .numpyro_bridge.program import UserKernel
from .topics.hierarchical.kind import HDPKind
from .topics.kind import LDAKind

KINDS: tuple[type[ModelKind], ...] = (MixtureKind, LDAKind, HDPKind)
BUILT_IN = tuple(dict.fromkeys(name for kind in KINDS for name in kind.schemes))


def kind_of(model: object) -> ModelKind:
    for kind in KINDS:
        if isinstance(model, kind.model_class):
            return kind(model)
    raise TypeError(f"model must be one such as GaussianMixture(2) or LDA(10), not {model!r}.")


def register(name: str, scheme: Scheme | Callable) -> None:
    """Make a scheme available to `fit`, for mixtures, under `name`.

    Parameters
    ----------
    scheme
        A NumPyro kernel class, or a function from a model to a kernel. The kernel must move one
        chain in unconstrained space, as ``HMC``, ``BarkerMH`` and ``SA`` do and ``AIES`` does not.
        It gets the runner's starts, chains, alignment and checks.

    Examples
    --------
    >>> register("barker", numpyro.infer.BarkerMH)  # doctest: +SKIP
    """
    if not isinstance(name, str) or name in (*BUILT_IN, "auto"):
        raise ValueError(f"{name!r} cannot name a new method. Choose a name that is not built in.")
    if not isinstance(scheme, Scheme) and not callable(scheme):
        raise TypeError(f"scheme must be a NumPyro kernel class such as BarkerMH, not {scheme!r}.")
    MixtureKind.schemes[name] = scheme if isinstance(scheme, Scheme) else UserKernel(factory=scheme)


def methods(model: Model) -> list[str]:
    """Name the methods that can fit `model`."""
    return working_methods(kind_of(model))


def working_methods(kind: ModelKind, table: Table | None = None) -> list[str]:
    return [name for name, scheme in kind.schemes.items() if not kind.refusal(scheme, table)]


def why_unknown(method: str) -> str:
    """Say what is wrong with a name that a kind of model has no scheme under."""
    owners = " and ".join(kind.name for kind in KINDS if method in kind.schemes)
    return f"{method} is for {owners} only" if owners else f"There is no method {method!r}"


def require_method(kind: ModelKind, method: str, table: Table | None = None) -> None:
    """Raise an error that names the methods that work, unless `method` is one."""
    if method not in kind.schemes:
        cause = why_unknown(method)
    elif refusal := kind.refusal(kind.schemes[method], table):
        cause = f"{method} cannot fit this model: {refusal}"
    else:
        return
    working = ", ".join(working_methods(kind, table)) or "none, so change the model"
    raise ValueError(f"{cause}. Methods that work for this model: {working}.")
