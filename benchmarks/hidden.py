"""`pmc` with a particle filter, against true posteriors, and beside pypomp on Python 3.12."""

import importlib.util
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import problems
from benchmarks.timing import in_child

PEOPLE = 38_000


def ricker_step(key, s, theta, t):
    return theta[0] + s - jnp.exp(s) + theta[1] * jax.random.normal(key)


def volatility_step(key, h, theta, t):
    return theta[1] * h + theta[2] * jax.random.normal(key)


def week(key, state, theta, t):
    def day(state, t):
        first, second = jax.random.split(jax.random.fold_in(key, t))
        chance = -jnp.expm1(-theta[0] * state["I"] / 7 / PEOPLE)
        new = jaxabc.random.binomial(first, state["S"], chance)
        healed = jaxabc.random.binomial(second, state["I"], -np.expm1(-2 / 7))
        return {
            "S": state["S"] - new,
            "I": state["I"] + new - healed,
            "H": state["H"] + healed,
        }, None

    return jax.lax.scan(day, {**state, "H": jnp.zeros(())}, jnp.arange(7))[0]


MARKOV = {
    "ricker": jaxabc.Markov(
        lambda key, theta: 0.0,
        ricker_step,
        lambda s, theta, t: dist.Poisson(theta[2] * jnp.exp(s)),
        length=50,
    ),
    "volatility": jaxabc.Markov(
        lambda key, theta: theta[2] * jax.random.normal(key) / jnp.sqrt(1 - theta[1] ** 2),
        volatility_step,
        lambda h, theta, t: dist.Normal(0, jnp.exp((theta[0] + h) / 2)),
        length=400,
    ),
    "consett": jaxabc.Markov(
        lambda key, theta: {"S": jnp.round(theta[2] * PEOPLE), "I": 1, "H": 0},
        week,
        lambda state, theta, t: dist.NegativeBinomial2(theta[1] * state["H"], 10),
        length=42,
    ),
}


def add_arguments(parser):
    parser.add_argument("--problems", nargs="+", choices=MARKOV, default=list(MARKOV))
    parser.add_argument("--keys", type=int, default=3)


def posed(name):
    problem = problems.PROBLEMS[name]()
    return jaxabc.Model(problem.model.prior, MARKOV[name]), problem.observed, problem.truth()


def posteriors(name, keys):
    (model, observed, truth), rows = posed(name), []
    for key in range(keys):
        started = time.process_time()
        result = jaxabc.pmc(key, model, observed, progress=False)
        seconds, evidence = time.process_time() - started, result.info["evidence"]
        off, width, _ = problems.errors(result.particles, result.weights, truth)
        cells = (
            f"{off:.2f}",
            f"{width:.2f}",
            f"{result.ess:,.0f}",
            f"{evidence['log']:.2f} ± {evidence['se']:.2f}",
        )
        rows.append(
            [
                name,
                key,
                *cells,
                result.info["num_states"],
                f"{result.num_simulations:,}",
                f"{seconds:.1f}",
            ]
        )
    return rows


def run(options):
    if not problems.HIDDEN.is_dir():
        print(f"skipped: {problems.HIDDEN} is missing")
        return
    print("The first key's time is from a cold start.")
    print("problem | key | SDs off | width | ESS | log evidence | states | filters | CPU s")
    for name in options.problems:
        for row in in_child(posteriors, name, options.keys, JAX_ENABLE_COMPILATION_CACHE="0"):
            print(*row, sep=" | ", flush=True)
    if importlib.util.find_spec("pypomp"):
        importlib.import_module("benchmarks.pomp_peer").race()
