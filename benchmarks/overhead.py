"""A whole PMC run against the bare `vmap` of a costly simulator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import tasks
from benchmarks.timing import in_child, num_cores, timed


def gillespie(key, theta):
    """An epidemic among 500, event by event: the peak, the final size and the duration."""

    def event(state, uniforms):
        susceptible, infected, clock, peak = state
        infection, recovery = theta[0] * susceptible * infected / 500, theta[1] * infected
        total, alive = jnp.maximum(infection + recovery, 1e-9), infected > 0
        new = alive & (uniforms[0] * total < infection)
        infected += jnp.where(new, 1.0, -1.0 * alive)
        clock -= alive * jnp.log1p(-uniforms[1]) / total
        return (susceptible - new, infected, clock, jnp.maximum(peak, infected)), None

    start = jnp.array([495.0, 5.0, 0.0, 5.0])
    state, _ = jax.lax.scan(event, tuple(start), jax.random.uniform(key, (1000, 2)))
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
    options = {"num_particles": 2000, "max_generations": 6, "progress": False, **options}
    return functools.partial(jaxabc.pmc, 1, model, observed, **options)


def bare(simulator, theta, lanes, devices):
    """A function that times one simulation of a bare `vmap` of `lanes` on each device."""
    mesh, rows = jax.sharding.Mesh(np.array(devices), ("rows",)), jax.P("rows")
    program = jax.jit(
        jax.shard_map(
            jax.vmap(simulator), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
    )
    size, calls = lanes * len(devices), 32_768 // lanes
    inputs = jax.random.split(jax.random.key(0), size), jnp.resize(theta, (size, theta.shape[1]))
    keys, batch = jax.device_put(inputs, jax.NamedSharding(mesh, rows))
    program(keys, batch).block_until_ready()

    def many():
        for _ in range(calls):
            program(keys, batch).block_until_ready()

    return lambda: timed(many)[0] / (calls * size)


def compare(name, count=None, turns=5):
    """Seconds a simulation: bare, at its best batch size, and in a run. Timed in turns."""
    simulator, devices = CASES[name][0].simulator, jax.devices()[:count]
    pmc = sampler(name, devices=devices)
    result = pmc()
    # Simulations after a generation's last acceptance count against us.
    needed = 2000 + sum(len(g.weights) / g.acceptance_rate for g in result.generations)
    timers = [bare(simulator, result.particles, 4**k, devices) for k in range(4, 8)]
    timers.append(lambda: timed(pmc)[0] / needed)
    *limits, ours = np.median([[timer() for timer in timers] for _ in range(turns)], axis=0)
    return min(limits), ours, result.num_simulations / needed - 1


def run(options):
    setups = [(1, 1), (num_cores(), 1), (num_cores(), num_cores())]
    print("simulator | cores | CPU devices | bare, µs | run, µs | surplus | run / bare")
    for name in CASES:
        for cores, devices in setups if jax.default_backend() == "cpu" else setups[1:2]:
            limit, ours, surplus = in_child(compare, name, cores=cores, devices=devices)
            cells = (
                f"{limit * 1e6:.1f}",
                f"{ours * 1e6:.1f}",
                f"{surplus:.1%}",
                f"{ours / limit:.2f}",
            )
            print(name, cores, devices, *cells, sep=" | ", flush=True)
