"""Ordinary problems for `pmc`, written as a user would, each with its true posterior.

Priors are boxes. A problem's likelihood takes rows of parameters, and is used only for the truth.
"""

import bz2
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import softmax

import jaxabc
from benchmarks import raw
from jaxabc.numerics.weights import next_temperature, resample

HIDDEN = Path(__file__).parents[2] / "shared" / "data" / "hidden"


class Problem(NamedTuple):
    model: jaxabc.Model
    observed: object
    truth: Callable[[], np.ndarray]  # draws from the true posterior
    fold: Callable[[np.ndarray], np.ndarray] = np.asarray  # lays symmetric modes on each other


def box(low, high):
    return dist.Uniform(np.array(low, float), np.array(high, float))


def tempered(prior, log_likelihood, size=6000, moves=25):
    """Draws from the posterior, by tempered SMC with differential-evolution moves."""
    rng, (low, high) = np.random.default_rng(0), np.broadcast_arrays(prior.low, prior.high)
    theta = rng.uniform(low, high, (size, len(low)))
    logs, power = log_likelihood(theta), 0.0
    while power < 1:
        power, before = next_temperature(logs, power), power
        index = resample(rng, softmax((power - before) * logs), size)
        theta, logs = theta[index], logs[index]
        for _ in range(moves * (1 + 3 * (power == 1))):
            lengths = 0.01 ** np.square(rng.random((size, 1)))
            new = theta + lengths * (rng.permutation(theta) - rng.permutation(theta))
            new = np.where(((new > low) & (new < high)).all(axis=1)[:, None], new, theta)
            found = log_likelihood(new)
            taken = power * (found - logs) > -rng.exponential(size=size)
            theta[taken], logs[taken] = new[taken], found[taken]
    return theta


def known(prior, simulator, summary, observed, log_likelihood, **more):
    model = jaxabc.Model(prior, simulator, summary)
    return Problem(model, observed, lambda: tempered(prior, log_likelihood), **more)


def with_noise(prior, signal, sd, at, **more):
    """Normal noise about `signal(theta, xp)`. `sd` is a number, or None for the last parameter."""

    def spread(theta):
        return theta[..., -1:] if sd is None else sd

    def simulator(key, theta):
        clean = signal(theta, jnp)
        return clean + spread(theta) * jax.random.normal(key, clean.shape)

    def log_likelihood(theta):
        return raw.normal_logs(x - signal(theta, np), spread(theta))

    x = signal(at := np.array(at, float), np)
    x = x + spread(at) * np.random.default_rng(2).normal(size=x.shape)
    return known(prior, simulator, None, x, log_likelihood, **more)


def incomes():
    def simulator(key, theta):
        first, second = jax.random.split(key)
        answers = jax.random.bernoulli(second, theta[1], (200,))
        return theta[0] + 8000 * jax.random.normal(first, (200,)), answers

    def log_likelihood(theta):
        mean = stats.norm.logpdf(data[0].mean(), theta[:, 0], 8000 / 200**0.5)
        return mean + stats.binom.logpmf(data[1].sum(), 200, theta[:, 1])

    rng = np.random.default_rng(1)
    data = rng.normal(40_000, 8000, 200), rng.random(200) < 0.3
    prior = box([1e4, 0], [1e5, 1])
    return known(prior, simulator, lambda x: (x[0].mean(), x[1].mean()), data, log_likelihood)


def regression(more=0):
    rng = np.random.default_rng(1)
    columns = [np.ones(100), rng.normal(40, 10, 100), rng.integers(2, size=100)]
    columns += [rng.normal(0, 300, 100), rng.random(100), *rng.exponential(3, (more, 100))]
    design = np.column_stack(columns)
    solve, reach = np.linalg.pinv(design), np.array([50, 5, 20, 1, 20] + [10] * more)

    def summary(y):
        slopes = jnp.matmul(solve, y, precision="highest")
        return slopes, (y - jnp.matmul(design, slopes, precision="highest")).std()

    prior, at = box([*-reach, 0.1], [*reach, 10]), [10, 0.5, -2, 0.01, 3, *[1] * more, 2]
    plain = with_noise(prior, lambda t, xp: t[..., :-1] @ design.T, None, at)
    return plain._replace(model=jaxabc.Model(prior, plain.model.simulator, summary))


def regression8():
    return regression(more=2)


def decay_curve(theta, xp):
    return theta[..., :1] * xp.exp(-theta[..., 1:2] * np.linspace(0, 10, 20)) + theta[..., 2:3]


def decay():
    return with_noise(box([0, 0, 0], [20, 3, 5]), decay_curve, 0.3, [10, 0.5, 1])


def decay_and_noise():
    return with_noise(box([0, 0, 0, 0.01], [20, 3, 5, 3]), decay_curve, None, [10, 0.5, 1, 0.3])


def vague():
    return with_noise(box([-1000] * 4, [1000] * 4), lambda t, xp: t, 0.1, [3, -250, 40, 700])


def useless():
    """Two means, beside 20 summaries of pure noise in large units."""
    scale = np.r_[1, 1, np.full(20, 1000)]
    plain = with_noise(box([-50] * 2, [50] * 2), lambda t, xp: t @ np.eye(2, 22), 0.5, [3, -7])
    return plain._replace(
        model=jaxabc.Model(plain.model.prior, plain.model.simulator, lambda x: x * scale)
    )


def mirrored():
    """Eight modes, since three parameters are seen only through their squares."""

    def signal(theta, xp):
        return xp.concatenate([theta[..., :3] ** 2, theta[..., 3:] + theta[..., :1] ** 2], axis=-1)

    def fold(theta):
        return np.c_[abs(theta[:, :3]), theta[:, 3:], theta[:, :3] > 0]

    return with_noise(box([-10] * 5, [10] * 5), signal, 0.3, [2, 3, 5, 1, -4], fold=fold)


def two_rates():
    """A sum of two decays, whose labels can be switched."""
    times = np.geomspace(0.05, 20, 11)

    def signal(t, xp):
        return t[..., :1] * xp.exp(-t[..., 2:3] * times) + t[..., 1:2] * xp.exp(-t[..., 3:] * times)

    def fold(theta):
        first = theta[:, 2:3] < theta[:, 3:]
        return np.c_[np.where(first, theta, theta[:, [1, 0, 3, 2]]), first]

    return with_noise(box([0] * 4, [20, 20, 5, 5]), signal, 0.1, [5, 8, 0.2, 2], fold=fold)


def product():
    """A thin curved ridge, since the data tell only of a product and a third parameter."""

    def signal(theta, xp):
        return xp.stack([theta[..., 0] * theta[..., 1], theta[..., 2]], axis=-1)

    def fold(theta):
        return np.c_[theta, theta[:, 0] * theta[:, 1]]

    return with_noise(box([0, 0, -50], [10, 10, 50]), signal, 0.2, [2, 5, 1], fold=fold)


def bounds():
    """Six means, of which three lie at the prior's lower bound."""
    return with_noise(box([0] * 6, [100] * 6), lambda t, xp: t, 1.0, [0, 0, 0, 5, 30, 70])


def few_draws():
    """Ten values with an unknown mean and SD."""
    return with_noise(
        box([-100, 0.01], [100, 50]), lambda t, xp: t[..., :1] * np.ones(10), None, [7, 2]
    )


def enzyme():
    """Michaelis-Menten rates at eight concentrations."""
    doses = np.geomspace(0.5, 200, 8)

    def signal(theta, xp):
        return theta[..., :1] * doses / (theta[..., 1:] + doses)

    return with_noise(box([0, 0], [5000, 1000]), signal, 8.0, [220, 12])


def counts():
    """A Poisson regression on three covariates, with its sufficient statistics."""
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(60), rng.normal(size=60), rng.random(60), rng.integers(2, size=60)]
    y = rng.poisson(np.exp(design @ [1, 0.5, -1, 0.7]))

    def simulator(key, theta):
        return jaxabc.random.poisson(key, jnp.exp(jnp.minimum(design @ theta, 15)))

    def log_likelihood(theta):
        return (y * (logs := theta @ design.T) - np.exp(logs)).sum(axis=1)

    return known(box([-5] * 4, [5] * 4), simulator, lambda y: y @ design, y, log_likelihood)


def sir():
    """The number ill on each of 100 days, from one case among 100. Most outbreaks die out."""

    def simulator(key, theta):
        def day(state, key):
            (susceptible, ill), (first, second) = state, jax.random.split(key)
            new = jaxabc.random.binomial(first, susceptible, -jnp.expm1(-theta[0] * ill / 100))
            ill += new - jaxabc.random.binomial(second, ill, -jnp.expm1(-theta[1]))
            return (susceptible - new, ill), ill

        return jax.lax.scan(day, (99.0, 1.0), jax.random.split(key, 100))[1]

    def truth():
        """On a grid, by the forward algorithm over the number of the susceptible."""
        beta, gamma = np.linspace(0.1, 0.6, 101), np.linspace(0.04, 0.2, 81)
        chances, left = np.zeros((101, 81, 100)), np.arange(100)
        chances[..., 99] = 1
        for before, after in zip([1, *ill], ill):
            moved = np.zeros_like(chances)
            for new in range(max(after - before, 0), min(after, 30) + 1):
                falls = stats.binom.pmf(new, left, -np.expm1(-beta * before / 100)[:, None, None])
                heals = stats.binom.pmf(before + new - after, before, -np.expm1(-gamma))[:, None]
                moved[..., : 100 - new] += (chances * falls * heals)[..., new:]
            chances = moved / moved.max()
        rng = np.random.default_rng(0)
        i, j = np.divmod(resample(rng, chances.sum(axis=2).ravel(), 6000), 81)
        return np.c_[beta[i], gamma[j]] + rng.uniform(-0.5, 0.5, (6000, 2)) * [0.005, 0.002]

    runs = jax.vmap(simulator, (0, None))(
        jax.random.split(jax.random.key(1), 9), jnp.array([0.3, 0.1])
    )
    ill = next(x for x in np.asarray(runs, int) if x.max() > 10)
    return Problem(jaxabc.Model(box([0, 0], [1, 1]), simulator), ill, truth)


def stored_draws(name):
    with bz2.open(HIDDEN / name / "draws.csv.bz2", "rt") as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)


def ricker():
    def simulator(key, theta):
        def step(s, e):
            s = theta[0] + s - jnp.exp(s) + theta[1] * e
            return s, s

        first, second = jax.random.split(key)
        logs = jax.lax.scan(step, 0.0, jax.random.normal(first, (50,)))[1]
        return jaxabc.random.poisson(second, theta[2] * jnp.exp(logs))

    model = jaxabc.Model(box([3, 0.1, 4], [5, 0.8, 20]), simulator)
    observed = np.loadtxt(HIDDEN / "ricker" / "observation.csv", skiprows=1)
    return Problem(model, observed, lambda: stored_draws("ricker"))


def volatility():
    def simulator(key, theta):
        (mu, phi, sigma), (shocks, noise) = theta, jax.random.normal(key, (2, 401))
        first = sigma * shocks[0] / jnp.sqrt(1 - phi**2)
        h = jax.lax.scan(lambda h, e: (phi * h + sigma * e,) * 2, first, shocks[1:])[1]
        return jnp.exp((mu + h) / 2) * noise[1:]

    model = jaxabc.Model(box([-3, 0.5, 0.05], [3, 0.99, 1]), simulator)
    observed = np.loadtxt(HIDDEN / "volatility" / "observation.csv", skiprows=1)
    return Problem(model, observed, lambda: stored_draws("volatility"))


def consett():
    """Weekly measles reports of 1948, under the model of King and Ionides."""

    def simulator(key, theta):
        (beta, rho, eta), people = theta, 38_000

        def day(state, key):
            (susceptible, ill), (first, second) = state, jax.random.split(key)
            new = jaxabc.random.binomial(first, susceptible, -jnp.expm1(-beta * ill / 7 / people))
            healed = jaxabc.random.binomial(second, ill, -np.expm1(-2 / 7))
            return (susceptible - new, ill + new - healed), healed

        days, spread, reports = jax.random.split(key, 3)
        healed = jax.lax.scan(day, (jnp.round(eta * people), 1.0), jax.random.split(days, 294))[1]
        means = rho * healed.reshape(42, 7).sum(axis=1)
        return jaxabc.random.poisson(reports, means * jaxabc.random.gamma(spread, 10.0, (42,)) / 10)

    cases = np.loadtxt(HIDDEN / "consett" / "cases.csv", delimiter=",", skiprows=1)[:42, 1]
    model = jaxabc.Model(box([1, 0, 0], [80, 1, 1]), simulator, jnp.sqrt)
    return Problem(model, cases, lambda: stored_draws("consett"))


def of_raw(name):
    def make():
        simulator = raw.MODELS[name].simulator
        observed = simulator(jax.random.key(1), jnp.array(raw.PROBLEMS[simulator][2], float))
        return Problem(raw.MODELS[name], np.asarray(observed), lambda: raw.read(name, 1)[1])

    return make


SHORT = [incomes, regression, regression8, decay, decay_and_noise, vague, useless, mirrored]
SHORT += [two_rates, product, bounds, few_draws, enzyme, counts]
PROBLEMS = {make.__name__: make for make in (*SHORT, sir, ricker, volatility, consett)}
PROBLEMS |= {name: of_raw(name) for name in ("iid_normal", "g_and_k", "ma2", "ar1", "garch")}


def errors(draws, weights, truth):
    """For the worst parameter: the mean's error in SDs, the ratio of the SDs, and the coverage."""
    mean = weights @ draws
    ratios = np.sqrt(weights @ np.square(draws - mean)) / truth.std(axis=0)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    off = abs(mean - truth.mean(axis=0)) / truth.std(axis=0)
    covered = ((truth >= low) & (truth <= high)).mean(axis=0)
    return float(off.max()), float(ratios[abs(np.log(ratios)).argmax()]), float(covered.min())
