"""Simulators written in NumPy."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# JAX turns a callback's exception into text; the original waits here for the driver.
_failures: list[BaseException] = []


def numpy_simulator(
    function: Callable[[np.random.Generator, Any], Any], *, like: Any
) -> Callable[[jax.Array, Any], Any]:
    """Wrap a batched NumPy simulator for `Model`.

    It runs on the host, on one device, and its draws depend on the batch size.

    Args:
        function: `function(rng, theta)` gets a seeded `Generator` and NumPy parameters with a
            leading batch axis. It returns data sets with the same leading axis.
        like: One data set, such as the observed one, to give the output's shapes and dtypes.
    """
    if not callable(function):
        raise TypeError(f"numpy_simulator needs a function (rng, theta), not {function!r}")
    structure: Any
    leaves, structure = jax.tree.flatten(like, is_leaf=lambda x: isinstance(x, list))
    examples = [np.asarray(leaf) for leaf in leaves]

    def on_host(specs: list[Any], words: Any, theta: Any) -> list[np.ndarray]:
        batch, size = words.shape[:-1], int(np.prod(words.shape[:-1]))
        theta = jax.tree.map(lambda x: np.array(x).reshape(size, *x.shape[len(batch) :]), theta)
        rng = np.random.default_rng(np.asarray(words).reshape(size, -1)[0].tolist())
        try:
            outputs = map(np.asarray, structure.flatten_up_to(function(rng, theta)))
            return [_checked(x, s, size).reshape(batch + s.shape) for x, s in zip(outputs, specs)]
        except BaseException as error:
            _failures[:] = [error]
            raise

    def simulator(key: jax.Array, theta: Any) -> Any:
        specs = [
            jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in examples
        ]
        outputs = jax.pure_callback(
            lambda *args: on_host(specs, *args),
            specs,
            jax.random.key_data(key),
            theta,
            vmap_method="broadcast_all",
        )
        return structure.unflatten(outputs)

    return simulator


def _checked(output: np.ndarray, spec: Any, size: int) -> np.ndarray:
    if output.shape != (size, *spec.shape):
        raise ValueError(
            f"the NumPy simulator returned shape {output.shape} for a batch of {size}; "
            f"by `like` it should be {(size, *spec.shape)}"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        cast = output.astype(spec.dtype)
    if spec.dtype.kind != "f" and not np.array_equal(cast, output):
        raise TypeError(
            f"the NumPy simulator returned values that {spec.dtype} cannot hold; "
            "give `like` as floats"
        )
    return cast


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise a NumPy simulator's own exception in place of JAX's report of it."""
    _failures.clear()
    try:
        yield
    except Exception:
        if _failures:
            # JAX keeps its latest callback's outcome, and would report this one again at exit.
            jax.jit(lambda x: jax.pure_callback(np.asarray, x, x))(np.int32(0)).block_until_ready()
            raise _failures.pop() from None
        raise
