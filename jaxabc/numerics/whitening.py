"""Matrices that give rows a unit covariance, as `rows @ matrix`."""

import numpy as np
from scipy.linalg import solve_triangular


def symmetric(covariance: np.ndarray, least: float, instead: float | None = None) -> np.ndarray:
    """The matrix that mixes the columns least, whatever their units (Kessy et al. 2018).

    A direction whose share of the variance is below `least` counts as having that much, or as
    having `instead`. An infinite one drops the direction.
    """
    covariance = np.atleast_2d(covariance).astype(float)
    sd = np.sqrt(np.diag(covariance).clip(0))
    unit = 1 / np.where(sd > 0, sd, 1)
    values, axes = np.linalg.eigh(covariance * unit * unit[:, None])
    values = np.where(values > least, values, instead or least)
    return unit[:, None] * (axes / np.sqrt(values)) @ axes.T


def triangular(covariance: np.ndarray, ridge: float | np.ndarray) -> np.ndarray:
    """The matrix that leaves of each column only what those before it do not give.

    `ridge` is added to the variances.
    """
    eye = np.eye(len(covariance))
    return solve_triangular(np.linalg.cholesky(covariance + ridge * eye), eye, lower=True).T
