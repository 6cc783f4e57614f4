"""Gibbs samplers beside R's bayesm, and beside NUTS on a plain NumPyro mixture.

Every side runs two chains, one on each core.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from harness import Answer, Contest, Side, clusters, in_r, timed
from optimisers import named

SMALL = (5000, 2, 3, 12.0)
OVERLAPPING = (5000, 2, 3, 5.0)  # centres 7 and 3 apart at the least
BAYESM = """
chain <- function(seed) {{ set.seed(seed); capture.output(out <- {call}); {quality} }}
seconds <- system.time(found <- parallel::mclapply(1:2, chain, mc.cores = 2))[["elapsed"]]
quality <- sprintf("{format}", max(unlist(found)))
"""
FINITE = BAYESM.format(
    call="""bayesm::rnmixGibbs(list(y = x), list(ncomp = args[2]),
      list(R = args[1], nprint = 0))$nmix""",
    quality="""mean(log(rowSums(mapply(function(p, own) p * prod(diag(own$rooti)) *
      exp(-rowSums((sweep(x, 2, own$mu) %*% own$rooti)^2) / 2),
      out$probdraw[args[1], ], out$compdraw[[args[1]]])))) - ncol(x) * log(2 * pi) / 2""",
    format="%.3f",
)
# Under its default prior rDPGibbs keeps about one cluster here, and is then at its fastest.
INFINITE = BAYESM.format(
    call="""bayesm::rDPGibbs(list(lambda_hyper = if (args[2]) list(alim = c(0.01, 2),
      nulim = c(0.01, 3), vlim = c(0.01, 0.1)) else list()), list(y = x),
      list(R = args[1], keep = 100, nprint = 0))""",
    quality="mean(out$Istardraw)",
    format="%.1f clusters",
)


def ours(model: Any, x: np.ndarray, method: str, num_warmup: int, count: int, **more: Any) -> tuple:
    from mixzoo.inference import fit

    lengths = {"num_chains": 2, "num_warmup": num_warmup, "num_samples": count}
    return timed(fit, model, x, method, progress=False, **lengths, **more)


def our_sweeps(data: tuple, count: int) -> Answer:
    from mixzoo.models import GaussianMixture

    seconds, result = ours(GaussianMixture(data[2]), clusters(*data)[0], "gibbs", count - 20, 20)
    return Answer(seconds, f"{result.objective[:, -1].max() / data[0]:.3f}")


def their_sweeps(data: tuple, count: int) -> Answer:
    return in_r(FINITE, clusters(*data)[0], count, data[2])


def ring() -> np.ndarray:
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * rng.integers(5, size=2000) / 5
    return 8 * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(size=(2000, 2))


def our_urn(count: int) -> Answer:
    from mixzoo.models import DPMixture, Gaussian

    seconds, result = ours(DPMixture(Gaussian()), ring(), "collapsed-gibbs", 0, count, thinning=100)
    return Answer(seconds, f"{result.idata['posterior']['num_clusters'].mean():.1f} clusters")


def their_urn(narrow: bool, count: int) -> Answer:
    return in_r(INFINITE, ring(), count, int(narrow))


def least_ess(weights: np.ndarray, means: np.ndarray) -> float:
    """Over the weights and the means, with each draw sorted by the means' first column."""
    from numpyro.diagnostics import effective_sample_size

    draws = np.concatenate([means, weights[..., None]], axis=-1)
    return effective_sample_size(np.take_along_axis(draws, draws[..., :1].argsort(2), 2)).min()


def our_ess(data: tuple, num_warmup: int, count: int) -> Answer:
    from mixzoo.models import GaussianMixture

    seconds, result = ours(GaussianMixture(data[2]), clusters(*data)[0], "gibbs", num_warmup, count)
    ess = least_ess(*(result.idata["posterior"][name].values for name in ("weights", "means")))
    return Answer(seconds / ess, f"ESS {ess:,.0f}")


@cache
def plain_nuts(data: tuple, num_warmup: int, count: int) -> Any:
    """Compiled once, and started at the true centres."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    x, centres = clusters(*data)
    _, width, size, _ = data

    def model() -> None:
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(size)))
        with numpyro.plate("component", size):
            means = numpyro.sample("means", dist.Normal(0, 10).expand([width]).to_event(1))
            scales = numpyro.sample("scales", dist.HalfNormal(5).expand([width]).to_event(1))
            roots = numpyro.sample("roots", dist.LKJCholesky(width))
        components = dist.MultivariateNormal(means, scale_tril=scales[..., None] * roots)
        numpyro.sample("obs", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=x)

    def chain(key: Any) -> dict:
        start = {"means": centres, "scales": np.ones((size, width))}
        kernel = NUTS(model, init_strategy=init_to_value(values=start))
        mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=count, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    both = jax.pmap(chain)
    return lambda: jax.device_get(both(jax.random.split(jax.random.PRNGKey(0))))


def nuts_ess(data: tuple, num_warmup: int, count: int) -> Answer:
    seconds, draws = timed(plain_nuts(data, num_warmup, count))
    ess = least_ess(draws["weights"], draws["means"])
    return Answer(seconds / ess, f"ESS {ess:,.0f}")


def contests() -> Iterator[Contest]:
    for data, mine, theirs in (
        (SMALL, (200, 5200), (100, 1100)),
        ((100_000, 10, 10), (20, 120), (5, 25)),
    ):
        peer = Side("bayesm", partial(their_sweeps, data), theirs)
        side = Side("mixzoo", partial(our_sweeps, data), mine)
        yield Contest(f"Gibbs sweep, {named(data)}", "ns a row", 1e9 / data[0], side, (peer,))
    peers = (
        Side("bayesm", partial(their_urn, False), (100, 400)),
        Side("bayesm, narrow prior", partial(their_urn, True), (100, 300)),
    )
    task = "Collapsed Dirichlet-process sweep, N=2,000, D=2"
    yield Contest(task, "ns a row", 1e9 / 2000, Side("mixzoo", our_urn, (1000, 4000)), peers)
    for kind, data in (("separate", SMALL), ("overlapping", OVERLAPPING)):
        side = Side("mixzoo", partial(our_ess, data, 500), (2000,))
        peer = Side("NumPyro NUTS", partial(nuts_ess, data, 200), (400,))
        yield Contest(f"Effective sample, {kind} clusters, {named(data)}", "ms", 1e3, side, (peer,))
    yield Contest(
        f"From a cold process to an ESS of 400, {named(SMALL)}",
        "s",
        1,
        Side("mixzoo", partial(our_ess, SMALL, 100), (400,)),
        (Side("NumPyro NUTS", partial(nuts_ess, SMALL, 200), (300,)),),
        cold=True,
    )
