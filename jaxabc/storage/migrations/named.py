"""Up to format 5, a file held the samplers' own states, as lists in the order of their fields."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxabc.storage import schema
from jaxabc.storage.migrations.learned import Content

T = TypeVar("T")
Old = Sequence[Any]


def from_5(content: Content) -> None:
    state = (content.get("checkpoint") or {}).get("state", {})
    for item in filter(None, [content.get("result"), content.get("table"), state.get("result")]):
        if trail := item.get("_trail"):
            item["_trail"] = _named(schema.Trail, [*trail, [], [], []])
        if fingerprint := (item.get("_origin") or {}).get("fingerprint"):
            item["_origin"]["fingerprint"] = _fingerprint(fingerprint)
    for run in filter(None, [content.get("checkpoint"), *content.get("sweep", {}).values()]):
        _checkpoint(run)


def _named(form: Callable[..., T], values: Old) -> T:
    return form(**dict(zip(form.__annotations__, values)))


def _fingerprint(old: Old) -> schema.Fingerprint:
    return _named(schema.Fingerprint, [*old[:3], [_named(schema.Probe, x) for x in old[3]]])


def _checkpoint(run: Content) -> None:
    """No run chose its own distance, and a Python simulator's kernel may be an earlier default."""
    settings, state = run["settings"], run["state"]
    choices: schema.Choices = {"variant": "moved" if settings.get("moves") else "plain"}
    if run.get("coordinates"):
        choices["coordinates"] = run["coordinates"]
    if (settings.get("kernel") or {}).get("type") == "OptimalLocal":
        choices["kernel"] = "OptimalLocal"
    run.update(
        choices=choices,
        fingerprint=run["fingerprint"] and _fingerprint(run["fingerprint"]),
        **{name: run.get(name) for name in ("data", "tracer", "doubt")},
    )
    if settings.get("moves"):
        (u, logs, _), *chain = state["chain"]
        rest = (state[name] for name in ("generations", "scores", "tickets", "lag"))
        run["state"] = _named(schema.MovedRun, [u, logs, *chain, *rest])
    elif settings["sampler"] in ("pmc", "prc"):
        # A run with `start=` always began from that start, whereas now only a list does.
        if settings.get("start") and settings["epsilon"] != "a list" and not state["generations"]:
            state.update(open=None, pilot=None, first=[])
        run["state"] = _population(state)
    elif settings["sampler"] == "rejection":
        run["state"] = _rejection(state)
    elif "point" in state:
        run["state"] = _chains(state)
    else:
        _learning(state)


def _rows(old: Old) -> schema.Rows:
    *columns, simulations, _, ids = old
    unknown, numbers = ~ids.any(axis=1), simulations.astype(np.int64) - 1
    ids[unknown, 2:] = np.column_stack(np.divmod(numbers, 2**32))[unknown]
    return _named(schema.Rows, [*columns, ids])


def _stream(tally: Old | None, rows: schema.Rows | None, first: Old = ()) -> schema.Stream:
    counts = (np.asarray(tally[1], np.int64) @ [2**32, 1]).tolist() if tally else [0, 0, 0]
    closest = float(tally[2]) if tally else math.inf
    return _named(schema.Stream, [rows, *counts, closest, first, 0, 0])


def _population(old: Content) -> schema.PopulationRun:
    opened, latest, pilot = old["open"], old["population"], old.get("pilot so far")
    pool, growth = old["survivors"], old.get("growth")
    if opened:
        stream = _stream(
            opened["tally"], opened["draws"] and _rows(opened["draws"]), opened["seen"]
        )
        kept = {name: opened[name] for name in ("planned", "epsilon", "metric", "within", "last")}
        opened = {**kept, "wanted": opened.get("wanted", 0), "batch": 0, "stream": stream}
    return {
        "metric": old["metric"],
        "num_parents": old["parents"],
        "pilot_stream": _stream(pilot and pilot[1], pilot and _rows(pilot[0])),
        "pilot": old["pilot"],
        "generations": old["generations"],
        "population": latest and _rows(latest),
        "seen": old["seen"],
        "proposals": float(latest[6][-1]) if latest else 0,
        "log_total": old["log_total"],
        "first": old["first"],
        "recycled": pool and _named(schema.Pool, [_rows(pool[0]), *pool[1:]]),
        "open": opened,
        "growth": growth and _named(schema.Growth, [_rows(growth[0]), *growth[1:]]),
        "phase": 0,
        "estimates": None,
        "settled": False,
        "guides": [],
    }


def _rejection(old: Content) -> schema.RejectionRun:
    z, summaries, distances, ids = old["rows"]
    unread = np.zeros_like(distances), np.full(len(z), -1, np.int32)
    stream = _stream(old["tally"], _named(schema.Rows, [z, summaries, distances, *unread, ids]))
    # A last batch was rounded up to the devices, and its surplus rows were dropped.
    stream["simulations"] = min(stream["simulations"], old["total"])
    return {"stream": stream, "epsilon": old["epsilon"], "metric": old["metric"]}


def _chains(old: Content) -> schema.ChainRun:
    scale, epsilon, *metric = old["settings"]
    draws = _named(schema.ChainRows, old["draws"][0]) if old["draws"] else None
    point = _named(schema.ChainRows, old["point"])
    return _named(
        schema.ChainRun, [scale, epsilon, metric, point, old["step"], old["moves"], draws]
    )


def _learning(state: Content) -> None:
    state["store"] = _named(schema.Store, state["store"])
    if "proposals" in state:
        entropy, moving = state["course"][2:4] or (None, True)
        state.update(
            proposals=[_named(schema.TruncatedPrior, [*x, c]) for x, c in state["proposals"]],
            verdict="moving" if moving else "rough",
            entropy=entropy,
            reduction=state.pop("inherited"),
        )
