from dataclasses import replace

import arviz_base
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS

from mixzoo.data import load
from mixzoo.diagnostics import check, label_switching, raw_draws, relabel, summary
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.results.convergence import worst
from mixzoo.models import DPMixture, FixedWeights, Gaussian, GaussianMixture, Mixture

CENTRES = np.array([[0.0, -30.0], [0.0, 0.0], [0.0, 30.0]])
ORDERS = [[0, 1, 2], [2, 0, 1], [1, 2, 0], [1, 0, 2]]
ROWS = np.repeat(CENTRES, 100, axis=0) + np.random.default_rng(0).normal(size=(300, 2))
SAMPLED = {"num_warmup": 100, "num_samples": 1000}


def r_hat(tree, name):
    return worst("rhat", tree["posterior"][name].values)


def tree_of(means):
    """Draws as another library might hold them, with labels and memberships of 30 rows."""
    distances = ((ROWS[::10, None] - means[:, :, None]) ** 2).sum(axis=4)
    memberships = jax.nn.softmax(-distances / 2, axis=3)
    posterior = {
        "mu": (("chain", "draw", "k", "axis"), means),
        "z": (("chain", "draw", "row"), distances.argmin(axis=3)),
        "p": (("chain", "draw", "row", "k"), np.asarray(memberships, float)),
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, {"axis": ["x", "y"]})})


@pytest.fixture(scope="module")
def means():
    return CENTRES[ORDERS][:, None] + 0.1 * np.random.default_rng(1).normal(size=(4, 500, 3, 2))


@pytest.fixture(scope="module")
def permuted():
    starts = [{"means": CENTRES[order], "covariances": [np.eye(2)] * 3} for order in ORDERS]
    return fit(GaussianMixture(3), ROWS, "gibbs", init=starts, **SAMPLED)


@pytest.mark.parametrize("method", ["stephens", "ecr", "pivot", "order"])
def test_each_method_mends_a_tree_and_the_raw_draws_come_back(means, method):
    tree = tree_of(means)
    by = ("mu", "y") if method == "order" else None
    mended = relabel(tree, method, dim="k", by=by, labels="z", memberships="p")
    assert r_hat(tree, "mu") > 1.5
    assert r_hat(mended, "mu") <= 1.01
    posterior = mended["posterior"]
    assert (posterior["z"] == posterior["z"][0, 0]).all()
    assert (posterior["p"].argmax("k") == posterior["z"]).all()
    xr.testing.assert_identical(raw_draws(mended)["posterior"], tree["posterior"])


def test_a_tree_gets_each_of_the_four_verdicts(means):
    def judge(means):
        return label_switching(tree_of(means), dim="k", labels="z")

    found = judge(means)
    assert found.verdict == "permuted only"
    assert found.r_hat.loc["mu", "before"] > 1.5
    assert found.r_hat.loc["mu", "after"] <= 1.01
    assert not found.switches.any()
    for order, usual in zip(ORDERS, found.permutations, strict=True):
        np.testing.assert_array_equal(
            np.take(order, usual), np.take(ORDERS[0], found.permutations[0])
        )

    same = means[:1].reshape(2, 250, 3, 2).copy()
    assert judge(same).verdict == "none"
    same[1, 100:200] = same[1, 100:200, ::-1]
    assert judge(same).switches.tolist() == [0, 2]

    merged = means.copy()
    merged[0] += [[0, 15], [0, 29], [0, 1]]
    assert judge(merged).verdict == "different modes"
    assert judge(merged).r_hat.loc["mu", "after"] > 1.5

    twins = means - np.where(np.array(ORDERS)[:, None, :, None] == 2, CENTRES[2], 0)
    assert judge(twins).verdict == "components overlap too much to label"
    assert len(judge(twins).overlapping) == 1


def test_chains_that_only_permute_clusters_sharing_a_coordinate_pass(permuted):
    found = label_switching(permuted)
    assert found.verdict == "permuted only"
    assert found.r_hat.loc["means", "before"] > 1.5
    assert summary(permuted)["r_hat"].max() <= 1.01
    assert check(permuted).ok
    raw = raw_draws(permuted)["posterior"]["means"].mean("draw")
    np.testing.assert_allclose(raw, CENTRES[ORDERS], atol=0.4)


def test_a_chain_with_merged_clusters_stays_high_and_is_called_a_different_mode():
    starts = [{"means": CENTRES[order], "covariances": [np.eye(2)] * 3} for order in ORDERS]
    wide = [np.diag([1.0, 225.0]), np.eye(2), np.eye(2)]
    starts[3] = {"means": [[0, -15.0], [-1, 30.0], [1, 30.0]], "covariances": wide}
    # Under learnt weights a half of the split cluster soon empties, and the chain gets free.
    model = Mixture(Gaussian(), FixedWeights([1 / 3] * 3))
    with pytest.warns(FitWarning, match="different modes") as caught:
        result = fit(model, ROWS, "gibbs", init=starts, **SAMPLED)
    assert len(caught) == 1
    found = label_switching(result)
    assert found.verdict == "different modes"
    assert found.r_hat.loc["means", "after"] > 1.1
    assert check(result).findings[0].kind == "different modes"
    np.testing.assert_allclose(np.sort(result.params["means"][:, 1]), CENTRES[:, 1], atol=0.4)


@pytest.mark.parametrize("method", ["stephens", "ecr", "pivot", "order"])
def test_a_relabelled_fit_stays_whole(permuted, method):
    again = relabel(permuted, method, by=("means", "x1") if method == "order" else None)
    places = np.argsort(permuted.params["means"][:, 1]) if method == "order" else np.arange(3)
    np.testing.assert_allclose(again.params["means"], permuted.params["means"][places])
    np.testing.assert_array_equal(places[again.labels], permuted.labels)
    np.testing.assert_array_equal(again.idata["posterior"]["labels"][0, 0], again.labels)
    xr.testing.assert_equal(raw_draws(again)["posterior"], raw_draws(permuted)["posterior"])
    assert check(again).ok


def test_ecr_draws_the_labels_that_a_fit_did_not_keep(permuted):
    tree = permuted.idata.copy()
    tree["posterior"] = tree["posterior"].to_dataset().drop_vars("labels")
    again = relabel(replace(permuted, idata=tree), "ecr")
    np.testing.assert_allclose(again.params["means"], permuted.params["means"])


def test_a_variational_fit_is_sorted_whole(faithful):
    result = fit(GaussianMixture(2), faithful, "vb")
    again = relabel(result, by=("means", "waiting"))
    np.testing.assert_allclose(again.params["weights"], result.params["weights"][::-1])
    np.testing.assert_allclose(
        again.predict_proba(faithful), result.predict_proba(faithful)[:, ::-1]
    )


@pytest.mark.slow
def test_small_distant_clusters_of_an_infinite_mixture_do_not_overlap():
    result = fit(DPMixture(Gaussian()), load("galaxies"))
    slowest = result.params["means"].argmin()
    assert not [pair for pair in label_switching(result).overlapping if slowest in pair]


@pytest.mark.slow
def test_one_call_mends_a_mixture_written_in_plain_numpyro():
    def model(x):
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(3)))
        with numpyro.plate("component", 3):
            loc = numpyro.sample("loc", dist.Normal(0, 30))
            scale = numpyro.sample("scale", dist.LogNormal(0, 0.5))
        mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(loc, scale))
        numpyro.sample("x", mixture, obs=x)

    mcmc = MCMC(
        NUTS(model),
        num_warmup=300,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    start = {"weights": np.zeros((4, 2)), "loc": CENTRES[ORDERS, 1], "scale": np.zeros((4, 3))}
    mcmc.run(jax.random.key(0), ROWS[:, 1], init_params=start)
    tree = arviz_base.from_numpyro(mcmc, dims={name: ["component"] for name in start})
    mended = relabel(tree, dim="component")
    assert r_hat(tree, "loc") > 1.5
    assert max(r_hat(mended, name) for name in start) <= 1.01
    assert label_switching(tree, dim="component").verdict == "permuted only"


def test_mistakes_name_their_remedy(means, permuted):
    tree = tree_of(means)
    with pytest.raises(ValueError, match="dim must name"):
        relabel(tree)
    with pytest.raises(ValueError, match="memberships="):
        relabel(tree, "stephens", dim="k", labels="z")
    with pytest.raises(ValueError, match=r"by=\('means', 'x0'\)"):
        relabel(permuted, by="means")
    with pytest.raises(TypeError, match="from_numpyro"):
        relabel({"mu": means}, dim="k")
    with pytest.warns(FitWarning, match="labels='z'"):
        relabel(tree, dim="k")


def test_relabelling_moves_both_axes_of_a_matrix_over_the_components(means):
    tree = tree_of(means)
    heights = means[..., 1]
    gaps = heights[..., :, None] - heights[..., None, :]
    tree["posterior"]["gaps"] = xr.Variable(("chain", "draw", "k", "to"), gaps)
    posterior = relabel(tree, "order", dim=("k", "to"), by=("mu", "y"), labels="z")["posterior"]
    heights = posterior["mu"].values[..., 1]
    assert (np.diff(heights) > 0).all()
    np.testing.assert_allclose(posterior["gaps"], heights[..., :, None] - heights[..., None, :])
