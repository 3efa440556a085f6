"""The learned posterior as a summary: how far apart two data sets are."""

import numpy as np

from jaxabc.learning.conditional import Conditional
from jaxabc.numerics.blocks import on_host
from jaxabc.types import Distances, Observed, Summaries


def distances_to(observed: Observed, guide: Conditional, summaries: Summaries) -> Distances:
    """The Fisher metric at the observed summary, on the predicted shares, means and covariances."""
    target = guide.predict(observed[None])
    inverses, shares = target.inverses[0], np.exp(target.log_shares[0])
    variances = np.square(np.linalg.inv(inverses)).sum(axis=2).T
    rows, columns = np.tril_indices(len(variances), -1)
    shear_units = shares * np.exp(2 * target.log_diagonals[0])[rows] * variances[columns]

    def measure(block: Summaries) -> Distances:
        parts = guide.predict(block)
        moves = (parts.means - target.means).transpose(2, 0, 1) @ inverses.swapaxes(1, 2)
        squares = shares @ np.vecdot(moves, moves)
        squares += 2 * (np.square(parts.log_diagonals - target.log_diagonals) @ shares).sum(axis=1)
        squares += (
            np.square(parts.shears - target.shears).reshape(len(block), -1) @ shear_units.ravel()
        )
        squares += 4 * np.square(np.exp(0.5 * parts.log_shares) - np.sqrt(shares)).sum(axis=1)
        return np.sqrt(squares)

    found = np.nan_to_num(on_host(measure, summaries), nan=np.inf)
    return np.where((summaries == observed).all(axis=1), 0, found)
