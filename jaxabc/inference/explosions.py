"""Leaving the part of a prior where the simulator explodes, if that is nearly all of it.

No network can learn from a handful of finite data sets. But one that overflows late lies nearer to
the stable region than one that overflows early. So the first rounds then follow the cross-entropy
method (Rubinstein 1999): each is aimed at the least explosive simulations of the one before.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference.settings import Shape
from jaxabc.inference.simulations import Store
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import map_rows
from jaxabc.types import Observed

WILD = 100  # times the largest observed value; no data set like the observed one goes further
TAME_SHARE = 0.5  # of a round; once most do not explode, they set the scales that a network needs
ELITE = 100  # simulations that aim a round, or more if a covariance of the parameters needs them
ROUND = 10  # elites; a round costs no training, so many small ones save simulations
# The elite lies well inside the region that the next round must find, so it is hardly widened.
SHAPE = Shape(((0.9, 1.0), (0.1, 2.0)), 0.5)


def elite_size(width: int) -> int:
    return max(ELITE, width**2)


@quick_jit
def _excess(log_bound: jax.Array, rows: jax.Array) -> jax.Array:
    """The mean of the logs by which a data set's values pass the bound. NaN counts as overflow."""
    most = jnp.finfo(rows.dtype).max
    sizes = jnp.where(jnp.isfinite(rows), abs(rows), most)
    return jnp.maximum(jnp.log(sizes) - log_bound, 0).mean(axis=1)


def elite(store: Store, latest: int, observed: Observed) -> np.ndarray | None:
    """Rows among the `latest`. None if enough are tame, or if too few stand out from the rest."""
    rows = np.arange(len(store.u))[-latest:]
    log_bound = observed.dtype.type(np.log(WILD) + np.log(abs(observed).max() or 1))
    excess = np.asarray(map_rows(_excess, log_bound, (store.data,), rows))[: len(rows)]
    count = elite_size(store.u.shape[1])
    if np.mean(excess == 0) >= TAME_SHARE or len(rows) <= count:
        return None
    best = rows[(excess == 0) | (excess < np.sort(excess)[count])]
    return best if 2 * len(best) >= count else None
