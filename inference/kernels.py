"""The hand-written samplers in NumPyro's own machinery: as `MCMCKernel`s and in `HMCGibbs`."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel

from ..models.joint import Pair
from ..models.lda import LDA
from ..models.mixture import Bound, Mixture
from . import kmeans, urn_samplers
from .convergence import FitWarning
from .gibbs import Gibbs
from .posing import pose
from .problem import Problem
from .sampler import Sampler
from .scheme import GAPS_NEED_PARAMETERS
from .starts import SUBSAMPLE, search
from .topics import samplers as topics
from .topics.program import TopicSetting


class KernelState(NamedTuple):
    z: dict[str, Array]  # the program's sites, in the data's units
    log_likelihood: Array
    labels: Array  # the partition; its numbers need not be the places of the components
    truncation_reached: Array
    warned: Array
    inner: Any  # the scheme's own state, in working units
    rng_key: Array


class Setting(NamedTuple):
    """A model with the arguments of its program, and the way between its sites and a scheme."""

    bound: Bound
    values: Any
    problem: Problem

    @classmethod
    def of(cls, model: Mixture, x: Any, *, given: Any = None, latents: Any = None) -> "Setting":
        values, columns = model.arrange(x, given)
        bound = model.bind(columns)
        return cls(bound, values, pose(bound, values))

    def from_sites(self, sites: dict[str, Array]) -> Pair:
        joint = self.bound.joint
        return joint.params_in(joint.from_sites(sites), self.bound.units)

    def latent_sites(self, params: Pair) -> dict[str, Array]:
        params = self.problem.joint.params_in(params, self.bound.units.inverse)
        return self.bound.joint.site_values(params)

    def sites(self, params: Pair) -> dict[str, Array]:
        """The latent sites and the deterministic ones."""
        joint = self.problem.joint
        variables = joint.convert(joint.variables(params), self.bound.units.inverse)
        return variables | self.latent_sites(params)

    def first_params(self, rng_key: Array) -> Pair:
        search_key, draw_key = jax.random.split(rng_key)
        rows = np.linspace(0, len(self.values) - 1, min(len(self.values), SUBSAMPLE)).astype(int)
        x = self.problem.joint.family.working_rows(self.values[rows], self.bound.units)
        weight, scale = np.ones(len(rows)), len(self.values) / len(rows)
        start, _ = search(self.problem.joint, x, weight, search_key, kmeans.CAREFUL, scale)
        return start.draw(self.problem.joint, draw_key)

    def observe(self, scheme: Sampler, inner: Any, rng_key: Array) -> tuple:
        """A state's sites, log likelihood and labels, and whether it has reached the truncation."""
        record = scheme.record(self.problem, inner, rng_key)
        log_density = record.objective + self.bound.log_jacobians(self.values).sum()
        sites = self.sites(scheme.current(self.problem, inner))
        infinite = self.bound.model.weights.infinite
        if infinite:
            sites["num_clusters"] = record.variables["num_clusters"]
        reached = jnp.asarray(infinite and scheme.reached_truncation(inner, record))
        return sites, log_density, record.labels.ravel()[: len(self.values)], reached


def first_sites(model: Mixture, rng_key: Array, args: tuple, kwargs: dict) -> dict[str, Array]:
    """Latent sites near a k-means partition, and off the boundary of their support."""
    setting = Setting.of(model, *args, **kwargs)
    params = jax.jit(setting.first_params)(rng_key)
    return setting.latent_sites(setting.problem.joint.off_boundary(params))


def over_chains(function: Callable, rng_key: Array) -> Callable:
    """`function`, mapped over chains if `rng_key` is a batch, as under vectorised `MCMC`."""
    is_typed = jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
    return jax.vmap(function) if rng_key.ndim > (0 if is_typed else 1) else function


class SchemeKernel(MCMCKernel):
    """The adapter that makes a sampler of ours a NumPyro kernel.

    `init_params`, if given, are values of the latent sites on their own, constrained scale.
    """

    sample_field = "z"
    default_fields: tuple[str, ...] = ("z",)

    def __init__(self, model: Mixture | LDA, scheme: Sampler) -> None:
        if not isinstance(model, Mixture | LDA):
            raise TypeError(
                f"{type(self).__name__} needs a mixzoo Mixture or LDA, not {model!r}. "
                "Inside a model of your own, use HMCGibbs with conjugate_gibbs_fn."
            )
        if refusal := scheme.refusal(model):
            raise ValueError(
                f"{type(self).__name__} cannot fit this model: {refusal}. See methods(model)."
            )
        self.model: Any = model.replace(latents="marginalized")
        self.scheme = dataclasses.replace(scheme, _keep_labels=True)
        self._setting: Any = TopicSetting if isinstance(model, LDA) else Setting
        self._infinite = isinstance(model, Mixture) and model.weights.infinite
        if self._infinite:
            self.default_fields = ("z", "truncation_reached")

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> Any:
        setting = self._setting.of(self.model, *model_args, **model_kwargs)
        if not self.scheme.fills_gaps and self.model.fills_gaps(
            setting.values, setting.bound.columns.names
        ):
            raise ValueError(
                f"{type(self).__name__} cannot fit these rows: {GAPS_NEED_PARAMETERS}. "
                "Use ConjugateGibbs."
            )

        def begin(rng_key: Array, sites: Any) -> Any:
            rng_key, start_key, begin_key = jax.random.split(rng_key, 3)
            params = setting.first_params(start_key) if sites is None else setting.from_sites(sites)
            inner = self.scheme.begin(setting.problem, params, begin_key, num_warmup)
            return self._state(setting, inner, rng_key, jnp.asarray(True))._replace(
                warned=jnp.asarray(False)
            )

        return jax.jit(over_chains(begin, rng_key))(rng_key, init_params)

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict) -> Any:
        setting = self._setting.of(self.model, *model_args, **model_kwargs)

        def step(state: Any) -> Any:
            rng_key, step_key = jax.random.split(state.rng_key)
            inner = self.scheme.step(setting.problem, state.inner, step_key)
            return self._state(setting, inner, rng_key, state.warned)

        return over_chains(step, state.rng_key)(state)

    def _state(self, setting: Setting, inner: Any, rng_key: Array, warned: Any) -> Any:
        rng_key, record_key = jax.random.split(rng_key)
        seen = setting.observe(self.scheme, inner, record_key)
        warned = _warn_once(seen[-1], warned) if self._infinite else warned
        return KernelState(*seen, warned, inner, rng_key)  # type: ignore[call-arg]


def _warn_once(reached: Any, warned: Array) -> Array:
    def warn(due: Any) -> None:
        if due:
            message = "The chain reached its truncation, which cuts the posterior off. Raise it."
            warnings.warn(message, FitWarning, stacklevel=1)

    def on_cpu(due: Array) -> None:
        lax.cond(due, partial(jax.debug.callback, warn), lambda _: None, due)

    # An accelerator is not held up for this. There, the field truncation_reached tells.
    lax.platform_dependent(reached & ~warned, cpu=on_cpu, default=lambda _: None)
    return reached | warned


class ConjugateGibbs(SchemeKernel):
    """The ``gibbs`` method as a NumPyro kernel. Its draws carry the program's site names.

    Examples
    --------
    >>> mcmc = MCMC(ConjugateGibbs(GaussianMixture(2)), num_warmup=200, num_samples=1000)
    >>> mcmc.run(key, x, extra_fields=["log_likelihood"])  # doctest: +SKIP
    """

    def __init__(self, model: Mixture | LDA) -> None:
        super().__init__(model, topics.TopicGibbs() if isinstance(model, LDA) else Gibbs())


class PartiallyCollapsedGibbs(SchemeKernel):
    """The ``partially-collapsed-gibbs`` method as a NumPyro kernel. See `CollapsedGibbs`."""

    def __init__(self, model: Mixture | LDA) -> None:
        super().__init__(
            model,
            topics.PartiallyCollapsedTopicGibbs()
            if isinstance(model, LDA)
            else urn_samplers.PartiallyCollapsedGibbs(),
        )


class CollapsedGibbs(SchemeKernel):
    """The ``collapsed-gibbs`` method as a NumPyro kernel.

    The program's weights and components are drawn given each partition, so `Predictive` takes the
    draws. Shapes are fixed here, so an infinite mixture's truncation caps its number of clusters.
    A step that met the cap sets the extra field ``truncation_reached``, and the first one warns.
    The extra field ``labels`` holds the partitions.
    """

    def __init__(self, model: Mixture | LDA) -> None:
        super().__init__(
            model,
            topics.CollapsedTopicGibbs()
            if isinstance(model, LDA)
            else urn_samplers.CollapsedGibbs(),
        )


class SplitMerge(SchemeKernel):
    """The ``split-merge`` method as a NumPyro kernel. See `CollapsedGibbs`.

    Parameters
    ----------
    num_moves
        The split or merge proposals in each step.
    gibbs_sweeps
        Whether a collapsed sweep follows them.
    """

    def __init__(self, model: Mixture, num_moves: int = 1, gibbs_sweeps: bool = True) -> None:
        super().__init__(model, urn_samplers.SplitMerge(num_moves, gibbs_sweeps))


def conjugate_gibbs_fn(
    model: Mixture | Callable[[dict[str, Array]], Mixture], x: Any, *, given: Any = None
) -> Callable:
    """A model's conjugate updates, as the `gibbs_fn` of NumPyro's `HMCGibbs`.

    It draws the labels, then the sites in `gibbs_sites` given them. Those may be the weight
    prior's sites, the family's, or both; HMC moves the rest.

    Parameters
    ----------
    model
        A mixture or, if its priors are sites of a larger model, a function that builds the
        mixture from the dict of HMC's sites.
    x, given
        What the mixture is called with.

    Examples
    --------
    >>> gibbs_fn = conjugate_gibbs_fn(model, x)  # doctest: +SKIP
    >>> kernel = HMCGibbs(NUTS(model), gibbs_fn, ["means", "covariances"])  # doctest: +SKIP
    """

    def gibbs_fn(rng_key: Array, gibbs_sites: dict, hmc_sites: dict) -> dict[str, Array]:
        kernel = ConjugateGibbs(model if isinstance(model, Mixture) else model(hmc_sites))
        setting = Setting.of(kernel.model, x, given=given)
        joint, params = setting.problem.joint, setting.from_sites(hmc_sites | gibbs_sites)
        blocks = [set(joint.weights.site_values(params.weights))]
        blocks.append(set(joint.family.site_values(params.family)))
        if set(gibbs_sites) not in (*blocks, blocks[0] | blocks[1]):
            raise ValueError(
                f"gibbs_sites is {sorted(gibbs_sites)}, but the conjugate updates draw "
                f"{sorted(blocks[0])} and {sorted(blocks[1])} as blocks. Name either or both."
            )
        label_key, update_key = jax.random.split(rng_key)
        stats = kernel.scheme.begin(setting.problem, params, label_key, 0).tally.stats
        sites = setting.latent_sites(joint.resample(update_key, stats, params))
        return {name: sites[name] for name in gibbs_sites}

    return gibbs_fn
