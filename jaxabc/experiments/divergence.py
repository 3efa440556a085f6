"""Experiment 2: three samplers on two diverged populations."""

import itertools
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy.stats import gaussian_kde, wasserstein_distance

import jaxabc
from jaxabc import popgen
from jaxabc.experiments import completed
from jaxabc.numerics.weights import quantile
from jaxabc.plots.drawing import BLUE, RED, figure_axes
from jaxabc.schedules import Tolerances
from jaxabc.text import format_table
from jaxabc.types import Data, DeviceChoice, Key, PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRUTH = {"N1": 1e4, "N2": 2e3, "N_anc": 1e4, "t_div": 1e3, "mu": 5e-4}
SYMBOLS = {"theta1": "θ1", "theta2": "θ2", "theta_anc": "θa", "tau_div": "τ_div"}
Runs = dict[str, list[tuple[jaxabc.Result, float]]]  # by method: each result and its seconds


def simulated_data(model: jaxabc.Model, seed: int) -> popgen.Genotypes:
    assert model.simulator is not None
    return jax.jit(model.simulator)(jax.random.key(seed), TRUTH)


def pmc(
    key: Key,
    model: jaxabc.Model,
    observed: Data,
    *,
    num_particles: int = 1000,
    epsilon: Tolerances | None = None,
    max_simulations: int | None = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> jaxabc.Result:
    """With the paper's kernel and, by default, its tolerances."""
    return jaxabc.pmc(
        key,
        model,
        observed,
        num_particles=num_particles,
        epsilon=jaxabc.schedules.PilotRatios() if epsilon is None else epsilon,
        kernel=jaxabc.kernels.Truncated(),
        max_simulations=max_simulations,
        batch_size=batch_size,
        devices=devices,
        checkpoint=checkpoint,
        progress=progress,
    )


def compare(
    seed: int,
    model: jaxabc.Model,
    observed: Data,
    size: float,
    report: Callable[[str, float], None],
) -> Runs:
    """Five replicates of each method and the reference, adjusted. `size` 1 is the paper's."""
    chain = {"walk": "log_normal", "scale": 0.3, "one_at_a_time": True, "num_chains": 1, "thin": 23}
    methods: dict[str, tuple[Callable[..., jaxabc.Result], Mapping[str, object]]] = {
        "PMC": (pmc, {"num_particles": round(1000 * size)}),
        "tempered MCMC": (jaxabc.tempered_mcmc, {"num_steps": round(23_000 * size), **chain}),
        "rejection": (
            jaxabc.rejection,
            {"num_simulations": round(30_000 * size), "quantile": 0.01},
        ),
        # The paper gives no quantile for the reference. This one keeps 1,000.
        "reference": (
            jaxabc.rejection,
            {"num_simulations": round(500_000 * size), "quantile": 0.002},
        ),
    }
    names = [name for name in methods for _ in range(1 if name == "reference" else 5)]
    runs: Runs = {name: [] for name in methods}
    for index, name in enumerate(names):
        report(name, index / len(names))
        (sampler, options), started = methods[name], time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxabc.JaxabcWarning)  # the table shows the ESS
            result = completed(
                sampler(seed + 1 + index, model, observed, progress=False, **options)
            )
            scaled = jaxabc.adjust(result).derive(popgen.scaled_parameters)
        runs[name].append((scaled, time.perf_counter() - started))
    return runs


def _apart(a: jaxabc.Result, b: jaxabc.Result, reference: jaxabc.Result) -> float:
    """The Wasserstein distance of the logs, in reference SDs, averaged over the four."""
    values = []
    for name in SYMBOLS:
        x, y, z = (np.log(result.particles[name]) for result in (a, b, reference))
        sd = np.sqrt(np.cov(z, aweights=reference.weights, ddof=0))
        values.append(wasserstein_distance(x, y, a.weights, b.weights) / max(sd, 1e-12))
    return float(np.mean(values))


def comparison_table(runs: Runs) -> str:
    reference = runs["reference"][0][0]
    rows = [["method", "simulations", "seconds", "ESS", "spread", "to reference"]]
    for name, replicates in runs.items():
        results, seconds = zip(*replicates)
        row = [
            name,
            f"{np.mean([r.num_simulations for r in results]):,.0f}",
            f"{np.median(seconds):.1f}",
        ]
        row.append(f"{np.median([r.ess for r in results]):,.0f}")
        for couples in (itertools.combinations(results, 2), ((r, reference) for r in results)):
            distances = [_apart(a, b, reference) for a, b in couples if a is not b]
            row.append(f"{np.mean(distances):.3f}" if distances else "")
        rows.append(row)
    return format_table(rows)


def figure(runs: Runs, truth: dict[str, float] | None) -> "Figure":
    reference, methods = runs["reference"][0][0], [name for name in runs if name != "reference"]
    axes = figure_axes(len(methods), len(SYMBOLS), (13, 7.5), sharex="col", sharey="col")
    for column, (name, symbol) in enumerate(SYMBOLS.items()):
        top = float(quantile(reference.particles[name], reference.weights, 0.99))
        grid = np.linspace(0, 1.2 * max(top, truth[name] if truth else 0), 300)[1:]
        curve = _density(reference, name, grid)
        for panel, method in zip(axes[:, column], methods):
            for index, (result, _) in enumerate(runs[method]):
                text = None if index else "replicates"
                panel.plot(
                    grid, _density(result, name, grid), color=BLUE, linewidth=0.9, label=text
                )
            panel.plot(grid, curve, "k:", linewidth=2, label="reference")
            if truth:
                panel.axvline(truth[name], color=RED, linewidth=1, label="truth")
        axes[-1, column].set(xlabel=symbol, xlim=(0, grid[-1]), ylim=(0, 2 * curve.max()))
    for panel, method in zip(axes[:, 0], methods):
        panel.set_ylabel(method)
    axes[0, 0].legend(frameon=False, fontsize="small")
    return axes[0, 0].figure


def _density(result: jaxabc.Result, name: str, grid: np.ndarray) -> np.ndarray:
    """Estimated on the log scale, so that no mass spills below zero."""
    logs = np.log(result.particles[name].astype(float))
    if np.ptp(logs) == 0:  # a chain that never moved
        return np.zeros(len(grid))
    return gaussian_kde(logs, weights=result.weights)(np.log(grid)) / grid
