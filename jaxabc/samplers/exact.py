"""What samplers share when the noise is known, and each simulation has a likelihood L.

One is accepted with probability min(1, L / c), and weighs max(1, L / c). Any c is then exact: it
only trades simulations for even weights (Wilkinson 2013; Schälte and Hasenauer 2020).
"""

import numpy as np

from jaxabc.errors import warn
from jaxabc.result import Result


def warn_of_residuals(result: Result) -> None:
    """If the model fits, the data are about as likely as data that it makes itself."""
    own, again = result.summaries[:, 0], result.summaries[:, 2]
    gap = again - own
    mean = result.weights @ gap
    if not result.weights @ (gap <= 0) and mean > 4 * np.sqrt(result.weights @ (gap - mean) ** 2):
        warn(
            "the observed data lie farther from the fitted model than its noise allows, so this "
            "posterior is too sure of itself; widen the noise, infer its size, or change the model"
        )
