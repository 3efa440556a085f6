"""A model, traced once and checked, as functions of flat arrays."""

import math
import random
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype as canonical

from jaxabc.blocks import in_blocks
from jaxabc.distances import Simulations, euclidean, flatten
from jaxabc.engine.cost import estimate
from jaxabc.engine.observed import as_data
from jaxabc.errors import as_count
from jaxabc.keys import is_x64
from jaxabc.model import Model, is_fitted
from jaxabc.priors import prior_of

_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_WRAP = "or wrap a NumPy simulator in jaxabc.numpy_simulator"


def _traced(role: str, function: Callable[..., Any], *args: Any) -> Any:
    """Trace a user's function, and explain it if that fails."""
    try:
        return jax.jit(function).trace(*args)
    except Exception as error:
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(e, _NOT_JAX) for e in causes) or "Tracer" in str(error):
            raise TypeError(
                f"the {role} is not a pure JAX function: it calls NumPy on, or branches in Python "
                f"on, a traced value. Use jax.numpy, jnp.where and jax.lax.cond, {_WRAP}"
            ) from error
        error.add_note(f"jaxabc was tracing the {role}. Write it in pure JAX, {_WRAP}.")
        raise


def _host_randomness() -> Any:
    state: Any = np.random.get_state(legacy=False)["state"]
    return random.getstate(), [np.asarray(value).tobytes() for value in state.values()]


def _program_text(function: Callable[..., Any], *args: Any) -> str:
    return jax.jit(lambda *a: function(*a)).lower(*args).as_text()  # a new lambda traces afresh


class Problem:
    def __init__(self, model: Model, impl: str) -> None:
        self.model, self.impl = model, impl
        self.prior = prior_of(model)
        self.layout = self.prior.layout
        self.dtype = jnp.result_type(float)
        key = jax.eval_shape(lambda: jax.random.key(0, impl=impl))
        point = jax.ShapeDtypeStruct((self.layout.width,), self.dtype)

        def data(key: jax.Array, z: jax.Array) -> Any:
            output = model.simulator(key, self.layout.to_theta(z))
            return jax.tree.map(jnp.asarray, output, is_leaf=_is_number_list)

        before = _host_randomness()
        traced = _traced("simulator", data, key, point)
        self.data, self.data_shape = jax.jit(data), traced.out_info
        if not sum(leaf.size for leaf in jax.tree.leaves(self.data_shape)):
            raise ValueError("the simulator returned no data; is a return statement missing?")
        self.cost = estimate(traced.jaxpr)
        frozen = before != _host_randomness()
        if not frozen and not self.cost.has_callback and not _uses_first_input(traced.jaxpr):
            # A simulator that ignores its key should at least be the same function twice.
            frozen = _program_text(data, key, point) != _program_text(data, key, point)
        if frozen:
            raise TypeError(
                "the simulator draws from NumPy or `random`, which compiling would freeze into "
                f"one constant. Draw from its key with jax.random, {_WRAP}"
            )

        def summary(data: Any) -> Any:
            value = flatten(data) if model.summary is None else model.summary(data)
            return jax.tree.map(jnp.asarray, value, is_leaf=_is_number_list)

        traced = _traced("summary", summary, self.data_shape)
        self._summary, self.summary_shape = jax.jit(summary), traced.out_info
        leaves = jax.tree.leaves(self.summary_shape)
        self.num_summaries = sum(leaf.size for leaf in leaves)
        if not self.num_summaries:
            raise ValueError("the summary returned nothing; is a return statement missing?")
        outputs = leaves if model.summary else jax.tree.leaves(self.data_shape)
        if any(leaf.dtype.kind == "c" for leaf in outputs):
            raise TypeError("summaries must be real; return the real and imaginary parts apart")
        self.cost += estimate(traced.jaxpr)

        self.fitted: Any = model.distance if is_fitted(model.distance) else None
        self.neutral: Any = ()
        if self.fitted is not None:
            as_count("num_pilot", self.fitted.num_pilot, 2)
            if hasattr(self.fitted, "bind"):
                self.fitted = self.fitted.bind(self.restore)
            self.neutral = self.on_host(self.fitted.init(self.num_summaries, self.layout.width))
        row = jax.ShapeDtypeStruct((self.num_summaries,), self.dtype)
        traced = _traced("distance", self._distance, self.neutral, row, row)
        self.cost += estimate(traced.jaxpr)
        self._measure_rows = jax.jit(jax.vmap(self.distance, (None, 0, None)))

    def on_host(self, tree: Any) -> Any:
        """NumPy arrays in the run's precision, so that every call has the same signature."""
        return jax.tree.map(lambda x: np.asarray(x, canonical(np.asarray(x).dtype)), tree)

    def metric_from(self, leaves: Any) -> Any:
        """A fitted distance's parameters, from their stored leaves."""
        return jax.tree.unflatten(jax.tree.structure(self.neutral), leaves)

    def fit_distance(
        self,
        metric: Any,
        z: np.ndarray,
        summaries: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator,
        epsilon: float | None = None,
    ) -> Any:
        sample = Simulations(self.layout.unbound(z), summaries, observed, epsilon, rng)
        return self.on_host(self.fitted.fit(metric, sample))

    def summarise(self, key: jax.Array, z: jax.Array) -> jax.Array:
        """One simulation's flattened summary."""
        return self.summary_of(self.data(key, z))

    def summary_of(self, data: Any) -> jax.Array:
        return flatten(self._summary(data))

    def distance(self, params: Any, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        """NaN for a failed simulation, whatever the user's distance makes of it."""
        return jnp.where(jnp.isfinite(s).all(), self._distance(params, s, s_obs), jnp.nan)

    def _distance(self, params: Any, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        if self.fitted is not None:
            value = self.fitted.measure(params, s, s_obs)
        elif self.model.distance is None:
            value = euclidean(s, s_obs)
        else:
            value = self.model.distance(*(_unflatten(self.summary_shape, x) for x in (s, s_obs)))
        if value is None or isinstance(value, dict | list | tuple) or jnp.shape(value) != ():
            raise ValueError(
                f"distance must return a scalar, not {jax.tree.map(jnp.shape, value)}; "
                "sum or average over the summaries"
            )
        return jnp.asarray(value, float)

    def restore(self, row: jax.Array) -> Any:
        """A flat summary in the shape of the model's summary or, without one, of its data."""
        return _unflatten(self.summary_shape if self.model.summary else self.data_shape, row)

    def measure(self, params: Any, summaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Distances of any number of rows, in blocks of one shape."""
        rows = max(1, min(4096, 2**22 // self.cost.memory))
        return in_blocks(lambda s: self._measure_rows(params, s, observed), rows, summaries)

    def observe(self, observed: Any) -> Any:
        """The observed data's flattened summary: a NumPy array, unless it is being traced."""
        data = as_data(observed, self.data_shape, flattened=self.model.summary is None)
        try:
            summary = self._summary(data)
        except (TypeError, IndexError, KeyError, AttributeError) as error:
            raise ValueError(
                f"the summary fails on the observed data ({error}); pass data like the "
                f"simulator's output, of shape {_shapes(self.data_shape)}, not their summary"
            ) from error
        found, wanted = _shapes(summary), _shapes(self.summary_shape)
        if found != wanted:
            raise ValueError(
                f"the observed summary has shape {found}, but a simulated one has shape {wanted}; "
                f"pass data like the simulator's output, of shape {_shapes(self.data_shape)}"
            )
        leaves = jax.tree.leaves(summary)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return flatten(summary)
        row = np.concatenate([np.asarray(leaf, self.dtype).ravel() for leaf in leaves])
        if not np.isfinite(row).all():
            raise ValueError(
                f"the observed summary is NaN or infinite at {np.flatnonzero(~np.isfinite(row))}; "
                "change the summary so that it is finite on the observed data"
            )
        return row


def _unflatten(like: Any, row: jax.Array) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(row, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, [p.reshape(x.shape) for p, x in zip(parts, leaves)])


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: () if math.prod(x.shape) == 1 else x.shape, tree)


def _is_number_list(x: Any) -> bool:
    return isinstance(x, list) and bool(x) and all(getattr(v, "ndim", None) == 0 for v in x)


def _uses_first_input(closed: Any) -> bool:
    first = closed.jaxpr.invars[0]
    return any(first is var for eqn in closed.jaxpr.eqns for var in eqn.invars)


def problem_of(model: Model, impl: str) -> Problem:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxabc.Model, not {type(model).__name__}; "
            "samplers take (key, model, observed)"
        )
    return model._cached((impl, is_x64()), lambda: Problem(model, impl))
