"""The `jaxabc` command. It exits with 0, 1 for a failed run, 2 for bad input, or 130 on Ctrl-C."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxabc
from jaxabc.cli import benchmark, history, mixture, popgen, show
from jaxabc.text import printable


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str | None, **inherited: Any) -> None:
        super().__init__(prog, description=description, allow_abbrev=False, **inherited)
        self.add_argument("--version", action="version", version=f"jaxabc {jaxabc.__version__}")

    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}; see {self.prog} --help")
        sys.exit(2)


def _say(kind: str, message: object) -> None:
    print(f"jaxabc: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="jaxabc", description="Approximate Bayesian computation in JAX.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (mixture, popgen, history, show, benchmark):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a name must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", jaxabc.JaxabcWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            options.run(options)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except (jaxabc.SamplingError, ImportError) as error:
            _say("error", error)
            return 1
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 2 if error.filename else 1
        except ValueError as error:
            _say("error", error)
            return 2
    return 0
