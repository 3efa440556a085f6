"""The checkpoints of the ABC samplers, from formats 1 to 3."""

import math

import numpy as np

from jaxabc.numerics.keys import BATCH_KEYS, Purpose, Seed
from jaxabc.storage.migrations.learned import Content


def from_1(run: Content) -> None:
    """The probe was the head of the first batch, if the run got past its pilot."""
    run["coordinates"], run["fingerprint"] = "natural", None
    sampler = run["settings"]["sampler"]
    if run["probe"] is not None:
        z, log_prior, summaries, distances = run["probe"]
        purposes = {"pmc": Purpose.GENERATION, "prc": Purpose.GENERATION, "infer": Purpose.GIVEN}
        impl, words = run["settings"]["key"]
        stream = Seed(np.array(words, np.uint32), impl).stream(purposes.get(sampler, Purpose.TABLE))
        rows = max(min(run["batch_size"], run["spent"], 2**16), len(z))
        probe = [stream, 0, np.resize(z, (rows, z.shape[1])), summaries, distances]
        run["fingerprint"] = [{}, z, log_prior, [probe]]
    if sampler == "rejection":
        run["state"]["total"] = run["settings"].get("num_simulations") or math.inf
    if sampler == "infer" and run["state"]["guide"]:
        run["state"]["reading"] = [[], "", None]  # it read plain numbers


def from_2(run: Content) -> None:
    """Every particle was a parent, and some generators drew a whole batch from one key."""
    if run["settings"]["sampler"] in ("pmc", "prc"):
        run["state"]["parents"] = run["settings"]["num_particles"]
    if run["fingerprint"] and (impl := run["settings"]["key"][0]) in BATCH_KEYS:
        run["fingerprint"][3] = []  # those simulations cannot be repeated
        run["doubt"] = (
            f"the checkpoint's simulations came from {impl} keys, which are wrong in a simulator "
            "with a while_loop, a count or a gamma draw; if it has one, start afresh"
        )


def from_3(run: Content) -> None:
    """Simulations did not keep what gave their keys, which a row of zeros stands for."""
    state, sampler, tables = run["state"], run["settings"]["sampler"], []
    if sampler in ("pmc", "prc"):
        nested = (state.get(name) for name in ("growth", "survivors", "pilot so far"))
        tables = [state["population"], (state["open"] or {}).get("draws")]
        tables += [parts[0] for parts in nested if parts]
    elif sampler == "rejection":
        tables = [state["rows"]]
    elif "point" in state:
        tables = [state["point"], *state["draws"]]
    for columns in filter(None, tables):
        columns.append(np.zeros((*columns[2].shape, 4), np.uint32))
