"""A posterior sample as a normalised density.

Within a component of the mixture, each column is a normal about a linear function of the columns
before it, cut to its bounds and normalised exactly. An integer takes the mass that rounds to it,
and a category has probabilities of its own. Fitting that form, rather than cutting a fitted one,
is what keeps the density from sagging at a bound.

Its components are chosen, and its marginals mended, as in `smoothing.py`. So it agrees with the
smoothed draws.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import erfc, ndtr, ndtri
from scipy.optimize import minimize

from jaxabc.model import Model
from jaxabc.model.layout import Layout
from jaxabc.model.priors import prior_of
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.keys import key_of, random_words
from jaxabc.numerics.options import UNOPTIMISED, quick_jit
from jaxabc.numerics.rows import spread_out
from jaxabc.numerics.warps import Warp, choose_warp
from jaxabc.numerics.weights import resample
from jaxabc.result.records import Sample
from jaxabc.result.smoothing import TRIAL_DRAWS, inside_support, marginal_map
from jaxabc.types import Array, Theta

MAX_ROWS = 10_000
# Over √n, the KS distance beyond which a marginal is mended. That roughens the density, so it takes
# more evidence than for smoothed draws.
CHANCE = 1.6
# Of L-BFGS, and of those times the components. Many small ones start close to their optimum.
STEPS, COMPONENT_STEPS = 80, 320
NUM_DRAWS = 2**16  # that measure how much a constraint cuts off


class Parts(NamedTuple):
    """Regressions, which are cut to the bounds one by one. Together they are no Gaussian."""

    logits: Array  # (K,)
    means: Array  # (K, d)
    log_sds: Array  # (K, d)
    slopes: Array  # (K, d, d), used below the diagonal
    odds: Array  # (K, categories, values)


def _log_between(a: jax.Array, b: jax.Array) -> jax.Array:
    """log (Φ(b) - Φ(a)), from the nearer tail."""
    side = jnp.where(a + b > 0, 0.5**0.5, -(0.5**0.5))
    return jnp.log(
        jnp.maximum(abs(erfc(side * a.clip(-12, 12)) - erfc(side * b.clip(-12, 12))) / 2, 1e-18)
    )


@dataclass(frozen=True, eq=False)
class SmoothedDensity:
    layout: Layout
    model: Model | None
    warps: tuple[Warp, ...]
    parts: Parts
    log_mass: float = 0.0  # inside the constraint

    def _warped(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        inside = jnp.clip(z, self.layout.low, self.layout.high)
        t, slopes = zip(*(warp.forward(x) for warp, x in zip(self.warps, inside)))
        return jnp.stack(t), jnp.stack(slopes)

    def _normals(self, t: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """By component and column: the mean and SD, and the bounds in those units."""
        means = self.parts.means + matmul(jnp.tril(self.parts.slopes, -1), t)
        sds, (low, high) = jnp.exp(self.parts.log_sds), self._bounds
        return jnp.asarray(means), sds, (low - means) / sds, (high - means) / sds

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        ends = zip(self.warps, self.layout.low, self.layout.high)
        return np.array([warp.bounds(low, high) for warp, low, high in ends]).T

    def _log_odds(self) -> jax.Array:
        values = np.arange(self.parts.odds.shape[2]) <= self.layout.high[self.layout.category, None]
        return jax.nn.log_softmax(jnp.where(values, self.parts.odds, -1e9))

    def terms(self, z: jax.Array) -> jax.Array:
        """(K, d): each column's log density at one point, given those before it."""
        layout, (t, log_slope) = self.layout, self._warped(z)
        means, sds, low, high = self._normals(t)
        logs = jax.scipy.stats.norm.logpdf(t, means, sds) + log_slope
        if (whole := layout.integer).any():
            a, b = (((self._warped(z + half)[0] - means) / sds)[:, whole] for half in (-0.5, 0.5))
            # Where a unit is a sliver of the spread, or far in a tail, the density is more precise.
            exact = (b - a > 0.01) & (jnp.maximum(a, -b) < 8)
            logs = logs.at[:, whole].set(jnp.where(exact, _log_between(a, b), logs[:, whole]))
        if (cut := ~layout.category & (np.isfinite(layout.low) | np.isfinite(layout.high))).any():
            logs = logs.at[:, cut].add(-_log_between(low[:, cut], high[:, cut]))
        if layout.category.any():
            values = z[layout.category].astype(int)
            logs = logs.at[:, layout.category].set(
                self._log_odds()[:, np.arange(len(values)), values]
            )
        return logs

    def log_head(self, z: jax.Array, count: int) -> jax.Array:
        """The log density of the first `count` columns."""
        return jax.nn.logsumexp(self._shares(z, count))

    def _shares(self, z: jax.Array, count: int) -> jax.Array:
        return jax.nn.log_softmax(self.parts.logits) + self.terms(z)[:, :count].sum(axis=1)

    def draw(self, key: jax.Array, z: jax.Array, start: int, end: int) -> jax.Array:
        """z with the columns from `start` to `end` drawn, given those before."""
        layout, keys = self.layout, jax.random.split(key, end - start + 1)
        k, t = jax.random.categorical(keys[-1], self._shares(z, start)), self._warped(z)[0]
        levels = jax.vmap(jax.random.uniform)(keys)
        for j, own, level in zip(range(start, end), keys, levels):
            if layout.category[j]:
                x = jax.random.categorical(own, self._log_odds()[k, layout.category[:j].sum()])
            else:
                x = self._quantile(j, level, *(part[k, j] for part in self._normals(t)))
            z = z.at[j].set(x.astype(z.dtype))
            t = t.at[j].set(self.warps[j].forward(z[j])[0])
        return z

    def _quantile(
        self, j: int, level: jax.Array, mean: jax.Array, sd: jax.Array, low: Array, high: Array
    ) -> jax.Array:
        """Of column j's cut normal, in the parameter's own units and strictly within its bounds."""
        side = jnp.where(low + high > 0, -1, 1)
        a, b = ndtr(side * low), ndtr(side * high)
        level = jnp.clip(a + (b - a) * level, 1e-30, 1 - 1e-7)
        x = self.warps[j].inverse(mean + sd * jnp.clip(side * ndtri(level), low, high))
        ends = np.array([self.layout.low[j], self.layout.high[j]], x.dtype)
        if self.layout.integer[j]:
            return jnp.round(jnp.clip(x, ends[0] + 0.5, ends[1] - 0.5))
        return jnp.clip(x, *np.where(ends == 0, [1e-30, -1e-30], np.nextafter(ends, ends[::-1])))

    def origin(self) -> jax.Array:
        return jnp.array([warp.centre for warp in self.warps], float)

    def allows(self, theta: Theta) -> jax.Array:
        """Whether one parameter set meets what the bounds alone do not say."""
        if self.model is None or self.layout.complete:
            return jnp.array(True)
        return jnp.isfinite(prior_of(self.model).log_prob(theta))

    def log_prob(self, theta: Theta) -> jax.Array:
        layout, free = self.layout, [site for site in self.layout.sites if site.width]
        named = theta if isinstance(theta, Mapping) else {"theta": theta}
        if missing := [site.name for site in free if site.name not in named]:
            raise ValueError(f"theta must be a dict that holds {missing}")
        values, batches = [jnp.asarray(named[site.name], float) for site in free], []
        for site, value in zip(free, values):
            rank = value.ndim - len(site.shape)
            if rank < 0 or value.shape[rank:] != site.shape:
                raise ValueError(f"{site.name!r} has shape {site.shape}, not {value.shape}")
            batches.append(value.shape[:rank])
        batch = jnp.broadcast_shapes(*batches)

        def one(row: list[jax.Array]) -> jax.Array:
            columns = [site.to_columns(x) for site, x in zip(free, row)]
            z = jnp.concatenate(columns)
            inside = (
                (z >= layout.low) & (z <= layout.high) & (layout.continuous | (z == jnp.round(z)))
            )
            log = self.log_head(z, layout.width) - sum(
                s.log_jacobian(c) for s, c in zip(free, columns)
            )
            same = [
                jnp.allclose(s.to_value(c), x, atol=1e-4) for s, c, x in zip(free, columns, row)
            ]
            allowed = inside.all() & jnp.array(same).all() & self.allows(layout.to_theta(z))
            return jnp.where(allowed & jnp.isfinite(z).all(), log - self.log_mass, -jnp.inf)

        rows = [
            jnp.broadcast_to(x, batch + s.shape).reshape(-1, *s.shape) for s, x in zip(free, values)
        ]
        program = vars(self).setdefault(
            "_program", quick_jit(lambda r: jax.lax.map(one, r, batch_size=4096))
        )
        return program(rows).reshape(batch)

    @staticmethod
    def fit(sample: Sample) -> "SmoothedDensity":
        layout, rng = sample._layout, np.random.default_rng(0)
        if mixed := [site.name for site in layout.sites if site.kind == "mixed"]:
            raise ValueError(
                f"{mixed[0]!r} has a point mass, and so no density; write its prior as a Bernoulli "
                "switch times a real parameter"
            )
        z, weights = layout.to_z(sample.particles), sample.weights
        inside_support(layout, sample._model, z[:1])
        if len(z) > MAX_ROWS:
            z, weights = z[resample(rng, weights, MAX_ROWS)], np.full(MAX_ROWS, 1 / MAX_ROWS)
        size = max(min(sample.ess, MAX_ROWS), 2)
        spread = z + ~layout.continuous * rng.uniform(-0.5, 0.5, z.shape)
        half = 0.5 * layout.category
        warps = tuple(
            choose_warp(x, weights, float(low), float(high), size)
            for x, low, high in zip(spread.T, layout.low - half, layout.high + half)
        )
        t = np.column_stack([warp.forward(x)[0] for warp, x in zip(warps, spread.T)])
        mixtures = fit_mixture(rng, t, weights, 1), fit_mixture(rng, t, weights)
        starts = [
            SmoothedDensity(layout, sample._model, warps, _parts(layout, mixture, t, z, weights))
            for mixture in mixtures[: 1 + (len(mixtures[1].shares) > 1)]
        ]
        cut = None if layout.complete else starts[-1]._outline()
        fits = [start._refined(z, weights, size, cut) for start in starts]
        best = min(fits, key=lambda fit: fit[0])[1]._with_marginals(t, weights, size)
        if layout.complete:
            return best
        return replace(best, log_mass=math.log(best._samples(1, NUM_DRAWS)[2].mean() or 1))

    def _with_marginals(self, t: np.ndarray, weights: np.ndarray, size: float) -> "SmoothedDensity":
        """With knots that give each continuous column the quantiles of the warped sample t."""
        z, _, inside = self._samples(2, TRIAL_DRAWS)
        warps, layout, count = list(self.warps), self.layout, round(size**0.5)
        for j in np.flatnonzero(layout.continuous) if inside.any() else ():
            drawn = warps[j].forward(z[inside, j].astype(float))[0]
            limit = CHANCE * (1 / size + 1 / len(drawn)) ** 0.5
            if found := marginal_map(t[:, j], weights, drawn, limit):
                low, high = self._bounds[:, j]
                new, old = (np.r_[low, x[spread_out(len(x), 2 * count)[1::2]], high] for x in found)
                rises = np.r_[True, (np.diff(old) > 0) & (np.diff(new) > 0)]
                warps[j] = warps[j]._replace(knots=(old[rises], new[rises]))
        return replace(self, warps=tuple(warps))

    def _outline(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Draws and their log densities, to estimate the mass that a constraint leaves."""
        wide = self.parts._replace(log_sds=self.parts.log_sds + 0.7 / self.layout.width**0.5)
        z, logs, inside = replace(self, parts=wide)._samples(0, NUM_DRAWS // 8)
        return None if inside.all() else (z[inside], logs[inside] + math.log(len(z)))

    def _samples(self, seed: int, count: int) -> tuple[np.ndarray, ...]:
        """Draws, their log densities, and which of them the constraint allows."""

        def one(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            z = self.draw(key_of(key), self.origin(), 0, self.layout.width)
            return z, self.log_head(z, self.layout.width)

        keys = random_words(np.random.default_rng(seed), count)
        z, logs = jax.device_get(quick_jit(jax.vmap(one), level=UNOPTIMISED)(keys))
        return z, logs, inside_support(self.layout, self.model, z)

    def _refined(
        self,
        z: np.ndarray,
        weights: np.ndarray,
        size: float,
        cut: tuple[np.ndarray, np.ndarray] | None,
    ) -> tuple[float, "SmoothedDensity"]:
        """The most likely parts near these, and their penalised loss."""
        width, (start, unravel) = (
            self.layout.width,
            ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), self.parts)),
        )

        def logs(density: SmoothedDensity, rows: Array) -> jax.Array:
            return jax.vmap(lambda row: density.log_head(row, width))(jnp.asarray(rows, float))

        @quick_jit
        @jax.value_and_grad
        def loss(
            flat: jax.Array, z: jax.Array, weights: jax.Array, cut: Sequence[jax.Array] | None
        ) -> jax.Array:
            density = replace(self, parts=unravel(flat))
            total = 0.1 * jnp.square(flat - start).sum() / size - (weights * logs(density, z)).sum()
            return total + (jax.nn.logsumexp(logs(density, cut[0]) - cut[1]) if cut else 0)

        steps = min(STEPS, COMPONENT_STEPS // len(self.parts.logits))
        best = minimize(
            lambda x: tuple(
                np.asarray(v, float) for v in loss(x.astype(start.dtype), z, weights, cut)
            ),
            np.asarray(start, float),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps, "ftol": 1e-6},
        )
        found = replace(self, parts=jax.device_get(unravel(best.x.astype(start.dtype))))
        count = len(self.parts.logits) * (1 + width * (width + 3) / 2)
        return float(np.nan_to_num(best.fun, nan=np.inf)) + 1.5 * count / size, found


def _parts(
    layout: Layout, mixture: Mixture, t: np.ndarray, z: np.ndarray, weights: np.ndarray
) -> Parts:
    """A Gaussian mixture, as each column given those before it."""
    sds = np.diagonal(mixture.factors, axis1=1, axis2=2)
    unit = sds[:, :, None] * mixture.inverses
    members = np.exp(mixture.log_joint(t) - mixture.log_density(t)[:, None]) * weights[:, None]
    values = np.arange(int(layout.high[layout.category].max(initial=0)) + 1)
    counts = np.einsum("nk,ncv->kcv", members, z[:, layout.category, None] == values)
    means = np.einsum("kij,kj->ki", unit, mixture.means)
    return Parts(
        np.log(mixture.shares),
        means,
        np.log(sds),
        -np.tril(unit, -1),
        np.log(counts + 0.1 / len(z)),
    )
