"""Run a DIYABC project: check its priors, choose a history, estimate it, and write a report."""

import argparse
import warnings
from pathlib import Path

from jaxabc import popgen
from jaxabc.cli import conclusions, page
from jaxabc.cli.common import add_shared, make_folder, use_all_cores, whole_number, write
from jaxabc.cli.study import Study
from jaxabc.errors import require
from jaxabc.result.export import write_csv
from jaxabc.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("header", type=Path, metavar="HEADER", help="header.txt or headerRF.txt, beside its data")
    add(
        "--simulations",
        type=whole_number(1000),
        default=40_000,
        metavar="N",
        help="for each scenario; the chosen one gets half as many again (40000)",
    )
    add_shared(parser, None)


def run(options: argparse.Namespace) -> None:
    require("optax", "learn")
    use_all_cores()
    shown, said = warnings.showwarning, []

    def keep(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        said.append(str(message))
        shown(message, category, "", 0)

    warnings.showwarning = keep  # `main` restores it
    project = popgen.read_project(options.header)
    make_folder(options.out)
    print(project)
    findings = Study(project, options.out, options.seed, progress=not options.quiet).run(
        options.simulations, print, said
    )
    for sentence in conclusions.of(findings):
        print(printable(sentence))
    write(options.out / "posterior.abc", findings.result.save)
    write(options.out / "posterior.csv", lambda path: write_csv(findings.result, path))
    write(options.out / "report.html", lambda path: path.write_text(page.render(findings), "utf-8"))
