"""Summarise a saved result, or the checkpoint of a run."""

import argparse

import jaxabc
from jaxabc.storage import archive
from jaxabc.text import format_table, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="written by save(), checkpoint= or --out")


def run(options: argparse.Namespace) -> None:
    content = archive.read(options.file)
    if saved := content.get("checkpoint"):
        try:
            sampler, spent = printable(saved["settings"]["sampler"]), saved["spent"]
            print(f"A checkpoint of {sampler}, after {spent:,} simulations.")
        except (KeyError, TypeError, ValueError) as error:
            raise archive.damaged(options.file, error) from error
        if content.get("result") is None:
            print("It holds no complete sample yet.")
            return
    item = jaxabc.load(options.file)
    print(item)
    if len(getattr(item, "generations", ())) > 1:
        rows = [["generation", "tolerance", "simulations", "acceptance", "ESS"]]
        for number, g in enumerate(item.generations, 1):
            cells = f"{g.num_simulations:,}", f"{g.acceptance_rate:.3g}", f"{g.ess:,.0f}"
            rows.append([str(number), f"{g.epsilon:.4g}", *cells])
        print(f"\n{format_table(rows)}")
