"""Observed data in any everyday container, as arrays like the simulator's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_data(observed: Any, simulated: Any, *, flattened: bool) -> Any:
    """`simulated` gives the shapes of a data set. `flattened`: no summary will check them."""
    if isinstance(simulated, dict) and hasattr(observed, "keys"):  # also a frame or a series
        if missing := [name for name in simulated if name not in observed]:
            raise ValueError(f"the observed data lack {missing}, which the simulator returns")
        observed = {name: observed[name] for name in simulated}
    if isinstance(simulated, tuple | list) and type(observed) in (tuple, list):
        whole = hasattr(simulated, "_fields") and len(observed) == len(simulated)
        observed = type(simulated)(*observed) if whole else observed
        observed = type(simulated)(observed) if type(simulated) in (tuple, list) else observed
    structure: Any
    examples, structure = jax.tree.flatten(simulated)
    try:
        leaves = structure.flatten_up_to(observed)
    except (ValueError, TypeError) as error:
        if flattened:
            raise ValueError(
                f"the observed data must have the structure of the simulator's output, {structure}"
            ) from error
        # A summary may understand more than one form of data.
        return jax.tree.map(_as_array, observed, is_leaf=lambda x: isinstance(x, list))
    return jax.tree.unflatten(structure, [_like(x, e, flattened) for x, e in zip(leaves, examples)])


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        if np.ma.is_masked(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufcO":
            raise TypeError(f"they hold {array.dtype}")
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"the observed data must be numbers in the shape of the simulator's output ({error})"
        ) from error
    if not np.isfinite(array).all():
        raise ValueError(
            "the observed data hold NaN or infinity; drop those values from the data and the "
            "simulator alike, or mark them with a finite code that the summary understands"
        )
    return array


def _like(value: Any, example: Any, flattened: bool) -> Any:
    array = _as_array(value)
    found, wanted = (tuple(n for n in x.shape if n != 1) for x in (array, example))
    if found == wanted:
        array = array.reshape(example.shape)
    elif flattened and (array.size != example.size or min(len(found), len(wanted)) > 1):
        raise ValueError(
            f"the observed data have shape {array.shape}, but the simulator returns shape "
            f"{example.shape}; make them agree, or give a summary"
        )
    if isinstance(array, jax.core.Tracer):
        return array
    with np.errstate(invalid="ignore", over="ignore"):
        cast = array.astype(example.dtype)
        # Observed 1.5 stays 1.5, even if the simulator returns integers.
        exact = example.dtype.kind in "fc" or np.array_equal(cast, array)
        return cast if exact else array.astype(jnp.result_type(float))
