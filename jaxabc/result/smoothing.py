"""A kernel density estimate that keeps the support, the modes and the variance.

A Gaussian mixture gives each region its own mean m and covariance C. A particle x in that region
becomes m + sqrt(1 - h²)(x - m) + h N(0, C). This step leaves the mixture unchanged, so it neither
widens the sample nor bridges modes. Held-out particles choose the mixture and the bandwidth h.

With many parameters h is near one, which would make every marginal normal. So a parameter whose
marginal has changed by more than chance is mapped back to the particles' own quantiles.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from jaxabc.model import Model
from jaxabc.model.layout import Layout
from jaxabc.model.priors import prior_of
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.weights import effective_size, resample
from jaxabc.types import Particles

BANDWIDTHS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
TRIAL_DRAWS = 20_000  # smoothed ones, that show what has become of the marginals
CHANCE = 1.03  # over √n, the KS distance from a fitted normal that 1% of normal samples pass


def inside_support(layout: Layout, model: Model | None, z: np.ndarray) -> np.ndarray:
    """Which rows, already within the layout's bounds, the prior allows."""
    if model is not None:
        return np.isfinite(prior_of(model).log_probs(layout.to_theta(z)))
    if not layout.complete:
        raise ValueError(
            "this result does not know its support, which has a constraint or dependent "
            "parameters; load it with jaxabc.load(path, model=model), and adjust or smooth "
            "before you derive"
        )
    return np.ones(len(z), bool)


def particles_at(layout: Layout, model: Model | None, z: np.ndarray) -> Particles:
    """The parameters at the rows z of a result's layout, with any values derived from them."""
    derives = model is not None and any(site.kind == "derived" for site in layout.sites)
    return (
        prior_of(model).completed(layout.to_theta(z)) if model and derives else layout.to_theta(z)
    )


def pick_regions(rng: np.random.Generator, mixture: Mixture, x: np.ndarray) -> np.ndarray:
    joint = mixture.log_joint(x)
    return np.argmax(joint + rng.gumbel(size=joint.shape), axis=1)


def held_out_density(
    rng: np.random.Generator, mixture: Mixture, x: np.ndarray, weights: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """(bandwidths, held): the log density at `held` of the estimate built on x."""
    regions = pick_regions(rng, mixture, x)
    white, targets = mixture.whiten(x), mixture.whiten(held)
    log_weights = np.log(weights / weights.sum())
    total = np.full((len(BANDWIDTHS), len(held)), -np.inf)
    for k in np.unique(regions):
        own = regions == k
        for row, h in enumerate(BANDWIDTHS):
            squares = cdist(targets[k], np.sqrt(1 - h * h) * white[k, own], "sqeuclidean")
            part = logsumexp(log_weights[own] - squares / (2 * h * h), axis=1)
            part += mixture.log_constants[k] - x.shape[1] * np.log(h)
            total[row] = np.logaddexp(total[row], part)
    return total


def marginal_map(
    values: np.ndarray, weights: np.ndarray, smoothed: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Quantiles of the `smoothed` draws and of the values, if their KS distance passes `limit`."""
    smoothed, levels = np.sort(smoothed), (np.arange(len(smoothed)) + 0.5) / len(smoothed)
    values, index = np.unique(values[weights > 0], return_inverse=True)
    masses = np.bincount(index, weights[weights > 0]) / weights.sum()
    cdf = np.cumsum(masses) - masses / 2
    if abs(np.interp(values, smoothed, levels) - cdf).max() <= limit:
        return None
    return smoothed, np.interp(levels, cdf, values)


def _fit(rng: np.random.Generator, x: np.ndarray, weights: np.ndarray) -> tuple[Mixture, float]:
    # A chain repeats its states; a copy on both sides of the split would favour h = 0.
    x, inverse = np.unique(x, axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), weights)
    order = rng.permutation(np.flatnonzero(weights > 0))
    held, rest = np.split(order, [min(len(order) // 5, 600)])
    mixture = fit_mixture(rng, x[rest], weights[rest])
    if len(held) < 2:
        return mixture, 0.5
    rest = rest[:8000]
    scores = held_out_density(rng, mixture, x[rest], weights[rest], x[held])
    return mixture, BANDWIDTHS[int(np.argmax(scores @ softmax(np.log(weights[held]))))]


class Smoother:
    """Moves continuous columns alone, with a separate estimate for each common discrete state."""

    def __init__(
        self, layout: Layout, z: np.ndarray, weights: np.ndarray, model: Model | None
    ) -> None:
        inside_support(layout, model, z[:1])
        self._layout, self._model, self._z = layout, model, z
        self._u = layout.unbound(z)
        _, states, counts = np.unique(
            z[:, ~layout.continuous], axis=0, return_inverse=True, return_counts=True
        )
        common = counts >= max(50, len(z) / 20)
        self._groups = np.where(common[states.ravel()], states.ravel(), -1)
        rng, x = np.random.default_rng(0), self._u[:, layout.continuous]
        self._fits = {}
        for group in np.unique(self._groups[weights > 0]) if x.size else ():
            rows = self._groups == group
            mixture, h = _fit(rng, x[rows], weights[rows])
            # Pooled rare states may differ in their continuous part, so they move little.
            self._fits[group] = mixture, (min(h, 0.1) if group < 0 and len(counts) > 1 else h)
        smoothed = self._step(rng, resample(rng, weights, TRIAL_DRAWS))
        limit = CHANCE * np.sqrt(1 / effective_size(weights) + 1 / TRIAL_DRAWS)
        self._maps = {
            j: found
            for j in np.flatnonzero(layout.continuous)
            if (found := marginal_map(self._u[:, j], weights, smoothed[:, j], limit))
        }

    def move(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        """Smoothed copies of the particles `index`. One that cannot stay inside stays put."""
        z, pending = self._z[index], np.arange(len(index))
        for _ in range(20):
            if not len(pending):
                break
            u = self._step(rng, index[pending])
            for column, quantiles in self._maps.items():
                u[:, column] = np.interp(u[:, column], *quantiles)
            moved = self._layout.bound(u)
            inside = inside_support(self._layout, self._model, moved)
            z[pending[inside]], pending = moved[inside], pending[~inside]
        return z

    def _step(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        u = self._u[index]
        for group, (mixture, h) in self._fits.items():
            members = np.flatnonzero(self._groups[index] == group)
            for start in range(0, len(members), 20_000):
                cells = np.ix_(members[start : start + 20_000], self._layout.continuous)
                x = u[cells]
                k = pick_regions(rng, mixture, x)
                noise = np.einsum("nij,nj->ni", mixture.factors[k], rng.normal(size=x.shape))
                u[cells] = (
                    mixture.means[k] + np.sqrt(1 - h * h) * (x - mixture.means[k]) + h * noise
                )
        return u
