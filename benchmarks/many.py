"""`sweep` beside a warm loop of `pmc`, for 200 data sets at 500 particles."""

import functools
import warnings

import jax
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import tasks
from benchmarks.timing import median_seconds


def normal(key, theta):
    return theta + jax.random.normal(key)


def run(options):
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    rng, shared = np.random.default_rng(0), {"num_particles": 500, "progress": False}
    plain, moons = jaxabc.Model(dist.Normal(), normal), tasks.MODELS["two_moons"]
    studies = {
        "normal, four tolerances": (plain, rng.normal(size=200), {"epsilon": [2, 1, 0.5, 0.25]}),
        "normal, no options": (plain, rng.normal(size=200), {}),
        "two_moons, 6 generations": (moons, rng.normal(0, 0.1, (200, 2)), {"max_generations": 6}),
    }
    print("study | loop s | sweep s | ratio")
    for name, (model, data, own) in studies.items():
        one, many = (functools.partial(f, **shared, **own) for f in (jaxabc.pmc, jaxabc.sweep))

        def loop(one=one, model=model, data=data):
            return [one(key, model, x) for key, x in enumerate(data)]

        times = [median_seconds(f, 3) for f in (loop, functools.partial(many, 0, model, data))]
        print(name, *(f"{x:.2f}" for x in (*times, times[0] / times[1])), sep=" | ", flush=True)
