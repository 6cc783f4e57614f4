"""Geweke's (2004) joint-distribution test of a sampler."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax import Array, lax
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import unconstrain_fn

from ...data import Corpus
from ...inference.inspection import KernelState, SchemeKernel, exactly, sampler_kernel
from ...models import HDP, LDA, Mixture
from ...models.core.arguments import whole_number
from ...models.core.handlers import exclusive_handlers
from ...models.text_program import checked_lengths
from ...models.topic_model import TopicModel
from .z_scores import SamplerTest, judged

Sites = dict[str, Array]


def geweke_test(
    model: Mixture | TopicModel,
    kernel: Any = "gibbs",
    *,
    num_rows: int | None = None,
    given: Any = None,
    known_rows: Sequence[int] = (),
    num_chains: int = 3000,
    num_steps: int = 20,
    seed: int = 0,
) -> SamplerTest:
    """Test whether a kernel leaves the posterior invariant.

    Each chain starts at a draw from the prior, and then alternates simulating data with one
    step of the kernel. If the kernel is right, the draws keep the prior's joint distribution.
    The chains are independent, so no autocorrelation needs estimating. They are compared with
    the program's own prior draws by the centre and spread of their ranks, which heavy tails do
    not upset. Like any such test, it cannot tell that a kernel mixes.

    Parameters
    ----------
    model
        A mixture with explicit priors, or a topic model. Give an `HDP` a small truncation.
    kernel
        A sampler's name, a NumPyro kernel or its class, or a function
        ``(rng_key, sites, x) -> sites`` that JAX can trace. With `known_rows` it also gets
        ``known_labels``. For an `HDP`, ``"gibbs"`` means its one sampler.
    num_rows, given
        What the model simulates with; 5 rows by default. `given` holds any covariates and groups.
        For a topic model it holds the documents' lengths, which are 3 by default, or a corpus
        whose lengths and words are taken. Without one there are three words, or one for each
        entry of ``eta``.
    known_rows
        The positions of rows whose simulated labels the kernel is told, as ``known_labels``.

    Examples
    --------
    >>> geweke_test(PoissonMixture(2, prior_shape=2.0, prior_rate=0.5)).passed
    True
    """
    if not isinstance(model, Mixture | TopicModel):
        raise TypeError(f"model must be one such as PoissonMixture(2) or LDA(2), not {model!r}.")
    num_chains = whole_number("num_chains", num_chains, 30)
    num_steps = whole_number("num_steps", num_steps)
    num_rows = 5 if num_rows is None and given is None else num_rows
    model = model.replace(latents="marginalized")
    blank = None
    if isinstance(model, TopicModel):
        model, blank = _over_numbered_words(model, num_rows, given)
        given = blank.lengths
        num_rows = len(given)
        kernel = "collapsed-gibbs" if isinstance(model, HDP) and kernel == "gibbs" else kernel
    transition = _transition(model, kernel, {} if given is None else {"given": given})
    reveal = _revealing(model, known_rows, num_rows, given)

    def simulate(rng_key: Array, sites: Sites) -> tuple[Sites, Array, Sites]:
        seeded = handlers.substitute(handlers.seed(model, rng_key), sites)
        latents = "enumerated" if reveal else None
        sizes = {"num_rows": num_rows, "given": given}
        trace = handlers.trace(seeded).get_trace(blank, **sizes, latents=latents)
        rows = trace.pop("obs")
        told = {"known_labels": reveal(trace.pop("labels")["value"])} if reveal else {}
        latent = {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
        return latent, rows["value"], told

    def measured(sites: Sites, x: Array, told: Sites) -> Sites:
        seeded = handlers.substitute(handlers.seed(model, 0), sites)
        trace = handlers.trace(seeded).get_trace(x, given=given, **told)
        return sites | {"log_likelihood": trace["obs"]["fn"].log_prob(x).sum()}

    def forward(rng_key: Array) -> Sites:
        return measured(*simulate(rng_key, {}))

    def step(sites: Sites, rng_key: Array) -> tuple[Sites, Sites]:
        data_key, kernel_key = jax.random.split(rng_key)
        _, x, told = simulate(data_key, sites)
        moved = transition(kernel_key, sites, x, **told)
        sites = {name: moved[name] for name in sites}
        return sites, measured(sites, x, told)

    def chain(start_and_keys: tuple[Sites, Array]) -> Sites:
        return lax.scan(step, *start_and_keys)[1]

    with exactly(), exclusive_handlers():
        forward_key, chain_key = jax.random.split(jax.random.key(seed))
        direct_keys = jax.random.split(forward_key, num_chains * num_steps)
        chain_keys = jax.random.split(chain_key, num_chains)
        keys = jax.vmap(partial(jax.random.split, num=num_steps + 1))(chain_keys)
        # The chains' starts come from the same loop, since the prior is slow to compile.
        prior = jax.device_get(lax.map(forward, jnp.concatenate([keys[:, 0], direct_keys])))
        direct = {name: draws[num_chains:] for name, draws in prior.items()}
        starts = {name: prior[name][:num_chains] for name in prior if name != "log_likelihood"}
        chains = jax.device_get(lax.map(chain, (starts, keys[:, 1:])))
    return judged(_compare(direct, chains), num_chains)


def _over_numbered_words(
    model: TopicModel, num_rows: int | None, given: Any
) -> tuple[TopicModel, Corpus]:
    """Restate the model over numbered words, as simulated counts have, with a blank corpus."""
    if not isinstance(given, Corpus):
        lengths = np.full(num_rows or 0, 3) if given is None else checked_lengths(given)
        num_words = model.num_words if model.num_words > 1 else 3
        given = Corpus(np.outer(lengths, np.arange(num_words) == 0))
    model = model.for_corpus(given)[0]
    if seeds := getattr(model, "seeds", None):
        number = given.vocabulary.index
        numbered = {n: {str(number(w)): c for w, c in words.items()} for n, words in seeds.items()}
        model = replace(cast(LDA, model), seeds=numbered)
    return model, Corpus(given.counts)


def _revealing(
    model: Mixture | TopicModel, known_rows: Sequence[int], num_rows: int | None, given: Any
) -> Callable[[Array], Array] | None:
    """Make the function that turns the simulated labels of all cases into ``known_labels``."""
    if not len(known_rows):
        return None
    if not isinstance(model, Mixture):
        raise ValueError("In a topic model a document has no one label. Leave known_rows out.")
    owners = np.arange(num_rows or len(given))
    if model.groups is not None:
        labels = model.label_columns
        owners = labels.grouped(labels.split(given)[1]).by_row(owners)
    if not np.isin(known_rows, np.arange(len(owners))).all():
        raise ValueError(f"known_rows must be positions among the {len(owners)} rows.")
    is_known = np.isin(owners, owners[np.array(known_rows)])
    return lambda drawn: jnp.where(is_known, drawn[owners], -1)


def _transition(model: Mixture | TopicModel, kernel: Any, fixed: dict) -> Callable:
    if isinstance(kernel, str):
        kernel = sampler_kernel(model, kernel)
    elif isinstance(kernel, type):
        kernel = kernel(model)
    if not isinstance(kernel, MCMCKernel):
        return kernel

    def transition(rng_key: Array, sites: Sites, x: Array, **told: Array) -> Sites:
        args = (jnp.asarray(x),)
        kwargs = fixed | told
        if not isinstance(kernel, SchemeKernel):
            sites = unconstrain_fn(model, args, kwargs, sites)
        state = kernel.init(rng_key, 0, sites, args, kwargs)
        if isinstance(state, KernelState):  # the truncation is part of what is tested
            state = state._replace(warned=jnp.asarray(True))
        state = kernel.sample(state, args, kwargs)
        return kernel.postprocess_fn(args, kwargs)(getattr(state, kernel.sample_field))

    return transition


def _compare(direct: dict[str, np.ndarray], chains: dict[str, np.ndarray]) -> pd.Series:
    scores = {}
    for name, draws in direct.items():
        for index in np.ndindex(draws.shape[1:]):
            prior = draws[(..., *index)]
            sampled = chains[name][(..., *index)]
            if np.ptp(prior) == 0:
                continue
            pooled = np.concatenate([prior, sampled.ravel()])
            ranks = scipy.stats.rankdata(pooled) / len(pooled) - 0.5
            for aspect, values in (("centre", ranks), ("spread", ranks**2)):
                by_chain = values[len(prior) :].reshape(sampled.shape).mean(axis=1)
                test = scipy.stats.ttest_ind(by_chain, values[: len(prior)], equal_var=False)
                scores[f"{name}{list(index) or ''} {aspect}"] = test.statistic
    return pd.Series(scores)
