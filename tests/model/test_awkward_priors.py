"""Priors that span decades, pile up at a bound, hold point masses, or misdescribe themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from scipy import stats

import jaxabc
from jaxabc import kernels
from jaxabc.model.audit import _examine
from jaxabc.model.priors import prior_of
from tests.helpers import (
    assert_cdf,
    assert_mean,
    grid_cdf,
    mcmc,
    noisy,
    noisy_target,
    pmc,
    rejection,
)

HALF = dist.Categorical(np.array([0.5, 0.5]))
DECADES = jaxabc.Model(dist.LogUniform(1e-6, 1e6), lambda k, t: noisy(k, jnp.log10(t)))
FLAT_LOG = stats.uniform(-6, 12)


def blind(prior):
    return jaxabc.Model(prior, lambda key, theta: jax.random.normal(key))


def by_pmc(model, observed=0.0, **options):
    return pmc(0, model, observed, num_particles=4000, epsilon=[2, 1, 0.5], **options)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, kernels.Truncated(), kernels.OptimalLocal()])
def test_a_prior_over_twelve_decades(kernel):
    for key in range(4):
        result = pmc(key, DECADES, -3.0, kernel=kernel)
        assert result.ess > 300
        assert_cdf(result, noisy_target(FLAT_LOG, -3, result.epsilon), np.log10(result.particles))


@pytest.mark.slow
def test_chains_over_twelve_decades():
    for options in ({}, {"walk": "log_normal", "scale": 2.0}):
        result = mcmc(0, DECADES, -3.0, epsilon=0.5, **options)
        assert result.ess > 300
        assert_cdf(result, noisy_target(FLAT_LOG, -3, 0.5), np.log10(result.particles))


@pytest.mark.slow
def test_a_given_scale_stays_in_the_parameters_own_units():
    model = jaxabc.Model(dist.LogUniform(1e-7, 1e-6), lambda k, t: noisy(k, t * 1e7))
    exact, kernel = noisy_target(stats.loguniform(1, 10), 4, 0.5), kernels.Componentwise(2e-7)
    state, _ = jaxabc.step(model, jaxabc.init(0, model, 4.0, epsilon=2.0)[0], 0.5, kernel=kernel)
    np.testing.assert_allclose(np.exp(state.coordinates[:, 0]), state.particles, rtol=1e-5)
    result = pmc(0, model, 4.0, epsilon=[2, 0.5], kernel=kernel)
    np.testing.assert_allclose(state.particles, result.particles, rtol=1e-4)
    assert result.ess > 500
    assert_cdf(result, exact, result.particles * 1e7)


def test_decades_whose_bound_is_another_parameter():
    def prior():
        top = numpyro.sample("top", dist.LogUniform(1.0, 1e6))
        numpyro.sample("rate", dist.LogUniform(1e-6, top))

    model = jaxabc.Model(prior, lambda k, t: noisy(k, jnp.log10(t["rate"])))
    result = by_pmc(model, -1.0)
    assert result.ess > 1200 and (result.particles["rate"] <= result.particles["top"]).all()

    def density(x):
        chance = stats.norm.cdf(-0.5 - x) - stats.norm.cdf(-1.5 - x)
        return np.log(12 / (6 + np.maximum(x, 0))) * chance

    assert_cdf(result, grid_cdf(density, -6, 6), np.log10(result.particles["rate"]))


def seeded():
    numpyro.sample("theta", dist.Normal())


def walk():
    scan(lambda x, _: (numpyro.sample("theta", dist.Normal(x, 1)), None), 0.0, None, length=2)


def gappy():
    return dist.MixtureGeneral(HALF, [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)])


SPIKE = dist.MixtureGeneral(HALF, [dist.Delta(0.0), dist.Normal()], support=constraints.real)
# A prior, some points, and the exact mass above each.
ALTERED = {
    "vague gamma": (dist.Gamma(0.001, 0.001), [1e-20, 1], stats.gamma(0.001, scale=1000).sf),
    "vague inverse gamma": (
        dist.InverseGamma(0.01, 0.01),
        [1, 1e20],
        stats.invgamma(0.01, scale=0.01).sf,
    ),
    "U-shaped beta": (dist.Beta(0.1, 0.1), [1e-9, 0.5, 1 - 1e-5], stats.beta(0.1, 0.1).sf),
    "sparse dirichlet": (dist.Dirichlet(np.full(3, 0.02)), [1e-30, 0.5], stats.beta(0.02, 0.04).sf),
    "spike and slab": (SPIKE, [-1e-30, 0, 1], lambda x: (stats.norm.sf(x) + (x < 0)) / 2),
    "spikes": (SPIKE.expand([2]), [-1e-30, 0], lambda x: (stats.norm.sf(x) + (x < 0)) / 2),
    "one family": (
        dist.MixtureSameFamily(HALF, dist.LogNormal(np.array([-9.0, 9.0]), 1.0)),
        [1e-4, 1, 1e4],
        lambda x: (stats.norm.sf(np.log(x), -9) + stats.norm.sf(np.log(x), 9)) / 2,
    ),
    "masked": (dist.Normal().mask(False), [-1, 0.5], stats.norm.sf),
    "seeded": (numpyro.handlers.seed(seeded, 0), [-1, 0.5], stats.norm.sf),
    "scanned": (walk, [-1, 0.5], stats.norm.sf),
    "far tail": (dist.TruncatedNormal(low=6.0, high=7.0), [6.1, 6.4], stats.truncnorm(6, 7).sf),
    "half-Cauchy": (dist.HalfCauchy(5.0), [1, 100], stats.halfcauchy(scale=5).sf),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ALTERED)
def test_blind_data_give_back_the_prior(name):
    prior, points, above = ALTERED[name]
    model = blind(prior)
    for result in (by_pmc(model), rejection(0, model, 0.0, quantile=0.2, num_simulations=40_000)):
        theta = jax.tree.leaves(result.particles)[0].reshape(len(result.weights), -1)[:, :1]
        assert result.ess > 800
        assert_mean(result, theta > np.array(points), above(np.array(points, float)))


def test_a_mixture_reaches_every_component():
    model = jaxabc.Model(gappy(), lambda k, t: t + jax.random.normal(k) / 2)

    def density(t):
        chance = stats.norm.cdf(3, t, 0.5) - stats.norm.cdf(2, t, 0.5)
        return (stats.uniform.pdf(t) + stats.uniform.pdf(t, 2)) * chance

    result = by_pmc(model, 2.5)
    assert_cdf(result, grid_cdf(density))
    smooth = result.sample(0, 2000, smooth=True)
    assert not ((smooth > 1) & (smooth < 2)).any()


def test_a_point_mass_is_weighed_by_the_data_and_survives_adjustment():
    result = by_pmc(jaxabc.Model(SPIKE, noisy), 2.0)
    spike, slab = (np.diff(stats.norm.cdf([1.5, 2.5], scale=s))[0] for s in (1, 2**0.5))
    assert_mean(result, result.particles == 0, spike / (spike + slab))
    assert 0.25 < np.mean(jaxabc.adjust(result).sample(0, 4000, smooth=True) == 0) < 0.45


def test_a_transformed_prior_keeps_its_bounds_with_validation_off():
    with numpyro.validation_enabled(False):
        prior = dist.TransformedDistribution(dist.Uniform(0.0, 1.0), transforms.ExpTransform())
    exact, model = noisy_target(stats.loguniform(1, np.e), 4, 0.5), jaxabc.Model(prior, noisy)
    for result in (by_pmc(model, 4.0), by_pmc(model, 4.0, kernel=kernels.Componentwise(0.7))):
        assert_cdf(result, exact)
        assert jaxabc.adjust(result).particles.max() <= np.e + 1e-6


def test_deterministic_sites_reach_the_simulator_and_every_result(tmp_path):
    def prior():
        numpyro.deterministic("rate", jnp.exp(numpyro.sample("log_rate", dist.Normal())))

    model = jaxabc.Model(prior, lambda k, t: noisy(k, jnp.log(t["rate"])))
    result = by_pmc(model, 1.0, checkpoint=tmp_path / "run")
    assert_cdf(result, noisy_target(stats.norm(), 1, 0.5), np.log(result.particles["rate"]))
    loaded = jaxabc.load(tmp_path / "run", model=model)
    for theta in (
        loaded.particles,
        jaxabc.adjust(loaded).particles,
        loaded.sample(0, 99, smooth=True),
    ):
        np.testing.assert_allclose(theta["rate"], np.exp(theta["log_rate"]), rtol=1e-5)


class Custom(dist.Distribution):
    """Standard normal draws, whatever it declares."""

    support = None

    def __init__(self, support=constraints.real, sd=1.0, floor=-np.inf):
        self.support, self.sd, self.floor = support, sd, floor
        super().__init__()

    def sample(self, key, sample_shape=()):
        return jnp.maximum(jax.random.normal(key, sample_shape), self.floor)

    def log_prob(self, value):
        return dist.Normal(0, self.sd).log_prob(value)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Custom(sd=1.3), "do not follow its density"),
        (Custom(constraints.greater_than(-1.0)), "outside its support"),
        (Custom(floor=0.0), "are one value"),
    ],
)
def test_draws_density_and_support_must_agree(prior, message):
    # This suite turns warnings into errors. Draws that are dropped only truncate the prior.
    kind = jaxabc.JaxabcWarning if "support" in message else ValueError
    with pytest.raises(kind, match=f"'odd'.*{message}"):
        pmc(0, blind({"fine": dist.Normal(), "odd": prior}), 0.0, epsilon=[2])


def test_sound_priors_pass_the_audit():
    sound = [
        Custom(),
        dist.Uniform(-1.0, 2.0),
        dist.Normal(),
        dist.HalfNormal(),
        dist.Exponential(),
        dist.LogUniform(1e-3, 1.0),
        dist.LogNormal(),
        dist.DiscreteUniform(0, 5),
        HALF,
        dist.Bernoulli(0.2),
        dist.Poisson(2.0),
        dist.StudentT(2.0),
        dist.Weibull(1.0, 0.3),
    ]
    assert _examine(prior_of(blind({str(i): fn for i, fn in enumerate(sound)}))) == ([], [])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Custom(None), "declares no support"),
        (dist.ImproperUniform(constraints.real, (), ()), "improper"),
        (lambda: numpyro.sample("a", dist.ImproperUniform(constraints.real, (), ())), "improper"),
        (Custom(floor=9.0), "every draw"),
        (Custom(constraints.greater_than(9.0)), "outside its support"),
    ],
)
def test_priors_that_cannot_be_sampled_say_why(prior, message):
    with pytest.raises(ValueError, match=message):
        pmc(0, blind(prior), 0.0)


@pytest.mark.slow
def test_scipy_priors_are_converted():
    given = [
        stats.uniform(1, 4),
        stats.norm(loc=2, scale=3),
        stats.lognorm(0.5, scale=3),
        stats.loguniform(0.1, 50),
        stats.expon(1, 2),
        stats.gamma(3, scale=2),
        stats.beta(2, 3, 1, 4),
        stats.truncnorm(-1, np.inf, 2, 3),
        stats.halfnorm(scale=2),
        stats.t(4, 1, 2),
        stats.chi2(3),
        stats.invgamma(3, scale=2),
        stats.weibull_min(2, scale=3),
        stats.pareto(3, scale=2),
        stats.randint(2, 7),
        stats.poisson(3),
        stats.nbinom(3, 0.3),
        stats.binom(9, 0.3),
    ]
    prior = prior_of(blind({str(i): fn for i, fn in enumerate(given)}))
    drawn = prior.particles(prior.draw_block(np.random.default_rng(0)))
    for fn, values in zip(given, drawn.values()):
        points = fn.ppf([0.1, 0.5, 0.9])
        assert abs((values[:, None] <= points).mean(axis=0) - fn.cdf(points)).max() < 4.4 * 0.5 / 64
    with pytest.raises(TypeError, match="numpyro.distributions.VonMises"):
        blind(stats.vonmises(1))


@pytest.mark.parametrize(
    "given",
    [
        stats.expon(np.zeros(3)),
        stats.gamma(2, np.zeros((2, 1)), np.ones(3)),
        stats.beta(2, 3, scale=np.ones(3)),
        stats.poisson(3, np.zeros(3, int)),
        stats.poisson(3, 1),
        stats.binom(5, 0.3, loc=-2),
        stats.bernoulli(0.3, [0, 4]),
        stats.randint(0, 4, 10),
    ],
    ids=lambda given: given.dist.name,
)
def test_scipys_loc_and_scale_shape_and_shift_a_prior(given):
    prior = prior_of(jaxabc.Model(given))
    draws = prior.particles(prior.draw(np.random.default_rng(0), 4000)[0])
    assert draws.shape[1:] == np.shape(given.mean())
    assert (abs(draws.mean(axis=0) - given.mean()) < 4.4 * given.std() / 4000**0.5).all()
    exact = getattr(given, "logpmf", None) or given.logpdf
    expected = exact(draws).reshape(4000, -1).sum(axis=1)
    np.testing.assert_allclose(prior.log_probs(draws), expected, atol=1e-3)


@pytest.mark.parametrize(
    "given",
    [stats.norm(0, -1), stats.uniform(2, -1), stats.expon(0, [1, 0]), stats.poisson(3, 0.5)],
)
def test_parameters_that_scipy_does_not_allow(given):
    with pytest.raises(ValueError, match="'a'.*(scale|whole number)"):
        jaxabc.Model({"a": given})
