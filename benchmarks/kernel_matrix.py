"""The importance weights: against broadcasting, and time and memory as the population grows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.timing import in_child, median_seconds, peak_gib, timed
from jaxabc.engine.matrix import in_tiles, tile_rows
from jaxabc.engine.walks import DiagonalWalk


def against_broadcasting(size=10_000, width=5):
    x, y = jax.random.normal(jax.random.key(0), (2, size, width))
    log_weights, scale = jnp.full(size, -np.log(size)), jnp.full(width, 2**0.5)

    @functools.partial(jax.jit, static_argnums=0)
    def broadcast(rows, x, y, scale, log_weights):
        def tile(points):
            squares = jnp.square((points[:, None] - y) / scale).sum(-1)
            return jax.nn.logsumexp(log_weights - 0.5 * squares, axis=1)

        return in_tiles(tile, x, rows) - jnp.log(scale * np.sqrt(2 * np.pi)).sum()

    @jax.jit
    def ours(x, y, scale, log_weights):
        walk = DiagonalWalk(y, y.mean(0), scale)
        return in_tiles(lambda points: walk.log_mixture(points, log_weights), x, tile_rows(size))

    arguments = x, y, scale, log_weights
    np.testing.assert_allclose(ours(*arguments), broadcast(256, *arguments), atol=1e-4)
    programs = [ours, *(functools.partial(broadcast, rows) for rows in (16, 256))]
    times = [median_seconds(lambda f=f: f(*arguments).block_until_ready()) for f in programs]
    return times[0] / size**2, min(times[1:]) / size**2


def two_generations(size, width):
    """Every proposal is accepted, so nearly all the time goes to one generation's weights."""
    model = jaxabc.Model(dist.Normal(np.zeros(width), 1), lambda key, x: x + jax.random.normal(key))
    options = {"num_particles": size, "epsilon": [1e9, 1e9], "progress": False}
    pmc = functools.partial(jaxabc.pmc, 0, model, np.zeros(width), **options)
    pmc()
    return timed(pmc)[0], peak_gib()


KERNELS = ["Componentwise", "Truncated", "FullCovariance", "OptimalLocal", "NearestNeighbours"]


def share_of_ess(kernel, size=32_768, width=5):
    """With the default number of parents, over that with all."""
    box = dist.Uniform(np.full(width, -3.0), 3)
    model = jaxabc.Model(box, lambda key, x: x + 0.3 * jax.random.normal(key, (width,)))
    options = {"num_particles": size, "epsilon": [3, 2, 1.5], "kernel": kernel, "progress": False}
    pmc = functools.partial(jaxabc.pmc, 0, model, np.zeros(width), **options)
    return pmc().ess / pmc(max_parents=size).ess


def run(options):
    ours, broadcast = against_broadcasting()
    print(
        f"5 parameters, ns a pair: {ours * 1e9:.2f}; by broadcasting {broadcast * 1e9:.2f}; "
        f"ratio {broadcast / ours:.1f}"
    )
    print("particles | seconds and peak GiB at 1, 5 and 20 parameters")
    for size in (10**3, 10**4, 10**5, 10**6):
        cells = [in_child(two_generations, size, width) for width in (1, 5, 20)]
        print(f"{size:,}", *(f"{s:.3g} s, {gib:.2f}" for s, gib in cells), sep=" | ", flush=True)
    print("kernel | share of the full mixture's ESS")
    for name in KERNELS:
        print(f"{name} | {share_of_ess(getattr(jaxabc.kernels, name)()):.2f}", flush=True)
