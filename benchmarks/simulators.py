"""Count and event models beside NumPy and Numba: CPU time on one core for a warm `simulate`."""

import importlib.util
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.timing import in_child


def ricker(random):
    def simulator(key, theta):
        r, sigma, phi = theta

        def step(n, key):
            first, second = jax.random.split(key)
            n = n * jnp.exp(r - n + sigma * jax.random.normal(first))
            return n, random.poisson(second, phi * n)

        return jax.lax.scan(step, 1.0, jax.random.split(key, 50))[1]

    return simulator


def ricker_in_numpy(rng, theta):
    (r, sigma, phi), n, counts = theta.T, 1.0, np.empty((50, len(theta)))
    for row in counts:
        n = n * np.exp(r - n + sigma * rng.standard_normal(len(r)))
        row[:] = rng.poisson(phi * n)
    return counts.T


def chain_binomial(random):
    def simulator(key, theta):
        def day(state, key):
            (s, i), (first, second) = state, jax.random.split(key)
            infected = random.binomial(first, s, -jnp.expm1(-theta[0] * i / 763))
            i += infected - random.binomial(second, i, -jnp.expm1(-theta[1]))
            return (s - infected, i), i

        return jax.lax.scan(day, (760.0, 3.0), jax.random.split(key, 30))[1]

    return simulator


def chain_binomial_in_numpy(rng, theta):
    (beta, gamma), counts = theta.T, np.empty((30, len(theta)))
    s, i, recovery = np.full(len(beta), 760), np.full(len(beta), 3), -np.expm1(-gamma)
    for row in counts:
        infected = rng.binomial(s, -np.expm1(-beta * i / 763))
        s, i = s - infected, i + infected - rng.binomial(i, recovery)
        row[:] = i
    return counts.T


def gamma_poisson(random):
    def simulator(key, theta):
        first, second = jax.random.split(key)
        return random.poisson(second, random.gamma(first, theta[1], (50,)) * theta[0] / theta[1])

    return simulator


def gamma_poisson_in_numpy(rng, theta):
    mean, shape = theta.T[:, :, None]
    return rng.poisson(rng.gamma(shape, mean / shape, (len(theta), 50)))


def outbreak(key, theta):
    """The number ever infected, and the duration."""

    def event(state):
        key, s, i, t = state
        key, first, second = jax.random.split(key, 3)
        infection = theta[0] * s * i / 1000
        total = infection + theta[1] * i
        infects = jax.random.uniform(first) * total < infection
        return key, s - infects, i + 2 * infects - 1, t + jax.random.exponential(second) / total

    _, s, _, t = jax.lax.while_loop(lambda state: state[2] > 0, event, (key, 999, 1, 0.0))
    return jnp.array([1000 - s, t])


def outbreak_by_gillespie(key, theta):
    def rates(state):
        return [theta[0] * state[0] * state[1] / 1000, theta[1] * state[1]]

    return 1000 - jaxabc.gillespie(key, rates, [[-1, 1], [0, -1]], [999, 1], [np.inf])[:, 0]


def outbreak_in_numba():
    import numba

    @numba.njit
    def simulator(rng, theta):
        out = np.empty((len(theta), 2))
        for row in range(len(theta)):
            s, i, t = 999, 1, 0.0
            while i > 0:
                infection = theta[row, 0] * s * i / 1000
                total = infection + theta[row, 1] * i
                t += rng.standard_exponential() / total
                if rng.random() * total < infection:
                    s, i = s - 1, i + 1
                else:
                    i -= 1
            out[row] = 1000.0 - s, t
        return out

    return simulator


def adaptive_ode(key, theta):
    import diffrax

    def slope(t, y, _):
        return jnp.array([theta[0] - 0.5 * y[1], 0.5 * y[0] - theta[1]]) * y

    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope), diffrax.Tsit5(), 0, 20, None, jnp.array([5.0, 1.0]),
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, 20, 10)),
        stepsize_controller=diffrax.PIDController(1e-4, 1e-6), throw=False,
    ).ys  # fmt: skip


def bare(simulator):
    program = jax.jit(jax.vmap(simulator))
    return lambda rng, theta: np.asarray(
        program(jax.random.split(jax.random.key(0), len(theta)), theta)
    )


EPIDEMIC = [0.1, 0.2], [1.5, 1]
# The prior's bounds, the simulator, a maker of its peer, and the peer's name.
CASES = {
    "Ricker": (([3, 0, 5], [5, 0.6, 15]), ricker, lambda: ricker_in_numpy, "NumPy"),
    "chain binomial": (
        ([0.5, 0.1], [4, 1]),
        chain_binomial,
        lambda: chain_binomial_in_numpy,
        "NumPy",
    ),
    "gamma-Poisson": (([1, 0.3], [50, 10]), gamma_poisson, lambda: gamma_poisson_in_numpy, "NumPy"),
    "while_loop": (EPIDEMIC, lambda _: outbreak, outbreak_in_numba, "numba"),
    "gillespie": (EPIDEMIC, lambda _: outbreak_by_gillespie, outbreak_in_numba, "numba"),
    "Diffrax": (([0.2, 0.2], [3, 3]), lambda _: adaptive_ode, lambda: bare(adaptive_ode), "vmap"),
}


def compare(name, count=2**16):
    """Medians of five turns: our microseconds, the peer's, and the ratio of speeds."""
    (low, high), make, make_peer, _ = CASES[name]
    model = jaxabc.Model(
        dist.Uniform(np.array(low, float), np.array(high, float)), make(jaxabc.random)
    )
    peer, rng = make_peer(), np.random.default_rng(0)

    def ours():
        return jaxabc.simulate(0, model, num_simulations=count, progress=False).summaries

    def theirs():
        thetas = (rng.uniform(low, high, (8192, len(low))) for _ in range(count // 8192))
        return np.concatenate([peer(rng, theta) for theta in thetas]).reshape(count, -1)

    def microseconds(function):
        started = time.process_time()
        function()
        return (time.process_time() - started) / count * 1e6

    a, b = (function()[:, 0].astype(float) for function in (ours, theirs))
    assert abs(a.mean() - b.mean()) <= 5 * np.sqrt((a.var() + b.var()) / count), "other models"
    turns = [(microseconds(ours), microseconds(theirs)) for _ in range(5)]
    return [*map(statistics.median, zip(*turns)), statistics.median(b / a for a, b in turns)]


def add_arguments(parser):
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))


def run(options):
    print("model | µs a simulation | peer | its µs | times the peer's speed")
    for name in options.cases:
        peer = CASES[name][3]
        needs = {"numba": "numba", "vmap": "diffrax"}.get(peer)
        if needs and not importlib.util.find_spec(needs):
            print(f"{name} | skipped: it needs {needs}")
            continue
        ours, theirs, ratio = in_child(compare, name, cores=1)
        print(name, f"{ours:.2f}", peer, f"{theirs:.2f}", f"{ratio:.2f}", sep=" | ", flush=True)
