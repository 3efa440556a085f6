"""Can this posterior be trusted? Checks of the sampler, and of the model against the data."""

from jaxabc.checks.calibration import Calibration, calibrate
from jaxabc.checks.fit import Fit, goodness_of_fit
from jaxabc.checks.outlying import Misfit, misfit
from jaxabc.checks.pooled import Pooling, pooling
from jaxabc.checks.prediction import Predictive, predictive
from jaxabc.checks.recovering import Recovery, recovery

__all__ = [
    "Calibration",
    "Fit",
    "Misfit",
    "Pooling",
    "Predictive",
    "Recovery",
    "calibrate",
    "goodness_of_fit",
    "misfit",
    "pooling",
    "predictive",
    "recovery",
]
