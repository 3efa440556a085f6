"""Experiment 1: a mixture of two normals, whose ABC posterior is known at every tolerance."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtr

import jaxabc
from jaxabc.experiments import completed
from jaxabc.plots.drawing import BLUE, figure_axes, histogram
from jaxabc.text import format_table
from jaxabc.types import Key, Scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOLERANCES = (2.0, 1.5, 1.0, 0.5, 0.01)
NUM_PARTICLES = 5000
TAU = 0.15
GRID = np.linspace(-10, 10, 40_001)
TAIL = 0.1  # the tails are the regions that hold this much of the target


def simulator(key: jax.Array, theta: jax.Array) -> jax.Array:
    choice, noise = jax.random.normal(key, (2,))
    return theta + jnp.where(choice > 0, 1.0, 0.1) * noise


MODEL = jaxabc.Model(dist.Uniform(-10.0, 10.0), simulator)


def target_density(epsilon: float) -> np.ndarray:
    """On `GRID`. A tiny tolerance gives the exact posterior."""
    values = sum(ndtr((epsilon - GRID) / sd) - ndtr((-epsilon - GRID) / sd) for sd in (1, 0.1))
    return values / np.trapezoid(values, GRID)


def target_cdf(x: np.ndarray, epsilon: float) -> np.ndarray:
    density = target_density(epsilon)
    return np.interp(x, GRID, (np.cumsum(density) - density / 2) / density.sum())


def errors(sample: jaxabc.Generation) -> tuple[float, float]:
    """A generation's Kolmogorov-Smirnov distance to its target, and its weight in the tails."""
    theta = np.asarray(sample.particles)
    order = np.argsort(theta)
    exact, weights = target_cdf(theta[order], sample.epsilon), sample.weights[order]
    above = np.cumsum(weights) - exact
    distance = max(above.max(), (weights - above).max())
    return float(distance), float(weights[abs(exact - 0.5) > 0.5 - TAIL / 2].sum())


def run(
    key: Key,
    sampler: Callable[..., jaxabc.Result] = jaxabc.pmc,
    scale: Scale | None = None,
    *,
    num_particles: int = NUM_PARTICLES,
    progress: bool = True,
) -> jaxabc.Result:
    with warnings.catch_warnings():
        if scale is not None:  # these runs are meant to show bias and uneven weights
            warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
        return sampler(
            key,
            MODEL,
            0.0,
            num_particles=num_particles,
            epsilon=TOLERANCES,
            kernel=jaxabc.kernels.Componentwise(scale),
            progress=progress,
        )


def generation_table(result: jaxabc.Result) -> str:
    rows = [["generation", "tolerance", "simulations", "ESS", "KS distance to target"]]
    for number, g in enumerate(result.generations, 1):
        cells = f"{g.epsilon:g}", f"{g.num_simulations:,}", f"{g.ess:,.0f}", f"{errors(g)[0]:.4f}"
        rows.append([str(number), *cells])
    return format_table(rows)


def figure(results: dict[str, jaxabc.Result]) -> "Figure":
    """A row of weighted histograms for each result."""
    axes = figure_axes(
        len(results), len(TOLERANCES), (13, 2.7 * len(results)), sharex=True, sharey="col"
    )
    for row, (name, result) in zip(axes, results.items()):
        row[0].set_ylabel(name)
        for panel, g in zip(row, result.generations):
            edges = np.linspace(-4, 4, 81)
            histogram(
                panel,
                np.asarray(g.particles),
                g.weights,
                edges,
                color=BLUE,
                fill=True,
                alpha=0.6,
                label="sample",
            )
            panel.plot(GRID, target_density(g.epsilon), "k-", linewidth=1, label="target at ε")
            panel.plot(GRID, target_density(1e-6), "k:", linewidth=1, label="exact posterior")
            top = 1.7 * target_density(g.epsilon).max()
            panel.set(xlim=(-4, 4), ylim=(0, min(top, 3)), title=f"ε = {g.epsilon:g}")
    for panel in axes[-1]:
        panel.set_xlabel("θ")
    entries = axes[0, 0].get_legend_handles_labels()
    axes[0, 0].figure.legend(*entries, frameon=False, loc="outside upper center", ncols=3)
    return axes[0, 0].figure


def claims_table(seed: int, num_keys: int, size: int, report: Callable[[str, float], None]) -> str:
    """Each of the paper's claims, tested on the mean over keys of the weight in the tails."""
    claims: list[tuple[str, Callable[..., jaxabc.Result], float | None, str]] = [
        ("PRC, tau 0.15", jaxabc.prc, TAU, "misses tails"),
        ("PRC, tau 1/0.15", jaxabc.prc, 1 / TAU, "fits"),
        ("PMC, tau 0.15", jaxabc.pmc, TAU, "fits"),
        ("PMC, tau 1/0.15", jaxabc.pmc, 1 / TAU, "fits"),
        ("PMC, adaptive", jaxabc.pmc, None, "fits"),
        ("MCMC, tau 0.15", jaxabc.mcmc, TAU, "fits"),
    ]
    rows = [["sampler", "tolerance", "ESS", "KS", f"tails (exact {TAIL})", "paper", "holds"]]
    for done, (name, sampler, scale, claim) in enumerate(claims):
        report(name, done / len(claims))
        runs = [_samples(seed + i, sampler, scale, size) for i in range(num_keys)]
        for samples in zip(*runs):
            distances, tails = np.array([errors(sample) for sample in samples]).T
            gap, error = tails.mean() - TAIL, tails.std(ddof=1) / np.sqrt(num_keys)
            # A miss must be beyond chance, and more than a tenth of the tails' mass.
            misses = abs(gap) > max(3 * error, TAIL / 10)
            holds = not misses if claim == "fits" else misses and gap < 0
            ess = np.median([sample.ess for sample in samples])
            cells = f"{samples[0].epsilon:g}", f"{ess:,.0f}", f"{distances.mean():.3f}"
            tail_cell = f"{tails.mean():.3f} +- {error:.3f}"
            rows.append([name, *cells, tail_cell, claim, "yes" if holds else "NO"])
    return format_table(rows)


def _samples(
    key: int, sampler: Callable[..., jaxabc.Result], scale: float | None, size: int
) -> Sequence[jaxabc.Generation]:
    if sampler is not jaxabc.mcmc:
        return completed(run(key, sampler, scale, num_particles=size, progress=False)).generations[
            1:
        ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
        options = {"num_steps": 10**6, "num_chains": 1, "thin": 10, "progress": False}
        return completed(
            sampler(key, MODEL, 0.0, epsilon=0.025, scale=scale, **options)
        ).generations
