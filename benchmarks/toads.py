"""Fowler's toads (Marchand, Boenke and Green 2017): 48 summaries, of which some do not fit."""

import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc

POSITIONS = Path(__file__).parents[2] / "shared" / "data" / "toads" / "positions.csv"
DAYS, TOADS, LAGS = 63, 66, (1, 2, 4, 8)
PRIOR = {"alpha": dist.Uniform(1, 2), "gamma": dist.Uniform(20, 70), "p0": dist.Uniform(0.4, 0.9)}
# The 95% intervals of Kelly et al. (2024), by robust neural and robust synthetic likelihoods.
PUBLISHED = {
    "alpha": [(1.28, 1.77), (1.35, 1.80)],
    "gamma": [(35.2, 47.3), (34.7, 47.5)],
    "p0": [(0.61, 0.76), (0.59, 0.73)],
}


def simulator(key, theta):
    """Each night a toad takes a stable step, and may then go back to its nearest earlier refuge."""
    first, second, third = jax.random.split(key, 3)
    alpha, shape = theta["alpha"], (DAYS - 1, TOADS)
    angle = jax.random.uniform(first, shape, minval=-1.5707, maxval=1.5707)
    ratio = jnp.cos((1 - alpha) * angle) / (jax.random.exponential(second, shape) + 1e-9)
    logs = ((1 - alpha) * jnp.log(ratio) - jnp.log(jnp.cos(angle))) / alpha
    steps = theta["gamma"] * jnp.sin(alpha * angle) * jnp.exp(logs)

    def night(refuges, given):
        day, step, returns = given
        place = refuges[day - 1] + step
        gaps = refuges - place  # the days to come are at the first refuge
        above, below = (jnp.where(x >= 0, x, jnp.inf).min(axis=0) for x in (gaps, -gaps))
        return refuges.at[day].set(place + returns * jnp.where(above < below, above, -below)), None

    nights = jnp.arange(1, DAYS), steps, jax.random.bernoulli(third, theta["p0"], shape)
    return jax.lax.scan(night, jnp.zeros((DAYS, TOADS)), nights)[0]


def posed():
    """The model, and the data with their gaps."""
    observed = np.loadtxt(POSITIONS, delimiter=",")

    def of_lag(x, lag):
        seen = np.isfinite(observed[lag:] - observed[:-lag])
        moves = abs(x[lag:] - x[:-lag])[seen]
        # Positive floats are in the order of their bits, and whole numbers sort faster.
        bits = jnp.sort(jax.lax.bitcast_convert_type(moves.astype("float32"), "int32"))
        ordered, returns = jax.lax.bitcast_convert_type(bits, "float32"), (moves < 10).sum()
        places = returns + np.linspace(0, 1, 11) * (len(moves) - 1 - returns)
        low, high = ordered[jnp.floor(places).astype(int)], ordered[jnp.ceil(places).astype(int)]
        deciles = low + (high - low) * (places % 1)
        gaps = jnp.log(jnp.maximum(jnp.diff(deciles), 1e-3))
        return {"returns": returns, "median": deciles[5], "gaps": gaps}

    def summary(x):
        return {f"lag{lag}": of_lag(x, lag) for lag in LAGS}

    return jaxabc.Model(PRIOR, simulator, summary), observed


def add_arguments(parser):
    parser.add_argument("--keys", nargs="+", type=int, default=[0])
    parser.add_argument("--budget", type=int, default=20_000)


def run(options):
    if not POSITIONS.exists():
        print(f"skipped: {POSITIONS} is missing")
        return
    (model, observed), budget = posed(), options.budget
    print("robust | key | 95% intervals | worst end, in widths of each published fit | CPU s")
    for robust, key in ((robust, key) for robust in (False, True) for key in options.keys):
        started = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = jaxabc.infer(
                key, model, observed, max_simulations=budget, robust=robust, progress=False
            )
        draws = result.sample(0, 20_000)
        ends = {name: np.quantile(draws[name], [0.025, 0.975]) for name in PUBLISHED}
        misses = [abs(ends[name] - x) / np.diff(x) for name, x in PUBLISHED.items()]
        worst = " ".join(f"{x:.2f}" for x in np.max(misses, axis=(0, 2)))
        shown = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in ends.values())
        print(robust, key, shown, worst, f"{time.process_time() - started:.0f}", sep=" | ")
        print(*(x.message for x in caught), result.info.get("outliers", ""), sep="\n", flush=True)
        if not robust:
            print(jaxabc.checks.misfit(key, model, observed, result))
