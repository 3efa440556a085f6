"""Summaries side by side: the share of the Fisher information, and what `pmc` makes of each.

The share is the d-th root of the ratio of determinants, on fresh simulations. To add a method, add
a line to METHODS.
"""

import dataclasses
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc
from benchmarks import accuracy, raw, studies
from jaxabc.summaries import Conv, DeepSet, Fisher, Linear, Neural, Score

FISHER_STEPS = {Conv: 8000, DeepSet: 1000}  # a few minutes of one core
# Each takes the fiducial parameters and a network that suits the data.
METHODS = {
    "Linear": lambda theta, network: Linear(),
    "Score": lambda theta, network: Score(theta),
    "Neural": lambda theta, network: Neural(network),
    "Fisher": lambda theta, network: Neural(
        network, objective=Fisher(theta), fresh=True, num_steps=FISHER_STEPS[type(network)]
    ),
}
GRADIENT = "likelihood"  # the gradient of an estimator's, which is no method of `summaries.learn`


def learn(method, model, theta, network):
    if method != GRADIENT:
        return jaxabc.summaries.learn(0, model, METHODS[method](theta, network), progress=False)
    estimator = jaxabc.train(0, model, max_simulations=20_000, progress=False)
    return functools.partial(jax.grad(estimator.log_likelihood), theta)


def in_white_noise(signal):
    def information(theta):
        slopes = jax.jacfwd(signal)(theta)
        return slopes.T @ slopes

    return information


def of_field(theta):
    slopes = np.c_[np.full(576, 1 / theta[0]), -np.log(0.01 + raw.SQUARES.ravel()) / 4]
    return 2 * slopes.T @ slopes


# The problem of `raw`, what is done to its data, its exact information, and a network.
PROBLEMS = {
    "pulse": ("pulse", jnp.asarray, in_white_noise(studies.pulse), Conv()),
    "ringdown": ("ringdown", jnp.asarray, in_white_noise(studies.ringdown), Conv()),
    "field": ("field", jnp.asarray, of_field, Conv()),
    "exp_field": ("field", jnp.exp, of_field, Conv()),
    "iid_normal": (
        "iid_normal",
        jnp.asarray,
        lambda t: np.diag([200, 400]) / t[1] ** 2,
        DeepSet(),
    ),
}


def add_arguments(parser):
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    methods = [*METHODS, GRADIENT]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--budget", type=float, default=3e5, help="of pmc")


def run(options):
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    print("problem | method | share | C2ST | CPU s to learn")
    for problem in options.problems:
        name, change, exact, network = PROBLEMS[problem]
        simulator, (observed, reference) = raw.MODELS[name].simulator, raw.read(name, 1)
        theta = jnp.array(raw.PROBLEMS[simulator][2], float)
        model = jaxabc.Model(raw.MODELS[name].prior, lambda k, t, f=change, s=simulator: f(s(k, t)))
        for method in options.methods:
            started = time.process_time()
            learned = learn(method, model, theta, network)
            seconds = time.process_time() - started
            found = jaxabc.differentiable.fisher(1, model, theta, summary=learned).matrix
            share = max(np.linalg.det(np.linalg.solve(exact(theta), found)), 0) ** (1 / len(theta))
            distance = jaxabc.distances.Mahalanobis() if method == GRADIENT else None
            result = jaxabc.pmc(
                2,
                dataclasses.replace(model, summary=learned, distance=distance),
                change(observed),
                max_simulations=options.budget,
                progress=False,
            )
            score = accuracy.c2st(
                result.sample(3, len(reference), smooth=True), reference, 1, quick=True
            )
            print(f"{problem} | {method} | {share:.3f} | {score:.3f} | {seconds:.0f}", flush=True)
