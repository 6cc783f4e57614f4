"""LDA's NumPyro program as NUTS and SVI see it, and its sites as the kernels in `MCMC` do."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array

from ...data.conversion import as_corpus
from ...models.arguments import is_traced
from ...models.lda import LDA, TopicParams, log_likelihood
from ..program import Program
from .problem import TopicProblem
from .starts import seeded, warmed


@dataclass(frozen=True, eq=False)
class TopicProgram(Program):
    problem: Any

    def __call__(self) -> None:
        logs = self.problem.joint.sites().logs
        numpyro.factor("obs", log_likelihood(logs, self.problem.documents).sum())

    def site_values(self, params: Any) -> dict[str, Array]:
        return self.problem.joint.site_values(params)


class TopicSetting(NamedTuple):
    """What `kernels.Setting` is to a mixture."""

    problem: TopicProblem

    @classmethod
    def of(cls, model: LDA, x: Any, *, latents: Any = None) -> "TopicSetting":
        if is_traced(x):
            raise ValueError("The number of tokens sets a shape. Leave jit_model_args off for LDA.")
        return cls(TopicProblem.of(model, as_corpus(x)))

    def from_sites(self, sites: dict[str, Array]) -> TopicParams:
        return self.problem.joint.from_sites(sites)

    def first_params(self, rng_key: Array) -> TopicParams:
        return warmed(self.problem, seeded(self.problem, rng_key)).draw(self.problem.joint, None)

    def observe(self, scheme: Any, inner: Any, rng_key: Array) -> tuple:
        joint, params = self.problem.joint, scheme.current(self.problem, inner)
        sites = joint.variables(params) | joint.site_values(params)
        log_density = log_likelihood(params.logs, self.problem.documents).sum()
        return sites, log_density, inner.labels, jnp.asarray(False)
