"""Exact, vectorised random draws in log space, on which all the conjugate kernels are built."""

from collections.abc import Callable

from jax import Array

from .backend import control, is_on_host, random, set_at, special, xp
from .batching import mapped

_BATCH_CELLS = 2**18
_SCRATCH = 20  # the numbers that a Gamma draw takes, for which a large matrix goes in batches
MOST_SHRINKS = 60  # of a slice, which by then is narrower than rounding error


def open_uniform(rng_key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform draws that are never 0 or 1."""
    uniform = random.uniform(rng_key, shape)
    return uniform + xp.finfo(uniform.dtype).eps / 2


def log_gamma(rng_key: Array, shape: Array) -> Array:
    """Logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang's (2000) rejection method.

    One loop serves the whole array and one call makes a round's random bits. That is several
    times faster than ``random.loggamma`` on a CPU, to run and to compile.
    """
    shape = xp.asarray(shape, dtype=float)
    boosted = shape < 1  # Gamma(a) is Gamma(a + 1) times U^(1/a)
    if is_on_host():
        boost = xp.where(boosted, xp.log(open_uniform(rng_key, shape.shape)) / shape, 0)
        return xp.log(random.gamma(random.fold_in(rng_key, 0), shape + boosted)) + boost
    d = shape + boosted - 1 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, pending, result = state
        normal, accept, boost = open_uniform(random.fold_in(rng_key, count), (3, *d.shape))
        normal = 2**0.5 * special.erfinv(2 * normal - 1)
        log_v = 3 * xp.log1p(normal / xp.sqrt(9 * d))  # NaN outside the support, so rejected
        accepted = xp.log(accept) < normal**2 / 2 + d * (log_v - xp.expm1(log_v))
        proposal = xp.log(d) + log_v + xp.where(boosted, xp.log(boost) / shape, 0)
        return count + 1, pending & ~accepted, xp.where(pending, proposal, result)

    # An invalid shape gives NaN instead of a loop without end.
    start = (xp.uint32(0), (shape > 0) & xp.isfinite(shape), xp.full_like(d, xp.nan))
    return control.while_loop(lambda state: state[1].any(), attempt, start)[2]


def log_dirichlet(rng_key: Array, concentration: Array) -> Array:
    """Logarithms of Dirichlet draws along the last axis; finite where the draws underflow."""
    if xp.ndim(concentration) != 2 or concentration.size <= _BATCH_CELLS:
        return special.log_softmax(log_gamma(rng_key, concentration), axis=-1)
    size = max(_BATCH_CELLS // concentration.shape[1], 1)
    if is_on_host():
        logs = xp.empty(concentration.shape)
        for first in range(0, len(logs), size):
            gammas = log_gamma(random.fold_in(rng_key, first), concentration[first : first + size])
            logs[first : first + size] = special.log_softmax(gammas, axis=-1)
        return logs
    rows = (random.split(rng_key, len(concentration)), concentration)
    return mapped(lambda row: log_dirichlet(*row), rows, _SCRATCH * concentration.shape[1], size)


def gamma(rng_key: Array, shape: Array, rate: Array) -> Array:
    """Gamma(shape, rate) draws, inside the range where they and their reciprocals are finite."""
    draws = xp.exp(log_gamma(rng_key, shape) - xp.log(rate))
    return xp.maximum(draws, xp.finfo(draws.dtype).tiny ** 0.5)


def bartlett(rng_key: Array, dof: Array, noise: Array) -> tuple[Array, Array]:
    """Upper triangles B with BᵀB ~ Wishart(dof, I), and the squares of their diagonals.

    `noise` is a stack of standard normal matrices, one for each `dof`.
    """
    size = noise.shape[-1]
    chi_squared = gamma(rng_key, (dof[:, None] - xp.arange(size)) / 2, xp.asarray(0.5))
    return xp.triu(noise, 1) + xp.sqrt(chi_squared)[:, None] * xp.eye(size), chi_squared


def slice_step(
    rng_key: Array, log_density: Callable[[Array], Array], width: float, shape: tuple[int, ...] = ()
) -> Array:
    """A move from 0 that leaves a density of one number invariant (Neal 2003, section 4.2).

    The interval is not stepped out, so `width` bounds the move. It shrinks to any smaller scale.
    With a `shape`, the density is that of so many independent numbers, each by itself.
    """
    uniforms = open_uniform(rng_key, (MOST_SHRINKS + 2, *shape))

    def attempt(state: tuple) -> tuple:
        # The first turn finds the level at 0, so that the density is compiled only once.
        turn, level, lower, upper, point, is_in = state
        point = xp.where(is_in | (turn == 0), point, lower + uniforms[turn + 1] * (upper - lower))
        height = log_density(point)
        level = xp.where(turn > 0, level, height + xp.log(uniforms[1]))
        lower = xp.where(point < 0, point, lower)
        upper = xp.where(point > 0, point, upper)
        return turn + 1, level, lower, upper, point, is_in | ((turn > 0) & (height >= level))

    def going(state: tuple) -> Array:
        return ~state[-1].all() & (state[0] <= MOST_SHRINKS)

    zero = xp.zeros(shape, uniforms.dtype)
    start = (0, zero, -width * uniforms[0], width * (1 - uniforms[0]), zero, zero > 0)
    *_, point, is_in = control.while_loop(going, attempt, start)
    return xp.where(is_in, point, 0)


def sums_before(terms: Array) -> Array:
    """For each entry of the first axis, the sum of the earlier ones."""
    return xp.cumsum(set_at(xp.roll(terms, 1, axis=0), 0, 0), axis=0)


def categorical(mass: Array, uniform: Array) -> Array:
    """Invert the distribution function of the unnormalised `mass` along its first axis.

    The index is the last with positive mass that starts at or below the threshold, so no
    rounding can select one without mass or out of range.
    """
    size = len(mass)
    # On a CPU a triangular product is much faster than cumsum, until its K² terms tell.
    before = xp.tri(size, k=-1, dtype=mass.dtype) @ mass if size <= 128 else sums_before(mass)
    reached = (mass > 0) & (before <= uniform * (before[-1] + mass[-1]))
    index = xp.arange(size, dtype=xp.int32).reshape(-1, *[1] * (mass.ndim - 1))
    return xp.where(reached, index, 0).max(axis=0)
