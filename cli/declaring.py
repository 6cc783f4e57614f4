"""Building the model that the flags declare."""

import inspect
from dataclasses import replace
from typing import Any

from numpyro.distributions import Gamma

from .. import models
from ..data.display import listed_names
from ..data.known_labels import KnownLabels
from .flag_values import flag_of, given_flags, names_in, numbers, refuse
from .flags import TOPIC_FLAGS, Declared, Model
from .rows import Rows
from .terminal import notify

DEFAULT_TOPICS = 10

_MIXTURE_FLAGS = ("model", "concentration", "truncation")
_LISTS = ("covariates", "shared")


def build_model(declared: Declared, components: str, rows: Rows, family: Any = None) -> Any:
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
            _product(rows.kinds, arguments) if name == Model.mixed else _family(name, arguments)
        )
    known = None if rows.known is None else KnownLabels.of(rows.known, len(rows.known))
    if components == "auto" and known:
        components = str(max(known.numbers.max() + 1, 2))
        notify("Note", f"Using {components} components for the known labels: see --components.")
    if not rows.class_covariates:
        model = _mixture(family, components, concentration, truncation)
        return replace(model, groups=rows.groups)
    if components == "auto":
        raise ValueError(
            "--class-covariates need a number of classes. Give --components, or find the number "
            "with mixzoo select."
        )
    if flags := given_flags({"concentration": concentration, "truncation": truncation}):
        raise ValueError(f"{flags[0]} does not apply beside --class-covariates. Leave it out.")
    weights = models.CovariateWeights(int(components), rows.class_covariates)
    return models.Mixture(family, weights, groups=rows.groups)


def _mixture(
    family: Any, components: str, concentration: str | None, truncation: int | None
) -> Any:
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
    return models.Mixture(family, models.DirichletWeights(int(components), **given))


def build_families(declared: Declared, text: str) -> dict[str, Any]:
    """Build the families of --families, and give each flag to those that take it."""
    names = names_in(text)
    known = [one.value for one in Model if not (one.textual or one == Model.mixed)]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"--families has {unknown[0]!r}. Choose from {', '.join(known)}.")
    arguments = {n: value for n, value in vars(declared).items() if n not in _MIXTURE_FLAGS}
    classes = {name: _class_of(name) for name in names}
    taken = {name: inspect.signature(one).parameters for name, one in classes.items()}
    accepted = set().union(*taken.values())
    refuse({n: value for n, value in arguments.items() if n not in accepted}, " or ".join(names))
    return {
        name: _family(name, {n: value for n, value in arguments.items() if n in taken[name]})
        for name in names
    }


def _class_of(name: str) -> Any:
    if name == Model.regression:
        return models.LinearRegression
    return getattr(models, name.title().replace("-", ""))


def _family(name: str, arguments: dict[str, Any]) -> Any:
    family = _class_of(name)
    parameters = inspect.signature(family).parameters
    given: dict[str, Any] = {}
    for argument, text in arguments.items():
        flag = flag_of(argument)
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
    poisson = {"learn": arguments.pop("learn")}
    gaussian = poisson | {name: arguments.pop(name) for name in ("covariance", "resolution")}
    options = {"Gaussian": gaussian, "Poisson": poisson, "Categorical": {}}
    refuse(arguments, Model.mixed)
    for kind, names in kinds.items():
        notify("Note", f"{kind}: {listed_names(names)}.")
    return models.Product(*((_family(kind, options[kind]), names) for kind, names in kinds.items()))


def _lda(components: str, seeds: list[str] | None, **priors: str | None) -> Any:
    seeded = _seeds(seeds or [])
    if components == "auto":
        components = str(max(DEFAULT_TOPICS, len(seeded) + 1))
        notify(
            "Note", f"LDA cannot learn its number of topics. Using {components}: see --components."
        )
    return models.LDA(int(components), seeds=seeded or None, **_concentrations(priors))


def _hdp(components: str, truncation: int | None, **priors: str | None) -> Any:
    if components != "auto":
        raise ValueError(
            "--model hdp learns its number of topics. To set or compare numbers, use --model lda."
        )
    sticks: dict[str, Any] = {} if truncation is None else {"truncation": truncation}
    return models.HDP(**_concentrations(priors), **sticks)


def _concentrations(priors: dict[str, str | None]) -> dict[str, Any]:
    return {
        name: Gamma(1.0, 1.0) if text == "learn" else numbers(flag_of(name), text)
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
