"""C2ST, time and coverage on six tasks of the sbibm benchmark, and on raw data."""

import itertools
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import jaxabc
from benchmarks import neural_peer, raw, tasks

LEVELS = np.array([0.5, 0.9, 0.99])
MODELS = tasks.MODELS | raw.MODELS
DRAWS = 10_000


def sequential(sampler):
    def run(model, budget, datasets):
        for number, observed in datasets.items():
            result = sampler(number, model, observed, max_simulations=budget, progress=False)
            yield result.sample(number, DRAWS, smooth=True)

    return run


def amortised(model, budget, datasets):
    table = jaxabc.simulate(0, model, num_simulations=budget, progress=False)
    estimator = jaxabc.train(0, model, table=table, progress=False)
    for number, observed in datasets.items():
        yield estimator(number, observed, num_draws=DRAWS).particles


def bayesflow(model, budget, datasets):
    table = jaxabc.simulate(0, model, num_simulations=budget, progress=False)
    yield from neural_peer.posteriors(model, table, list(datasets.values()), DRAWS)


SAMPLERS = {"infer": sequential(jaxabc.infer), "pmc": sequential(jaxabc.pmc)}
SAMPLERS |= {"train": amortised, "bayesflow": bayesflow}


def add_arguments(parser):
    add = parser.add_argument
    add("--data", type=Path, default=Path("../shared/data/sbibm"), help="holds TASK/NUMBER/")
    add("--tasks", nargs="+", choices=MODELS, default=list(MODELS))
    add("--observations", nargs="+", type=int, default=[1, 2, 3])
    add("--samplers", nargs="+", choices=SAMPLERS, default=["infer", "train"])
    add("--budgets", nargs="+", type=float, default=[1e3, 1e4, 1e5])
    add("--folds", type=int, default=5, help="of the five, how many to score")


def c2st(draws, reference, folds=5, *, quick=False):
    """The held-out accuracy of a classifier that tells the two samples apart."""
    x = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    layers = (max(10 * x.shape[1], 32 * quick),) * 2
    classifier = MLPClassifier(layers, max_iter=10_000, early_stopping=quick, random_state=1)
    splits = list(KFold(3 if quick else 5, shuffle=True, random_state=1).split(x))[
        : 3 if quick else folds
    ]
    return cross_val_score(classifier, x.astype(np.float32), labels, cv=splits).mean()


def coverage(draws, reference):
    """The true posterior's mass in our central intervals, by level and parameter."""
    low, high = (np.quantile(draws, (1 + side * LEVELS) / 2, axis=0) for side in (-1, 1))
    return ((reference >= low[:, None]) & (reference <= high[:, None])).mean(axis=1)


def cells(options, sampler, budget, task):
    def read(number):
        return (
            raw.read(task, number) if task in raw.MODELS else tasks.read(options.data, task, number)
        )

    datasets, references = zip(*map(read, options.observations))
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        given = dict(zip(options.observations, datasets))
        samples = list(SAMPLERS[sampler](MODELS[task], int(budget), given))
    seconds = (time.process_time() - started) / (len(samples) if sampler in ("infer", "pmc") else 1)
    for warning in caught:
        print(f"  {task}: {warning.message}")
    pairs = [(draws[: len(reference)], reference) for draws, reference in zip(samples, references)]
    scores = np.array([c2st(*pair, options.folds, quick=task in raw.MODELS) for pair in pairs])
    covered = np.array([coverage(*pair) for pair in pairs])
    return [
        " ".join(f"{score:.3f}" for score in scores),
        f"{scores.mean():.3f}",
        f"{seconds:.0f}",
        " ".join(f"{share:.3f}" for share in covered.mean(axis=(0, 2))),
        " ".join(f"{share:.2f}" for share in covered[:, 1].min(axis=1)),
    ]


def run(options):
    print("sampler | budget | task | C2ST | mean | CPU s | coverage 50/90/99% | worst 90%")
    for budget, sampler, task in itertools.product(
        options.budgets, options.samplers, options.tasks
    ):
        if task in tasks.MODELS and not options.data.is_dir():
            print(f"{task} skipped: {options.data} is missing; point --data at sbibm's files")
            continue
        print(
            sampler,
            f"{budget:.0e}",
            task,
            *cells(options, sampler, budget, task),
            sep=" | ",
            flush=True,
        )
