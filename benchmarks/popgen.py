"""The coalescent with its statistics, against one msprime process for each core."""

import functools
import importlib.util
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxabc
from benchmarks.timing import in_child, median_seconds, num_cores, timed
from jaxabc import popgen
from jaxabc.experiments import divergence
from jaxabc.popgen.divergence import BOUNDS, complete_design
from jaxabc.runtime import loop


def msprime_rate(seed, seconds=15):
    """Data sets a second under the prior. msprime is spared the statistics."""
    import msprime

    rng, smm = np.random.default_rng(seed), msprime.SMM(lo=1, hi=200)
    started, count = time.perf_counter(), 0
    while time.perf_counter() < started + seconds:
        theta = {name: rng.uniform(*bounds) for name, bounds in BOUNDS.items()}
        demography = msprime.Demography()
        for name in ("N1", "N2", "N_anc"):
            demography.add_population(name=name, initial_size=theta[name])
        demography.add_population_split(theta["t_div"], derived=["N1", "N2"], ancestral="N_anc")
        samples = {"N1": 50, "N2": 50}
        for tree in msprime.sim_ancestry(
            samples, demography=demography, sequence_length=1, num_replicates=5
        ):
            msprime.sim_mutations(tree, rate=theta["mu"], model=smm).genotype_matrix()
        count += 1
    return count / (time.perf_counter() - started)


def our_rate(num_loci, individuals, count):
    model = popgen.divergence_model(complete_design(num_loci, (individuals,) * 2))
    simulate = functools.partial(jaxabc.simulate, 0, model, num_simulations=count, progress=False)
    return count / median_seconds(simulate, 3)


def paper_analysis():
    """Seconds with compilation and without, the simulations, and the share spent simulating."""
    model = popgen.divergence_model()
    observed = divergence.simulated_data(model, 0)

    def analyse():
        return jaxabc.adjust(divergence.pmc(0, model, observed, progress=False))

    cold, _ = timed(analyse)
    on_device, inside = loop.on_device, []

    def clocked(engine, *arguments):
        seconds, value = timed(lambda: on_device(engine, *arguments))
        inside.append((seconds, engine.batch_size))
        return value

    loop.on_device = clocked
    warm, result = timed(analyse)
    in_loop, batch_size = sum(seconds for seconds, _ in inside), inside[0][1]
    # The same loop around a simulator that does next to nothing: what proposing and packing cost.
    idle = jaxabc.Model(model.prior, lambda key, theta: jax.random.normal(key, (12,)))
    options = {"epsilon": [3.0, 2.0], "batch_size": batch_size, "progress": False}
    for _ in range(2):
        inside.clear()
        other = divergence.pmc(0, idle, np.zeros(12), **options)
    spare = sum(seconds for seconds, _ in inside) * result.num_simulations / other.num_simulations
    return cold, warm, result.num_simulations, (in_loop - spare) / warm


def run(options):
    cores = num_cores()
    rate = in_child(our_rate, 5, 50, 16_384, devices=cores)
    print(f"5 loci, 50 + 50 individuals: {rate:,.0f} data sets a second on {cores} cores")
    if importlib.util.find_spec("msprime"):
        with ThreadPoolExecutor(cores) as pool:
            peer = sum(pool.map(functools.partial(in_child, msprime_rate), range(cores)))
        print(f"msprime, {cores} processes: {peer:,.1f} a second; ratio {rate / peer:.0f}")
    for name, shape in {"loci": (50, 50), "individuals": (5, 500)}.items():
        larger = in_child(our_rate, *shape, 2048, devices=cores)
        print(f"ten times the {name}: {larger:,.0f} a second, {rate / larger:.1f} times the cost")
    cold, warm, size, share = in_child(paper_analysis, devices=cores)
    print(
        f"the paper's PMC analysis, {size:,} simulations: {cold:.1f} s with compilation, "
        f"{warm:.1f} s without, {share:.1%} of it simulating"
    )
