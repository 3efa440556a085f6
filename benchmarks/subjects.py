"""One estimator for many subjects: any size, covariates, many draws, and hierarchies.

Errors are in SDs of the true posterior, which the true likelihood gives.
"""

import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.stats import qmc

import jaxabc
from benchmarks import diffusion, raw, studies
from benchmarks.timing import in_child, median_seconds

PARTS = ["sizes", "covariates", "trials", "guess", "draws", "hierarchy"]
LOW, HIGH, TRUTH = map(np.array, studies.PROBLEMS[studies.bandit][:3])
CENTRE, POINTS = np.asarray(norm.ppf((TRUTH - LOW) / (HIGH - LOW)), float), 2048


def add_arguments(parser):
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--budget", type=float, default=2e4)
    parser.add_argument("--trials", type=Path, default=Path("../shared/data/trials/cavanagh.csv"))


def trained(model, budget, **options):
    started = time.process_time()
    estimator = jaxabc.train(0, model, max_simulations=int(budget), progress=False, **options)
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


def sizes(options):
    estimator = trained(raw.MODELS["iid_normal"], options.budget, sizes=(5, 200))
    axes = np.linspace(-5, 5, 400), np.linspace(0.1, 5, 300)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    print(HEADER)
    for size in (5, 20, 200):
        errors = []
        for x in 1 + 2 * np.random.default_rng(size).normal(size=(20, size)):
            squares = x.var() + (x.mean() - grid[:, 0]) ** 2
            logs = -size * (np.log(grid[:, 1]) + squares / (2 * grid[:, 1] ** 2))
            errors.append(weighted_errors(estimator(0, x).particles, grid, logs))
        report(size, errors)


def columns(key, theta):
    return dict(zip(("x1", "x2", "x3", "y"), studies.logistic(key, theta).T))


def errors_of(estimator, data, log_likelihood):
    """Of a subject's `Result`, by importance sampling from a wider normal, in a prior's box."""
    draws, prior = estimator(0, data).particles, estimator._model.prior
    wide = dist.MultivariateNormal(draws.mean(axis=0), 2.5 * np.cov(draws.T))
    points = wide.sample(jax.random.key(0), (40_000,))
    logs = log_likelihood(points) - wide.log_prob(points)
    inside = prior.support(points).all(axis=1)
    return weighted_errors(draws, points, jnp.where(inside, logs, -jnp.inf))


def covariates(options):
    model = jaxabc.Model(raw.MODELS["logistic"].prior, columns)
    estimator = trained(model, options.budget, sizes=(20, 200))
    truth = jnp.array(studies.PROBLEMS[studies.logistic][2], float)
    likelihood = jax.jit(jax.vmap(studies.logistic_likelihood, (0, None)))
    print(HEADER)
    for size in (20, 60, 200):
        errors = []
        for key in jax.random.split(jax.random.key(size), 20):
            data = {name: x[:size] for name, x in columns(key, truth).items()}
            rows = jnp.column_stack(list(data.values()))
            errors.append(errors_of(estimator, data, lambda t, x=rows: likelihood(t, x)))
        report(size, errors)


def trials(options):
    if not options.trials.exists():
        print(f"skipped: {options.trials} is missing")
        return
    estimator = trained(diffusion.MODEL, options.budget, sizes=(200, diffusion.TRIALS))
    likelihood = jax.jit(jax.vmap(diffusion.log_likelihood, (0, None)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        errors = [
            errors_of(estimator, data, lambda t, x=data: likelihood(t, x))
            for data in diffusion.read(options.trials)
        ]
    shifts, widths = np.sqrt(np.square(errors).mean(axis=0)).round(2)
    print(f"RMS errors of the means {shifts}, and of the SDs {widths}; {len(caught)} warnings")
    for warning in caught:
        print(" ", warning.message)


def guess(options):
    """One trial is a guess at 0.15 s. The true posterior is that of the other trials."""
    estimator = trained(diffusion.MODEL, options.budget, robust=True)
    likelihood = jax.jit(jax.vmap(diffusion.log_likelihood, (0, None)))
    truth = jnp.array([0.3, 1.0, 0.4, 2.0, 0.05, 0.4])
    print("subject | worst error of a mean | worst error of an SD | discounted")
    for subject in range(3):
        clean = diffusion.simulator(jax.random.key(subject), truth)
        spoilt = clean | {"rt": clean["rt"].at[0].set(0.15)}
        others = {name: x[1:] for name, x in clean.items()}
        errors = errors_of(estimator, spoilt, lambda t, x=others: likelihood(t, x))
        shift, width = np.abs(errors).max(axis=1)
        named = estimator(0, spoilt).info["outliers"]
        print(f"{subject} | {shift:.2f} | {width:.0%} | {named}", flush=True)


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


def draws(options):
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


def at_points(likelihood, places, data):
    """(subjects, points). A subject's place in the prior's box is the CDF of a normal variable."""
    theta = LOW + (HIGH - LOW) * norm.cdf(places)

    def of_subject(rows):
        return jax.lax.map(lambda t: likelihood(t, rows), theta, batch_size=32)

    return jax.lax.map(of_subject, data)


def spread_around(mean, covariance):
    """Quasi-random points of a normal, and its log density there."""
    places = qmc.MultivariateNormalQMC(mean, covariance, seed=0).random(POINTS)
    return places, dist.MultivariateNormal(mean, covariance).log_prob(places)


def population(likelihood, data):
    """Means and SDs of the posterior. Importance sampling integrates each subject out."""
    places, drawn = spread_around(CENTRE, 0.6**2 * np.eye(3))
    logs = at_points(likelihood, places, data) - drawn
    odds = jnp.exp(logs - logs.max(axis=1, keepdims=True))

    def level():
        mean = numpyro.sample("mean", dist.Normal(0, 1).expand([3]))
        sd = numpyro.sample("sd", dist.HalfNormal(0.5).expand([3]))
        numpyro.factor("data", jnp.log(odds @ norm.pdf(places, mean, sd).prod(axis=1)).sum())

    start = init_to_value(values={"mean": CENTRE, "sd": np.full(3, 0.4)})
    sampler = MCMC(
        NUTS(level, init_strategy=start), num_warmup=300, num_samples=2000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    draws = np.hstack([sampler.get_samples()[name] for name in ("mean", "sd")])
    return draws.mean(axis=0), draws.std(axis=0)


def shared(likelihood, data):
    """The same for one set of parameters, at points that are aimed by the true likelihood."""
    mean, covariance = CENTRE, np.eye(3) / len(data)
    for each in (true_likelihood, true_likelihood, likelihood):
        places, drawn = spread_around(mean, 4 * covariance)
        logs = at_points(each, places, data).sum(axis=0) + norm.logpdf(places).sum(axis=1)
        weights = np.asarray(jax.nn.softmax(logs - drawn), float)
        mean, covariance = weights @ places, np.cov(places.T, aweights=weights)
    return mean, np.diag(covariance) ** 0.5


def cohort(count, spread):
    """Of subjects with 50 to 150 trials."""
    rng = np.random.default_rng(count)
    own = CENTRE + spread * rng.normal(size=(count, 3))
    keys = jax.random.split(jax.random.key(count), count)
    data = jax.vmap(studies.bandit)(keys, LOW + (HIGH - LOW) * norm.cdf(own))
    return [x[:size] for x, size in zip(np.asarray(data), rng.integers(50, 151, count))]


def hierarchy(options):
    model = raw.MODELS["bandit"]
    estimator = trained(model, options.budget, sizes=(50, 150))
    print("study | errors of the means, then the SDs | worst ratio of widths")
    for level, count in ((population, 30), (population, 300), (shared, 10), (shared, 100)):
        data = estimator.stack(cohort(count, 0.4 * (level is population)))
        true, ours = (level(f, data) for f in (true_likelihood, estimator.log_likelihood))
        errors = (ours[0] - true[0]) / true[1]
        ratio = max(ours[1] / true[1], key=lambda x: abs(np.log(x)))
        print(f"{level.__name__} of {count} | {errors.round(2)} | {ratio:.2f}", flush=True)
    print(jaxabc.checks.pooling(0, model, estimator, at=TRUTH))


def run(options):
    for part in options.parts:
        print(f"\n### {part}", flush=True)
        globals()[part](options)
