"""A topic model as our samplers see it inside NumPyro's own machinery."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...data.conversion import as_corpus
from ...models.admixture import TopicParams
from ...models.core.arguments import is_traced
from ...models.text_program import checked_lengths
from ...models.topic_model import TopicModel
from ..engine.scheme import Sampler
from ..numpyro_bridge.adapter import KernelTarget, Observation, Sites
from .initialisation import rough_topics, warmed
from .problem import TokenState, TopicProblem


class TopicTarget(KernelTarget):
    problem: TopicProblem

    def __init__(
        self, model: TopicModel, x: Any, *, given: Any = None, latents: str | None = None
    ) -> None:
        """Traced counts need their documents' lengths as `given`."""
        if not is_traced(x):
            corpus = as_corpus(x)
            self.problem = TopicProblem.of(model.for_corpus(corpus)[0], corpus)
        elif given is None or is_traced(given):
            raise ValueError(
                "The number of tokens sets a shape. Leave jit_model_args off for a topic model."
            )
        else:
            self.problem = TopicProblem.of_matrix(model, x, checked_lengths(given))

    def from_sites(self, sites: Sites) -> TopicParams:
        return self.problem.joint.from_sites(sites)

    def first_params(self, rng_key: Array) -> TopicParams:
        start = warmed(self.problem, rough_topics(self.problem, rng_key))
        return start.draw(self.problem.joint, None)

    def observe(self, scheme: Sampler, state: TokenState, rng_key: Array) -> Observation:
        joint = self.problem.joint
        params = joint.in_order_of_sites(scheme.current(self.problem, state))
        sites = joint.variables(params) | joint.site_values(params)
        return Observation(
            sites, self.problem.log_likelihood(params), state.labels, jnp.asarray(False)
        )
