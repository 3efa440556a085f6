"""A drift diffusion model of real choices and reaction times, with its exact likelihood.

The data are those of Cavanagh et al. (2011), as HDDM distributes them. Evidence starts midway
between two bounds, whose distance follows a brain signal, and drifts at a rate set by the stimulus.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxabc

TRIALS = 310
# Three drifts, the distance of the bounds, its slope on the signal, and the non-decision time.
LOW, HIGH = np.array([-1, -1, -1, 1, -0.2, 0.1]), np.array([2.5, 2.5, 2.5, 3.2, 0.2, 0.9])
STIMULI = {"LL": 0, "WL": 1, "WW": 2}


def log_density(time, drift, width, upper):
    """Of reaching a bound at that time, by the two series of Navarro and Fuss (2009)."""
    s, k = jnp.maximum(time, 1e-4) / width**2, np.arange(-2, 3)[:, None]
    early = ((0.5 + 2 * k) * jnp.exp((0.25 - (0.5 + 2 * k) ** 2) / (2 * s))).sum(axis=0)
    early = jnp.log(jnp.maximum(early, 1e-30)) - 1 / (8 * s) - jnp.log(2 * np.pi * s**3) / 2
    late = jnp.log(np.pi * jnp.abs(1 - 3 * jnp.exp(-4 * np.pi**2 * s))) - np.pi**2 * s / 2
    tilt = (upper - 0.5) * drift * width - drift**2 * time / 2 - 2 * jnp.log(width)
    return jnp.where(time > 0, jnp.where(s < 0.4, early, late) + tilt, -jnp.inf)


def _setting(theta, stim, signal):
    return theta[:3][stim.astype(int)], theta[3] * jnp.exp(theta[4] * signal)


def simulator(key, theta):
    """From midway, the time does not depend on the bound. It is drawn by inverting its CDF."""
    keys = jax.random.split(key, 4)
    stim = jax.random.choice(keys[0], 3, (TRIALS,), p=np.array([0.25, 0.5, 0.25]))
    signal = jax.random.normal(keys[1], (TRIALS,))
    drift, width = _setting(theta, stim, signal)
    edges = np.linspace(np.log(0.004), np.log(4), 161)
    times = np.exp((edges[1:] + edges[:-1]) / 2)[:, None] * width**2
    logs = jax.vmap(log_density, (0, None, None, None))(times, drift, width, 1) + jnp.log(times)
    cdf = jnp.cumsum(jnp.pad(jax.nn.softmax(logs, axis=0), [(1, 0), (0, 0)]), axis=0)
    levels = jax.random.uniform(keys[2], (TRIALS,))
    time = width**2 * jnp.exp(jax.vmap(jnp.interp, (0, 1, None))(levels, cdf, edges))
    response = jax.random.bernoulli(keys[3], jax.nn.sigmoid(drift * width))
    return {"stim": stim, "theta": signal, "response": response, "rt": theta[5] + time}


def log_likelihood(theta, data):
    drift, width = _setting(theta, data["stim"], data["theta"])
    return log_density(data["rt"] - theta[5], drift, width, data["response"]).sum()


MODEL = jaxabc.Model(dist.Uniform(LOW, HIGH), simulator)


def read(path):
    """Each subject's columns."""
    frame = pd.read_csv(path).assign(stim=lambda x: x["stim"].map(STIMULI))
    names = ["stim", "theta", "response", "rt"]
    return [
        {name: own[name].to_numpy(float) for name in names} for _, own in frame.groupby("subj_idx")
    ]
