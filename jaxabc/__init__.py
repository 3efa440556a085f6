"""Approximate Bayesian computation in JAX."""

from jaxabc import (
    checks,
    differentiable,
    distances,
    kernels,
    plots,
    popgen,
    schedules,
    stopping,
    summaries,
)
from jaxabc.adjustment import adjust
from jaxabc.callback import numpy_simulator
from jaxabc.choice import model_choice
from jaxabc.errors import JaxabcWarning, SamplingError
from jaxabc.inference.rounds import infer
from jaxabc.model import Model
from jaxabc.result import Generation, Result, Table
from jaxabc.samplers.mcmc import mcmc, tempered_mcmc
from jaxabc.samplers.pmc import pmc
from jaxabc.samplers.prc import prc
from jaxabc.samplers.pure import init, step
from jaxabc.samplers.rejection import rejection, simulate
from jaxabc.storage import load

__version__ = "0.1.0"

__all__ = [
    "Generation",
    "JaxabcWarning",
    "Model",
    "Result",
    "SamplingError",
    "Table",
    "adjust",
    "checks",
    "differentiable",
    "distances",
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
    "rejection",
    "schedules",
    "simulate",
    "step",
    "stopping",
    "summaries",
    "tempered_mcmc",
]
