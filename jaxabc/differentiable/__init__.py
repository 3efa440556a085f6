"""Simulations, an ABC posterior and Fisher information, all of which work under `jax.grad`."""

from jaxabc.differentiable.information import Information, fisher
from jaxabc.differentiable.simulation import Batch, simulate
from jaxabc.differentiable.weighting import Posterior, loss, posterior

__all__ = ["Batch", "Information", "Posterior", "fisher", "loss", "posterior", "simulate"]
