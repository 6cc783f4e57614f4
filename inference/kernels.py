"""The hand-written samplers in NumPyro's own machinery: as `MCMCKernel`s and in `HMCGibbs`."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

from jax import Array
from numpyro.infer.util import unconstrain_fn

from ..models.mixture import Mixture
from ..models.model import Model
from .engine.scheme import Sampler
from .mixtures.kernel_target import MixtureTarget
from .numpyro_bridge.adapter import SchemeKernel, Sites
from .numpyro_bridge.metropolis import MetropolisHastings, Proposal
from .registry import kind_of, why_unknown


class ModelKernel(SchemeKernel):
    """A sampler of ours, or the one that a method names, as a kernel for a model."""

    def __init__(self, model: Model, scheme: Sampler | str, **options: Any) -> None:
        name = type(self).__name__
        if not isinstance(model, Model):
            raise TypeError(
                f"{name} needs a mixzoo Mixture, LDA or HDP, not {model!r}. "
                "Inside a model of your own, use HMCGibbs with conjugate_gibbs_fn."
            )
        self.model = model.replace(latents="marginalized")
        kind = kind_of(self.model)
        chosen = kind.schemes.get(scheme) if isinstance(scheme, str) else scheme
        if refusal := kind.refusal(chosen) if chosen else why_unknown(str(scheme)):
            raise ValueError(f"{name} cannot fit this model: {refusal}. See methods(model).")
        sampler = dataclasses.replace(cast(Sampler, chosen), **options)
        super().__init__(sampler, kind.kernel_target, kind.is_infinite)


class ConjugateGibbs(ModelKernel):
    """The ``gibbs`` method as a NumPyro kernel. Its draws carry the program's site names.

    Examples
    --------
    >>> mcmc = MCMC(ConjugateGibbs(GaussianMixture(2)), num_warmup=200, num_samples=1000)
    >>> mcmc.run(key, x, extra_fields=["log_likelihood"])  # doctest: +SKIP
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model, "gibbs")


class PartiallyCollapsedGibbs(ModelKernel):
    """The ``partially-collapsed-gibbs`` method as a NumPyro kernel. See `CollapsedGibbs`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, "partially-collapsed-gibbs")


class CollapsedGibbs(ModelKernel):
    """The ``collapsed-gibbs`` method as a NumPyro kernel.

    The program's weights and components are drawn given each partition, so `Predictive` takes the
    draws. Shapes are fixed here, so an infinite mixture's truncation caps its number of clusters.
    A step that met the cap sets the extra field ``truncation_reached``, and the first one warns.
    The extra field ``labels`` holds the partitions.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model, "collapsed-gibbs")


class SplitMerge(ModelKernel):
    """The ``split-merge`` method as a NumPyro kernel. See `CollapsedGibbs`.

    Parameters
    ----------
    num_moves
        The split or merge proposals in each step.
    gibbs_sweeps
        Whether a collapsed sweep follows them.
    """

    def __init__(self, model: Mixture, num_moves: int = 1, gibbs_sweeps: bool = True) -> None:
        super().__init__(model, "split-merge", num_moves=num_moves, gibbs_sweeps=gibbs_sweeps)


class Metropolis(MetropolisHastings):
    """Metropolis-Hastings on the continuous sites of a NumPyro model.

    By default a Gaussian random walk moves all sites at once, in unconstrained space. Its
    covariance and scale adapt during warm-up (Haario et al. 2001) and are then fixed.

    Parameters
    ----------
    model
        A `Mixture`, or another NumPyro model whose latent sites are all continuous.
    proposal
        A function from the current sites to a dict of NumPyro distributions, one for each site
        that it moves, over the site's own values. The Hastings correction is applied, and a
        value outside the site's support is rejected. The random walk moves the other sites.

    Examples
    --------
    >>> def proposal(sites):
    ...     return {"rates": dist.LogNormal(jnp.log(sites["rates"]), 0.05)}
    >>> MCMC(Metropolis(model, proposal), num_warmup=2000, num_samples=10_000)  # doctest: +SKIP
    """

    def __init__(self, model: Callable, proposal: Proposal | None = None) -> None:
        if isinstance(model, Model):
            model = model.replace(latents="marginalized")
        super().__init__(model, proposal)

    def first_position(self, rng_key: Array, args: tuple, kwargs: dict) -> Sites:
        kind = kind_of(self.model) if isinstance(self.model, Model) else None
        if kind and (sites := kind.first_sites(rng_key, args, kwargs)):
            return unconstrain_fn(self.model, args, kwargs, sites)
        return super().first_position(rng_key, args, kwargs)


def conjugate_gibbs_fn(
    model: Mixture | Callable[[dict[str, Array]], Mixture],
    x: Any,
    *,
    given: Any = None,
    known_labels: Any = None,
) -> Callable:
    """A model's conjugate updates, as the `gibbs_fn` of NumPyro's `HMCGibbs`.

    It draws the labels, then the sites in `gibbs_sites` given them. Those may be the weight
    prior's sites, the family's, or both; HMC moves the rest.

    Parameters
    ----------
    model
        A mixture or, if its priors are sites of a larger model, a function that builds the
        mixture from the dict of HMC's sites.
    x, given, known_labels
        What the mixture is called with. It may be called under ``numpyro.handlers.scope``.

    Examples
    --------
    >>> gibbs_fn = conjugate_gibbs_fn(model, x)  # doctest: +SKIP
    >>> kernel = HMCGibbs(NUTS(model), gibbs_fn, ["means", "covariances"])  # doctest: +SKIP
    """

    def gibbs_fn(rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        kernel = ConjugateGibbs(model if isinstance(model, Model) else model(hmc_sites))
        target = MixtureTarget(
            cast(Mixture, kernel.model), x, given=given, known_labels=known_labels
        )
        return target.gibbs_update(rng_key, gibbs_sites, hmc_sites)

    return gibbs_fn
