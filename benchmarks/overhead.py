"""A whole PMC run against the bare `vmap` of a costly simulator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import tasks
from benchmarks.timing import median_seconds, timed


def gillespie(key, theta):
    """An epidemic among 200, event by event: the peak, the final size and the duration."""

    def event(state, uniforms):
        susceptible, infected, clock, peak = state
        infection, recovery = theta[0] * susceptible * infected / 200, theta[1] * infected
        total, alive = jnp.maximum(infection + recovery, 1e-9), infected > 0
        new = alive & (uniforms[0] * total < infection)
        infected += jnp.where(new, 1.0, -1.0 * alive)
        clock -= alive * jnp.log1p(-uniforms[1]) / total
        return (susceptible - new, infected, clock, jnp.maximum(peak, infected)), None

    start = jnp.array([195.0, 5.0, 0.0, 5.0])
    state, _ = jax.lax.scan(event, tuple(start), jax.random.uniform(key, (400, 2)))
    return jnp.array([state[3], state[0], state[2]])


def ode(key, theta):
    """Lotka-Volterra by 1,350 Runge-Kutta steps, observed with noise."""

    def slope(logs):
        prey, predators = jnp.exp(logs)
        return jnp.array([theta[0] - theta[1] * predators, theta[3] * prey - theta[2]])

    logs = tasks.solve(slope, jnp.log(jnp.array([30.0, 1.0])), 2.1, 150)
    return logs.ravel() + 0.1 * jax.random.normal(key, (20,))


CASES = {
    "Gillespie": (jaxabc.Model(dist.LogNormal(np.log([2.0, 0.7]), 0.4), gillespie), [2.0, 0.7]),
    "ODE": (jaxabc.Model(tasks.PRIORS[tasks.lotka_volterra], ode), [0.7, 0.08, 0.9, 0.06]),
}


def sampler(name, **options):
    model, truth = CASES[name]
    observed = jax.jit(model.simulator)(jax.random.key(0), jnp.array(truth))
    options = {"num_particles": 2000, "max_generations": 8, "progress": False, **options}
    return functools.partial(jaxabc.pmc, 1, model, observed, **options)


def bare_seconds(simulator, theta, sizes=(64, 256, 1024, 4096, 16384)):
    """For one simulation, at the batch size that suits the simulator best."""
    program, times = jax.jit(jax.vmap(simulator)), []
    for size in sizes:
        keys = jax.random.split(jax.random.key(0), size)
        batch = jax.tree.map(lambda x, size=size: jnp.resize(x, (size, *x.shape[1:])), theta)
        once = functools.partial(program, keys, batch)
        times.append(median_seconds(lambda once=once: jax.block_until_ready(once()), 9) / size)
    return min(times)


def run(options):
    print("simulator | bare µs | simulations needed | run | seconds | run / bare")
    for name, (model, _) in CASES.items():
        pmc = sampler(name, devices=1)
        _, result = timed(pmc)
        seconds = median_seconds(pmc, 3)
        each = bare_seconds(model.simulator, result.particles)
        # Simulations after a generation's last acceptance count against us.
        pilot = result.num_simulations - sum(g.num_simulations for g in result.generations)
        needed = min(pilot, 2000) + sum(
            len(g.weights) / g.acceptance_rate for g in result.generations
        )
        cells = (
            f"{each * 1e6:.1f}",
            f"{needed:,.0f}",
            f"{result.num_simulations:,}",
            f"{seconds:.2f}",
        )
        print(name, *cells, f"{seconds / (needed * each):.2f}", sep=" | ")
