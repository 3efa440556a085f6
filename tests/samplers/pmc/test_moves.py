"""Known noise, a deterministic simulator, and too many parameters for importance weights."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxabc
from tests.helpers import Z, assert_cdf, assert_identical, assert_mean, grid_cdf, pmc

GROUPS = np.random.default_rng(0).normal(1, 1, 40)


def groups():
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    tau = numpyro.sample("tau", dist.HalfNormal(1.5))
    numpyro.sample("means", dist.Normal(mu, tau).expand([40]))


def noise(x, theta):
    return dist.Normal(x, 0.5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_forty_group_means_and_the_evidence():
    result = pmc(0, jaxabc.Model(groups, lambda key, t: t["means"], noise=noise), GROUPS)
    mu, tau = np.meshgrid(np.linspace(-1, 3, 401), np.linspace(0.0025, 3, 600))
    logs = stats.norm.logpdf(GROUPS, mu[..., None], np.hypot(tau, 0.5)[..., None]).sum(axis=2)
    logs += stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau, scale=1.5)
    weights = softmax(logs)
    exact = grid_cdf(lambda t: np.interp(t, tau[:, 0], weights.sum(axis=1)), 0, 3)
    assert_cdf(result, exact, result.particles["tau"])
    shrunk = mu + tau**2 / (tau**2 + 0.25) * (GROUPS[0] - mu)
    assert_mean(result, result.particles["means"][:, 0], (weights * shrunk).sum())
    evidence = result.info["evidence"]
    assert abs(evidence["log"] - logsumexp(logs) - np.log(0.01 * 0.005)) < Z * evidence["se"]
    replayed = result.replay(lambda key, t: {"first": t["means"][0]})
    np.testing.assert_array_equal(replayed.particles["first"], result.particles["means"][:, 0])


def doubled(key, theta):
    """A while_loop has no reverse derivative."""
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 2 * s[1]), (0, theta))[1]


@pytest.mark.slow
def test_without_gradients_and_from_a_checkpoint(tmp_path):
    model, observed = jaxabc.Model(dist.Normal(jnp.zeros(12)), doubled, noise=noise), GROUPS[:12]
    whole = pmc(0, model, observed)
    exact = stats.norm(8 / 17 * observed[3], 17**-0.5)
    assert_cdf(whole, exact.cdf, whole.particles[:, 3])
    with pytest.warns(jaxabc.JaxabcWarning, match="temperature"):
        pmc(0, model, observed, max_generations=2, checkpoint=tmp_path / "run")
    assert_identical(pmc(0, model, observed, checkpoint=tmp_path / "run"), whole)
    (swept,) = jaxabc.sweep(0, model, [observed], progress=False)
    assert_cdf(swept, exact.cdf, swept.particles[:, 3])
    with pytest.raises(ValueError, match="num_particles must be at least 48"):
        pmc(0, model, observed, num_particles=20)
