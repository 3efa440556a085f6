"""A quantity over time, such as a replayed hidden state or a forecast."""

from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike

from jaxabc.docstrings import with_shared_arguments
from jaxabc.model.frames import is_frame
from jaxabc.numerics.weights import quantile
from jaxabc.plots.drawing import BLUE, RED, Panels, each, label, panels
from jaxabc.result import Result

LEVELS = 0.025, 0.25, 0.5, 0.75, 0.975


@with_shared_arguments()
def band(
    result: Result,
    name: str,
    *,
    observed: ArrayLike | Mapping[str, ArrayLike] | None = None,
    times: ArrayLike | None = None,
    ax: "Panels | None" = None,
) -> Panels:
    """The median of a quantity over time, with its central 50% and 95%, on axes for each part.

    Args:
        result: Usually from `trajectories` or `Result.replay`.
        name: The quantity, such as `"state"`, or one part, such as `"state.ill"` or `"state[1]"`.
        observed: Data to show as points. They may end before the quantity does, or have NaN.
        times: One for each entry. Default: 0, 1, 2 and so on.

    Returns:
        The axes.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> paths = result.derive(lambda theta: {"level": theta * jnp.arange(10)})
        >>> axes = jaxabc.plots.band(paths, "level", observed=[0.0, 1.2, 1.9])
    """
    series = _series(result._layout.named(result.particles))
    chosen = [k for k in series if k == name or k.startswith((f"{name}.", f"{name}["))]
    if not chosen:
        raise ValueError(f"there is no vector {name!r} to plot; there are {list(series)[:30]}")
    if is_frame(observed):
        observed = dict(observed.items())  # type: ignore[union-attr]
    parts = observed if isinstance(observed, Mapping) else {"": observed}
    given = {f"{name}.{k}".rstrip("."): np.asarray(x, float)[None] for k, x in parts.items()}
    points = _series(given)
    if observed is not None and not set(points) & set(chosen):
        raise ValueError(f"observed must be shaped like the data of {chosen}, without the draws")
    for panel, own in zip(each(axes := panels(ax, len(chosen))), chosen):
        values, data = series[own].T.astype(float), points[own][0] if own in points else np.zeros(0)
        x = np.arange(len(values)) if times is None else np.asarray(times)
        if x.shape != (len(values),) or len(data) > len(x):
            raise ValueError(
                f"{own!r} has {len(values)} entries, so times must be a vector of as many, and "
                f"observed of at most as many; they have shapes {x.shape} and {data.shape}"
            )
        low, first, median, third, high = np.array(
            [quantile(column, result.weights, LEVELS) for column in values]
        ).T
        for below, above in ((low, high), (first, third)):
            panel.fill_between(x, below, above, color=BLUE, alpha=0.22, linewidth=0)
        panel.plot(x, median, color=BLUE)
        panel.plot(x[: len(data)], data, "o", color=RED, markersize=4)
        label(panel, "time", own)
    return axes


def _series(named: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """(draws, time) for each quantity over time, or for each column of one."""
    return {
        name + f"[{','.join(map(str, index))}]" * bool(index): values[(..., *index)]
        for name, values in named.items()
        if values.ndim > 1
        for index in np.ndindex(values.shape[2:])
    }
