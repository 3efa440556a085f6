"""Whether a summary lies among simulated ones."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxabc.keys import resolution
from jaxabc.weights import mean_and_sd

NEIGHBOURS = 5


def isolation(summaries: np.ndarray, observed: np.ndarray, count: int) -> tuple[float, np.ndarray]:
    """The mean distance to the nearest simulations: of `observed`, and of the first `count` rows.

    Those rows and `observed` are treated alike, so if all come from one distribution the rank of
    the first number among the others is uniform. The remaining rows are the neighbours, and whiten
    the summaries, so that a combination that never occurs stands out.
    """
    points, cloud = np.vstack([observed, summaries[:count]]), summaries[count:].astype(np.float64)
    centre, sd = mean_and_sd(cloud, np.full(len(cloud), 1 / len(cloud)))
    unit = np.maximum(sd, 8 * resolution() * abs(centre) + 1e-30)
    points, cloud = (points - centre) / unit, (cloud - centre) / unit
    if 10 * len(unit) < len(cloud):
        factor = np.linalg.cholesky(cloud.T @ cloud / len(cloud) + 1e-4 * np.eye(len(unit)))
        points, cloud = (np.linalg.solve(factor, x.T).T for x in (points, cloud))
    k = min(NEIGHBOURS, len(cloud))
    blocks = np.array_split(points, -(-len(points) // 128))
    nearest = [np.sort(np.partition(cdist(b, cloud), k - 1)[:, :k]).mean(axis=1) for b in blocks]
    values = np.concatenate(nearest)
    return float(values[0]), values[1:]
