"""One estimator for many subjects: any size, covariates, many draws, and hierarchies.

Errors are in SDs of the true posterior, which NUTS or a grid gives from the true likelihood.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS

import jaxabc
from benchmarks import raw, studies
from benchmarks.timing import in_child, median_seconds

PARTS = ["sizes", "covariates", "draws", "hierarchy"]
LOW, HIGH, TRUTH = map(np.array, studies.PROBLEMS[studies.bandit][:3])


def add_arguments(parser):
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--budget", type=float, default=1e5, help="the hierarchy gets four times it"
    )


def trained(model, budget, **options):
    started = time.process_time()
    estimator = jaxabc.train(0, model, max_simulations=budget, progress=False, **options)
    print(f"{estimator}; {time.process_time() - started:.0f} CPU s", flush=True)
    return estimator


def weighted_errors(draws, points, logs):
    """Of the draws' means and SDs, against points with log weights."""
    weights = jax.nn.softmax(logs)
    mean = weights @ points
    sd = jnp.sqrt(weights @ (points - mean) ** 2)
    return (draws.mean(axis=0) - mean) / sd, draws.std(axis=0) / sd - 1


def report(name, errors):
    """Over data sets, for the worst parameter."""
    shifts, widths = abs(np.array(errors)).swapaxes(0, 1)
    typical, worst = (f(shifts, axis=0).max() for f in (np.median, np.max))
    width, widest = (f(widths, axis=0).max() for f in (np.median, np.max))
    print(f"{name} | {typical:.2f} | {worst:.2f} | {width:.0%} | {widest:.0%}", flush=True)


HEADER = "size | median error of the mean | worst of 20 | median error of the SD | worst of 20"


def sizes(budget):
    estimator = trained(raw.MODELS["iid_normal"], budget, sizes=(5, 200))
    axes = np.linspace(-5, 5, 400), np.linspace(0.1, 5, 300)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    print(HEADER)
    for size in (5, 20, 200):
        errors = []
        for x in 1 + 2 * np.random.default_rng(size).normal(size=(20, size)):
            squares = x.var() + (x.mean() - grid[:, 0]) ** 2
            logs = -size * (np.log(grid[:, 1]) + squares / (2 * grid[:, 1] ** 2))
            errors.append(weighted_errors(estimator.sample(0, x, 20_000), grid, logs))
        report(size, errors)


def columns(key, theta):
    return dict(zip(("x1", "x2", "x3", "y"), studies.logistic(key, theta).T))


def covariates(budget):
    model = jaxabc.Model(raw.MODELS["logistic"].prior, columns)
    estimator = trained(model, budget, sizes=(20, 200))
    truth = jnp.array(studies.PROBLEMS[studies.logistic][2], float)
    likelihood = jax.jit(jax.vmap(studies.logistic_likelihood, (0, None)))
    print(HEADER)
    for size in (20, 60, 200):
        errors = []
        for key in jax.random.split(jax.random.key(size), 20):
            data = {name: x[:size] for name, x in columns(key, truth).items()}
            draws = np.asarray(estimator.sample(0, data, 20_000))
            wide = dist.MultivariateNormal(draws.mean(axis=0), 2 * np.cov(draws.T))
            points = wide.sample(key, (20_000,))
            logs = likelihood(points, jnp.column_stack(list(data.values()))) - wide.log_prob(points)
            logs = jnp.where((abs(points) < 3).all(axis=1), logs, -jnp.inf)
            errors.append(weighted_errors(draws, points, logs))
        report(size, errors)


def draw_seconds(count, each):
    """For `count` data sets in one call, shared among this process's devices; and in a loop."""
    model = raw.MODELS["iid_normal"]
    estimator = jaxabc.train(0, model, max_simulations=5000, sizes=(5, 200), progress=False)
    data = 1 + 2 * np.random.default_rng(0).normal(size=(count, 200)).astype("f")
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("subjects",))
    shared = jax.sharding.NamedSharding(mesh, jax.P("subjects"))
    placed = jax.device_put((jax.random.split(jax.random.key(0), count), data), shared)
    draw = jax.jit(jax.vmap(lambda key, x: estimator.sample(key, x, each)))
    loop = median_seconds(lambda: estimator(0, data[:100], num_draws=each), 1) * count / 100
    return median_seconds(lambda: draw(*placed).block_until_ready(), 3), loop


def draws(budget):
    print(
        "devices | s for 100 draws of each of 10,000 data sets | times as fast as a list of results"
    )
    for devices in (1, 2):
        seconds, loop = in_child(draw_seconds, 10_000, 100, devices=devices)
        print(f"{devices} | {seconds:.2f} | {loop / seconds:.0f}", flush=True)


def true_likelihood(theta, rows):
    """As `studies.bandit_likelihood`, for a padded subject, and in scalars for speed."""

    def trial(state, row):
        (left, right, last), (arm, reward) = state, row
        logit = theta[1] * (right - left) + theta[2] * last
        left += theta[0] * (1 - arm) * (reward - left)
        right += theta[0] * arm * (reward - right)
        return (left, right, 2 * arm - 1), (2 * arm - 1) * logit

    logits = jax.lax.scan(trial, (0.5, 0.5, 0.0), tuple(jnp.nan_to_num(rows).T))[1]
    return jnp.where(jnp.isnan(rows[:, 0]), 0, jax.nn.log_sigmoid(logits)).sum()


def population(likelihood, data):
    """Each subject's place in the prior's box is the CDF of a normal variable."""
    mean = numpyro.sample("mean", dist.Normal(0, 1).expand([3]))
    sd = numpyro.sample("sd", dist.HalfNormal(0.5).expand([3]))
    own = mean + sd * numpyro.sample("own", dist.Normal().expand([len(data), 3]))
    numpyro.factor("data", jax.vmap(likelihood)(LOW + (HIGH - LOW) * norm.cdf(own), data).sum())


def shared(likelihood, data):
    theta = numpyro.sample("mean", dist.Uniform(LOW, HIGH))
    numpyro.factor("data", jax.vmap(likelihood, (None, 0))(theta, data).sum())


def nuts(level, likelihood, data):
    sampler = MCMC(
        NUTS(level, max_tree_depth=5), num_warmup=300, num_samples=1500, progress_bar=False
    )
    sampler.run(jax.random.key(0), likelihood, data)
    found = sampler.get_samples()
    return np.hstack([found[name] for name in ("mean", "sd") if name in found])


def cohort(count, spread):
    """Of subjects with 50 to 150 trials."""
    rng = np.random.default_rng(count)
    own = norm.ppf((TRUTH - LOW) / (HIGH - LOW)) + spread * rng.normal(size=(count, 3))
    keys = jax.random.split(jax.random.key(count), count)
    data = jax.vmap(studies.bandit)(keys, LOW + (HIGH - LOW) * norm.cdf(own))
    return [x[:size] for x, size in zip(np.asarray(data), rng.integers(50, 151, count))]


def hierarchy(budget):
    model = raw.MODELS["bandit"]
    estimator = trained(model, 4 * budget, sizes=(50, 150))
    print("study | errors of the means, then the SDs | worst ratio of widths | s, true and learned")
    for level, count in ((population, 30), (population, 300), (shared, 10), (shared, 100)):
        data = estimator.stack(cohort(count, 0.4 * (level is population)))
        seconds, found = [], []
        for likelihood in (true_likelihood, estimator.log_likelihood):
            started = time.process_time()
            found.append(nuts(level, likelihood, data))
            seconds.append(round(time.process_time() - started))
        true, ours = found
        errors = (ours.mean(axis=0) - true.mean(axis=0)) / true.std(axis=0)
        ratio = max(ours.std(axis=0) / true.std(axis=0), key=lambda x: abs(np.log(x)))
        print(
            f"{level.__name__} of {count} | {errors.round(2)} | {ratio:.2f} | {seconds}", flush=True
        )
    print(jaxabc.checks.pooling(0, model, estimator, at=TRUTH))


def run(options):
    for part in options.parts:
        print(f"\n### {part}", flush=True)
        globals()[part](int(options.budget))
