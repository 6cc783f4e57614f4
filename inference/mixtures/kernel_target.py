"""A mixture as our samplers see it inside NumPyro's own machinery."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.core.arguments import is_traced
from ...models.core.prior import latent_sizes
from ...models.families.hierarchical.prior import given_hyperparameters, hyperparameters
from ...models.joint import JointParams
from ...models.mixture import Mixture
from ..engine.scheme import Sampler
from ..numpyro_bridge.adapter import KernelTarget, Observation, Sites
from .blocking import blocked_problem
from .demands import demands_of
from .problem import MixtureProblem
from .samplers.gibbs import Gibbs, after_metropolis
from .starts import kmeans
from .starts.initialisation import search
from .starts.start import SUBSAMPLE, sample_rows


class MixtureTarget(KernelTarget):
    problem: MixtureProblem

    def __init__(
        self,
        model: Mixture,
        x: Any,
        *,
        given: Any = None,
        latents: str | None = None,
        known_labels: Any = None,
    ) -> None:
        self.resolved, self.cases = model.resolve_on(x, given, known_labels)
        self.values = self.cases.cells
        self.problem, self.slots = blocked_problem(self.resolved, self.cases)
        ready: Any = jax.tree.structure(self.problem.joint.family)
        if ready != jax.tree.structure(self.resolved.working.family):
            self.why_not_traced = "The missing cells set the shapes of this sampler's arrays."

    def _unless_invalid(self, sites: Sites, valid: Array | bool = True) -> Sites:
        """No error can be raised for a traced cell, so a wrong one turns the draws to NaN."""
        if not is_traced(self.values) or self.resolved.model.textual:
            return sites
        valid &= self.resolved.model.coding(self.resolved.columns).is_valid(self.values).all()
        return {name: jnp.where(valid, value, jnp.nan) for name, value in sites.items()}

    def from_sites(self, sites: Sites) -> JointParams:
        joint = self.resolved.joint
        return joint.params_in(joint.from_sites(sites), self.resolved.units)

    def latent_sites(self, params: JointParams) -> Sites:
        params = self.problem.joint.params_in(params, self.resolved.units.inverse)
        return self.resolved.joint.site_values(params)

    def refusal(self, scheme: Sampler) -> str | None:
        known = self.problem.known is not None
        return demands_of(scheme).refusal_of_labels(self.resolved.model, known)

    def first_params(self, rng_key: Array) -> JointParams:
        search_key, draw_key = jax.random.split(rng_key)
        chosen = np.linspace(0, len(self.cases) - 1, min(len(self.cases), SUBSAMPLE)).astype(int)
        joint = self.problem.joint
        cases = self.cases[chosen]
        rows, weight = sample_rows(joint, self.resolved.units, cases, np.ones(len(cases)), False)
        scale = len(self.cases) / len(cases)
        start, _ = search(joint, rows, weight, search_key, kmeans.CAREFUL, scale, False)
        return start.draw(joint, draw_key)

    def first_sites(self, rng_key: Array) -> Sites:
        """Return latent sites near a k-means partition, and off the boundary of their support."""
        params = jax.jit(self.first_params)(rng_key)
        return self.latent_sites(self.problem.joint.off_boundary(params))

    def observe(self, scheme: Sampler, state: object, rng_key: Array) -> Observation:
        record = scheme.record(self.problem, state, rng_key)
        log_likelihood = record.objective + self.resolved.log_jacobians(self.values).sum()
        joint = self.problem.joint
        params = scheme.current(self.problem, state)
        variables = joint.convert(joint.variables(params), self.resolved.units.inverse)
        sites = joint.with_matrices(variables) | self.latent_sites(params)
        sites = self._unless_invalid(sites, jnp.isfinite(log_likelihood))
        reached = jnp.asarray(False)
        if self.resolved.model.weights.infinite:
            sites["num_clusters"] = record.variables["num_clusters"]
            reached = demands_of(scheme).reached_truncation(state, record)
        return Observation(sites, log_likelihood, record.labels.ravel()[self.slots], reached)

    def gibbs_update(self, rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        """Draw the labels, and then the `gibbs_sites` given them."""
        joint = self.problem.joint
        given = hmc_sites | gibbs_sites
        prefix = self._scope_of(next(iter(gibbs_sites), ""), given)
        params = self.from_sites(
            {name.removeprefix(prefix): given[name] for name in given if name.startswith(prefix)}
        )
        parts = joint.weights.site_values(params.weights), joint.family.site_values(params.family)
        blocks = [{prefix + name for name in part} for part in parts]
        learnt = {prefix + name for name in hyperparameters(joint.family)}
        if not learnt & set(gibbs_sites):  # they are then left to HMC
            joint = joint.replace(family=given_hyperparameters(joint.family, params.family))
            blocks[1] -= learnt
        if set(gibbs_sites) not in (*blocks, blocks[0] | blocks[1]):
            raise ValueError(
                f"gibbs_sites is {sorted(gibbs_sites)}, but the conjugate updates draw "
                f"{sorted(blocks[0])} and {sorted(blocks[1])} as blocks. Name either or both."
            )
        label_key, update_key = jax.random.split(rng_key)
        state = Gibbs().init(self.problem, params, label_key, 0)
        params, stats = after_metropolis(self.problem, state, update_key)
        sites = self._unless_invalid(self.latent_sites(joint.resample(update_key, stats, params)))
        return {name: sites[name.removeprefix(prefix)] for name in gibbs_sites}

    def _scope_of(self, site: str, given: Sites) -> str:
        """Find what NumPyro's `scope` has put before the mixture's names, such as `site`."""
        joint = self.resolved.joint
        names = latent_sizes(joint.weights) | latent_sizes(joint.family)
        prefixes = [site.removesuffix(name) for name in names if site.endswith(name)]
        return next((one for one in prefixes if all(one + name in given for name in names)), "")
