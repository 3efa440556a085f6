"""How simulations move with the parameters, at one parameter set."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.differentiable.simulation import Source, draw, in_turns, keys_of
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.memory import check_fits
from jaxabc.types import Data, Scale, Theta

Statistics: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]  # of a key and a point
PILOT = 256  # keys that choose a step, and prior draws that bound it
RUNGS = 14  # of the ladder of steps, each twice the one before
REACH = 0.5, 0.3  # the longest step, in prior SDs and as a share of the way to a bound
# A step either way must move the statistics by this many SDs. A shorter one could miss rare jumps.
LEAST_SHIFT = 0.2
# Autodiff is checked with so many keys, over a step that moves the statistics by so many SDs either
# way, in so many pieces. It may miss this share of a derivative.
CHECKED_KEYS, CHECKED_SHIFT, PIECES, MISSED = 1024, 0.5, 8, 0.02
NOISE = 0.012  # of a derivative, relative; a step grows until it is this precise


class Point:
    """A parameter set. Its continuous parameters are the vector `x`; the others stay fixed."""

    def __init__(self, source: Source, theta: Theta) -> None:
        self.source, layout = source, source.prior.described
        given = theta if isinstance(theta, Mapping) else {"theta": theta}
        wanted = {site.name: site.shape for site in layout.sites if site.width}
        # NumPy keeps a known value known, also while a program is being traced.
        xp = jnp if is_traced(theta) else np
        named = {name: xp.asarray(given[name], float) for name in wanted if name in given}
        if (found := {name: x.shape for name, x in named.items()}) != wanted:
            raise ValueError(
                f"theta must be one parameter set with the shapes {wanted}, not {found}"
            )
        if joint := [site.name for site in layout.sites if site.is_joint]:
            raise ValueError(
                f"the entries of {joint[0]!r} cannot vary one at a time; put the prior on free "
                "parameters, and build it in the simulator"
            )
        self._real = np.flatnonzero(
            np.concatenate(
                [np.full(site.width, site.kind in ("real", "mixed")) for site in layout.sites]
            )
        )
        if not len(self._real):
            raise ValueError(
                "Fisher information needs a continuous parameter, and the prior has none"
            )
        z = xp.concatenate([xp.ravel(x) for x in named.values()])
        self._room = xp.minimum(z - layout.low, layout.high - z)[self._real]
        if xp is np and not (self._room > 0).all():
            raise ValueError(f"theta must lie strictly inside the prior's bounds, not at {theta}")
        self._z = jnp.asarray(z, float)
        self.x = self._z[self._real]
        self.names = tuple(layout.labels[i] for i in self._real)

    def data(self, key: jax.Array, x: jax.Array) -> Data:
        prior = self.source.prior
        theta = prior.described.to_theta(self._z.at[self._real].set(x))
        return self.source.data(key, theta if prior.described.bare else prior.with_derived(theta))

    def prior_sds(self) -> jax.Array:
        prior = self.source.prior
        z = jax.vmap(lambda key: prior.described.to_z(prior.to_theta(draw(prior, key)[0])))
        points = z(keys_of(np.zeros(2, np.uint32), PILOT))[:, self._real]
        low, high = jnp.quantile(points, np.array([0.16, 0.84]), axis=0)
        return jnp.where(high > low, (high - low) / 2, points.std(axis=0))

    def check_room(self, count: int, size: int) -> None:
        """Raise unless `count` rows of `size` statistics, and their slopes, fit in memory."""
        what = f"{count:,} simulations of {size:,} statistics"
        row_bytes = size * (1 + len(self.names)) * self.x.dtype.itemsize
        check_fits(what, count, row_bytes, jax.local_devices())

    def given_steps(self, step: Scale) -> jax.Array:
        layout = self.source.prior.described
        whole = {site.name: 1.0 for site in layout.sites if site.kind == "integer"}
        steps = layout.per_column("step", whole | step if isinstance(step, dict) else step)[
            self._real
        ]
        if not (steps > 0).all() or (not is_traced(self._room) and (steps >= self._room).any()):
            raise ValueError(
                f"step must be positive, and keep within the prior's bounds; got {step}"
            )
        return jnp.asarray(steps)

    def can_differentiate(self, statistics: Statistics, key: jax.Array) -> bool:
        try:
            jax.eval_shape(jax.jacfwd(lambda x: statistics(key, x)), self.x)
        except (TypeError, ValueError, NotImplementedError):  # an operation has no forward rule
            return False
        return True

    def is_smooth(
        self, statistics: Statistics, whiten: Callable[[jax.Array], jax.Array], keys: jax.Array
    ) -> jax.Array:
        """Whether autodiff gives the whole derivative of their mean.

        For each key, its derivatives along a step must add up to the difference over that step.
        Whatever is left has passed through a jump, or through something that autodiff ignores.
        """

        def sizes(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            """By parameter, the length of the mean of (keys, d, k), and its standard error."""
            white = jax.vmap(whiten, 1)(rows)
            error = jnp.sqrt(white.var(axis=1).sum(axis=1) / len(rows))
            return jnp.linalg.norm(white.mean(axis=1), axis=1), error

        slope, error = sizes(in_turns(functools.partial(self.tangents, statistics), keys[:PILOT]))
        steps = jnp.minimum(self._longest(), CHECKED_SHIFT / (slope + error))
        offsets = (2 * jnp.arange(PIECES) + 1) / PIECES - 1

        def residuals(key: jax.Array) -> jax.Array:
            def along(direction: jax.Array, move: jax.Array) -> jax.Array:
                return jax.jvp(lambda x: statistics(key, x), [self.x + move], [direction])[1]

            def piece(offset: jax.Array) -> jax.Array:
                return jax.vmap(along)(jnp.eye(len(steps)), offset * jnp.diag(steps))

            return self.differences(statistics, key, steps) - jax.lax.map(piece, offsets).mean(0)

        left, its_error = sizes(in_turns(residuals, keys))
        return (left + 2 * its_error < MISSED * (slope + error)).all()

    def _longest(self) -> jax.Array:
        return jax.lax.stop_gradient(
            jnp.minimum(REACH[0] * self.prior_sds(), REACH[1] * self._room)
        )

    def steps(
        self,
        statistics: Statistics,
        whiten: Callable[[jax.Array], jax.Array],
        keys: jax.Array,
        count: int,
    ) -> jax.Array:
        """By parameter, the shortest step whose differences are precise over `count` keys.

        `whiten` puts rows of statistics in units of their noise.
        """
        ladder = self._longest() * 0.5 ** np.arange(RUNGS)[::-1, None]

        def is_short(steps: jax.Array) -> jax.Array:
            slopes = in_turns(lambda key: self.differences(statistics, key, steps), keys[:PILOT])
            shifts = jax.vmap(whiten, 1)(2 * steps[:, None] * slopes)  # (d, keys, k)
            mean, spread = shifts.mean(axis=1), shifts.var(axis=1).sum(axis=1)
            power = jnp.square(mean).sum(axis=1) - spread / shifts.shape[1]
            along = (shifts * mean[:, None]).sum(axis=2).var(axis=1) / jnp.square(mean).sum(axis=1)
            return ~((power >= LEAST_SHIFT**2) & (along <= count * NOISE**2 * power))

        def climb(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            rungs, climbing = state
            climbing &= is_short(ladder[rungs, np.arange(len(self.x))])
            return rungs + climbing, climbing & (rungs + 2 < RUNGS)

        start = jnp.zeros(len(self.x), int), jnp.ones(len(self.x), bool)
        rungs = jax.lax.while_loop(lambda state: state[1].any(), climb, start)[0]
        return ladder[rungs, np.arange(len(self.x))]

    def sides(self, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(2, d, d): a step up and down in each parameter; and the gaps as rounding leaves them."""
        up, down = self.x + jnp.diag(steps), self.x - jnp.diag(steps)
        return jnp.stack([up, down]), jnp.diag(up - down)

    def differences(self, statistics: Statistics, key: jax.Array, steps: jax.Array) -> jax.Array:
        """The statistics' slopes (d, k), by central differences with common random numbers."""
        sides, gaps = self.sides(steps)
        found = jax.vmap(statistics, (None, 0))(key, sides.reshape(-1, len(steps)))
        up, down = jnp.split(found, 2)
        return (up - down) / gaps[:, None]

    def tangents(self, statistics: Statistics, key: jax.Array) -> jax.Array:
        """The statistics' slopes (d, k), by autodiff."""
        return jax.jacfwd(lambda x: statistics(key, x))(self.x).T

    def slopes(
        self,
        statistics: Statistics,
        whiten: Callable[[jax.Array], jax.Array],
        stream: jax.Array,
        count: int,
        steps: jax.Array | None,
    ) -> tuple[jax.Array, jax.Array]:
        """The slopes (count, d, k), and whether they come from autodiff or from differences.

        They use other keys than `keys_of(stream, count)`.
        """
        keys, pilot = keys_of(stream, count, 1), keys_of(stream, CHECKED_KEYS, 2)

        def by_differences() -> jax.Array:
            own = self.steps(statistics, whiten, pilot[:count], count) if steps is None else steps
            return in_turns(lambda key: self.differences(statistics, key, own), keys)

        if steps is not None or not self.can_differentiate(statistics, keys[0]):
            return by_differences(), jnp.array(False)
        tangents = in_turns(functools.partial(self.tangents, statistics), keys)
        # A root has no finite slope at zero, although its mean may have one.
        smooth = self.is_smooth(statistics, whiten, pilot) & jnp.isfinite(tangents).all()
        return jax.lax.cond(smooth, lambda: tangents, by_differences), smooth


def by_column(rows: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """A rough `whiten`, for statistics that may be too many or too alike to invert."""
    sd = rows.std(axis=0)
    return lambda shifts: shifts / jnp.where(sd > 0, sd, math.inf)
