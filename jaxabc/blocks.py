"""Calling a compiled function on any number of rows, with one compilation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_blocks(function: Callable[..., Any], size: int, *columns: np.ndarray) -> Any:
    """Apply `function` to `size` rows at a time, padding the last block with repeats."""
    count, parts = len(columns[0]), []
    for start in range(0, max(count, 1), size):
        block = (np.resize(x[start : start + size], (size, *x.shape[1:])) for x in columns)
        parts.append(jax.device_get(function(*block)))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
