"""A mixture as our samplers see it inside NumPyro's own machinery."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.joint import JointParams
from ...models.mixture import Mixture
from ..engine.scheme import Sampler
from ..numpyro_bridge.adapter import KernelTarget, Observation, Sites
from . import kmeans
from .blocking import blocked_problem
from .demands import MISSING_NEED_PARAMETERS, demands_of
from .initialisation import SUBSAMPLE, search
from .problem import MixtureProblem
from .samplers.gibbs import Gibbs


class MixtureTarget(KernelTarget):
    problem: MixtureProblem

    def __init__(
        self, model: Mixture, x: Any, *, given: Any = None, latents: str | None = None
    ) -> None:
        self.values, columns = model.arrange(x, given)
        self.resolved = model.resolve(columns)
        self.problem = blocked_problem(self.resolved, self.values)

    def why_not(self, scheme: Sampler) -> str | None:
        names = self.resolved.columns.names
        if not demands_of(scheme).imputes and self.resolved.model.needs_imputation(
            self.values, names
        ):
            return f"{MISSING_NEED_PARAMETERS}. Use ConjugateGibbs."
        return None

    def from_sites(self, sites: Sites) -> JointParams:
        joint = self.resolved.joint
        return joint.params_in(joint.from_sites(sites), self.resolved.units)

    def latent_sites(self, params: JointParams) -> Sites:
        params = self.problem.joint.params_in(params, self.resolved.units.inverse)
        return self.resolved.joint.site_values(params)

    def sites(self, params: JointParams) -> Sites:
        """The latent sites and the deterministic ones."""
        joint = self.problem.joint
        variables = joint.convert(joint.variables(params), self.resolved.units.inverse)
        return variables | self.latent_sites(params)

    def first_params(self, rng_key: Array) -> JointParams:
        search_key, draw_key = jax.random.split(rng_key)
        rows = np.linspace(0, len(self.values) - 1, min(len(self.values), SUBSAMPLE)).astype(int)
        x = self.problem.joint.family.working_rows(self.values[rows], self.resolved.units)
        weight = np.ones(len(rows))
        scale = len(self.values) / len(rows)
        start, _ = search(self.problem.joint, x, weight, search_key, kmeans.CAREFUL, scale)
        return start.draw(self.problem.joint, draw_key)

    def first_sites(self, rng_key: Array) -> Sites:
        """Latent sites near a k-means partition, and off the boundary of their support."""
        params = jax.jit(self.first_params)(rng_key)
        return self.latent_sites(self.problem.joint.off_boundary(params))

    def observe(self, scheme: Sampler, state: object, rng_key: Array) -> Observation:
        record = scheme.record(self.problem, state, rng_key)
        log_likelihood = record.objective + self.resolved.log_jacobians(self.values).sum()
        sites = self.sites(scheme.current(self.problem, state))
        reached = jnp.asarray(False)
        if self.resolved.model.weights.infinite:
            sites["num_clusters"] = record.variables["num_clusters"]
            reached = demands_of(scheme).reached_truncation(state, record)
        return Observation(
            sites, log_likelihood, record.labels.ravel()[: len(self.values)], reached
        )

    def gibbs_update(self, rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        """Draw the labels, and then the `gibbs_sites` given them."""
        joint = self.problem.joint
        params = self.from_sites(hmc_sites | gibbs_sites)
        blocks = [set(joint.weights.site_values(params.weights))]
        blocks.append(set(joint.family.site_values(params.family)))
        if set(gibbs_sites) not in (*blocks, blocks[0] | blocks[1]):
            raise ValueError(
                f"gibbs_sites is {sorted(gibbs_sites)}, but the conjugate updates draw "
                f"{sorted(blocks[0])} and {sorted(blocks[1])} as blocks. Name either or both."
            )
        label_key, update_key = jax.random.split(rng_key)
        stats = Gibbs().init(self.problem, params, label_key, 0).totals.stats
        sites = self.latent_sites(joint.resample(update_key, stats, params))
        return {name: sites[name] for name in gibbs_sites}
