"""An estimator for data sets of any size and with gaps, and its pure functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxabc
from jaxabc import checks, plots, summaries
from jaxabc.inference.masking import Masking, hide
from jaxabc.learning import gaps
from jaxabc.learning.structure import Structure
from jaxabc.model import families
from jaxabc.numerics.gaussians import Components, differentiable_draw
from jaxabc.numerics.keys import random_words

slow = pytest.mark.slow
# A network's own error at these budgets, in posterior SDs and as a share of the width.
SHIFT, WIDTH = 0.25, 0.15


def train(model, budget, **options):
    return jaxabc.train(0, model, max_simulations=budget, progress=False, **options)


def trials(key, theta):
    """A subject's age shifts each of their responses."""
    age, noise = jnp.split(jax.random.normal(key, (41,)), [1])
    return {"age": age[0], "y": theta["mu"] + age + noise}


TRIALS = jaxabc.Model({"mu": dist.Normal()}, trials)


@pytest.fixture(scope="module")
def estimator():
    return train(TRIALS, 12_000, sizes=(3, 40), missing=0.3)


def subject(size, seed=0, mu=0.6):
    return {"age": 0.5, "y": mu + 0.5 + np.random.default_rng(seed).normal(size=size)}


def exact(data):
    count = np.isfinite(data["y"]).sum()
    return stats.norm(np.nansum(data["y"] - data["age"]) / (count + 1), (count + 1) ** -0.5)


def assert_near(draws, posterior):
    assert abs(draws.mean() - posterior.mean()) < SHIFT * posterior.std()
    assert abs(draws.std() / posterior.std() - 1) < WIDTH


@slow
def test_any_length_and_gaps_give_the_exact_posterior_and_compile_nothing(estimator, compilations):
    estimator(0, subject(4)), estimator.sample(0, subject(4), 4000)
    compilations.clear()
    gappy = subject(30)
    gappy["y"][[2, 3, 9, 17, 20, 21, 25]] = np.nan
    for data in subject(3), subject(12), subject(40), gappy:
        assert_near(estimator(0, data).particles["mu"], exact(data))
        assert_near(np.asarray(estimator.sample(0, data, 4000)["mu"]), exact(data))
    assert not compilations


@slow
def test_a_batch_is_a_list_a_padded_array_or_a_long_frame(estimator):
    listed = [subject(size, size) for size in (20, 4, 9)]
    stacked = estimator.stack(listed)
    frames = [pd.DataFrame({**data, "who": name}) for name, data in zip("cab", listed)]
    frame = pd.concat(frames).sort_index(kind="stable")  # the subjects take turns
    by_name = estimator(0, frame, by="who")
    assert list(by_name) == ["c", "a", "b"] and stacked["y"].shape == (3, 40)
    narrow = {**stacked, "y": stacked["y"][:, :20]}
    wide = {**stacked, "y": np.pad(stacked["y"], ((0, 0), (0, 9)), constant_values=np.nan)}
    for results in (*(estimator(0, x) for x in (stacked, narrow, wide)), by_name.values()):
        for own, other in zip(results, estimator(0, listed), strict=True):
            np.testing.assert_array_equal(own.particles["mu"], other.particles["mu"])
    with pytest.raises(ValueError, match="by='who'"):
        estimator(0, frame)
    with pytest.raises(ValueError, match="one 'age'"):
        estimator(0, frame.assign(age=np.arange(len(frame))), by="who")


@slow
def test_the_ties_of_rounded_data_are_not_strange(estimator):
    data = subject(40)
    data["y"] = np.round(2 * data["y"]) / 2
    result = estimator(0, data)
    assert len(set(data["y"])) < 12 and not result.info["doubts"]
    assert_near(result.particles["mu"], exact(data))
    # Traced data cannot be untied, so `stack` does it for them.
    stacked = estimator.stack([data])["y"][0]
    assert len(set(stacked)) == 40 and stacked == pytest.approx(data["y"], abs=1e-4)


@slow
def test_what_it_was_not_trained_for_is_refused(estimator):
    for size in (2, 41):
        with pytest.raises(ValueError, match=f"data set 1: .*length {size}.* 3 to 40"):
            estimator(0, [subject(5), subject(size)])
    data = subject(40)
    data["y"][:35] = np.nan
    with pytest.raises(ValueError, match="missing=0.3"):
        estimator.log_prob({"mu": 0.0}, data)
    assert np.isnan(jax.jit(estimator.log_prob)({"mu": 0.0}, data))
    assert np.isnan(jax.jit(lambda x: estimator.sample(0, x, 2))(data)["mu"]).all()
    with pytest.raises(ValueError, match="jax.vmap"):
        estimator.log_prob({"mu": np.zeros(3)}, subject(5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": (5, 30)}, "longest data set"),
        ({"sizes": (50, 40)}, "longest of sizes"),
        ({"sizes": 40}, "pair"),
        ({"missing": 1}, "share"),
    ],
)
def test_bad_sizes_and_shares_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(TRIALS, 1000, **options)


@slow
def test_the_pure_functions_differentiate_and_survive_a_file(estimator, tmp_path):
    estimator.save(tmp_path / "file")
    loaded, data = jaxabc.load(tmp_path / "file"), subject(12)
    posterior = exact(data)
    at = {"mu": posterior.ppf(np.array([0.1, 0.5, 0.9]))}
    logs = jax.jit(jax.vmap(loaded.log_prob, (0, None)))(at, data)
    np.testing.assert_allclose(logs, posterior.logpdf(at["mu"]), atol=0.4)
    ratios = jax.vmap(loaded.log_likelihood, (0, None))(at, data)
    np.testing.assert_allclose(logs - ratios, stats.norm.logpdf(at["mu"]), atol=1e-4)
    slopes = jax.grad(lambda x: loaded.sample(0, x, 2000)["mu"].mean())(data)
    np.testing.assert_allclose([slopes["y"].sum(), -slopes["age"]], 12 / 13, rtol=WIDTH)
    slopes = jax.grad(loaded.log_prob, 1)(
        {"mu": 0.0}, jax.tree.map(lambda x: x[0], loaded.stack([data]))
    )
    assert np.isfinite(slopes["y"]).all() and not slopes["y"][12:].any()
    # Far out, the prior's tail must not blow the likelihood up.
    far = jax.vmap(loaded.log_likelihood, (0, None))({"mu": np.array([-300.0, -9, 9, 300])}, data)
    assert (far < ratios.min()).all()


@slow
def test_a_hierarchy_in_numpyro_matches_the_true_likelihood(estimator):
    rng = np.random.default_rng(0)
    listed = [subject(int(rng.integers(3, 41)), i, rng.normal(0.4, 0.5)) for i in range(20)]
    data = estimator.stack(listed)

    def population():
        mean = numpyro.sample("mean", dist.Normal())
        mu = numpyro.sample("mu", dist.Normal(mean, 0.5).expand([20]))
        numpyro.factor("data", jax.vmap(estimator.log_likelihood)({"mu": mu}, data).sum())

    sampler = MCMC(NUTS(population), num_warmup=300, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(0))
    weights = 1 / (0.25 + 1 / np.array([len(x["y"]) for x in listed]))
    total = 1 + weights.sum()
    mean = weights @ [x["y"].mean() - 0.5 for x in listed] / total
    assert_near(sampler.get_samples()["mean"], stats.norm(mean, total**-0.5))


@slow
def test_pooling_measures_a_known_bias(estimator):
    """Simulations shifted by 0.06 stand for a likelihood that is off by as much."""
    shifted = jaxabc.Model(TRIALS.prior, lambda key, theta: trials(key, {"mu": theta["mu"] + 0.06}))
    sound, biased = (checks.pooling(0, x, estimator, at={"mu": 0.3}) for x in (TRIALS, shifted))
    # A data set has about 14 values, so the bias is 0.06 √(14 N) SDs, and 0.5 at N = 5.
    assert 2 <= biased.limit <= 12 and sound.limit > 5 * biased.limit
    assert f"up to {biased.limit} data sets" in str(biased)


@slow
def test_recovery_by_size(estimator):
    check = checks.recovery(0, TRIALS, estimator)
    short, _, long = check.by_size().values()
    assert short.contraction["mu"] < long.contraction["mu"] and check.sizes.max() == 40
    assert abs(check.coverage(0.9)["mu"] - 0.9) < 4.4 * (0.09 / 1000) ** 0.5
    assert len(plots.recovery(check)) == 4 and "3 to " in str(check)


COVARIANCE = np.linalg.inv(np.eye(2) + 4 * np.ones((2, 2)))
SUM = jaxabc.Model(dist.Normal().expand([2]), lambda k, t: t.sum() + jax.random.normal(k) / 2)


@pytest.mark.parametrize(
    ("gain", "covariance", "fails"),
    [(4 / 9, COVARIANCE, None), (0, np.eye(2), "TARP"), (4 / 9, COVARIANCE * np.eye(2), "with")],
)
def test_joint_tests_fail_what_marginal_ranks_pass(gain, covariance, fails):
    def sample(key, x, count):
        return jax.random.multivariate_normal(key, jnp.full(2, gain * x), covariance, (count,))

    check = checks.recovery(0, SUM, sample)
    assert check.p_value > 1e-4
    assert (check.joint_p_value < 1e-8) if fails else (check.joint_p_value > 1e-4)
    assert not fails or any(fails in line and "NOT" in line for line in str(check).splitlines())
    error = 4.4 * (2 / 1000) ** 0.5
    assert abs(check.r_squared["theta[0]"] - gain) < error
    assert abs(check.contraction["theta[0]"] - gain) < error * (1 - gain)  # the prior variance's


@slow
@pytest.mark.exhaustive
def test_log_prob_is_normalised_over_an_awkward_support():
    """A bounded parameter and a whole number under a constraint, and a simplex."""
    prior = {"a": dist.Uniform(0, 3), "n": dist.Binomial(3, 0.5), "p": dist.Dirichlet(jnp.ones(2))}
    model = jaxabc.Model(
        prior,
        lambda key, t: jnp.array([t["a"], t["n"], t["p"][0]]) + jax.random.normal(key, (3,)),
        constraint=lambda t: t["a"] > t["n"] - 0.5,
    )
    estimator, data = train(model, 2000), np.array([1.0, 2, 0.5])
    middles = (np.arange(120) + 0.5) / 120
    a, n, p = (x.ravel() for x in np.meshgrid(3 * middles, np.arange(5), middles[1::4]))
    theta = {"a": a, "n": n, "p": np.c_[p, 1 - p]}
    masses = np.exp(jax.vmap(estimator.log_prob, (0, None))(theta, data)) * 3 / 120 / 30
    assert abs(masses.sum() - 1) < 0.04 and not masses[a < n - 0.5].any()
    draws = estimator.sample(0, data, 20_000)
    assert (draws["a"] > draws["n"] - 0.5).all()
    np.testing.assert_allclose(
        np.bincount(draws["n"], minlength=5) / 20_000, np.bincount(n, masses), atol=0.03
    )
    with pytest.raises(ValueError, match="missing="):
        estimator(0, [1, np.nan, 0])


@slow
@pytest.mark.parametrize("structure", [None, summaries.Neural(summaries.Conv(), num_steps=800)])
@pytest.mark.exhaustive
def test_a_series_of_any_length_with_gaps(structure):
    def decay(key, height):
        return height * 0.9 ** np.arange(36) + 0.5 * jax.random.normal(key, (36,))

    model = jaxabc.Model(dist.Normal(), decay)
    estimator = train(model, 8000, sizes=(6, 36), missing=0.3, structure=structure)
    x = np.array(decay(jax.random.key(1), 0.8)[:14])
    x[[1, 4, 5]] = np.nan
    shape = np.isfinite(x) * 0.9 ** np.arange(14)
    precision = 1 + 4 * shape @ shape
    posterior = stats.norm(4 * shape @ np.nan_to_num(x) / precision, precision**-0.5)
    draws = estimator(0, x).particles
    assert abs(draws.mean() - posterior.mean()) < 2 * SHIFT * posterior.std()
    assert abs(draws.std() / posterior.std() - 1) < 2 * WIDTH


@functools.cache
def reader(kind):
    return jax.jit(lambda x: gaps.read([Structure(kind, (20, 2), (0,))], x, np.zeros(40)))


@given(st.integers(0, 1000), st.integers(3, 20))
def test_features_skip_gaps(seed, size):
    rng = np.random.default_rng(seed)
    x = 5 + rng.normal(size=(20, 2))
    x[size:], x[1, 0] = np.nan, np.nan
    rows, found = (np.asarray(a[0]) for a in reader("series")(x.reshape(1, -1)))
    np.testing.assert_allclose(found[:4], np.r_[np.nanmean(x, 0), np.nanstd(x, 0)], atol=1e-4)
    np.testing.assert_allclose(np.expm1(found[-2:]), [2 * size - 1, size], rtol=1e-5)
    np.testing.assert_allclose(rows[2], (x[0, 0] + x[2, 0]) / 2, rtol=1e-5)
    own, shuffled = (reader("set")(a.reshape(1, -1))[1][0, :-1] for a in (x, rng.permutation(x)))
    np.testing.assert_allclose(own, shuffled, atol=2e-3)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_training_shows_every_length_and_only_what_is_admitted(missing):
    masking = Masking(((), (30, 2), (30,)), (4, 30), missing)
    rows = np.asarray(
        hide(masking, random_words(np.random.default_rng(0), 4000), np.ones((4000, 91)))
    )
    lengths = masking.lengths(rows)
    assert masking.admits(rows).all() and set(lengths) >= set(range(4, 31))
    shares = np.isnan(rows[lengths == 30, 1:]).mean(axis=1)
    assert shares.min() == 0 and (shares.max() >= missing if missing else not shares.any())


def test_the_gradient_of_a_mixtures_draws_sees_its_shares():
    def mean(logit):
        logs = jax.nn.log_softmax(jnp.array([0, logit]))
        means = jnp.array([[0.0, 2], [1, -2]])
        mixture = Components(logs, means, jnp.zeros((2, 2)), jnp.array([[0.5, -0.3]]))
        words = jnp.asarray(random_words(np.random.default_rng(0), 20_000))
        return jax.vmap(differentiable_draw, (None, 0))(mixture, words)

    slopes = np.asarray(jax.jit(jax.jacfwd(mean))(0.0))
    assert (abs(slopes.mean(axis=0) - [0.5, -0.75]) < 4.4 * stats.sem(slopes)).all()


@pytest.mark.parametrize(
    "law",
    [
        dist.Uniform(np.zeros(2), 3).to_event(),
        dist.Normal().expand([3]),
        dist.TruncatedNormal(1, 2, low=0, high=4),
        dist.LogUniform(1, 9),
        dist.MultivariateNormal(np.zeros(2), np.eye(2) + 1),
        dist.Poisson(3.0),
        dist.Categorical(np.array([0.2, 0.8])),
    ],
)
def test_a_prior_is_stored_as_data(law):
    x = law.sample(jax.random.key(0), (5,))
    restored = families.decode(families.encode({"a": law}))["a"]
    np.testing.assert_allclose(restored.log_prob(x), law.log_prob(x), rtol=1e-5)
    assert families.decode([("a", ("constraints", {}))]) is None
