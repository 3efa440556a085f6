"""Run the paper's first experiment, a mixture whose posterior is known."""

import argparse
import functools
from collections.abc import Callable

import jaxabc
from jaxabc.cli.common import add_shared, prepare, whole_number, write, write_figure
from jaxabc.experiments import completed, mixture
from jaxabc.runtime.progress import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, mixture.NUM_PARTICLES)
    parser.add_argument(
        "--compare", action="store_true", help="draw the paper's Figure 1 and test its claims"
    )
    parser.add_argument(
        "--keys", type=whole_number(3), default=10, metavar="N", help="runs for each claim (10)"
    )


def run(options: argparse.Namespace) -> None:
    prepare(options.out)
    run = functools.partial(
        mixture.run, options.seed, num_particles=options.particles, progress=not options.quiet
    )
    if not options.compare:
        result = run()
        print(mixture.generation_table(result), result, sep="\n\n")
        write(options.out / "mixture.abc", result.save)
        write_figure(options.out / "mixture.png", mixture.figure({"PMC": result}))
        completed(result)
        return
    samplers: dict[str, Callable[..., jaxabc.Result]] = {
        "PRC, τ = 0.15": jaxabc.prc,
        "PMC, τ = 0.15": jaxabc.pmc,
    }
    results = {name: completed(run(sampler, mixture.TAU)) for name, sampler in samplers.items()}
    write_figure(options.out / "figure1.png", mixture.figure(results))
    with progress_bar(not options.quiet) as show:
        table = mixture.claims_table(options.seed, options.keys, options.particles, show)
    print(f"Means over {options.keys} keys, with standard errors:\n{table}")
