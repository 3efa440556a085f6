"""Two devices against one, on costly simulators. On a CPU, each device has one core."""

import jax

from benchmarks.overhead import CASES, sampler
from benchmarks.timing import in_child, median_seconds


def seconds(name, count):
    if count > jax.device_count():
        return float("nan")
    return median_seconds(sampler(name, devices=count), 3)


def run(options):
    print("simulator | one device, s | two devices, s | ratio")
    for name in CASES:
        one, two = (in_child(seconds, name, n, devices=n, cores=n) for n in (1, 2))
        print(name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", sep=" | ")
