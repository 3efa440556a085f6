"""The filter and the sampler beside pypomp's, on the same models. `benchmarks.hidden` runs it."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import stats
from numpyro.diagnostics import effective_sample_size

import jaxabc
from benchmarks.hidden import MARKOV, PEOPLE, posed

NAMES, STATES, FILTERS, CHAIN, CHAIN_STATES = ["a", "b", "c"], 512, 16, 4000, 300


def ricker():
    def rinit(theta_, key, covars, t0):
        return {"s": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        s = X_["s"]
        return {"s": theta_["a"] + s - jnp.exp(s) + theta_["b"] * jax.random.normal(key)}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.poisson.logpmf(Y_["y"], theta_["c"] * jnp.exp(X_["s"]))

    return dict(statenames=["s"], rinit=rinit, rproc=rproc, dmeas=dmeas, nstep=1)


def consett():
    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["c"] * PEOPLE), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key)
        chance = -jnp.expm1(-theta_["a"] * X_["I"] / 7 / PEOPLE)
        new = pypomp.random.fast_binomial(first, X_["S"], chance)
        healed = pypomp.random.fast_binomial(second, X_["I"], -jnp.expm1(-2 / 7))
        return {"S": X_["S"] - new, "I": X_["I"] + new - healed, "H": X_["H"] + healed}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.nbinom.logpmf(Y_["y"], 10, 10 / (10 + theta_["b"] * X_["H"] + 1e-5))

    functions = dict(rinit=rinit, rproc=rproc, dmeas=dmeas)
    return dict(statenames=["S", "I", "H"], nstep=7, accumvars=("H",), **functions)


def cpu_seconds(function, turns=3):
    """The median of some warm calls, and the last one's result."""
    times = []
    for turn in range(turns + 1):
        started = time.process_time()
        found = jax.block_until_ready(function(turn))
        times.append(time.process_time() - started)
    return np.median(times[1:]), found


def compare(parts):
    name = parts.__name__
    model, observed, truth = posed(name)
    theta, steps = np.median(truth, axis=0).astype("f"), len(observed)
    rows = pd.DataFrame({"y": observed}, index=np.arange(1.0, steps + 1))
    start = pypomp.PompParameters(dict(zip(NAMES, theta.tolist())))
    pomp = pypomp.Pomp(ys=rows, theta=start, t0=0.0, **parts())

    def theirs(turn):
        pomp.pfilter(J=STATES, key=jax.random.key(turn), reps=FILTERS)
        return np.asarray(pomp.results_history[-1].logLiks)

    def one(key, theta):
        return MARKOV[name].log_likelihood(key, theta, observed, num_states=STATES)

    program, thetas = jax.jit(jax.vmap(one)), np.tile(theta, (FILTERS, 1))
    ours = cpu_seconds(
        lambda turn: program(jax.random.split(jax.random.key(turn), FILTERS), thetas)
    )
    for label, (seconds, logs) in {"jaxabc": ours, "pypomp": cpu_seconds(theirs)}.items():
        each = 1e9 * seconds / (FILTERS * STATES * steps)
        print(f"{name} | {label} | {each:.1f} ns a particle and row | {np.median(logs):.2f}")
    if name != "ricker":
        return

    def dprior(theta_):
        at = jnp.array([theta_[name] for name in NAMES])
        return jnp.where(((at > model.prior.low) & (at < model.prior.high)).all(), 0.0, -jnp.inf)

    def chain(turn):
        walk = pypomp.MVNRWFull(2.38**2 / 3 * np.cov(truth.T), NAMES)
        pomp.pmcmc(CHAIN_STATES, CHAIN, walk, dprior=dprior, key=jax.random.key(turn), theta=start)
        draws = pomp.results_history[-1].traces_da.sel(variable=NAMES)
        return effective_sample_size(np.asarray(draws).reshape(1, -1, 3)).min()

    runs = {
        "pmc, from the prior": lambda turn: jaxabc.pmc(turn, model, observed, progress=False).ess,
        "pmcmc, from the truth": chain,
    }
    for label, run in runs.items():
        seconds, ess = cpu_seconds(run)
        print(f"{name} | {label} | {ess / seconds:.0f} effective draws a second", flush=True)


def race():
    print("problem | library | speed | median log likelihood")
    for parts in (ricker, consett):
        compare(parts)
