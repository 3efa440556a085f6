"""A quantity over time, such as a replayed hidden state or a forecast."""

import numpy as np
from jax.typing import ArrayLike

from jaxabc.docstrings import with_shared_arguments
from jaxabc.numerics.weights import quantile
from jaxabc.plots.drawing import BLUE, RED, Panels, each, label, panels
from jaxabc.result import Result


@with_shared_arguments()
def band(
    result: Result,
    name: str,
    *,
    observed: ArrayLike | None = None,
    times: ArrayLike | None = None,
    ax: "Panels | None" = None,
) -> Panels:
    """One axes: the median of a vector, with its central 50% and 95% at each entry.

    Args:
        result: Usually from `Result.replay`.
        name: The vector.
        observed: Data to show as points. They may end before the vector does, or have NaN.
        times: One for each entry. Default: 0, 1, 2 and so on.

    Returns:
        The axes.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> paths = result.derive(lambda theta: {"level": theta * jnp.arange(10)})
        >>> axes = jaxabc.plots.band(paths, "level", observed=[0.0, 1.2, 1.9])
    """
    vectors = {k: v for k, v in result._layout.named(result.particles).items() if v.ndim == 2}
    if name not in vectors:
        raise ValueError(f"there is no vector {name!r} to plot; there are {list(vectors)[:30]}")
    values = vectors[name].T.astype(float)
    x = np.arange(len(values)) if times is None else np.asarray(times)
    data = np.asarray([] if observed is None else observed, float)
    if x.shape != (len(values),) or data.ndim != 1 or len(data) > len(x):
        raise ValueError(
            f"{name!r} has {len(values)} entries, so times must be a vector of as many, and "
            f"observed of at most as many; they have shapes {x.shape} and {data.shape}"
        )
    levels = 0.025, 0.25, 0.5, 0.75, 0.975
    low, first, median, third, high = np.array(
        [quantile(column, result.weights, levels) for column in values]
    ).T
    (panel,) = each(axes := panels(ax, 1))
    for below, above in ((low, high), (first, third)):
        panel.fill_between(x, below, above, color=BLUE, alpha=0.22, linewidth=0)
    panel.plot(x, median, color=BLUE)
    panel.plot(x[: len(data)], data, "o", color=RED, markersize=4)
    label(panel, "time", name)
    return axes
