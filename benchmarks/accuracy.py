"""C2ST, time and coverage on six tasks of the sbibm benchmark."""

import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import jaxabc
from benchmarks import tasks

LEVELS = np.array([0.5, 0.9, 0.99])
SAMPLERS = {"infer": jaxabc.infer, "pmc": jaxabc.pmc}


def add_arguments(parser):
    add = parser.add_argument
    add("--data", type=Path, default=Path("../shared/data/sbibm"), help="holds TASK/NUMBER/")
    add("--tasks", nargs="+", choices=tasks.MODELS, default=list(tasks.MODELS))
    add("--observations", nargs="+", type=int, default=[1, 2, 3])
    add("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    add("--budgets", nargs="+", type=float, default=[1e5, 1e7])


def c2st(draws, reference):
    """The 5-fold accuracy of a classifier that tells the two samples apart."""
    x = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    classifier = MLPClassifier((10 * x.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return cross_val_score(classifier, x.astype(np.float32), labels, cv=folds).mean()


def coverage(draws, reference):
    """The true posterior's mass in our central intervals, by level and parameter."""
    low, high = (np.quantile(draws, (1 + side * LEVELS) / 2, axis=0) for side in (-1, 1))
    return ((reference >= low[:, None]) & (reference <= high[:, None])).mean(axis=1)


def one_run(options, sampler, budget, task, number):
    observed, reference = tasks.read(options.data, task, number)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxabc.JaxabcWarning)
        model = tasks.MODELS[task]
        result = SAMPLERS[sampler](number, model, observed, max_simulations=budget, progress=False)
        draws = result.sample(number, len(reference), smooth=True)
    seconds = time.perf_counter() - started
    for warning in caught:
        print(f"  {task} {number}: {warning.message}")
    return c2st(draws, reference), seconds, coverage(draws, reference)


def run(options):
    if not options.data.is_dir():
        print(f"skipped: {options.data} is missing; point --data at sbibm's observations")
        return
    print("sampler | budget | task | C2ST | mean | seconds | coverage 50/90/99% | worst 90%")
    for budget in options.budgets:
        for sampler in options.samplers:
            for task in options.tasks:
                runs = [one_run(options, sampler, budget, task, n) for n in options.observations]
                scores, seconds, covered = map(np.array, zip(*runs))
                cells = [
                    " ".join(f"{score:.3f}" for score in scores),
                    f"{scores.mean():.3f}",
                    f"{seconds.mean():.0f}",
                    " ".join(f"{share:.3f}" for share in covered.mean(axis=(0, 2))),
                    f"{covered[:, 1].min():.3f}",
                ]
                print(sampler, f"{budget:.0e}", task, *cells, sep=" | ", flush=True)
