"""Models to and from JSON. Reading builds only the library's own classes, and runs no code."""

import json
from typing import Any

import numpy as np
import numpyro.distributions as dist

from .. import models
from ..data.advice import argument
from .core.immutable import Immutable
from .mixture import Mixture
from .model import Model
from .seeds import Seeds

_CLASSES: dict[str, Any] = {
    name: cls
    for name, cls in vars(models).items()
    if isinstance(cls, type) and issubclass(cls, Immutable)
} | {"Gamma": dist.Gamma}


UNSAVED = {"unsaved": True}
"""What a file holds in place of a value that is code."""


def plain(value: object) -> Any:
    """Convert a value to the numbers, strings, lists and dicts that JSON has."""
    if isinstance(value, dist.Gamma):
        return plain({"type": "Gamma", "concentration": value.concentration, "rate": value.rate})
    if isinstance(value, Immutable):
        return plain({"type": _type_name(value), **value.arguments()})
    if isinstance(value, Seeds):
        return value.to_pairs()
    if isinstance(value, dict):
        return {str(name): plain(one) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if value is None or isinstance(value, str | int | float):
        return value
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biufU" else UNSAVED


def _type_name(value: Immutable) -> str:
    name = type(value).__name__
    return name if _CLASSES.get(name) is type(value) else f"user.{name}"


def to_json(model: Immutable) -> str:
    return json.dumps(plain(model))


def from_json(text: str, template: Immutable | None = None) -> Model:
    """Rebuild a saved model, with its saved priors. `template` supplies a user's own classes."""
    parts = []
    if isinstance(template, Mixture):
        parts = [*getattr(template.family, "families", ()), template.family, template.weights]

    def decode(saved: Any) -> Any:
        if isinstance(saved, list):
            return list(map(decode, saved))
        if not isinstance(saved, dict) or "type" not in saved:
            return saved
        name = saved.pop("type")
        if name in _CLASSES:
            fields = {field: decode(value) for field, value in saved.items()}
            return _CLASSES[name](*fields.pop("parts", ()), **fields)
        twin = next((part for part in parts if _type_name(part) == name), None)
        if twin is None:
            remedy = argument("Pass the model that was fitted", "Open it in Python, with its model")
            raise ValueError(
                f"This fit uses {name.removeprefix('user.')}, which is not part of mixzoo. "
                f"{remedy}: Fit.load(path, model=model)."
            )
        parts.remove(twin)
        parts.append(twin)  # behind any other of its class, whose turn is next
        # The template has what JSON cannot hold, such as a function, or would change, as a tuple.
        same = {key: one for key, one in twin.arguments().items() if plain(one) == saved.get(key)}
        fields = {key: same[key] if key in same else decode(value) for key, value in saved.items()}
        return type(twin)(**fields)

    return decode(json.loads(text))
