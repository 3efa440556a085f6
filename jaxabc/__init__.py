"""Approximate Bayesian computation in JAX."""

from jaxabc import (
    checks,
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
from jaxabc.random.jumps import gillespie
from jaxabc.result import Generation, Result, Table
from jaxabc.result.adjustment import adjust
from jaxabc.samplers.mcmc.api import mcmc, tempered_mcmc
from jaxabc.samplers.pmc.api import pmc
from jaxabc.samplers.pmc.prc import prc
from jaxabc.samplers.pmc.pure import init, step
from jaxabc.samplers.rejection import rejection
from jaxabc.samplers.tables import simulate

__version__ = "0.3.0"

__all__ = [
    "Estimator",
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
    "tempered_mcmc",
    "train",
]
