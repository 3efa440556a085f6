"""Markov jump processes, event by event (Gillespie 1977)."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxabc.errors import as_count
from jaxabc.numerics.arrays import is_traced
from jaxabc.random.bits import bits_at, uniform, words_of
from jaxabc.types import Array

BLOCK = 32  # events whose random numbers are drawn ahead
MAX_UNROLLED = 24  # species or reactions that are handled one by one


# The state, and the clock with the block's events as one complex number, which XLA updates at once.
_Now = tuple[tuple[jax.Array, ...], jax.Array]


class _Run(NamedTuple):
    state: tuple[jax.Array, ...]
    clock: jax.Array  # the time of the next event
    horizon: jax.Array  # the first of `times` that is not yet recorded
    events: jax.Array
    blocks: jax.Array
    record: jax.Array


def _elapsed(times: ArrayLike | Sequence[float], start: ArrayLike) -> jax.Array:
    """The times since `start`. Known ones are subtracted in float64, as dates need."""
    if np.ndim(start):
        raise ValueError("start is the time of the first state, which is the argument before times")
    if is_traced([times, start]):
        return jnp.asarray(times, float) - start
    if ((elapsed := np.asarray(times, float) - np.asarray(start, float)) < 0).any():
        raise ValueError(
            f"gillespie is asked for the time {np.min(np.asarray(times)):g}, before its first "
            f"state at {start}; give the time of that state as start="
        )
    return jnp.asarray(elapsed, float)


def gillespie(
    key: Array,
    rates: Callable[[jax.Array], ArrayLike | Sequence[ArrayLike]],
    changes: ArrayLike | Sequence[Sequence[float]],
    initial: ArrayLike | Sequence[ArrayLike],
    times: ArrayLike | Sequence[float],
    *,
    start: ArrayLike = 0.0,
    max_events: int = 1_000_000,
) -> jax.Array:
    """The states (times, species) of a Markov jump process, as floats.

    A state in which every rate is zero stays for good. The times that the process has not reached
    after `max_events`, or after a rate that is negative or not finite, get NaN; a sampler counts
    that simulation as failed.

    Args:
        key: A JAX key.
        rates: `rates(state)` gives each reaction's rate.
        changes: (reactions, species): what each reaction adds to the state.
        initial: (species,): the state at time `start`.
        times: In any order. `inf` asks for the final state.
        start: The time of the first state.
        max_events: The most reactions to simulate.

    Returns:
        The state at each of `times`, of shape (times, species).

    Raises:
        ValueError: If a time is before `start`. One that is being traced gets NaN instead.

    Example:
        >>> def rates(state):  # infection and recovery
        ...     susceptible, infected = state
        ...     return [0.01 * susceptible * infected, 0.3 * infected]
        >>> changes = [[-1, 1], [0, -1]]
        >>> jaxabc.gillespie(jax.random.key(0), rates, changes, [95, 5], [1, 5, 10]).shape
        (3, 2)

    References:
        Gillespie (1977). Exact stochastic simulation of coupled chemical reactions. Journal of
        Physical Chemistry 81.
    """
    budget, initial = as_count("max_events", max_events), jnp.asarray(initial, float)
    with jax.ensure_compile_time_eval():
        steps = jnp.asarray(changes, float)
    times = _elapsed(times, start)
    found = (
        jax.eval_shape(lambda x: jnp.asarray(rates(x)), initial).shape if initial.ndim == 1 else ()
    )
    if (
        times.ndim != 1
        or not times.size
        or len(found) != 1
        or steps.shape != (*found, *initial.shape)
    ):
        raise ValueError(
            "gillespie needs initial (species,), times (n,), changes (reactions, species) and "
            f"rates(state) (reactions,); got {initial.shape}, {times.shape}, {steps.shape} "
            f"and {found}"
        )
    if budget >= 2**30:
        raise ValueError(f"max_events must be below 2**30, not {max_events}")
    # Under vmap, separate numbers vectorise across lanes, and short vectors do not.
    apart = max(steps.shape) <= MAX_UNROLLED

    def joined(state: tuple[jax.Array, ...]) -> jax.Array:
        return jnp.stack(state) if apart else state[0]

    def running_sums(state: tuple[jax.Array, ...]) -> tuple[Sequence[jax.Array], jax.Array]:
        """Of the rates; and their total, which is NaN if any is unusable."""
        each = jnp.asarray(rates(joined(state)), float)
        if apart:
            parts = [each[i] for i in range(len(each))]
            sums, least = list(itertools.accumulate(parts)), functools.reduce(jnp.minimum, parts)
        else:  # a float32 running sum can fall, or rise where a rate is zero
            sums = cast(list[jax.Array], jax.lax.cummax(jnp.where(each > 0, jnp.cumsum(each), 0)))
            least = each.min()
        return sums, jnp.where((least >= 0) & (sums[-1] < jnp.inf), abs(sums[-1]), jnp.nan)

    def fire(state: tuple[jax.Array, ...], level: jax.Array) -> tuple[jax.Array, ...]:
        sums, total = running_sums(state)
        point = level * total
        if not apart:
            return (state[0] + steps[(jnp.asarray(sums) < point).sum()],)
        moves = list(steps[0])
        for below, step in zip(sums, steps[1:]):
            moves = [jnp.where(below < point, new, old) for new, old in zip(step, moves)]
        return tuple(map(operator.add, state, moves))

    def block(run: _Run) -> _Run:
        room = jnp.minimum(budget - run.events, BLOCK).astype(float)

        def draw(index: jax.Array) -> jax.Array:
            """As one complex number, or XLA would work out the hash once for each part."""
            high, low = bits_at(words, index, run.blocks)
            return jax.lax.complex(uniform(high), -jnp.log(uniform(low)))

        def event(now: _Now, draws: jax.Array) -> tuple[_Now, None]:
            state, clock, events = now[0], now[1].real, now[1].imag
            due = (clock <= run.horizon) & (clock < jnp.inf) & (events < room)
            state = tuple(
                jnp.where(due, new, old) for new, old in zip(fire(state, draws.real), state)
            )
            clock = jnp.where(due, clock + wait(state, draws.imag), clock)
            return (state, jax.lax.complex(clock, events + due)), None

        # Under vmap, a loop leaves each event's draws side by side, so nothing is transposed.
        draws = jax.lax.map(draw, jnp.arange(BLOCK, dtype=jnp.uint32))
        first = run.state, jax.lax.complex(run.clock, jnp.zeros_like(run.clock))
        (state, last), _ = jax.lax.scan(event, first, draws)
        events = run.events + last.imag.astype(jnp.int32)
        return record(_Run(state, last.real, run.horizon, events, run.blocks + 1, run.record))

    def wait(state: tuple[jax.Array, ...], exponential: jax.Array) -> jax.Array:
        return (exponential + 1e-30) / running_sums(state)[1]

    def record(run: _Run) -> _Run:
        """A lane waits at its horizon until the block ends, so its state is the one to keep."""
        passed = (times < run.clock) | (run.clock == jnp.inf) & (times == times)
        kept = jnp.where((passed & (times >= run.horizon))[:, None], joined(run.state), run.record)
        horizon = jnp.where(passed, jnp.nan, times)
        return run._replace(
            horizon=jnp.where(passed.all(), jnp.nan, jnp.nanmin(horizon)), record=kept
        )

    def unfinished(run: _Run) -> jax.Array:
        return (run.clock <= run.horizon) & (run.events < budget)

    words = words_of(key)
    state = tuple(initial) if apart else (initial,)
    clock = wait(state, -jnp.log(uniform(bits_at(words, jnp.uint32(0), 0)[0])))
    blank = jnp.full((len(times), len(initial)), jnp.nan, initial.dtype)
    first = record(
        _Run(state, clock, jnp.array(-jnp.inf, float), jnp.int32(0), jnp.uint32(1), blank)
    )
    states = jax.lax.while_loop(unfinished, block, first).record
    return jnp.where(times[:, None] < 0, jnp.nan, states)
