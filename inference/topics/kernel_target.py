"""LDA as our samplers see it inside NumPyro's own machinery."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...data.conversion import as_corpus
from ...models.core.arguments import is_traced
from ...models.lda import LDA, TopicParams
from ..engine.scheme import Sampler
from ..numpyro_bridge.adapter import KernelTarget, Observation, Sites
from .initialisation import seeded, warmed
from .problem import TokenState, TopicProblem


class TopicTarget(KernelTarget):
    problem: TopicProblem

    def __init__(self, model: LDA, x: Any, *, latents: str | None = None) -> None:
        if is_traced(x):
            raise ValueError("The number of tokens sets a shape. Leave jit_model_args off for LDA.")
        self.problem = TopicProblem.of(model, as_corpus(x))

    def from_sites(self, sites: Sites) -> TopicParams:
        return self.problem.joint.from_sites(sites)

    def first_params(self, rng_key: Array) -> TopicParams:
        return warmed(self.problem, seeded(self.problem, rng_key)).draw(self.problem.joint, None)

    def observe(self, scheme: Sampler, state: TokenState, rng_key: Array) -> Observation:
        joint = self.problem.joint
        params = scheme.current(self.problem, state)
        sites = joint.variables(params) | joint.site_values(params)
        return Observation(
            sites, self.problem.log_likelihood(params), state.labels, jnp.asarray(False)
        )
