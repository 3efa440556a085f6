"""Noticing that the paper's kernel wastes its proposals."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import digamma, gammaln

from jaxabc.result import Generation

MAX_RATE = 0.03  # of acceptance; above it, a run is cheap whatever its kernel
MIN_GAIN = 8.0  # by the estimate below, which is about twice what a fitted mixture reaches
ROWS, NEIGHBOUR = 500, 2


def advise(z: np.ndarray, last: Generation, size: int) -> str | None:
    """Advice on the kernel, if any, from the last generation's continuous parameters `z`."""
    x = z[:ROWS].astype(float)
    if last.acceptance_rate > MAX_RATE or size < 100 or not x.size or not x.std(0).all():
        return None
    (n, d), x = x.shape, x / x.std(0)
    # The sample's entropy, by the distances to near neighbours (Kozachenko and Leonenko 1987).
    radii = KDTree(x).query(x, [NEIGHBOUR + 1])[0]
    log_ball = d / 2 * math.log(math.pi) - gammaln(d / 2 + 1)
    entropy = digamma(n) - digamma(NEIGHBOUR) + log_ball + d * np.log(radii + 1e-12).mean()
    # The kernel spreads its proposals over a Gaussian with three times each variance.
    log_gain = d / 2 * math.log(2 * math.pi * math.e * 9 / 5) - entropy
    if log_gain < math.log(MIN_GAIN):
        return None
    return (
        f"The last generation accepted {last.acceptance_rate:.2%}, and its posterior fills little "
        "of the space that the kernel proposes from. kernel=jaxabc.kernels.GaussianMixture() "
        "would need several times fewer simulations"
    )
