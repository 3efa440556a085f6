import dataclasses
import functools
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.inference import diagnostics, sequential, settings
from jaxabc.inference.answers.likelihood import NOT_LEARNED, Likelihood
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.sequential import Verdict
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from tests.helpers import (
    BETA,
    NORMAL,
    Z,
    assert_cdf,
    assert_identical,
    assert_masses,
    assert_mean,
    coin_flips,
    grid_cdf,
    infer,
    noisy,
)

# The regression's own error is about that of a second sample of the same size.
SLACK = 0.02


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_posterior_far_narrower_than_a_skewed_prior():
    def simulator(key, theta):
        signal = jnp.log(theta["rate"]) + 0.02 * jax.random.normal(key, (4,))
        return jnp.concatenate([signal[:1], 1e3 * signal[1:] - 1e3 * jnp.log(theta["rate"])])

    model = jaxabc.Model({"rate": dist.Exponential(1.0)}, simulator)
    result = infer(0, model, [1.0, 10.0, -10.0, 0.0], max_simulations=16_000)
    exact = grid_cdf(lambda t: np.exp(-t) * stats.norm.pdf(1, np.log(t), 0.02), 2, 4)
    assert_cdf(result, exact, result.particles["rate"], SLACK)
    assert result.num_simulations == sum(g.num_simulations for g in result.generations) == 16_000
    draws = result.sample(1, 5000)["rate"]
    assert len(np.unique(draws)) > 4900
    assert stats.kstest(draws, exact).statistic < 2.5 / np.sqrt(result.ess) + SLACK


@pytest.mark.slow
def test_two_modes_keep_their_unequal_shares():
    model = jaxabc.Model(dist.Normal(0.5, 1.0), lambda k, t: t**2 + 0.1 * jax.random.normal(k))
    result = infer(0, model, 1.5, max_simulations=12_000)
    exact = grid_cdf(lambda t: stats.norm.pdf(t, 0.5) * stats.norm.pdf(1.5, t**2, 0.1), -3, 3)
    assert_cdf(result, exact, slack=SLACK)
    assert (abs(result.sample(0, 5000)) < 0.8).mean() < 0.001  # a learned density leaks a little


@pytest.mark.slow
def test_discrete_data():
    assert_cdf(infer(0, BETA, 6, max_simulations=8000), stats.beta(8, 9).cdf)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_categories_integers_and_a_constraint():
    def simulator(key, theta):
        return noisy(key, jnp.array([theta["kind"], theta["n"] / 2, theta["a"] - theta["b"]]))

    prior = {
        "kind": dist.Categorical(np.array([0.6, 0.1, 0.3])),
        "n": dist.Poisson(3.0),
        "a": dist.Uniform(0, 1),
        "b": dist.Uniform(0, 1),
    }
    model = jaxabc.Model(prior, simulator, constraint=lambda t: t["a"] > t["b"])
    result = infer(0, model, [1.5, 3.0, 1.0], max_simulations=20_000)
    theta, kinds, counts = result.particles, np.arange(3), np.arange(30)
    assert theta["n"].dtype.kind == theta["kind"].dtype.kind == "i"
    assert_masses(result, theta["kind"], kinds, [0.6, 0.1, 0.3] * stats.norm.pdf(1.5, kinds), SLACK)
    masses = stats.poisson.pmf(counts, 3) * stats.norm.pdf(3, counts / 2)
    assert_masses(result, theta["n"], counts, masses, SLACK)
    gap = grid_cdf(lambda t: (1 - t) * stats.norm.pdf(1, t), 0, 1)
    assert_cdf(result, gap, theta["a"] - theta["b"], SLACK)
    draws = result.sample(0, 3000)
    assert (draws["a"] > draws["b"]).all()


@pytest.mark.slow
def test_every_simulation_is_counted_and_failures_are_reported():
    calls = []

    def simulator(rng, theta):
        calls.append(len(theta))
        return np.where(theta < -1, np.nan, theta + rng.normal(size=theta.shape))

    model = jaxabc.Model(dist.Normal(0, 1), jaxabc.numpy_simulator(simulator, like=0.0))
    with pytest.warns(jaxabc.JaxabcWarning, match="NaN or infinity"):
        result = infer(0, model, 2.0, max_simulations=3001)
    assert 2900 < sum(calls) == result.num_simulations <= 3001
    assert_mean(result, result.particles, 1.0, SLACK)


@pytest.mark.slow
def test_data_that_the_model_cannot_produce_get_a_warning():
    model = jaxabc.Model(dist.Normal(0, 1), lambda k, t: t + 0.05 * jax.random.normal(k, (2,)))
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        infer(0, model, [1.0, -1.0], max_simulations=3000)
    assert any("outside the cloud" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize("stop_at", [1, 3])
def test_an_interrupted_run_resumes_bit_for_bit(tmp_path, monkeypatch, stop_at):
    whole, path, seen = infer(3, NORMAL, 1.0, max_simulations=1000), tmp_path / "run", []
    answer = sequential.answer

    def interrupt(*arguments):
        seen.append(None)
        if len(seen) == stop_at:
            raise KeyboardInterrupt
        return answer(*arguments)

    monkeypatch.setattr(sequential, "answer", interrupt)
    early = (
        pytest.warns(UserWarning, match="Ctrl-C")
        if stop_at > 1
        else pytest.raises(KeyboardInterrupt)
    )
    with early:
        infer(3, NORMAL, 1.0, max_simulations=1000, checkpoint=path)
    assert_identical(infer(3, NORMAL, 1.0, max_simulations=1000, checkpoint=path), whole)
    assert_identical(jaxabc.load(path), whole)
    with pytest.raises(ValueError, match="another run"):
        infer(
            3,
            jaxabc.Model(NORMAL.prior, lambda k, t: 2 * noisy(k, t)),
            1.0,
            max_simulations=1000,
            checkpoint=path,
        )


@pytest.mark.slow
def test_x64(x64):
    result = infer(0, jaxabc.Model(dist.Normal(1e9, 1.0), noisy), 1e9 + 1, max_simulations=3000)
    assert_cdf(result, stats.norm(1e9 + 0.5, 0.5**0.5).cdf, slack=SLACK)


def test_bad_budgets_and_broken_simulators():
    with pytest.raises(ValueError, match="max_simulations"):
        infer(0, NORMAL, 1.0, max_simulations=20)
    with pytest.raises(jaxabc.SamplingError, match="NaN"):
        infer(0, jaxabc.Model(dist.Normal(), lambda k, t: noisy(k, t) * jnp.nan), 1.0)


@pytest.mark.parametrize("sd", [0.1, 1.5])  # thinned from its mixture, and from the prior
def test_a_proposal_draws_from_the_density_that_it_reports(sd):
    """Its draws, divided by that density, give back the prior's mass in a region."""
    model = jaxabc.Model(dist.Beta(2.0, 5.0), lambda key, p: coin_flips(key, p, 3))
    space, rng = Space(prior_of(model), np.dtype("float32")), np.random.default_rng(0)
    draws, even = rng.normal(0, sd, (2000, 1)), np.full(2000, 1 / 2000)
    fitted = TruncatedPrior.fit(rng, space, draws, even, fit_mixture(rng, draws, even, 4))
    assert (fitted.log_ceiling < 0) == (sd > 1)
    u, tries = fitted.draw(rng, space, 50_000)
    terms = np.exp(-fitted.log_ratio(u, space.log_prior(u))) * (abs(u[:, 0]) < 3 * sd)
    exact = np.diff(stats.beta(2, 5).cdf(stats.logistic.cdf([-3 * sd, 3 * sd])))[0]
    assert abs(terms.sum() / tries - exact) < 4.4 * np.linalg.norm(terms) / tries


@pytest.mark.parametrize("budget", [500, 3001, 10**5, 10**7, 10**10])
def test_rounds_fill_the_budget_and_follow_the_need(budget):
    def sizes(verdicts):
        found = [sequential.round_size(Verdict.MOVING, [], budget, 4)]
        while sum(found) < budget and len(found) < 100:
            found.append(sequential.round_size(next(verdicts), found, budget, 4))
        assert sum(found) == budget and min(found) > 0 and len(found) <= settings.MAX_ROUNDS + 2
        return found

    moving, rough, settled = (sizes(itertools.repeat(verdict)) for verdict in Verdict)
    assert len(settled) == 2 and (budget < 3000 or len(rough) == 3 and len(moving) > 10)
    rng = np.random.default_rng(0)
    for _ in range(200):
        sizes(iter(map(Verdict, rng.choice(list(Verdict), 100, p=[0.7, 0.25, 0.05]))))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(("times", "verdict"), [(1.5, Verdict.SETTLED), (3, Verdict.ROUGH)])
def test_the_last_round_waits_for_a_region_that_is_close_to_the_answer(size, times, verdict):
    rng, weights = np.random.default_rng(0), np.full(1000, 1e-3)
    z = rng.normal(size=(1000, size))
    mixing = rng.normal(size=(size, size)) * 10.0 ** rng.uniform(-3, 3, size)
    best = SimpleNamespace(u=z @ mixing, weights=weights)
    region = sequential.Region.of(rng, z * np.r_[times, np.ones(size - 1)] @ mixing, weights)
    assert region.width_over(best) == pytest.approx(times, rel=0.01)
    leader = SimpleNamespace(power=1, model=SimpleNamespace(length=100))
    found = SimpleNamespace(entries=[SimpleNamespace(draws=best)], leader=leader, disagreement=0)
    assert sequential.judge(found, {"discord": 0}, region, region.entropy) is verdict


@pytest.mark.slow
def test_a_long_search_is_tested_by_a_second_network(monkeypatch):
    discords = []

    def judge(found, *_):
        discords.append(found.rival.draws.discord)
        return Verdict.MOVING if len(discords) < 4 else Verdict.SETTLED

    monkeypatch.setattr(sequential, "judge", judge)
    model = jaxabc.Model(dist.Normal(), lambda key, mu: mu + jax.random.normal(key, (40,)))
    infer(0, model, stats.norm.ppf((np.arange(40) + 0.5) / 40), max_simulations=3000)
    assert [x > 0 for x in discords] == [False] * 4 + [True]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_eight_schools():
    sd, data = (
        np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    )

    def prior():
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", 8):
            numpyro.sample("z", dist.Normal(mu, tau))

    model = jaxabc.Model(prior, lambda key, t: t["z"] + sd * jax.random.normal(key, (8,)))
    result, rng = infer(0, model, data, max_simulations=20_000), np.random.default_rng(0)
    mu, tau = rng.normal(0, 5, (400_000, 1)), abs(5 * rng.standard_cauchy((400_000, 1)))
    weights = stats.norm.pdf(data, mu, np.hypot(sd, tau)).prod(axis=1)
    pull = tau**2 / (tau**2 + sd**2)
    z = rng.normal(mu + pull * (data - mu), np.sqrt(pull) * sd)
    for name, exact in {"mu": mu[:, 0], "tau": tau[:, 0], "z": z[:, 0]}.items():
        order = np.argsort(exact)
        cdf = functools.partial(
            np.interp, xp=exact[order], fp=np.cumsum(weights[order]) / weights.sum()
        )
        assert_cdf(
            result, cdf, result.particles[name].reshape(len(result.weights), -1)[:, 0], SLACK
        )


@pytest.mark.slow
def test_a_small_budget_is_right_and_can_be_extended(tmp_path):
    calls = []

    def assert_learned(result):
        """The noise is the same everywhere, so every training row is a draw from it."""
        rows, errors = result.num_simulations * 7 / 8, (result.particles - 2) / 0.1
        size = 1 / (1 / rows + np.square(result.weights).sum())  # with the draws' own error
        assert abs(result.weights @ errors) < Z / size**0.5
        assert abs(result.weights @ errors**2 - 1) < Z * (2 / size) ** 0.5

    def simulator(rng, theta):
        calls.append(len(theta))
        return theta + 0.1 * rng.normal(size=theta.shape)

    model = jaxabc.Model(dist.Uniform(-10.0, 10.0), jaxabc.numpy_simulator(simulator, like=0.0))
    first = infer(0, model, 2.0, max_simulations=600, checkpoint=tmp_path / "run")
    assert_learned(first)
    assert "Calibration: 90% intervals held" in str(first)
    later = infer(0, model, 2.0, max_simulations=2000, checkpoint=tmp_path / "run")
    assert later.num_simulations == 2000 and sum(calls) < 2100  # two batches identify the model
    np.testing.assert_array_equal(
        later.generations[len(first.generations) - 1].particles, first.particles
    )
    assert_learned(later)
    with pytest.raises(ValueError, match="max_simulations"):
        infer(0, model, 2.0, max_simulations=600, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_an_overconfident_posterior_is_caught(monkeypatch):
    fit = ConditionalDensity.fit

    def too_narrow(*arguments):
        fitted = fit(*arguments)
        parts = {name: 4 * getattr(fitted, name) for name in ("whitener", "slopes", "intercept")}
        return dataclasses.replace(fitted, **parts)

    monkeypatch.setattr(ConditionalDensity, "fit", too_narrow)
    monkeypatch.setattr(Likelihood, "fit", lambda *_: NOT_LEARNED)  # which would win, and be right
    with pytest.warns(jaxabc.JaxabcWarning, match="held the truth for only.*max_simulations"):
        assert "Warning" in str(infer(0, NORMAL, 1.0, max_simulations=1000))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sixteen_modes_keep_their_shares():
    model = jaxabc.Model(
        dist.Uniform(-3 * np.ones(4), 3), lambda k, t: t**2 + 0.1 * jax.random.normal(k, (4,))
    )
    result = infer(0, model, np.full(4, 2.0), max_simulations=10_000)
    mode = (result.particles > 0) @ 2 ** np.arange(4)
    shares = np.bincount(mode, result.weights, 16)
    assert abs(shares - 1 / 16).max() < 4.4 * (15 / 256 / result.ess) ** 0.5
    exact = grid_cdf(lambda t: stats.norm.pdf(2, t**2, 0.1), 0, 3)
    assert_cdf(result, exact, abs(result.particles[:, 0]), SLACK)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_second_call_with_other_data_compiles_nothing(compilations):
    model = jaxabc.Model(dist.Normal(), lambda k, t: t + jax.random.normal(k, (40,)).cumsum())
    data = np.asarray(model.simulator(jax.random.key(0), 0.0))
    infer(0, model, data, max_simulations=5000)
    compilations.clear()
    result = infer(1, model, data + 1, max_simulations=5000)
    assert compilations == [] and "a series of 40" in str(result)
    assert_cdf(result, stats.norm((data[0] + 1) / 2, 0.5**0.5).cdf, slack=2 * SLACK)


@pytest.mark.parametrize(
    ("ratio", "noted", "warned"), [(1, 0, 0), (1.2, 1, 0), (1.6, 1, 1), (3, 1, 1)]
)
def test_a_posterior_that_still_narrows_says_so(ratio, noted, warned):
    draws, weights = stats.norm.ppf(np.linspace(0.001, 0.999, 999)), np.full(999, 1 / 999)
    before, now = (SimpleNamespace(particles=x, weights=weights) for x in (ratio * draws, draws))
    check = {"coverage": 0.9, "p_value": 1, **diagnostics.change(before, now)}
    assert check["narrowing"] == pytest.approx(ratio)
    assert ("twice the budget" in (diagnostics.outlook(check) or "")) == noted
    assert len(diagnostics.doubts(check, weights, 0)) == warned
    assert len(diagnostics.doubts(check, weights, 0, by_likelihood=True)) == (ratio == 3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_27_narrow_modes_keep_their_shares():
    model = jaxabc.Model(
        dist.Uniform(np.zeros(3), 3 * np.pi),
        lambda key, theta: jnp.cos(theta) + 0.01 * jax.random.normal(key, (3,)),
    )
    result = jaxabc.infer(0, model, np.full(3, 0.2), max_simulations=10_000, progress=False)
    cells = (result.particles // np.pi).astype(int) @ [1, 3, 9]
    np.testing.assert_allclose(27 * np.bincount(cells, result.weights, 27), 1, atol=0.4)
