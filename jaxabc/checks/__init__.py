"""Can this posterior be trusted? Checks of the sampler, and of the model against the data."""

from jaxabc.checks.calibration import Calibration, calibrate
from jaxabc.checks.fit import Fit, goodness_of_fit
from jaxabc.checks.prediction import Predictive, predictive

__all__ = ["Calibration", "Fit", "Predictive", "calibrate", "goodness_of_fit", "predictive"]
