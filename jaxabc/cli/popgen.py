"""Infer the sizes and divergence time of two populations from microsatellites."""

import argparse

import jaxabc
from jaxabc import popgen
from jaxabc.cli.common import add_shared, prepare, use_all_cores, whole_number, write, write_figure
from jaxabc.errors import warn
from jaxabc.experiments import completed, divergence
from jaxabc.plots.drawing import figure_of
from jaxabc.popgen.divergence import ADVICE, BOUNDS
from jaxabc.result.export import write_csv
from jaxabc.runtime.progress import progress_bar
from jaxabc.text import format_table, printable
from jaxabc.types import Data

FIT_SIMULATIONS = 3000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a Genepop file (data simulated from the paper's truth)",
    )
    add("--populations", nargs=2, metavar=("A", "B"), help="by name or zero-based index")
    add("--loci", nargs="+", metavar="LOCUS", help="by name or zero-based index (all)")
    add(
        "--motif",
        nargs="+",
        type=lambda text: text if text == "auto" else whole_number(1)(text),
        metavar="BP",
        help="repeat length: one, one for each locus of the file, or auto (2)",
    )
    add(
        "--mutation",
        choices=["stepwise", "generalised"],
        default="stepwise",
        help="generalised adds longer steps, indels, a bounded range and rates by locus (stepwise)",
    )
    add("--encoding", metavar="NAME", help="the file's code page (detected)")
    for name, (low, high) in BOUNDS.items():
        flag, text = (
            f"--{name.lower().replace('_', '-')}",
            f"uniform prior of {name} ({low:g} {high:g})",
        )
        add(flag, dest=name, nargs=2, type=float, metavar=("LOW", "HIGH"), help=text)
    add(
        "--max-simulations",
        type=whole_number(5000),
        metavar="N",
        help="a budget for PMC to spend in full (the paper's four tolerances, within a million)",
    )
    add("--checkpoint", metavar="PATH", help="save PMC here as it goes, and resume from it")
    add_shared(parser, 1000)
    add("--compare", action="store_true", help="run the paper's comparison and draw its Figure 2")
    add("--size", type=float, default=1.0, metavar="X", help="scale the comparison's sizes (1)")


def _resolve(wanted: list[str] | None, names: tuple[str, ...], what: str) -> list[int | str] | None:
    """A number is an index. One that also names another item is reported, not guessed silently."""
    if wanted is None:
        return None
    found = [int(w) if w.isdecimal() and int(w) < len(names) else w for w in wanted]
    for item in found:
        if isinstance(item, int) and str(item) in names and names[item] != str(item):
            warn(f"{what} {item} is read as an index, which is {names[item]!r}")
    if len(
        {names[x] if isinstance(x, int) and names.count(names[x]) == 1 else x for x in found}
    ) < len(found):
        raise ValueError(f"a {what} is named twice in {wanted}")
    return found


def _read(options: argparse.Namespace) -> popgen.Genotypes:
    motif = options.motif or [2]
    data = popgen.read_genepop(
        options.file, motif if len(motif) > 1 else motif[0], encoding=options.encoding
    )
    if options.populations is None and len(data.sizes) != 2:
        listed = ", ".join(f"{i} {name!r}" for i, name in enumerate(data.populations[:30]))
        raise ValueError(
            f"the model needs two populations; choose with --populations from {listed}"
        )
    populations = _resolve(options.populations, data.populations, "population")
    data = data.select(populations, _resolve(options.loci, data.loci, "locus"))
    for number, (name, size) in enumerate(zip(data.populations, data.sizes), 1):
        print(f"population {number}: {printable(name)}, {size} individuals, {len(data.loci)} loci")
    return data


def run(options: argparse.Namespace) -> None:
    if options.file is None and (options.populations or options.loci or options.motif):
        raise ValueError("--populations, --loci and --motif need a FILE")
    if options.compare and (
        options.max_simulations or options.checkpoint or options.particles != 1000
    ):
        raise ValueError(
            "--compare takes --size, not --max-simulations, --particles or --checkpoint"
        )
    if options.compare and options.mutation != "stepwise":
        raise ValueError("--compare repeats the paper, whose mutations are stepwise")
    if not 0.02 <= options.size <= 100:
        raise ValueError(f"--size must lie between 0.02 and 100, not {options.size}")
    use_all_cores()
    data = None if options.file is None else _read(options)
    prior = {name: bounds for name in BOUNDS if (bounds := getattr(options, name))}
    mutation = popgen.Mutation() if options.mutation == "generalised" else None
    model, truth = popgen.divergence_model(data, prior=prior, mutation=mutation), None
    prepare(options.out)
    if data is None:
        data = divergence.simulated_data(
            popgen.divergence_model() if mutation else model, options.seed
        )
        truth = popgen.scaled_parameters(divergence.TRUTH)
        print("Data simulated from the paper's truth.")
    if options.compare:
        with progress_bar(not options.quiet) as show:
            runs = divergence.compare(options.seed, model, data, options.size, show)
        print(divergence.comparison_table(runs))
        write_figure(options.out / "figure2.png", divergence.figure(runs, truth))
    else:
        _analyse(options, model, data, truth)


def _analyse(
    options: argparse.Namespace, model: jaxabc.Model, data: Data, truth: dict[str, float] | None
) -> None:
    raw = divergence.pmc(
        options.seed,
        model,
        data,
        num_particles=options.particles,
        checkpoint=options.checkpoint,
        epsilon=jaxabc.schedules.Budgeted() if options.max_simulations else None,
        max_simulations=options.max_simulations or 10**6,
        progress=not options.quiet,
    )
    write(options.out / "unadjusted.abc", raw.save)
    result = jaxabc.adjust(raw)
    scaled = result.derive(popgen.scaled_parameters)
    rows = [["", "median", "2.5%", "97.5%", *(["truth"] if truth else [])]]
    for name, row in scaled.summary().items():
        values = [row["median"], row["2.5%"], row["97.5%"], *([truth[name]] if truth else [])]
        rows.append([name, *(f"{value:.3g}" for value in values)])
    print(
        f"\n{format_table(rows)}\n\nESS {result.ess:,.0f} from {raw.num_simulations:,} simulations"
    )
    print(f"Stopped on {raw.stop_reason}")
    both = result.derive(lambda theta: {**popgen.scaled_parameters(theta), **theta})
    write(options.out / "popgen.abc", result.save)
    write(options.out / "popgen.csv", lambda path: write_csv(both, path))
    axes = jaxabc.plots.marginals(scaled, truth=truth)
    write_figure(options.out / "popgen.png", figure_of(axes))
    completed(raw)
    if truth is None:
        fit = jaxabc.checks.goodness_of_fit(
            options.seed, model, data, num_simulations=FIT_SIMULATIONS, progress=False
        )
        print(f"{fit}, from {FIT_SIMULATIONS:,} more simulations")
        if 0.01 <= fit.p_value < 0.05 and options.mutation == "stepwise":  # lower ones have warned
            warn(f"these data are rare under the model. {ADVICE}")
