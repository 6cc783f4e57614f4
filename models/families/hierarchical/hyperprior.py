"""The prior on a prior's arguments, and their updates (after Richardson and Green 1997).

::

    scale ~ Gamma or Wishart, flat at zero, with its mean at its centre
    log(dof - least) ~ N(log(centre - least), 1)
    count / (10 centre) ~ Beta(1/2, 9/2), so that its mean too is at its centre

The priors of the scale and the count are flat or heavy towards zero, so clusters can be as tight
and as far apart as the data say. That of the dof leans towards covariances that are alike, since a
component that is free to take any shape is drawn to a few odd rows.

The count needs its upper limit. Without one, many columns would draw it up until all components
had the same mean, and then every partition would fit the rows as well as one cluster does.

Every update integrates out the components that hold no rows, since those would only keep the
hyperparameters where they are.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist
from jax import Array

from ...core.immutable import Immutable, static
from ...core.prior import Params, Statistics, site
from ...core.updates import variational_update
from ...numerics.backend import control, random, xp
from ...numerics.draws import slice_step
from ..steps import by_chain, component_marginals
from .learnable import Hyperparameters, evidences_after, for_components, only_occupied
from .scales import ColumnScales, MatrixScales

DOF_SD = 1.0
COUNT_SHAPES = (0.5, 4.5)
COUNT_LIMIT = sum(COUNT_SHAPES) / COUNT_SHAPES[0]  # in units of its centre
SLICE_WIDTH = 4.0

_LEAST_SHARE = 1e-3  # of its Gamma shape, that a component must owe to rows to count as occupied
_LONGEST_STEP = 1.5
_STEP_BITS = 8

Objective = Callable[[Hyperparameters], Array]


class _Stretch(dist.transforms.AffineTransform):
    """Its bounds stay plain numbers, or `HMCGibbs` would take them to depend on other sites."""

    @property
    def codomain(self) -> dist.constraints.Constraint:
        if isinstance(self.domain, dist.constraints.interval):
            return dist.constraints.interval(self.loc, self.loc + self.scale)
        return dist.constraints.greater_than(self.loc)


class Hyperprior(Immutable):
    """`names` are those of the sites, and `scale_dims` the dimensions of the scale's."""

    centres: Hyperparameters
    names: Hyperparameters = static()
    scale_dims: tuple[str, ...] = static()
    least_dof: float = static()

    @property
    def _scales(self) -> ColumnScales:
        return MatrixScales() if len(self.scale_dims) == 2 else ColumnScales()

    @property
    def _scale_shape(self) -> float:
        return self._scales.least_shape(self.centres.scale)

    @property
    def scale_rate(self) -> Array:
        return self._scale_shape * self._scales.inverse(self.centres.scale)

    @property
    def _most_count(self) -> Array:
        return COUNT_LIMIT * self.centres.count

    def sites(self) -> Hyperparameters:
        scale, dof, count = self.centres
        if scale is not None:
            prior = self._scales.distribution(self._scale_shape, self.squeezed(self.centres).scale)
            scale = site(self.names.scale, prior, *self.scale_dims).reshape(scale.shape)
        if dof is not None:
            excess = dist.LogNormal(xp.log(dof[0] - self.least_dof), DOF_SD, validate_args=False)
            shift = _Stretch(self.least_dof, 1.0, dist.constraints.positive)
            prior = dist.TransformedDistribution(excess, shift, validate_args=False)
            dof = xp.reshape(numpyro.sample(self.names.dof, prior), 1)
        if count is not None:
            share = dist.Beta(*COUNT_SHAPES, validate_args=False)
            stretch = _Stretch(0.0, self._most_count[0], share.support)
            prior = dist.TransformedDistribution(share, stretch, validate_args=False)
            count = xp.reshape(numpyro.sample(self.names.count, prior), 1)
        return Hyperparameters(scale, dof, count)

    def squeezed(self, values: Hyperparameters) -> Hyperparameters:
        """Give the values the shapes of their sites."""
        values = jax.tree.map(lambda value: value[0], values)
        if values.scale is None or self.scale_dims:
            return values
        return values._replace(scale=values.scale[0])

    # The two numbers move freely: the dof by the log of its excess, and the count by a logit.

    def _numbers(self) -> list[str]:
        return [name for name in ("dof", "count") if getattr(self.centres, name) is not None]

    def _moved(self, values: Hyperparameters, steps: Array) -> Hyperparameters:
        """Take a step in each of the `_numbers`."""
        factors = xp.exp(steps)
        if values.dof is not None:
            excess = (values.dof - self.least_dof) * factors[0]
            values = values._replace(dof=self.least_dof + excess)
        if values.count is not None:
            odds = values.count / (self._most_count - values.count) * factors[-1]
            values = values._replace(count=self._most_count * odds / (1 + odds))
        return values

    def _log_densities_of_numbers(self, values: Hyperparameters) -> Array:
        total = xp.zeros(1)
        if values.dof is not None:
            offset = xp.log((values.dof - self.least_dof) / (self.centres.dof - self.least_dof))
            total = total - (offset / DOF_SD) ** 2 / 2
        if values.count is not None:
            ratio = values.count / self.centres.count
            total = total + COUNT_SHAPES[0] * xp.log(ratio)
            total = total + COUNT_SHAPES[1] * xp.log((COUNT_LIMIT - ratio) / (COUNT_LIMIT - 1))
        return total

    def log_densities(self, values: Hyperparameters) -> Array:
        """Score the unconstrained values against the mode, so that the units do not matter.

        There is one for each place on the first axis.
        """
        total = self._log_densities_of_numbers(values)
        if values.scale is None:
            return total
        centre = self.centres.scale
        log_ratios = self._scales.log_det(values.scale) - self._scales.log_det(centre)
        traces = (self.scale_rate * (values.scale - centre)).reshape(len(log_ratios), -1).sum(1)
        return total + self._scale_shape * log_ratios - traces

    # Sampling

    def resample(
        self,
        rng_key: Array,
        base: Any,
        values: Hyperparameters,
        stats: Statistics,
        params: Params,
    ) -> Hyperparameters:
        """Take a Markov step given the labels. `params` must be drawn anew after it.

        The values may be those of several chains, whose components then come in turn.
        """
        scale_key, number_key = random.split(rng_key)
        shape = jax.tree.leaves(values)[0].shape[:1]
        if values.scale is not None:
            values = self._given_precisions(scale_key, base, values, stats, params)
        if not (size := len(self._numbers())):
            return values

        def update(values: Hyperparameters, turn: tuple[Array, Array]) -> tuple:
            direction, rng_key = turn

            def target(step: Array) -> Array:
                moved = self._moved(values, step * direction[:, None])
                prior = base.with_hyperparameters(for_components(moved, len(stats)))
                if shape == (1,):
                    evidence = prior.evidence_at(stats, params)
                else:
                    evidence = by_chain(component_marginals(prior, stats), *shape)
                return evidence + self._log_densities_of_numbers(moved)

            step = slice_step(rng_key, target, SLICE_WIDTH, shape)
            return self._moved(values, step * direction[:, None]), None

        return control.scan(update, values, (xp.eye(size), random.split(number_key, size)))[0]

    def _given_precisions(
        self,
        rng_key: Array,
        base: Any,
        values: Hyperparameters,
        stats: Statistics,
        params: Params,
    ) -> Hyperparameters:
        """Draw the dof with the scale integrated out, and then the scale, which is conjugate.

        With few components the two are tied so closely that neither could move given the other.
        """
        dof_key, scale_key = random.split(rng_key)
        scales = self._scales
        precisions = base.precisions(params)
        occupied = (stats != 0).any(axis=1).reshape(len(precisions), -1).any(axis=1)
        held = occupied.reshape(-1, *[1] * (precisions.ndim - 1))

        num_chains = len(values.scale)

        def conditional(values: Hyperparameters) -> tuple[Array, Array]:
            numbers = for_components(values._replace(scale=None), len(stats))
            shapes = base.with_hyperparameters(numbers).gamma_shapes()
            shape, rate = (
                by_chain(xp.where(held, terms, 0), num_chains)
                for terms in (shapes, shapes * precisions)
            )
            return self._scale_shape + shape, self.scale_rate + rate

        if values.dof is not None:
            direction = xp.eye(len(self._numbers()))[0, :, None]
            log_dets = by_chain(xp.where(occupied, scales.log_det(precisions), 0), num_chains)
            count = by_chain(occupied, num_chains)
            size = precisions.shape[-1]

            def target(step: Array) -> Array:
                moved = self._moved(values, step * direction)
                one_shape = base.shape_per_dof * moved.dof
                shape = self._scale_shape + count * one_shape
                rate = conditional(moved)[1]
                each = size * one_shape * xp.log(one_shape) - scales.log_gamma(one_shape, rate)
                pooled = scales.log_gamma(shape, rate) - shape * scales.log_det(rate)
                evidence = count * each + one_shape * log_dets + pooled
                return evidence + self._log_densities_of_numbers(moved)

            step = slice_step(dof_key, target, SLICE_WIDTH, (num_chains,))
            values = self._moved(values, step * direction)
        return values._replace(scale=scales.draw(scale_key, *conditional(values)))

    # Estimating

    def improve(
        self, base: Any, values: Hyperparameters, stats: Statistics, factor: Any
    ) -> tuple[Hyperparameters, Array]:
        """Take a step that does not lower the evidence times this prior, and say what it gains.

        The numbers take Newton's step, by finite differences, and the scale one of `next_scales`.
        """
        base, stats = only_occupied(base, stats)

        def levels_of(candidates: list[Hyperparameters]) -> Array:
            values = _joined(candidates)
            levels = evidences_after(base, values, stats, factor) + self.log_densities(values)
            return xp.nan_to_num(levels, nan=-xp.inf, posinf=-xp.inf)

        def best_of(candidates: list[Hyperparameters], levels: Array) -> Hyperparameters:
            return jax.tree.map(lambda leaf: leaf[levels.argmax()][None], _joined(candidates))

        size = len(self._numbers())
        scaled = [values, *self.next_scales(base, values, stats, factor)]
        delta = float(xp.finfo(xp.result_type(float)).eps) ** (1 / 6)
        probes = [
            self._moved(values, sign * delta * one) for sign in (1, -1) for one in xp.eye(size)
        ]
        levels = levels_of(scaled + probes)
        at_scales, above, below = xp.split(levels, [len(scaled), len(scaled) + size])
        best = best_of(scaled, at_scales)
        if not size:
            return best, at_scales.max() - levels[0]

        bend = xp.maximum(2 * levels[0] - above - below, 1e-3 * delta**2)
        steps = xp.clip(delta * (above - below) / (2 * bend), -_LONGEST_STEP, _LONGEST_STEP)
        # The differences magnify rounding errors, which must not reach the estimates.
        mantissas, exponents = xp.frexp(steps)
        steps = xp.ldexp(xp.round(mantissas * 2**_STEP_BITS), exponents - _STEP_BITS)
        trials = [self._moved(best, share * steps) for share in (1.0, 0.25)]
        reached = xp.append(at_scales.max(), levels_of(trials))
        return best_of([best, *trials], reached), reached.max() - levels[0]

    def next_scales(
        self, base: Any, values: Hyperparameters, stats: Statistics, factor: Any
    ) -> list[Hyperparameters]:
        """Propose EM's step, which suits a low dof, and Fisher's, which suits a high one."""
        if values.scale is None:
            return []
        prior = base.with_hyperparameters(values)
        posterior = variational_update(prior, stats, factor)
        shapes = prior.gamma_shapes()
        shares = 1 - shapes / posterior.gamma_shapes()
        precision = self._scales.inverse(values.scale)

        def total(terms: Array) -> Array:
            return (shapes * terms).sum(axis=0, keepdims=True)

        slope = total(posterior.expected_precisions() - precision)
        slope = slope + self.scale_rate - self._scale_shape * precision
        by_em = precision + slope / (self._scale_shape + total(shares > _LEAST_SHARE))
        step = self._scales.sandwich(values.scale, slope) / (self._scale_shape + total(shares))
        scales = xp.concatenate([self._scales.inverse(by_em), values.scale - step])
        is_valid = xp.isfinite(self._scales.log_det(scales))
        scales = xp.where(is_valid, scales.T, values.scale.T).T
        return [values._replace(scale=one[None]) for one in scales]


def _joined(each: list[Hyperparameters]) -> Hyperparameters:
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *each)
