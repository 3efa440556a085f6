"""The local-linear regression adjustment (Beaumont, Zhang and Balding 2002)."""

import dataclasses
import math

import numpy as np
from scipy.stats import chi2

from jaxabc.errors import as_tolerance, warn
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.weights import effective_size, mean_and_sd
from jaxabc.numerics.whitening import triangular
from jaxabc.result.blur import record_blur
from jaxabc.result.result import Result
from jaxabc.result.shifting import Options, numeric, shifted, whitening
from jaxabc.result.smoothing import inside_support, particles_at
from jaxabc.types import Distances, Weights

MIN_TESTED = 20  # independent draws among the closest; fewer cannot judge a regression


@with_usual_promotion
def adjust(
    result: Result, *, ridge: float | str = 0.0, heteroscedastic: bool | None = None
) -> Result:
    """Move each draw to where it would lie had its summaries equalled the observed ones.

    Parameters are regressed on the summaries, under the result's weights times Epanechnikov
    weights. A bounded parameter is regressed on a logit, a log or its own scale, whichever fits
    best. An integer of many values is moved and rounded, and other discrete ones are reweighted.
    Separate modes each get their own regression, and one that would make the sample worse is not
    applied. A draw that would break a constraint or a dependent bound is dropped.

    Args:
        result: From any sampler. It is not changed. One that `pmc` has adjusted by itself keeps its
            draws.
        ridge: A penalty on the slopes of standardised summaries, or `"auto"` to cross-validate.
        heteroscedastic: Also rescale the residuals, by a regression of their log squares. Default:
            where their spread clearly varies with the summaries.

    Returns:
        A new `Result`. It warns if the regression has to extrapolate.

    Raises:
        ValueError: If the result is from `infer`, uses known noise, or is adjusted already.

    Example:
        >>> rough = jaxabc.pmc(0, model, 2.0, epsilon=[3])
        >>> better = jaxabc.adjust(rough)
        >>> [abs(each.summary()["theta"]["mean"] - 1) < 0.2 for each in (rough, better)]
        [False, True]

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
    if not x.any() or result.info.get("adjusted"):  # all summaries match, or were allowed for
        return dataclasses.replace(result, method=method, info={**result.info})

    weights = result.weights
    if 0 < result.epsilon < np.inf:
        tapered = weights * np.maximum(1 - np.square(result.distances / result.epsilon), 0)
        # On discrete data all distances may equal the tolerance, up to rounding.
        weights = tapered if tapered.sum() > 1e-5 else weights
    worth = min(result.ess / effective_size(result.weights), 1)
    x, z, result = x[weights > 0], z[weights > 0], result._reweighted(weights)
    if where := _outside(x, result.weights, result.observed_summary):
        warn(
            f"the observed summaries lie outside the cloud of accepted ones {where}, so the "
            "adjustment extrapolates; check that the model can produce these data"
        )
    if not ridge and result.ess < 5 * ((rank := np.linalg.matrix_rank(x - x[0])) + 1):
        warn(
            f"an ESS of {result.ess:.0f} is too small to regress on {rank} summaries, and the "
            "adjusted posterior is unreliable; use more particles or steps, or ridge='auto'"
        )
    found = moved(result, x, Options(ridge, heteroscedastic, worth))
    if found is None:
        warn(
            "the parameters are far from linear in the summaries, so the regression would make "
            "this posterior worse and was left out; lower the tolerance, or use infer"
        )
    z, weights = found or (z, result.weights)
    weights = weights * inside_support(layout, result._model, z)
    if not weights.any():
        raise ValueError("every adjusted draw breaks the prior's constraint; lower the tolerance")
    particles = particles_at(layout, result._model, z)
    result = dataclasses.replace(result, particles=particles, method=method, _trail=None)
    result = result._reweighted(weights)
    record_blur(result, "the regression could not take that out, so lower the tolerance")
    return result


def moved(result: Result, x: np.ndarray, options: Options) -> tuple[np.ndarray, Weights] | None:
    """The points and weights after a regression on x, or None if that would do harm."""
    layout, weights = result._layout, np.maximum(result.weights, 1e-300)
    z = layout.to_z(result.particles)
    new, columns = shifted(layout, z, x, weights, options), numeric(layout, z) & layout.continuous
    before, after = (layout.unbound(points)[:, columns] for points in (z, new.z))
    gains = _gains(before, after, weights, new.regions, result.distances)
    if _is_loss(*gains, options.worth):
        return None
    return new.z, new.weights


def _gains(
    before: np.ndarray,
    after: np.ndarray,
    weights: Weights,
    regions: np.ndarray,
    distances: Distances,
) -> tuple[np.ndarray, Weights]:
    """For the closest draws, which need the least adjusting: how much better the other draws of
    their region predict them after it than before, in nats; and their weights."""
    near = np.zeros(len(weights), bool)
    near[np.argsort(distances, kind="stable")[: len(near) // 10]] = True
    gains = np.zeros(len(near))
    for region in range(regions.max() + 1 if before.size else 0):
        held, rest = (regions == region) & near, (regions == region) & ~near
        if rest.sum() > 4 * before.shape[1]:
            own = weights[rest] / weights[rest].sum()
            for sign, y in ((-1, before), (1, after)):
                white = whitening(y[rest] - own @ y[rest], own)[0]
                squares = np.square((y[held] - own @ y[rest]) @ white).sum(axis=1)
                gains[held] += sign * (np.linalg.slogdet(white)[1] - squares / 2)
    return np.clip(gains[near], -10, 10), weights[near]


def _is_loss(gains: np.ndarray, weights: Weights, worth: float) -> bool:
    if not len(gains) or worth * effective_size(weights) < MIN_TESTED:
        return False
    mean = (shares := weights / weights.sum()) @ gains
    return bool(mean < -max(3 * np.linalg.norm(shares * (gains - mean)) / math.sqrt(worth), 0.05))


def _outside(x: np.ndarray, weights: Weights, observed: np.ndarray) -> str:
    """Where zero lies outside the rows x, in words: beyond the range of one column, or far off the
    cloud in a direction that joins several. Empty if it lies among them."""
    if len(beyond := np.flatnonzero((x.min(axis=0) > 0) | (x.max(axis=0) < 0))):
        return f"in summaries {beyond.tolist()[:10]}"
    if effective_size(weights) <= 5 * x.shape[1]:
        return ""
    centre, spread = mean_and_sd(x, weights)
    unit = np.maximum(spread, 1e-4 * abs(observed) + 1e-300)
    points = (np.vstack([x, 0 * centre]) - centre) / unit
    whitener = triangular((points[:-1].T * weights) @ points[:-1], 1e-5)
    squares = np.square(points @ whitener).sum(axis=1)
    return "jointly" if squares[-1] > max(squares[:-1].max(), chi2.isf(1e-3, len(unit))) else ""
