"""Building the model that the flags declare."""

import inspect
import re
from dataclasses import replace
from typing import Any, NamedTuple

from ..data.display import listed_names
from .flags import Declared, Model
from .terminal import notify

DEFAULT_TOPICS = 10

TOPIC_FLAGS = {
    Model.lda: ("alpha", "eta", "seeds"),
    Model.hdp: ("concentration", "document_concentration", "eta", "truncation"),
}

_MIXTURE_FLAGS = ("model", "concentration", "truncation")
_LISTS = ("covariates", "shared")


class ColumnFacts(NamedTuple):
    """What the file's columns say of the model."""

    kinds: dict[str, list[str]]  # the columns of each family, under --model mixed
    covariates: list[str]  # of the weights
    groups: str | None
    num_known: int  # the components that the known labels need


def numbers(flag: str, text: str) -> Any:
    """Parse one number, or several separated by commas."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} is {text!r}. Give a number, or several with commas.") from None
    return values[0] if len(values) == 1 else values


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def listed_in(entries: list[str] | None, known: list[str]) -> list[str]:
    """Split each entry at its commas, unless it is itself a `known` name."""
    return [name for one in entries or () for name in ([one] if one in known else names_in(one))]


def counts_in(text: str) -> list[int]:
    """List the numbers in a text such as 1-4,10."""
    spans = [re.fullmatch(r" *(\d{1,4}) *(?:- *(\d{1,4}) *)?", part) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) if span else () for span in spans]
    if not all(one and one[0] for one in ranges):
        raise ValueError(f"--components is {text!r}. Give numbers from 1 up, as in 1-9 or 5,10,20.")
    return sorted({count for one in ranges for count in one})


def refuse(flags: dict[str, Any], model: str) -> None:
    """Raise an error if any of these flags was set."""
    if given := _given(flags):
        raise ValueError(f"{given[0]} does not apply to --model {model}. Leave it out.")


def note_unused(flags: dict[str, Any], reason: str) -> None:
    """Warn if any of these flags was set."""
    if given := _given(flags):
        notify("Warning", f"Not used, since {reason}: {', '.join(given)}.")


def _given(flags: dict[str, Any]) -> list[str]:
    return [_flag(name) for name, value in flags.items() if value is not None]


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def build_model(
    declared: Declared, components: str, columns: ColumnFacts, family: Any = None
) -> Any:
    """Build the declared model, around `family` if that is given."""
    if components != "auto" and not (components.isdecimal() and int(components) > 0):
        raise ValueError(f"--components is {components!r}. Give a number from 1 up, or auto.")
    arguments = dict(vars(declared))
    name = arguments.pop("model")
    if name in TOPIC_FLAGS:
        options = {flag: arguments.pop(flag) for flag in TOPIC_FLAGS[name]}
        refuse(arguments, name)
        return (_lda if name == Model.lda else _hdp)(components, **options)
    concentration = arguments.pop("concentration")
    truncation = arguments.pop("truncation")
    if family is None:
        family = (
            _product(columns.kinds, arguments) if name == Model.mixed else _family(name, arguments)
        )
    if components == "auto" and columns.num_known:
        components = str(max(columns.num_known, 2))
        notify("Note", f"Using {components} components for the known labels: see --components.")
    if not columns.covariates:
        model = _mixture(family, components, concentration, truncation)
        return replace(model, groups=columns.groups)
    if components == "auto":
        raise ValueError(
            "--class-covariates need a number of classes. Give --components, or find the number "
            "with mixzoo select."
        )
    if flags := _given({"concentration": concentration, "truncation": truncation}):
        raise ValueError(f"{flags[0]} does not apply beside --class-covariates. Leave it out.")
    from ..models import CovariateWeights, Mixture

    weights = CovariateWeights(int(components), columns.covariates)
    return Mixture(family, weights, groups=columns.groups)


def _mixture(
    family: Any, components: str, concentration: str | None, truncation: int | None
) -> Any:
    from .. import models

    given: dict[str, Any] = {} if truncation is None else {"truncation": truncation}
    if concentration is not None:
        given["concentration"] = numbers("--concentration", concentration)
    if components == "auto":
        if not family.offers("sites"):
            raise ValueError(
                "This covariance has no prior, so its number of components cannot be learnt. "
                "Give --components, or find the number with mixzoo select."
            )
        return models.DPMixture(family, **given)
    if truncation is not None:
        raise ValueError("--truncation applies to --components auto only. Leave it out.")
    weights = models.DirichletWeights(int(components), **given)
    return models.Mixture(family, weights)


def build_families(declared: Declared, names: list[str]) -> dict[str, Any]:
    """Build the named families, and give each flag to those that take it."""
    arguments = {n: text for n, text in vars(declared).items() if n not in _MIXTURE_FLAGS}
    classes = {name: _class_of(name) for name in names}
    taken = {name: inspect.signature(one).parameters for name, one in classes.items()}
    accepted = set().union(*taken.values())
    refuse({n: text for n, text in arguments.items() if n not in accepted}, " or ".join(names))
    return {
        name: _family(name, {n: text for n, text in arguments.items() if n in taken[name]})
        for name in names
    }


def families_in(text: str) -> list[str]:
    known = [one.value for one in Model if not (one.textual or one == Model.mixed)]
    if unknown := [name for name in names_in(text) if name not in known]:
        raise ValueError(f"--families has {unknown[0]!r}. Choose from {', '.join(known)}.")
    return names_in(text)


def _class_of(name: str) -> Any:
    from .. import models

    return getattr(
        models, "LinearRegression" if name == "regression" else name.title().replace("-", "")
    )


def _family(name: str, arguments: dict[str, Any]) -> Any:
    family = _class_of(name)
    parameters = inspect.signature(family).parameters
    given: dict[str, Any] = {}
    for argument, text in arguments.items():
        flag = _flag(argument)
        parameter = parameters.get(argument)
        if text is None:
            if parameter and parameter.default is parameter.empty:
                raise ValueError(f"--model {name} needs {flag}. Give a column's name.")
        elif parameter is None:
            refuse({argument: text}, name)
        elif argument == "trials" and text.isdecimal():
            given[argument] = int(text)
        elif argument in _LISTS:
            given[argument] = names_in(text) if text else []
        elif argument.startswith("prior_") or argument in ("resolution", "dof"):
            given[argument] = numbers(flag, text)
        else:
            given[argument] = text
    built = family(**given)
    # `auto` simplifies only a family whose `learn` is unset, and this covariance was asked for.
    return built.replace(learn=built.learnt) if "covariance" in given else built


def _product(kinds: dict[str, list[str]], arguments: dict[str, Any]) -> Any:
    from ..models import Product

    poisson = {"learn": arguments.pop("learn")}
    gaussian = poisson | {name: arguments.pop(name) for name in ("covariance", "resolution")}
    options = {"Gaussian": gaussian, "Poisson": poisson, "Categorical": {}}
    refuse(arguments, Model.mixed)
    for kind, names in kinds.items():
        notify("Note", f"{kind}: {listed_names(names)}.")
    return Product(*((_family(kind, options[kind]), names) for kind, names in kinds.items()))


def _lda(components: str, seeds: list[str] | None, **priors: str | None) -> Any:
    from ..models import LDA

    seeded = _seeds(seeds or [])
    if components == "auto":
        components = str(max(DEFAULT_TOPICS, len(seeded) + 1))
        notify(
            "Note", f"LDA cannot learn its number of topics. Using {components}: see --components."
        )
    return LDA(int(components), seeds=seeded or None, **_concentrations(priors))


def _hdp(components: str, truncation: int | None, **priors: str | None) -> Any:
    from ..models import HDP

    if components != "auto":
        raise ValueError(
            "--model hdp learns its number of topics. To set or compare numbers, use --model lda."
        )
    sticks: dict[str, Any] = {} if truncation is None else {"truncation": truncation}
    return HDP(**_concentrations(priors), **sticks)


def _concentrations(priors: dict[str, str | None]) -> dict[str, Any]:
    from numpyro.distributions import Gamma

    return {
        name: Gamma(1.0, 1.0) if text == "learn" else numbers(_flag(name), text)
        for name, text in priors.items()
        if text is not None
    }


def _seeds(entries: list[str]) -> dict[str, list[str]]:
    """Parse --seeds. A topic that is named twice has the words of both entries."""
    seeds: dict[str, list[str]] = {}
    for entry in entries:
        name, _, words = entry.partition("=")
        if not (name.strip() and all(names_in(words))):
            raise ValueError(f"--seeds is {entry!r}. Give a name and words, as in war=army,troops.")
        seeds.setdefault(name.strip(), []).extend(names_in(words))
    return seeds
