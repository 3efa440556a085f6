"""The workloads of the GPU census, and each program's budget."""

import contextlib
import dataclasses
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from jaxabc import popgen
from jaxabc.distances import euclidean
from jaxabc.engine import cost
from jaxabc.inference import sequential
from jaxabc.inference.rounds import Rounds
from jaxabc.kernels import GaussianMixture
from jaxabc.learning.training import STEPS_PER_CALL, Trainer
from jaxabc.numerics import platforms


@contextlib.contextmanager
def as_on_a_card(memory):
    """Training is cut to one call, since further ones run the same program."""
    fit = Trainer.fit_each

    def briefly(*args):
        return fit(*args[:-1], args[-1]._replace(steps=STEPS_PER_CALL))

    with (
        platforms.forcing(platforms.ACCELERATOR),
        mock.patch.object(cost, "device_memory", lambda device: memory),
        mock.patch.object(Trainer, "fit_each", briefly),
    ):
        yield


def noisy(key, theta):
    return theta + jax.random.normal(key, theta.shape)


def box(simulator=noisy):
    return jaxabc.Model(dist.Uniform(np.full(5, -3.0), 3), simulator)


def series(key, theta):
    return jnp.polyval(theta, np.linspace(-1, 1, 48)) + jax.random.normal(key, (48,))


def epidemic(key, beta):
    def rates(state):
        return [beta * state[0] * state[1] / 200, 0.3 * state[1]]

    return jaxabc.gillespie(key, rates, [[-1, 1], [0, -1]], [195, 5], jnp.arange(2, 20, 4))[:, 1]


def history():
    samples = [f"Pop\n{f'{name}, 100102 120120 090092{chr(10)}' * 20}" for name in "abc"]
    events = ["0 sample 1", "0 sample 2", "0 sample 3", "t1 split 3 1 2 r", "t2 merge 1 2"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "three.gen")).write_text("Ponds\nA, B, C\n" + "".join(samples))
        return popgen.history_model(
            popgen.History(sizes="N N N", events=events, conditions=["t2>t1"]),
            popgen.read_genepop(path),
            prior={"N": (100, 1e4), "t1": (10, 1e3), "t2": (10, 1e4), "r": (0.05, 0.95)},
        )


def many(model):
    jaxabc.simulate(0, model, num_simulations=2**20, progress=False)


def every_network(key, theta):
    noise = jax.random.normal(key, (720,))
    return {
        "image": theta[0] + noise[:576].reshape(24, 24).cumsum(0).cumsum(1),
        "series": theta[1] + noise[576:640].cumsum(),
        "points": theta[2:4] + noise[640:].reshape(40, 2),
    }


def infer(simulator, networks=()):
    """At the default budget, which sizes every array. Only the rounds are cut short."""

    def two_rounds(run, state):
        ends = state.ends
        return (
            dataclasses.replace(state, ends=(2000, 4000)[: len(ends) + 1])
            if len(ends) < 2
            else None
        )

    observed = simulator(jax.random.key(0), np.zeros(5))
    with (
        mock.patch.object(Rounds, "_plan", two_rounds),
        mock.patch.object(Rounds, "_left_after", lambda run, done: 4000 - done),
        mock.patch.object(sequential, "_is_trusted", lambda found: False),
    ):
        choices = jaxabc.infer(0, box(simulator), observed, **QUIET).info["choices"]
    assert all(name in choices for name in networks), choices


def estimator():
    trained = jaxabc.train(0, box(series), sizes=(12, 48), missing=0.1, progress=False)
    data = trained.stack(np.zeros((16, 40)))
    trained(0, data[0])

    def draws_and_slopes(key, x):
        draws = trained.sample(key, x, 100)
        return draws, jax.grad(trained.log_likelihood)(draws[0], x)

    jax.jit(jax.vmap(draws_and_slopes))(jax.random.split(jax.random.key(0), 16), data)


def filtered():
    model = jaxabc.Model(dist.Uniform(np.array([3, 0.1, 4]), np.array([5, 0.8, 20])), RICKER)
    jaxabc.pmc(0, model, np.zeros(RICKER.length), **QUIET)


BATCH, ZEROS, QUIET = "step", np.zeros(5), {"progress": False}
# Any step has a loop that accepts and one that redraws. One of PMC also asks, once in a call,
# whether to fit the kernel and whether to weigh.
LOOPS, PMC = 2, 4
RICKER = jaxabc.Markov(
    lambda key, theta: 0.0,
    lambda key, s, theta, t: theta[0] + s - jnp.exp(s) + theta[1] * jax.random.normal(key),
    lambda s, theta, t: dist.Normal(theta[2] * jnp.exp(s), 1),
    length=50,
)
# A workload; the program at which to stop it; and by program, the most waits and the least share of
# the card's threads. A program that is not named may not wait at all.
WORKLOADS = {
    "pmc": (
        lambda: jaxabc.pmc(0, box(), ZEROS, num_particles=10**5, epsilon=[9, 6], **QUIET),
        None,
        {BATCH: (PMC, 0)},
    ),
    "pmc with a fitted mixture": (
        lambda: jaxabc.pmc(0, box(), ZEROS, epsilon=[9, 6], kernel=GaussianMixture(), **QUIET),
        None,
        {BATCH: (PMC, 0)},
    ),
    "pmc with no options": (
        lambda: jaxabc.pmc(0, box(), ZEROS, max_generations=2, **QUIET),
        None,
        {BATCH: (PMC, 0)},
    ),
    "pmc with a filter": (filtered, "_simulate", {"_simulate": (0, 0.45)}),
    "sweep": (
        lambda: jaxabc.sweep(0, box(), [ZEROS] * 200, num_particles=500, epsilon=[9, 6], **QUIET),
        "_steps",
        {"_steps": (LOOPS, 0.95)},
    ),
    "rejection": (
        lambda: jaxabc.rejection(
            0,
            jaxabc.Model(dist.Normal(), noisy, distance=euclidean),
            0.0,
            num_simulations=10**7,
            **QUIET,
        ),
        BATCH,
        {BATCH: (LOOPS, 0.45)},
    ),
    "mcmc": (
        lambda: jaxabc.mcmc(0, box(), ZEROS, epsilon=4, **QUIET),
        None,
        {BATCH: (LOOPS, 0), "advance": (1, 0)},
    ),
    "gillespie": (
        lambda: many(jaxabc.Model(dist.Uniform(0.2, 2), epidemic)),
        BATCH,
        {BATCH: (6, 0.45)},
    ),
    "coalescent": (lambda: many(popgen.divergence_model()), BATCH, {BATCH: (7, 0.2)}),
    "history": (lambda: many(history()), BATCH, {BATCH: (14, 0.45)}),
    "infer": (lambda: infer(noisy), None, {}),
    "infer on raw data": (
        lambda: infer(every_network, ["Conv", "Recurrent", "DeepSet"]),
        None,
        {},
    ),
    "train": (estimator, None, {}),
}
