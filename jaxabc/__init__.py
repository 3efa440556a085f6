"""Approximate Bayesian computation in JAX.

Describe a simulator as a `Model`, and give it to `pmc` or `infer` with the observed data. A bad
argument raises `ValueError` or `TypeError` before any simulation, a run with nothing to return
raises `SamplingError`, and every warning is a `JaxabcWarning`.

The examples in all docstrings begin from these lines. In this model, the posterior for the
observation 2 is normal, with mean 1 and variance 1/2.

Example:
    >>> import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist
    >>> import jaxabc
    >>> def simulator(key, theta):
    ...     return theta + jax.random.normal(key)
    >>> model = jaxabc.Model(dist.Normal(0, 1), simulator)
"""

from jaxabc import (
    checks,
    custom,
    differentiable,
    distances,
    kernels,
    plots,
    popgen,
    random,
    schedules,
    stopping,
    summaries,
)
from jaxabc.checks.choice import model_choice
from jaxabc.errors import JaxabcWarning, SamplingError
from jaxabc.inference.api import infer, train
from jaxabc.inference.estimator import Estimator
from jaxabc.inference.files import load
from jaxabc.model import Model
from jaxabc.model.callback import numpy_simulator
from jaxabc.model.external import python_simulator
from jaxabc.model.markov import Markov
from jaxabc.random.jumps import gillespie
from jaxabc.result import Generation, Result, Table
from jaxabc.result.adjustment import adjust
from jaxabc.samplers.mcmc.api import mcmc, tempered_mcmc
from jaxabc.samplers.paths import trajectories
from jaxabc.samplers.pmc.api import pmc
from jaxabc.samplers.pmc.prc import prc
from jaxabc.samplers.pmc.pure import init, step
from jaxabc.samplers.pmc.sweeping import sweep
from jaxabc.samplers.rejection import rejection
from jaxabc.samplers.tables import simulate

__version__ = "0.3.0"

__all__ = [
    "Estimator",
    "Generation",
    "JaxabcWarning",
    "Markov",
    "Model",
    "Result",
    "SamplingError",
    "Table",
    "adjust",
    "checks",
    "custom",
    "differentiable",
    "distances",
    "gillespie",
    "infer",
    "init",
    "kernels",
    "load",
    "mcmc",
    "model_choice",
    "numpy_simulator",
    "plots",
    "pmc",
    "popgen",
    "prc",
    "python_simulator",
    "random",
    "rejection",
    "schedules",
    "simulate",
    "step",
    "stopping",
    "summaries",
    "sweep",
    "tempered_mcmc",
    "train",
    "trajectories",
]
