"""The Fisher information of a summary, as far as its mean and covariance tell it."""

import dataclasses
import functools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.differentiable.derivatives import Point, Statistics
from jaxabc.differentiable.jumps import watched
from jaxabc.differentiable.simulation import Source, in_turns, keys_of
from jaxabc.distances import flatten
from jaxabc.engine.tracing import trace
from jaxabc.errors import as_count, warn
from jaxabc.model import Model
from jaxabc.model.callback import original_errors
from jaxabc.model.definition import Summary
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.keys import Purpose, as_seed, resolution
from jaxabc.numerics.options import exact_products, quick_jit
from jaxabc.text import format_table
from jaxabc.types import Key, Scale, Theta

SPARE = 5  # simulations beyond the statistics' number, for an inverse covariance to have a variance
ROUNDING = 30  # steps of a float; a statistic that the others give as nearly as this is redundant
SIGNIFICANT = 3  # standard errors; less information than this may be none
LOADING = 1e-3  # a parameter with more of a share in an unknown combination is unknown too
NOISY = 0.2  # a relative error that is warned of
NEGLIGIBLE = 0.1  # unless the error is less than this share of the prior's precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Information:
    """What `fisher` returns. It is a pytree.

    Attributes:
        matrix: (d, d): the Fisher information.
        error: (d, d): the Monte Carlo standard error of each entry.
        names: Of the d continuous scalar parameters, in the prior's order.
        method: `"autodiff"` or `"differences"`. Under `jit` the choice is made as the program runs,
            and this names both.

    Example:
        >>> found = jaxabc.differentiable.fisher(0, model, 0.5, num_simulations=4000)
        >>> found.names, found.method
        (('theta',), 'autodiff')
    """

    matrix: jax.Array
    error: jax.Array
    names: tuple[str, ...] = field(metadata={"static": True})
    method: str = field(metadata={"static": True})

    @property
    def covariance(self) -> jax.Array:
        """The inverse of `matrix`; NaN unless that is positive definite."""
        factor = jnp.linalg.cholesky(self.matrix)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(self.names)))

    @property
    def sds(self) -> jax.Array:
        """The errors on the parameters that it implies, each with the others unknown.

        That of a parameter which the summary's mean does not tell of is infinite.
        """
        # The row of such a parameter is noise, which would spoil the others in an inverse.
        own, eye = jnp.diag(self.matrix), jnp.eye(len(self.names))
        known = own > SIGNIFICANT * jnp.diag(self.error)
        unit = jax.lax.rsqrt(jnp.where(known, own, 1))
        scaled = jnp.where(known & known[:, None], self.matrix * unit * unit[:, None], eye)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(scaled))
        unseen = vectors * (values < ROUNDING * resolution())  # combinations, such as a - b
        whole = scaled + jnp.matmul(unseen, unseen.T, precision="highest")
        sds = unit * jnp.sqrt(jnp.diag(jnp.linalg.inv(whole)))
        return jnp.where(known & (jnp.square(unseen).sum(axis=1) < LOADING), sds, jnp.inf)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.matrix) != 2:
            return f"Information of {self.names}"
        rows = [["", *self.names, "implied SD"]]
        for name, values, errors, sd in zip(self.names, self.matrix, self.error, self.sds):
            rows.append(
                [name, *(f"{x:.4g} ± {e:.2g}" for x, e in zip(values, errors)), f"{sd:.3g}"]
            )
        return f"Fisher information, by {self.method}\n{format_table(rows)}"


@exact_products
def _estimate(
    point: Point,
    statistics: Statistics,
    count: int,
    steps: jax.Array | None,
    stream: jax.Array,
) -> tuple[jax.Array, ...]:
    """The matrix, its error and its method; and what failed, and what is redundant."""
    rows = in_turns(lambda key: statistics(key, point.x), keys_of(stream, count))
    size, offsets = rows.shape[1], rows - rows[0]
    offsets -= offsets.mean(axis=0)
    sd = jnp.sqrt(jnp.square(offsets).sum(axis=0) / (count - 1))
    unit = jnp.where(sd > 0, sd, 1)
    # QR does not square the condition number, as forming the covariance would.
    root = jnp.linalg.qr(offsets / unit / (count - 1) ** 0.5, mode="r")
    redundant = abs(jnp.diag(root)) < ROUNDING * resolution() * (1 + abs(rows).mean(axis=0) / unit)

    def whiten(x: jax.Array) -> jax.Array:
        return jax.scipy.linalg.solve_triangular(root, (x / unit).T, trans=1).T

    each, smooth = point.slopes(statistics, whiten, stream, count, steps)
    slopes = whiten(each.reshape(-1, size)).reshape(each.shape)
    mean = slopes.mean(axis=0)
    noise = slopes - mean
    # Noise in the slopes adds its square (Coulton and Wandelt 2023), and an inverse covariance is
    # too large (Hartlap et al. 2007).
    surplus = jnp.einsum("nik,njk->ij", noise, noise) / (count * (count - 1))
    hartlap = (count - size - 2) / (count - 1)
    matrix = hartlap * (mean @ mean.T - surplus)

    scores, moved = whiten(offsets) @ mean.T, noise @ mean.T
    variance = (scores[:, :, None] * scores[:, None]).var(axis=0) / (count - size - 4)
    variance += (moved + moved.swapaxes(1, 2)).var(axis=0) / count
    error = jax.lax.stop_gradient(hartlap * jnp.sqrt(variance))
    failed = jnp.array(
        [(~jnp.isfinite(x.reshape(count, -1))).any(axis=1).sum() for x in (rows, each)]
    )
    matrix = jnp.where(redundant.any(), jnp.nan, matrix)
    return matrix, error, smooth, failed, redundant, point.prior_sds()


def fisher(
    key: Key,
    model: Model,
    theta: Theta,
    *,
    summary: Summary | None = None,
    num_simulations: int = 20_000,
    step: Scale | None = None,
) -> Information:
    """The Fisher information JᵀC⁻¹J of a summary, at one parameter set.

    C is the summary's covariance and J the derivative of its mean. J comes from autodiff if that
    agrees with differences over a short step, and otherwise, as after a comparison or a count,
    from central differences with common random numbers. The estimate is corrected for the noise in
    both (Hartlap et al. 2007; Coulton and Wandelt 2023), so it can be a little negative.

    It works under `jit` and `grad`, with respect to whatever the simulator or the summary closes
    over. There a fault gives NaN, and no error.

    Args:
        key: A JAX key, or an integer seed.
        model: Its prior gives the parameters' structure, and bounds the steps.
        theta: Where to measure. Discrete parameters are held fixed.
        summary: A function of one data set. Default: the model's own, or else the data.
        num_simulations: For C, and as many again for J. For differences, each of those is run twice
            for each parameter.
        step: Take differences this far either way: a number, or numbers by parameter. Default: the
            shortest step that is precise enough, up to half a prior SD.

    Returns:
        An `Information`.

    Raises:
        ValueError: If C is singular, the simulations are too few to invert it, or some fail.

    Example:
        >>> found = jaxabc.differentiable.fisher(0, model, 0.5, num_simulations=4000)
        >>> round(float(found.matrix[0, 0]))
        1

    References:
        Hartlap, Simon and Schneider (2007). Why your model parameter confidences might be too
        optimistic. Astronomy and Astrophysics 464.

        Coulton and Wandelt (2023). How to estimate Fisher information matrices from simulations.
        arXiv:2305.08994.
    """
    count, source = as_count("num_simulations", num_simulations), Source.of(model)
    point, read = Point(source, theta), summary or model.summary or flatten
    if not callable(read):
        raise TypeError(f"summary must be a function of a data set, not {summary!r}")
    size = trace("summary", lambda data: flatten(read(data)), source.shapes).out_info.size
    if count < size + SPARE:
        raise ValueError(
            f"{count:,} simulations are too few for the covariance of {size:,} statistics, which "
            f"would be singular; raise num_simulations well above {size + SPARE:,}"
        )
    point.check_room(count, size)
    steps = None if step is None else point.given_steps(step)

    def statistics(key: jax.Array, x: jax.Array) -> jax.Array:
        return flatten(read(point.data(key, x)))

    stream = as_seed(key).stream(Purpose.TABLE)[0]
    one = keys_of(stream, 1)[0]

    program = quick_jit(functools.partial(_estimate, point, statistics, count, steps))
    with original_errors():
        matrix, error, smooth, failed, redundant, prior_sds = jax.block_until_ready(program(stream))
    method = "autodiff or differences"
    if not is_traced(smooth):
        method = "autodiff" if smooth else "differences"
    found = Information(matrix, error, point.names, method)
    if not is_traced(failed):
        _check(found, np.asarray(failed), np.asarray(redundant), prior_sds)
    x, shape = jax.eval_shape(lambda: (point.x, one))
    traced = jax.make_jaxpr(statistics)(shape, x)
    return dataclasses.replace(found, matrix=watched(traced, found.matrix))


def _check(found: Information, failed: np.ndarray, redundant: np.ndarray, sds: jax.Array) -> None:
    if not failed[0] and redundant.any():
        columns = np.flatnonzero(redundant).tolist()[:20]
        raise ValueError(
            f"the summary's covariance is singular: its statistics {columns} never vary at theta, "
            "or are linear in those before them but for rounding; leave them out"
        )
    if failed.any():
        raise ValueError(
            f"the summary is NaN or infinite in {failed[0] or failed[1]:,} simulations "
            f"{'at' if failed[0] else 'a step from'} theta; make it finite there"
        )
    if is_traced((found, sds)):
        return
    values, errors = (np.diag(x) for x in (found.matrix, found.error))
    if (noisy := (errors > NOISY * values) & (errors * np.square(sds) > NEGLIGIBLE)).any():
        names = np.array(found.names)[noisy].tolist()
        warn(
            f"there are too few simulations for the information on {names}, whose error is over "
            f"{NOISY:.0%}; raise num_simulations, or use fewer statistics"
        )
