"""Models to and from JSON. Reading builds only the library's own classes, and runs no code."""

import json
from typing import Any

import numpy as np
import numpyro.distributions as dist

from .. import models
from .core.immutable import Immutable
from .mixture import Mixture
from .model import Model

_CLASSES: dict[str, Any] = {
    name: cls
    for name, cls in vars(models).items()
    if isinstance(cls, type) and issubclass(cls, Immutable)
} | {"Gamma": dist.Gamma}


def to_json(model: Immutable) -> str:
    def encode(value: object) -> object:
        if isinstance(value, dist.Gamma):
            return {"type": "Gamma", "concentration": value.concentration, "rate": value.rate}
        if not isinstance(value, Immutable):
            return np.asarray(value).tolist()
        cls = type(value)
        ours = _CLASSES.get(cls.__name__) is cls
        return {"type": cls.__name__ if ours else f"user.{cls.__name__}", **value.arguments()}

    return json.dumps(model, default=encode)


def from_json(text: str, template: Immutable | None = None) -> Model:
    """The saved model, with its saved priors. `template` supplies a user's own classes."""
    classes = dict(_CLASSES)
    if isinstance(template, Mixture):
        parts = (*getattr(template.family, "families", ()), template.family, template.weights)
        classes |= {f"user.{type(part).__name__}": type(part) for part in parts}

    def decode(fields: dict[str, Any]) -> Any:
        name = fields.pop("type")
        if name not in classes:
            raise ValueError(
                f"This fit uses {name.removeprefix('user.')}, which is not part of mixzoo. "
                "Pass the model that was fitted: Fit.load(path, model=model)."
            )
        return classes[name](*fields.pop("parts", ()), **fields)

    return json.loads(text, object_hook=decode)
