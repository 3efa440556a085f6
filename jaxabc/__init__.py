"""Approximate Bayesian computation in JAX."""

from jaxabc import distances, kernels, schedules, stopping
from jaxabc.adjustment import adjust
from jaxabc.callback import numpy_simulator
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
