"""Can this posterior be trusted? Checks of the sampler, and of the model against the data."""

from jaxabc.checks.calibration import Calibration, calibrate
from jaxabc.checks.fit import Fit, goodness_of_fit
from jaxabc.checks.pooled import Pooling, pooling
from jaxabc.checks.prediction import Predictive, predictive
from jaxabc.checks.recovering import Recovery, recovery

__all__ = [
    "Calibration",
    "Fit",
    "Pooling",
    "Predictive",
    "Recovery",
    "calibrate",
    "goodness_of_fit",
    "pooling",
    "predictive",
    "recovery",
]
