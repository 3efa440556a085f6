"""Four models from posteriordb, with their authors' priors, real data and Stan's draws.

Each function takes the model's data, and returns the `Model`, the observed data, and the names of
the parameters in the order of Stan's columns.
"""

import bz2
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxabc
from benchmarks.tasks import solve


def populations(theta):
    """The logs of the hares and the lynxes in 21 years."""
    alpha, beta, gamma, delta = theta["theta"]

    def slope(logs):
        hares, lynxes = jnp.exp(logs)
        return jnp.array([alpha - beta * lynxes, delta * hares - gamma])

    return solve(slope, jnp.log(theta["z_init"]), 1.0, 10, times=21)


def lynx_hare(data):
    def simulator(key, theta):
        return jnp.exp(populations(theta) + theta["sigma"] * jax.random.normal(key, (21, 2)))

    prior = {
        "theta": dist.TruncatedNormal(np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2), low=0),
        "z_init": dist.LogNormal(np.full(2, np.log(10)), 1),
        "sigma": dist.LogNormal(np.full(2, -1.0), 1),
    }
    return jaxabc.Model(prior, simulator), np.array([data["y_init"], *data["y"]]), list(prior)


def arma(data):
    def simulator(key, theta):
        def step(last, shock):
            value = theta["mu"] + theta["phi"] * last[0] + theta["theta"] * last[1] + shock
            return (value, shock), value

        shocks = theta["sigma"] * jax.random.normal(key, (data["T"],))
        return jax.lax.scan(step, (theta["mu"], jnp.zeros(())), shocks)[1]

    prior = {
        "mu": dist.Normal(0, 10),
        "phi": dist.Normal(0, 2),
        "theta": dist.Normal(0, 2),
        "sigma": dist.HalfCauchy(2.5),
    }
    return jaxabc.Model(prior, simulator), np.array(data["y"]), list(prior)


def kidiq(data):
    """A box stands in for the authors' flat prior on the slopes."""
    school, iq = np.array(data["mom_hs"], float), np.array(data["mom_iq"])
    design, bounds = np.c_[np.ones_like(iq), school, iq, school * iq], np.array([150.0, 150, 3, 3])

    def simulator(key, theta):
        return design @ theta["beta"] + theta["sigma"] * jax.random.normal(key, iq.shape)

    prior = {"beta": dist.Uniform(-bounds, bounds), "sigma": dist.HalfCauchy(2.5)}
    return jaxabc.Model(prior, simulator), np.array(data["kid_score"], float), list(prior)


def schools(data):
    def prior():
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        numpyro.sample("theta", dist.Normal(mu, tau).expand([data["J"]]))

    def simulator(key, theta):
        return theta["theta"] + np.array(data["sigma"]) * jax.random.normal(key, (data["J"],))

    return jaxabc.Model(prior, simulator), np.array(data["y"], float), ["theta", "mu", "tau"]


MODELS = {f.__name__: f for f in (lynx_hare, arma, kidiq, schools)}


def read(folder, name):
    """The model, its data, the names of its parameters, and Stan's draws of them."""
    place = Path(folder) / name
    with bz2.open(place / "draws.csv.bz2", "rt") as file:
        reference = np.loadtxt(file, delimiter=",", skiprows=1)
    return *MODELS[name](json.loads((place / "data.json").read_text())), reference
