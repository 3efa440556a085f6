"""A log density for `smc`, evaluated and followed on the devices.

It is any pure function `logs(u, *arguments)` that gives each row's log base and log ratio. Known
noise and a learned likelihood both reach the sampler in this form.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.programs import Shared, signature
from jaxabc.compiling.staging import Staged, stage
from jaxabc.engine import devices as parallel
from jaxabc.model.noise import is_possible
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.blocks import heartbeat, in_blocks
from jaxabc.numerics.options import options_for
from jaxabc.types import Array

Logs: TypeAlias = Callable[..., jax.Array]  # from (n, d) and its arguments to (n, 2)
Rows: TypeAlias = tuple[jax.Array, ...]
FAR = 10  # minus the log base for each column, beyond which none of its draws lies
MAX_MOMENTUM = 1e6  # a trajectory that diverges is refused in any case


class Particles(NamedTuple):
    u: np.ndarray  # (n, d)
    logs: np.ndarray  # (n, 2): of the base, and of the ratio

    def take(self, index: np.ndarray) -> "Particles":
        return Particles(*(x[index] for x in self))

    def at(self, power: float) -> np.ndarray:
        total = self.logs[:, 0] + power * self.logs[:, 1]
        return np.where(np.isfinite(total), total, -np.inf)


def _has_failed(u: jax.Array, logs: jax.Array) -> jax.Array:
    """A move that overshoots the base is refused like any other, and is no failure."""
    return (jnp.isnan(logs[:, 1]) & (logs[:, 0] > -FAR * u.shape[1])).astype("int32")


def _evaluate(logs: Logs, arguments: Sequence[object], rows: Rows) -> Rows:
    found = logs(rows[0], *arguments)
    return found, _has_failed(rows[0], found)


def _leap(logs: Logs, common: Sequence[jax.Array], rows: Rows) -> Rows:
    """Change the momenta by `kick` steps of the force, and then move by `drift` steps."""
    (*arguments, factor, power, kick, drift), (u, momenta, steps, failures) = common, rows
    found, back = jax.vjp(lambda u: logs(u, *arguments), u)
    slopes = back(jnp.broadcast_to(jnp.array([1, power]), found.shape))[0]
    force = matmul(jnp.nan_to_num(slopes, posinf=0, neginf=0), factor)
    momenta = jnp.clip(momenta + kick * steps * force, -MAX_MOMENTUM, MAX_MOMENTUM)
    moved = u + drift * steps * matmul(momenta, factor.T)
    return moved, momenta, steps, failures + _has_failed(u, found), found


def _on_shares(count: int, function: Staged, common: object, rows: Rows) -> Rows:
    return parallel.split_rows(count, functools.partial(function, common), rows)


class Traces:
    """A function `logs`, which is traced once for arguments of each shape."""

    def __init__(self, logs: Logs) -> None:
        self.logs, self._staged = logs, dict[Hashable, Staged]()

    def run(
        self, function: Callable[..., Rows], devices: parallel.Devices, common: object, rows: Rows
    ) -> Rows:
        """Start `function(logs, common, rows)` on the devices, each with a share of the rows."""
        count = len(devices)
        if (name := (function, devices, signature((common, rows)))) not in self._staged:
            share = tuple(
                jax.ShapeDtypeStruct((len(x) // count, *x.shape[1:]), x.dtype) for x in rows
            )
            # An array's type names its mesh, whereas the function will see one device's share.
            alone = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), common)
            staged = stage(functools.partial(function, self.logs), alone, share)
            self._staged[name] = parallel.put(devices, staged)

        def build() -> Callable[..., Rows]:
            options = options_for(devices[0], small=True, level=1)
            return parallel.compile_on(devices, functools.partial(_on_shares, count), options)

        program = Shared((_on_shares, devices), build)
        return program(self._staged[name], *parallel.put(devices, (common, rows)))


class Density:
    """It counts its evaluations. Beyond those `allowed`, it refuses every point."""

    def __init__(
        self,
        traces: Traces,
        arguments: Sequence[object],
        devices: parallel.Devices,
        block: int,
        *,
        has_slopes: bool,
        allowed: float = math.inf,
    ) -> None:
        self._traces, self._devices, self.has_slopes = traces, devices, has_slopes
        self._arguments = parallel.put(devices, jax.device_put(tuple(arguments)))
        self._block = block + -block % len(devices)
        self.allowed, self.evaluations, self.failures, self.is_starved = allowed, 0, 0, False

    def __call__(self, u: np.ndarray) -> Particles:
        if not self._affords(len(u)):
            return Particles(u, np.full((len(u), 2), -np.inf))

        def evaluate(u: Array) -> Rows:
            return self._traces.run(_evaluate, self._devices, self._arguments, cast(Rows, (u,)))

        return self._particles(u, *self._in_blocks(evaluate, u))

    def trajectory(
        self,
        u: np.ndarray,
        momenta: np.ndarray,
        steps: np.ndarray,
        factor: np.ndarray,
        power: float,
        leaps: int,
    ) -> tuple[Particles, np.ndarray]:
        """The ends of so many leapfrog steps, and their momenta in the units of `factor`.

        All the steps are sent ahead, so the device never waits for the host between them.
        """
        if not self._affords(len(u) * (leaps + 1)):
            return self(u), momenta
        dtype = jnp.result_type(float)
        fixed = (
            *self._arguments,
            *parallel.put(self._devices, (factor.astype(dtype), dtype.type(power))),
        )

        def follow(*rows: jax.Array) -> Rows:
            for leap in range(leaps + 1):
                kick, drift = 1 if 0 < leap < leaps else 0.5, leap < leaps
                common = *fixed, dtype.type(kick), dtype.type(drift)
                rows = self._traces.run(_leap, self._devices, common, rows[:4])
            return rows

        u, momenta, _, failures, logs = self._in_blocks(follow, u, momenta, steps, np.zeros(len(u)))
        return self._particles(u.astype(float), logs, failures), momenta.astype(float)

    def _affords(self, count: int) -> bool:
        heartbeat()
        self.is_starved |= self.evaluations + count > self.allowed
        self.evaluations += count * (not self.is_starved)
        return not self.is_starved

    def _in_blocks(
        self, function: Callable[..., Rows], *rows: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        own = (x.astype(jnp.result_type(float)) for x in rows)
        # Devices that work together must all take their calls in one order.
        return in_blocks(function, self._block, *own, threads=len(self._devices) == 1)

    def _particles(self, u: np.ndarray, logs: np.ndarray, failures: np.ndarray) -> Particles:
        self.failures += int(failures.sum())
        return Particles(u, np.where(is_possible(logs), logs, -np.inf).astype(float))
