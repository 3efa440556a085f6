"""Data sets a second on one core for DIYABC projects, beside the paper's divergence model."""

import statistics
import time
from pathlib import Path

import jaxabc
from benchmarks.timing import in_child
from jaxabc import popgen
from jaxabc.popgen.divergence import complete_design

SPLIT = popgen.History("N N", ["0 sample 1", "0 sample 2", "t merge 1 2"])


def rates(folders):
    """Medians of three turns, each of which times every model."""
    models = {"divergence model": (popgen.divergence_model(), 8192)}
    for folder in map(Path, folders):
        for name, model in popgen.read_project(folder).models.items():
            models[f"{folder.name}, {name}"] = model, 2048
    for loci, size, count in [(5, 50, 4096), (50, 50, 512), (5, 500, 512)]:
        model = popgen.history_model(
            SPLIT, complete_design(loci, (size, size)), prior={"N": (1e3, 1e4), "t": (10, 1e4)}
        )
        models[f"a split, {loci} loci in {size} + {size}"] = model, count

    def rate(model, count):
        started = time.process_time()
        jaxabc.simulate(0, model, num_simulations=count, progress=False)
        return count / (time.process_time() - started)

    turns = [[rate(*job) for job in models.values()] for _ in range(4)][1:]
    return dict(zip(models, map(statistics.median, zip(*turns))))


def add_arguments(parser):
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data/diyabc"), help="holds projects"
    )


def run(options):
    found = in_child(rates, [str(folder) for folder in sorted(options.data.glob("*/"))], cores=1)
    print("model | data sets a second | share of the divergence model's rate")
    for name, rate in found.items():
        print(name, f"{rate:,.0f}", f"{rate / found['divergence model']:.2f}", sep=" | ")
