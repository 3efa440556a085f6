"""A proposal that ignores the parent: Gaussian mixtures, fitted to a generation on the device.

If a(θ) is the chance of acceptance, a proposal q spends Σ w π(θ) / q(θ) simulations on each
effective particle, up to a constant, where the sum is over a sample of the next target. So q should
hug the target where a(θ) is sharp, and be wider where the simulator is noisy. Neither is known, so
mixtures of 1, 2, 4, ... components are fitted to each half of the particles, each is offered at
several widths, and the blend is the one that costs least on the other half.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxabc.engine.kernel import Parents, Walk
from jaxabc.engine.walks import normals, standardise
from jaxabc.numerics.arrays import matmul, rows_of
from jaxabc.numerics.gaussians import HALF_LOG_2PI
from jaxabc.types import Array

MAX_LEVELS = 6  # so up to 32 components, which follow a ridge a hundredth as thick as it is long
SPARE = 3  # further components at each level, for small groups that lie apart
FAR = 4  # sets how unusual a point must be to found such a group
ROWS = (1024, 4096)  # the fit takes half the particles, within these bounds; more hardly help
OUTSIDE_STRIDE = 4  # those beyond the next tolerance are then taken this much less often
EM_STEPS = 4  # after each split
BLEND_STEPS = 30
WIDTHS = (1.0, 1.4, 2.2, 4.0)  # factors on the components' SDs
OVERALL_WIDTH = 1.9  # of one Gaussian over all the particles: nearly the paper's kernel
# The particles beyond the next tolerance count as this share of all, and at most this many.
OUTSIDE_SHARE, OUTSIDE_COUNT = 0.1, 150
PRIOR_COUNT = 0.5  # a component's covariance begins with so many points' worth of its parent's
MIN_VALID = 0.2  # proposals outside the bounds cost no simulation, but they do cost time
FLATTENING = 0.4  # a power on the components' masses, so that a rare mode keeps many particles
RETREAT = 0.7  # the share of that Gaussian, if the held-out particles find it as good as any blend
SAFETY = 0.12  # of the proposals are spread evenly, whatever the held-out particles say
CELLS = 2**14  # shares are whole numbers of cells, so draws and their density agree exactly


@dataclass(frozen=True)
class GaussianMixture:
    """Proposes from a mixture that is fitted to the last generation.

    On ridges, correlated parameters and separate modes it needs many times fewer simulations than a
    random walk. Some proposals come from much wider Gaussians, and one in 50 from the prior, which
    bounds the weights.

    Example:
        >>> kernel = jaxabc.kernels.GaussianMixture()
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in general
        mixture classes. Statistics and Computing 18.
    """

    share = 0.02  # from the prior

    def fit(self, parents: Parents) -> Walk:
        centre, unit, x, weights = standardise(parents)
        rows = min(len(x), int(np.clip(len(x) // 2, *ROWS))) // 2 * 2
        log_prior = jnp.zeros(len(x)) if parents.log_prior is None else parents.log_prior
        index, target = _chosen(_next_target(weights, parents.within), parents.within, rows)
        # Particles come in random order, so the halves are independent samples.
        points, mass, log_prior = (
            a.reshape(rows // 2, 2, *a.shape[1:]).swapaxes(0, 1)
            for a in (x[index], target, log_prior[index])
        )
        points, d = points.swapaxes(1, 2), x.shape[1]
        wide = overall_gaussian(x, weights)
        levels = int(np.clip(np.log2(max(rows / (4 * (d + 2)), 1)) + 1, 1, MAX_LEVELS))
        fitted = jax.vmap(lambda own, w: _fit_levels(own, w, wide, levels))(points, mass)
        bounds = (parents.low - centre) / unit, (parents.high - centre) / unit
        shares, rest = _blend(fitted, wide, points[::-1], mass[::-1], log_prior[::-1], bounds)

        # The slots that a level leaves empty are dropped.
        used = np.flatnonzero(np.tile(_slots_in_use(levels).ravel(), 2))
        parts = jax.tree.map(
            lambda a, b: jnp.concatenate([a.reshape(-1, *a.shape[3:])[used], b]), fitted, wide
        )
        last = jnp.zeros((1, len(WIDTHS))).at[0, 0].set(rest)
        shares = jnp.concatenate([shares.reshape(-1, len(WIDTHS))[used], last])
        return MixtureWalk.of(centre, unit, parts, shares)


class Gaussians(NamedTuple):
    """A mixture in standard units. Points are columns, since XLA vectorises the last axis."""

    log_shares: jax.Array  # (K,)
    means: jax.Array  # (K, d)
    factors: jax.Array  # (K, d, d), Cholesky factors of the covariances
    inverses: jax.Array  # of those

    @property
    def covariances(self) -> jax.Array:
        return matmul(self.factors, self.factors.swapaxes(1, 2))

    def log_densities(self, points: jax.Array, widths: tuple[float, ...]) -> jax.Array:
        """Each component's log density (K, widths, n) at each width, without its share."""
        squares = jnp.square(matmul(self.inverses, points - self.means[..., None])).sum(1)
        log_det = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2)).sum(1)
        scales = np.array(widths)[:, None]
        constants = log_det[:, None, None] + len(points) * (np.log(scales) + HALF_LOG_2PI)
        return -0.5 / scales**2 * squares[:, None] - constants

    def log_mixture(self, points: jax.Array, widths: tuple[float, ...]) -> jax.Array:
        """(widths, n): the mixture's log density at each of its widths."""
        return jax.nn.logsumexp(
            self.log_shares[:, None, None] + self.log_densities(points, widths), axis=0
        )

    def inside(self, low: jax.Array, high: jax.Array) -> jax.Array:
        """(K, widths): roughly the mass within the bounds, as if the columns were independent."""
        sd = jnp.linalg.norm(self.factors, axis=2)[:, None] * np.array(WIDTHS)[:, None]
        means = self.means[:, None]
        return (ndtr((high - means) / sd) - ndtr((low - means) / sd)).prod(2)


_Pair: TypeAlias = tuple[jax.Array, jax.Array]
_Owned: TypeAlias = tuple[jax.Array, Gaussians]  # the responsibilities (K, n), and the components


class MixtureWalk(NamedTuple):
    centre: jax.Array
    unit: jax.Array
    parts: Gaussians
    log_shares: jax.Array  # (K, widths)
    cells: jax.Array  # each cell's component and width, as one number

    @staticmethod
    def of(
        centre: jax.Array, unit: jax.Array, parts: Gaussians, shares: jax.Array
    ) -> "MixtureWalk":
        """The walk whose components have these shares (K, widths), rounded to whole cells."""
        edges = jax.lax.cummax(jnp.cumsum(shares.ravel()) * (CELLS / shares.sum()))
        edges = jnp.minimum(jnp.round(edges), CELLS).astype(jnp.int32).at[-1].set(CELLS)
        counts = jnp.diff(edges, prepend=0).reshape(shares.shape)
        cells = jnp.zeros(CELLS, jnp.int32).at[edges].add(1, mode="drop").cumsum(dtype=jnp.int32)
        return MixtureWalk(centre, unit, parts, jnp.log(counts / CELLS), cells)

    @property
    def more_uniforms(self) -> int:
        return 1

    def sample(self, index: jax.Array, uniforms: jax.Array) -> jax.Array:
        chosen = rows_of(self.cells, (uniforms[:, -1] * CELLS).astype(jnp.int32))
        part, width = jnp.divmod(chosen, len(WIDTHS))
        noise = normals(uniforms[:, :-1]) * rows_of(jnp.array(WIDTHS), width)[:, None]
        step = (rows_of(self.parts.factors, part) * noise[:, None]).sum(2)
        return self.centre + self.unit * (rows_of(self.parts.means, part) + step)

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        logs = self.parts.log_densities(((end - self.centre) / self.unit).T, WIDTHS)
        mixed = jax.nn.logsumexp((logs + self.log_shares[..., None]).reshape(-1, len(end)), axis=0)
        return mixed - jnp.log(self.unit).sum()

    def log_mixture(self, points: jax.Array, log_weights: jax.Array) -> jax.Array:
        return self.log_step(points, points, points) + jax.nn.logsumexp(log_weights, axis=-1)


def overall_gaussian(x: jax.Array, weights: jax.Array) -> Gaussians:
    """One wide component over all the points x (n, d), which are centred."""
    widened = factorised(OVERALL_WIDTH**2 * matmul(x.T * weights, x)[None])
    return Gaussians(jnp.zeros(1), jnp.zeros((1, x.shape[1])), *widened)


def _next_target(weights: jax.Array, within: jax.Array) -> jax.Array:
    """Those outside the next tolerance keep a little weight, lest a rare mode be left out."""
    near, far = weights * within, weights * ~within
    count = jnp.square(near.sum()) / jnp.maximum(jnp.square(near).sum(), 1e-30)
    outside = min(OUTSIDE_SHARE * len(weights), OUTSIDE_COUNT)
    scale = jnp.where(count > 0, outside * near.sum() / (count * far.sum() + 1e-30), 1)
    target = near + jnp.minimum(scale, 1) * far
    return target / target.sum()


def _chosen(target: jax.Array, within: jax.Array, rows: int) -> _Pair:
    """The indices of `rows` of the particles, and weights with which they stand for all."""
    stride = jnp.where(within, 1, OUTSIDE_STRIDE)
    places, index = jax.lax.top_k(-jnp.arange(1.0, len(target) + 1) * stride, rows)
    weights = target[index] * jnp.maximum(len(target) * stride[index] / -places[-1], 1)
    return index, weights / weights.sum()


def _slots_in_use(levels: int) -> np.ndarray:
    counts = 2 ** np.arange(levels) + SPARE * (np.arange(levels) > 0)
    return np.arange(counts[-1]) < counts[:, None]


def factorised(covariances: jax.Array) -> _Pair:
    """Cholesky factors and their inverses, by elimination. LAPACK is slow on many tiny matrices."""
    d = covariances.shape[1]
    eye, rows = jnp.eye(d), jnp.arange(d)[:, None]
    ridge = 8 * d * jnp.finfo(eye.dtype).eps * eye * (covariances + 1e-6)

    def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
        column = both[:, :, k, None]
        root = jnp.sqrt(jnp.maximum(column[:, k], ridge[:, k, k, None]))[:, None]
        row = both[:, None, k] / root
        return jnp.where(rows == k, row, both - jnp.where(rows > k, column / root * row, 0))

    both = jnp.concatenate([covariances + ridge, jnp.broadcast_to(eye, covariances.shape)], axis=2)
    upper, inverse = jnp.split(jax.lax.fori_loop(0, d, eliminate, both), 2, axis=2)
    return jnp.tril(upper.swapaxes(1, 2)), inverse


def _maximise(points: jax.Array, mass: jax.Array, before: _Pair) -> Gaussians:
    """The M step, for each component's `mass` (K, n), and its parent's covariance and precision."""
    totals = mass.sum(1)
    own = mass / jnp.maximum(totals, 1e-30)[:, None]
    counts = 1 / jnp.clip(jnp.square(own).sum(1), 1e-9, 1)[:, None, None]
    means = matmul(own, points.T)
    offsets = points - means[..., None]
    scatter = matmul(offsets * own[:, None], offsets.swapaxes(1, 2))
    # A few points cannot give a shape, which the parent lends, but they do give a size.
    d, spread = len(points), (before[1] * scatter).sum((1, 2), keepdims=True)
    size = (counts * spread + PRIOR_COUNT) / (d * (counts - 1) + PRIOR_COUNT)
    lent = PRIOR_COUNT + jnp.maximum(d + 1 - counts, 0)
    covariances = (scatter + lent / counts * size * before[0]) / (1 + (lent - 1) / counts)
    log_shares = jnp.log(jnp.maximum(totals / totals.sum(), 1e-30))
    return Gaussians(log_shares, means, *factorised(covariances))


def _split(points: jax.Array, mass: jax.Array, owned: jax.Array, parts: Gaussians) -> _Owned:
    """Each component's halves across its longest axis, and any far group that it has taken in.

    They come in order of need: far groups and components too small to split, and then by mass.
    """
    d, power, offsets = len(points), parts.covariances, points - parts.means[..., None]
    for _ in range(3):  # its eighth power points along the longest axis
        power /= jnp.trace(power, axis1=1, axis2=2)[:, None, None]
        power = matmul(power, power)
    side = (matmul(power, np.cos(1.0 + np.arange(d)))[..., None] * offsets).sum(1) > 0
    small = owned.sum(1, keepdims=True) < 2 * (d + 2)

    white = matmul(parts.inverses, offsets)
    squares = jnp.where(owned > 0.5, jnp.square(white).sum(1), 0)
    reach = squares.max(1, keepdims=True)
    farthest = jnp.take_along_axis(white, squares.argmax(1)[:, None, None], axis=2)
    unusual = (
        d + 2 * np.sqrt(FAR * d) + 2 * FAR
    )  # a chi-square passes it with a chance below e^-FAR
    apart = (reach > unusual) & ~small & ((farthest * white).sum(1) > reach / 2)

    groups = jnp.concatenate([apart, ~apart & (side | small), ~apart & ~side & ~small])
    children = groups * jnp.tile(owned, (3, 1))
    first = jnp.concatenate([reach > unusual, small, small])[:, 0] & (children.sum(1) > 0.5)
    chosen = jax.lax.top_k(matmul(children, mass) + mass.sum() * first, len(owned))[1]
    return children[chosen], jax.tree.map(lambda x: x[chosen % len(owned)], parts)


def _fit_levels(points: jax.Array, mass: jax.Array, overall: Gaussians, levels: int) -> Gaussians:
    """EM, after splitting the components, again and again."""
    slots = _slots_in_use(levels).shape[1]
    mass += 1e-20  # a half may hold no weight at all

    def level(state: _Owned, in_use: Array) -> tuple[_Owned, Gaussians]:
        before = state[1].covariances, matmul(state[1].inverses.swapaxes(1, 2), state[1].inverses)

        def step(fitted: _Owned, _: None) -> tuple[_Owned, None]:
            parts = _maximise(points, fitted[0] * mass * in_use[:, None], before)
            parts = parts._replace(log_shares=jnp.where(in_use, parts.log_shares, -jnp.inf))
            logs = parts.log_shares[:, None] + parts.log_densities(points, (1.0,))[:, 0]
            return (jax.nn.softmax(logs, axis=0), parts), None

        (owned, parts), _ = jax.lax.scan(step, state, length=EM_STEPS)
        return _split(points, mass, owned, parts), parts

    root = jax.tree.map(lambda x: jnp.repeat(x, slots, axis=0), overall)
    first = jnp.zeros((slots, len(mass))).at[0].set(1), root
    parts = jax.lax.scan(level, first, _slots_in_use(levels))[1]
    return parts._replace(log_shares=jax.nn.log_softmax(FLATTENING * parts.log_shares))


def _blend(
    fitted: Gaussians,
    wide: Gaussians,
    points: jax.Array,
    mass: jax.Array,
    log_prior: jax.Array,
    bounds: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The shares (half, level, component, width), and that of `wide`. The points are held out."""

    def offers(parts: Gaussians, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        inside = matmul(jnp.exp(parts.log_shares), parts.inside(*bounds))
        return parts.log_mixture(own, WIDTHS), jnp.maximum(inside, MIN_VALID)

    logs, valid = jax.vmap(jax.vmap(offers, (0, None)))(fitted, points)
    wide_logs, wide_valid = jax.vmap(offers, (None, 0))(wide, points)
    logs = jnp.concatenate([logs.reshape(2, -1, mass.shape[1]), wide_logs[:, :1]], axis=1)
    valid = jnp.append(valid.mean(0), wide_valid[0, 0])
    logs = jnp.hstack([logs[0], logs[1]]) - jnp.log(valid)[:, None]
    densities, top = jnp.exp(logs - logs.max(0)), logs.max(0)
    costs = jax.nn.softmax(jnp.log(mass.ravel()) + log_prior.ravel() - top)
    least = jnp.full(len(valid), SAFETY * 0.7 / (len(valid) - 1)).at[-1].set(SAFETY * 0.3)

    def improve(free: jax.Array, _: None) -> tuple[jax.Array, None]:
        # The cost is convex in the shares, and at its minimum all in use have the same slope.
        slopes = matmul(densities, costs / jnp.square(matmul(least + free, densities)))
        free *= (slopes / slopes.max()) ** 0.75
        return (1 - SAFETY) * free / free.sum(), None

    start = jnp.full(len(valid), (1 - SAFETY) / len(valid))
    free = jax.lax.scan(improve, start, length=BLEND_STEPS)[0]
    # A sample understates the tails, so a blend that gains little is not worth its risk.
    cost, plain = (
        (costs / q).sum() for q in (matmul(least + free, densities), densities[-1] + 1e-30)
    )
    retreat = RETREAT * jnp.minimum(cost / plain, 1) ** 1.25
    blend = ((least + free) * (1 - retreat)).at[-1].add(retreat) / valid
    shares = jnp.exp(fitted.log_shares)[..., None] * blend[:-1].reshape(-1, 1, len(WIDTHS))
    return shares / 2, blend[-1]
