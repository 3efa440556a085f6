"""Clocks and child processes."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time

CHILD = """
import importlib, json, os, sys
module, function, arguments, cores = json.loads(sys.argv[1])
if cores:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
print(json.dumps(getattr(importlib.import_module(module), function)(*arguments)))
"""


def timed(function):
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def median_seconds(function, repeats=5):
    """After one call to compile."""
    function()
    return statistics.median(timed(function)[0] for _ in range(repeats))


def in_child(function, *arguments, devices=1, cores=None, folder=None, **environment):
    """Call a function in a new process: nothing is compiled yet, and its memory is its own."""
    job = json.dumps([function.__module__, function.__name__, arguments, cores])
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), **environment}
    done = subprocess.run(
        [sys.executable, "-c", CHILD, job],
        env=environment,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{function.__name__} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def peak_gib():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def num_cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
