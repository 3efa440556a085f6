"""A simulator that is written step by step, and its bootstrap particle filter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.jaxprs import fixed_reads
from jaxabc.errors import as_count
from jaxabc.model.definition import Model
from jaxabc.model.noise import IMPOSSIBLE, Event, Scored, draw, event_of, is_law, log_likelihood
from jaxabc.model.output import as_arrays
from jaxabc.numerics.arrays import matmul, rows_of
from jaxabc.numerics.keys import key_of, threefry
from jaxabc.numerics.options import exact_products
from jaxabc.random.bits import uniform, words_of
from jaxabc.types import Array, Data, Theta

R = TypeVar("R")
State: TypeAlias = Any  # the user's functions choose its type
INIT, STEP, OBSERVE, RESAMPLE = ROLES = range(4)
BLOCK = 32  # particles whose running sums are one product with a matrix
_OWN = np.uint32(0x4D61726B)  # keeps these keys apart from any that are split off the same one


class Keys(NamedTuple):
    """A key for each time, role and particle, so that the past is the same for any length.

    Threefry gives independent streams for consecutive keys (Salmon et al. 2011), so one hash serves
    a whole run.
    """

    first: jax.Array
    second: jax.Array

    @staticmethod
    def of(key: Array) -> "Keys":
        return Keys(*threefry(*words_of(key), jnp.asarray(_OWN), jnp.asarray(_OWN)))

    def at(self, t: jax.Array | int, role: int, particle: jax.Array | int = 0) -> jax.Array:
        offsets = jnp.uint32(particle), jnp.uint32(len(ROLES) * t + role)
        return key_of(jnp.stack([word + offset for word, offset in zip(self, offsets)]))


class Estimate(NamedTuple):
    log_likelihood: jax.Array
    hardest_row: jax.Array  # the first at which the filter had its fewest effective particles
    fewest: jax.Array

    @property
    def score(self) -> jax.Array:
        """Its first two fields as one finite row, which is what the samplers read."""
        return jnp.stack([jnp.maximum(self.log_likelihood, IMPOSSIBLE), self.hardest_row])


@dataclass(frozen=True, eq=False)
class Markov:
    """A simulator in which a hidden state moves at random, and something is seen of it each step.

    It is called like any simulator. `pmc` gives its exact posterior by a particle filter, and
    `trajectories` its hidden paths. Covariates are JAX arrays that the functions index by `t`.

    Attributes:
        init: `init(key, theta)` gives the state before the first step, which is any pytree.
        step: `step(key, state, theta, t)` gives the next state, for t from 0 to `length` - 1.
        observe: `observe(state, theta, t)` gives the NumPyro distribution of row t of the data, or
            a dict of them. It may instead give the values themselves.
        length: The number of rows.

    Example:
        >>> walk = jaxabc.Markov(
        ...     init=lambda key, theta: 0.0,
        ...     step=lambda key, x, theta, t: x + theta + jax.random.normal(key),
        ...     observe=lambda x, theta, t: dist.Normal(x, 0.5),
        ...     length=20,
        ... )
        >>> walk(jax.random.key(0), 0.3).shape
        (20,)

    References:
        Gordon, Salmond and Smith (1993). Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation. IEE Proceedings F 140.
    """

    init: Callable[[jax.Array, Any], State]
    step: Callable[[jax.Array, State, Any, jax.Array], State]
    observe: Callable[[State, Any, jax.Array], object]
    _: KW_ONLY
    length: int

    def __post_init__(self) -> None:
        for name in ("init", "step", "observe"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function, not {function!r}")
        object.__setattr__(self, "length", as_count("length", self.length))

    def __call__(self, key: jax.Array, theta: Theta) -> Data:
        keys = Keys.of(key)

        def advance(state: State, t: jax.Array) -> tuple[State, Data]:
            state = self._next(keys.at(t, STEP), state, theta, t)
            return state, self._row(keys.at(t, OBSERVE), state, theta, t)

        first = self._first(keys.at(0, INIT), theta)
        self._check_covariates(first, theta, self.length)
        return jax.lax.scan(advance, first, jnp.arange(self.length))[1]

    def log_likelihood(
        self, key: jax.Array, theta: Theta, observed: Data, *, num_states: int
    ) -> jax.Array:
        """The logarithm of a particle filter's unbiased estimate of the likelihood.

        It is a pure function. Values that `observe` gives without a distribution must be matched
        exactly.

        Args:
            key: A JAX key.
            theta: One parameter set.
            observed: Like one output of this simulator. NaN marks a gap.
            num_states: The filter's particles.

        Returns:
            A scalar, which is -inf if the filter loses all its particles.

        Example:
            >>> still = jaxabc.Markov(
            ...     lambda key, theta: theta,
            ...     lambda key, x, theta, t: x,
            ...     lambda x, theta, t: dist.Bernoulli(x),
            ...     length=2,
            ... )
            >>> log = still.log_likelihood(jax.random.key(0), 0.5, [1, 0], num_states=10)
            >>> round(float(jnp.exp(log)), 2)
            0.25
        """
        like = jax.eval_shape(self, key, theta)
        if isinstance(like, Mapping):
            if missing := [name for name in like if name not in observed]:  # type: ignore[operator]
                raise ValueError(f"observed lacks {missing}, which observe gives")
            observed = {name: observed[name] for name in like}  # type: ignore[index]

        def as_rows(shape: jax.ShapeDtypeStruct, given: Array) -> jax.Array:
            rows = jnp.asarray(given if isinstance(given, jax.Array) else np.asarray(given), float)
            if rows.shape != shape.shape:
                raise ValueError(
                    f"observed has shape {rows.shape}, but observe gives {shape.shape}"
                )
            return rows

        rows = jax.tree.leaves(jax.tree.map(as_rows, like, observed))
        return self._filter(key, theta, rows, as_count("num_states", num_states))[0].log_likelihood

    @exact_products
    def _filter(
        self,
        key: jax.Array,
        theta: Theta,
        observed: Sequence[Array],
        num_states: int,
        record: Callable[[jax.Array, State, jax.Array], R] | None = None,
    ) -> tuple[Estimate, R]:
        """At each row, `record(t, states, ancestors)` sees the predicted states, and the survivors.

        A filter that has lost its particles goes on as if that row were a gap.
        """
        keys, particles = Keys.of(key), jnp.arange(num_states)

        def advance(
            carry: tuple[State, Estimate], given: tuple[jax.Array, list[jax.Array]]
        ) -> tuple[tuple[State, Estimate], R | None]:
            (states, so_far), (t, row) = carry, given

            def one(particle: jax.Array, state: State) -> tuple[State, jax.Array]:
                state = self._next(keys.at(t, STEP, particle), state, theta, t)
                return state, self._log_weight(state, theta, t, row)

            states, logs = jax.vmap(one)(particles, states)
            alive = (top := logs.max()) > -jnp.inf
            weights = jnp.where(alive, jnp.exp(logs - top), 1)
            size = alive * jnp.square(weights.sum()) / jnp.square(weights).sum()
            estimate = Estimate(
                so_far.log_likelihood + top + jnp.log(weights.mean()),
                jnp.where(size < so_far.fewest, t, so_far.hardest_row),
                jnp.minimum(size, so_far.fewest),
            )
            level = uniform(threefry(*words_of(keys.at(t, RESAMPLE)), *jnp.zeros(2, "uint32"))[0])
            ancestors = _systematic(weights, level)
            survivors = jax.tree.map(lambda x: rows_of(x, ancestors), states)
            return (survivors, estimate), record(t, states, ancestors) if record else None

        states = jax.vmap(lambda j: self._first(keys.at(0, INIT, j), theta))(particles)
        times = jnp.arange(len(observed[0]))
        start = states, Estimate(jnp.zeros(()), times[0], jnp.full((), jnp.inf, float))
        (_, estimate), records = jax.lax.scan(
            advance, start, (times, [*map(jnp.asarray, observed)])
        )
        return estimate, records  # type: ignore[return-value]

    def _first(self, key: jax.Array, theta: Theta) -> State:
        """The first state, in the types that a step leaves it in, as when it counts from 0."""
        state = jax.tree.map(jnp.asarray, self.init(key, theta))
        if not jax.tree.leaves(state):
            raise ValueError("init returned no state; is a return statement missing?")
        for _ in range(2):  # a float may take one step to pass from one part to another
            after = jax.eval_shape(lambda x: self._stepped(key, x, theta, jnp.asarray(0)), state)
            state = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y.dtype)), state, after)
        return state

    def _stepped(self, key: jax.Array, state: State, theta: Theta, t: jax.Array) -> State:
        after = jax.tree.map(jnp.asarray, self.step(key, state, theta, t))
        old, new = (jax.tree.map(lambda x: f"array{list(x.shape)}", x) for x in (state, after))
        if jax.tree.flatten(old) != jax.tree.flatten(new):
            raise ValueError(f"step must return a state like the one from init, {old}, not {new}")
        return after

    def _next(self, key: jax.Array, state: State, theta: Theta, t: jax.Array) -> State:
        after = self._stepped(key, state, theta, t)
        return jax.tree.map(lambda x, y: y.astype(x.dtype), state, after)

    def _seen(self, state: State, theta: Theta, t: jax.Array) -> tuple[list[Any], Any]:
        """The laws or values of a row's parts, and their structure."""
        seen = self.observe(state, theta, t)
        parts, structure = jax.tree.flatten(as_arrays(seen, is_law), is_leaf=is_law)
        if not parts:
            raise ValueError("observe returned nothing; is a return statement missing?")
        return parts, structure

    def _row(self, key: jax.Array, state: State, theta: Theta, t: jax.Array) -> Data:
        parts, structure = self._seen(state, theta, t)
        keys = jax.random.split(key, len(parts)) if parts[1:] else [key]
        return structure.unflatten(draw(x, k) if is_law(x) else x for x, k in zip(parts, keys))

    def _log_weight(
        self, state: State, theta: Theta, t: jax.Array, row: Sequence[jax.Array]
    ) -> jax.Array:
        """A state that gives NaN has failed, and weighs nothing."""
        total = jnp.zeros(())
        for part, value in zip(self._seen(state, theta, t)[0], row, strict=True):
            if is_law(part):
                total += log_likelihood(part, jnp.nan_to_num(value), jnp.isnan(value))
            else:
                total += jnp.where(((part == value) | jnp.isnan(value)).all(), 0, -jnp.inf)
        return jnp.where(total < jnp.inf, total, -jnp.inf)

    def _laws(self, theta: Theta) -> list[Event | None]:
        """For each part of a row, its law's class and the axes of one draw; None for a value."""
        found: list[Event | None] = []

        def look(theta: Theta) -> None:
            parts = self._seen(self._first(jax.random.key(0), theta), theta, jnp.asarray(0))[0]
            found.extend(event_of(x) if is_law(x) else None for x in parts)

        jax.eval_shape(look, theta)
        return found

    def _check_covariates(self, state: State, theta: Theta, length: int) -> None:
        """Refuse an array that is too short, since JAX would silently repeat its last entry."""
        key, last = jax.random.key(0), np.int32(length - 1)
        calls = {
            "step": lambda x, theta: self._stepped(key, x, theta, jnp.asarray(last)),
            "observe": lambda x, theta: self._row(key, x, theta, jnp.asarray(last)),
        }
        for name, call in calls.items():
            try:
                program = jax.make_jaxpr(call)(state, theta)
            except IndexError as error:
                raise ValueError(f"{name} fails at t = {last}: {error}") from error
            for index, size in fixed_reads(program):
                if index >= size:
                    raise ValueError(
                        f"at t = {last}, {name} reads entry {index} of an array of {size}; "
                        f"give its covariates for all {length} steps"
                    )


def _systematic(weights: jax.Array, level: jax.Array) -> jax.Array:
    """Each new particle's ancestor, for weights of at most 1 and a uniform level (Kitagawa 1996).

    The running sums are of whole numbers, so a weight of zero is never picked.
    """
    count = len(weights)
    sums = _running_sums(jnp.floor(weights * min(2**24 // BLOCK, 2**30 // count)))
    ends = (sums / sums[-1] * count + (1 - level)).astype("int32").clip(max=count)
    return _running_sums(jnp.zeros(count, "float32").at[ends].add(1, mode="drop"))


def _running_sums(whole: jax.Array) -> jax.Array:
    """As `cumsum`, which took a third of a light filter's time. A block must sum to 2²⁴ at most."""
    blocks = jnp.pad(whole.astype("float32"), (0, -len(whole) % BLOCK)).reshape(-1, BLOCK)
    own = matmul(blocks, np.triu(np.ones((BLOCK, BLOCK), "float32"))).astype("int32")
    before = jnp.cumsum(own[:, -1], dtype="int32") - own[:, -1]
    return (own + before[:, None]).ravel()[: len(whole)]


class Filter(Scored):
    """A simulator whose output is a filter's log likelihood, and the row that it found hardest."""

    def __init__(self, model: Model, observed: Sequence[jax.ShapeDtypeStruct], size: int) -> None:
        super().__init__(model, observed)
        assert isinstance(model.simulator, Markov)
        self._markov, self._size = model.simulator, size

    def __call__(self, key: jax.Array, theta: Theta, *observed: jax.Array) -> jax.Array:
        self._events = self._markov._laws(theta)
        return self._markov._filter(key, theta, observed, self._size)[0].score
