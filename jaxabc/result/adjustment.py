"""The local-linear regression adjustment (Beaumont, Zhang and Balding 2002)."""

import dataclasses
import math

import numpy as np
from scipy.stats import chi2

from jaxabc.errors import as_tolerance, warn
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.regression import regress
from jaxabc.numerics.weights import effective_size, mean_and_sd
from jaxabc.result.modes import find_modes, reshare
from jaxabc.result.result import Result
from jaxabc.result.smoothing import inside_support, particles_at
from jaxabc.types import Distances


def adjust(result: Result, *, ridge: float | str = 0.0, heteroscedastic: bool = False) -> Result:
    """Move each draw to where it would lie had its summaries equalled the observed ones.

    Parameters are regressed on the summaries, under the result's weights times Epanechnikov
    weights. Bounded parameters are adjusted on a logit or log scale; discrete ones stay as they
    are. Separate modes each get their own regression, and one that would make the sample worse
    is not applied. A draw that would break a constraint or a dependent bound is dropped.

    Args:
        result: From any sampler. It is not changed.
        ridge: A penalty on the slopes of standardised summaries, or `"auto"` to cross-validate.
        heteroscedastic: Also rescale the residuals, by a regression of their log squares.

    Returns:
        A new `Result`. It warns if the regression has to extrapolate.

    Raises:
        ValueError: If the result is from `infer`, uses known noise, or is adjusted already.

    Example:
        >>> rough = jaxabc.pmc(0, model, 2.0, epsilon=[3])
        >>> better = jaxabc.adjust(rough)
        >>> [round(each.summary()["theta"]["mean"]) for each in (rough, better)]
        [0, 1]

    References:
        Beaumont, Zhang and Balding (2002). Approximate Bayesian computation in population genetics.
        Genetics 162.

        Blum and François (2010). Non-linear regression models for approximate Bayesian computation.
        Statistics and Computing 20.
    """
    if not isinstance(result, Result):
        raise TypeError(f"adjust takes a Result, not {type(result).__name__}")
    if "adjusted" in result.method or result.method == "infer":
        raise ValueError("this result is adjusted already; adjust the sampler's own result")
    if "temperature" in result.info:
        raise ValueError("this result uses the model's known noise, so there is nothing to adjust")
    ridge = ridge if ridge == "auto" else as_tolerance("ridge", ridge)
    layout, method = result._layout, f"{result.method}, adjusted"
    z = layout.to_z(result.particles)
    inside_support(layout, result._model, z[:1])
    x = result.summaries.astype(np.float64) - result.observed_summary
    if not x.any():  # every summary matches, as at a tolerance of zero
        return dataclasses.replace(result, method=method)

    weights = result.weights
    if 0 < result.epsilon < np.inf:
        tapered = weights * np.maximum(1 - np.square(result.distances / result.epsilon), 0)
        # On discrete data all distances may equal the tolerance, up to rounding.
        weights = tapered if tapered.sum() > 1e-5 else weights
    weights = weights / weights.sum()
    _warn_if_outside(x[weights > 0], weights[weights > 0], result.observed_summary)
    u = layout.unbound(z)
    independent = min(result.ess / effective_size(result.weights), 1)  # below 1 for chains
    rng, harmful = np.random.default_rng(0), False
    for state in _discrete_states(z[:, ~layout.continuous], weights, x.shape[1]):
        if not layout.continuous.any():
            break
        y = u[np.ix_(state, layout.continuous)]
        modes = find_modes(rng, y, weights[state], 10 * (x.shape[1] + 1))
        for rows in (state[modes == k] for k in range(modes.max() + 1)):
            cells = np.ix_(rows, layout.continuous)
            size = independent * effective_size(weights[rows])
            shifted = _shift(x[rows], u[cells], weights[rows], size, ridge, heteroscedastic)
            if _is_worse(rng, u[cells], shifted, weights[rows], result.distances[rows], size):
                harmful = True
            else:
                u[cells] = shifted
        if modes.any():
            weights[state] = reshare(x[state], modes, weights[state])
    if harmful:
        warn(
            "the parameters are far from linear in the summaries, so the regression would make "
            "this posterior worse and was left out; lower the tolerance, or use infer"
        )
    z = layout.bound(u)
    weights = weights * inside_support(layout, result._model, z)
    if not weights.any():
        raise ValueError("every adjusted draw breaks the prior's constraint; lower the tolerance")
    moved = dataclasses.replace(
        result, particles=particles_at(layout, result._model, z), method=method, _trail=None
    )
    return moved._reweighted(weights)


def _discrete_states(
    states: np.ndarray, weights: np.ndarray, num_summaries: int
) -> list[np.ndarray]:
    """Rows to regress together. Discrete parameters stay put, so each state gets its own slopes
    if all have the draws for it; otherwise they share one regression."""
    labels = np.unique(states, axis=0, return_inverse=True)[1].ravel()
    groups = [
        np.flatnonzero((labels == k) & (weights > 0)) for k in range(min(labels.max() + 1, 51))
    ]
    groups = [rows for rows in groups if len(rows)]
    if labels.max() < 50 and min(map(len, groups)) >= 20 * (num_summaries + 1):
        return groups
    return [np.flatnonzero(weights > 0)]


def _shift(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    size: float,
    ridge: float | str,
    heteroscedastic: bool,
) -> np.ndarray:
    """θ* = θ - βᵀ(s - s_obs), for x = s - s_obs and an effective sample of `size`."""
    fit = regress(x, y, weights, ridge)
    if not ridge and size < 5 * (fit.rank + 1):
        warn(
            f"an ESS of {size:.0f} is too small to regress on {fit.rank} summaries, and the "
            "adjusted posterior is unreliable; use more particles or steps, or ridge='auto'"
        )
    residuals = y - fit(x)
    if heteroscedastic:
        squares = np.square(residuals)
        log_variance = regress(x, np.log(squares + 1e-8 * squares.mean(0) + 1e-300), weights, ridge)
        residuals = residuals * np.exp(-0.5 * x @ log_variance.slopes)
    return fit.intercept + residuals


def _is_worse(
    rng: np.random.Generator,
    before: np.ndarray,
    after: np.ndarray,
    weights: np.ndarray,
    distances: Distances,
    size: float,
) -> bool:
    """Whether moving the sample makes it predict its own closest draws less well."""
    order = np.argsort(distances, kind="stable")
    near, rest = order[: len(order) // 10][:1000], rng.permutation(order[len(order) // 10 :])[:3000]
    if size < 200:
        return False
    old, new = (
        fit_mixture(rng, y[rest], weights[rest], max_components=8).log_density(y[near])
        for y in (before, after)
    )
    gains, share = np.clip(new - old, -10, 10), weights[near] / weights[near].sum()
    error = np.linalg.norm(share * (gains - share @ gains)) * math.sqrt(
        effective_size(weights) / size
    )
    return bool(share @ gains < -max(3 * error, 0.05))


def _warn_if_outside(x: np.ndarray, weights: np.ndarray, observed: np.ndarray) -> None:
    """Outside the range of one summary, or far off the cloud in a direction that joins several."""
    outside = np.flatnonzero((x.min(axis=0) > 0) | (x.max(axis=0) < 0))
    where = f" in summaries {outside.tolist()[:10]}" if len(outside) else ""
    if not where and effective_size(weights) > 5 * x.shape[1]:
        centre, spread = mean_and_sd(x, weights)
        unit = np.maximum(spread, 1e-4 * abs(observed) + 1e-300)
        points = (np.vstack([x, 0 * centre]) - centre) / unit
        covariance = (points[:-1].T * weights) @ points[:-1] + 1e-5 * np.eye(len(unit))
        squares = np.einsum("nk,kn->n", points, np.linalg.solve(covariance, points.T))
        where = (
            " jointly" if squares[-1] > max(squares[:-1].max(), chi2.isf(1e-3, len(unit))) else ""
        )
    if where:
        warn(
            f"the observed summaries lie outside the cloud of accepted ones{where}, so the "
            "adjustment extrapolates; check that the model can produce these data"
        )
