"""C2ST, time and coverage on published models, six tasks of sbibm, and raw data."""

import itertools
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import jaxabc
from benchmarks import neural_peer, published, raw, tasks

LEVELS = np.array([0.5, 0.9, 0.99])
TASKS = [*published.MODELS, *tasks.MODELS, *raw.MODELS]
DRAWS, QUICK_DRAWS = 10_000, 5000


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
    add("--data", type=Path, default=Path("../shared/data"), help="has sbibm and posteriordb")
    add("--tasks", nargs="+", choices=TASKS, default=TASKS)
    add("--observations", nargs="+", type=int, default=[1, 2, 3], help="each is a key too")
    add("--samplers", nargs="+", choices=SAMPLERS, default=["infer", "train"])
    add("--budgets", nargs="+", type=float, default=[1e3, 1e4, 1e5])
    add("--folds", type=int, default=5, help="of the five, how many to score")
    add("--quick", action="store_true", help="score sbibm's tasks by the quick classifier too")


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


def read(options, task):
    """The model, the order of its parameters if they have names, and data sets with references."""
    if task in published.MODELS:
        model, observed, names, reference = published.read(options.data / "posteriordb", task)
        reference = reference[:: len(reference) // QUICK_DRAWS]
        return model, names, [(observed, reference)] * len(options.observations)
    if task in raw.MODELS:
        return raw.MODELS[task], None, [raw.read(task, i) for i in options.observations]
    found = [tasks.read(options.data / "sbibm", task, i) for i in options.observations]
    return tasks.MODELS[task], None, found


def cells(options, sampler, budget, task):
    model, names, found = read(options, task)
    (datasets, references), samples, warned = zip(*found), [], []
    started, given = time.process_time(), dict(zip(options.observations, datasets))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for draws in SAMPLERS[sampler](model, int(budget), given):
            samples.append(np.column_stack([draws[name] for name in names]) if names else draws)
            warned.append("yes" if caught else "no")
            while caught:
                print(f"  {task}: {caught.pop().message}")
    seconds = (time.process_time() - started) / (len(samples) if sampler in ("infer", "pmc") else 1)
    pairs = [(draws[: len(reference)], reference) for draws, reference in zip(samples, references)]
    quick = options.quick or task not in tasks.MODELS
    scores = np.array([c2st(*pair, options.folds, quick=quick) for pair in pairs])
    covered = np.array([coverage(*pair) for pair in pairs])
    return [
        " ".join(f"{score:.3f}" for score in scores),
        f"{scores.mean():.3f}",
        f"{seconds:.0f}",
        " ".join(f"{share:.3f}" for share in covered.mean(axis=(0, 2))),
        " ".join(f"{share:.2f}" for share in covered[:, 1].min(axis=1)),
        " ".join(warned),
    ]


def run(options):
    print("sampler | budget | task | C2ST | mean | CPU s | coverage 50/90/99% | worst 90% | warned")
    for budget, sampler, task in itertools.product(
        options.budgets, options.samplers, options.tasks
    ):
        if task not in raw.MODELS and not options.data.is_dir():
            print(f"{task} skipped: {options.data} is missing; see docs/accuracy.md")
            continue
        print(
            sampler,
            f"{budget:.0e}",
            task,
            *cells(options, sampler, budget, task),
            sep=" | ",
            flush=True,
        )
