"""Run every benchmark, or the one named. Each gets a fresh process."""

import argparse
import importlib
import subprocess
import sys

NAMES = ["ordinary", "notebook", "proposals", "many", "race", "mixture", "simulators", "overhead"]
NAMES += ["hidden", "kernel_matrix", "devices", "popgen"]
NAMES += ["histories", "python_models", "host_share", "subjects", "information", "accuracy"]
NAMES += ["dimensions", "influenza", "cold", "learned", "toads"]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("name", nargs="?", choices=NAMES, help="followed by its own options")
name = parser.parse_args(sys.argv[1:2]).name
if name is None:
    runs = [subprocess.run([sys.executable, "-m", "benchmarks", each]) for each in NAMES]
    sys.exit(max(abs(run.returncode) for run in runs))
module = importlib.import_module(f"benchmarks.{name}")
parser = argparse.ArgumentParser(prog=f"{parser.prog} {name}", description=module.__doc__)
if hasattr(module, "add_arguments"):
    module.add_arguments(parser)
options = parser.parse_args(sys.argv[2:])
print(f"\n## {name}: {module.__doc__.splitlines()[0]}", flush=True)
module.run(options)
