"""Tables, estimators, learned summaries and the checkpoints that hold them, from formats 2 to 4."""

import math
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxabc.numerics.rounding import is_coarse, rounding_advice

Content: TypeAlias = dict[str, Any]  # as a file holds it
_FEW = 32  # in version 2, data of up to so many numbers followed their features


def from_2(content: Content) -> None:
    run = content.get("checkpoint")
    if run and run["settings"]["sampler"] == "infer":
        run["state"] = _rounds_from_2(run["state"], len(run["observed"]))
    if "estimator" in content:
        content["estimator"] = _estimator_from_2(content["estimator"])


def _described(template: object, columns: list[str] | None = None) -> Content:
    return {"template": template, "fields": None, "columns": columns}


def from_3(content: Content) -> None:
    """Shapes and the columns of a frame were kept apart, and a table's summaries had no names."""
    if imported := (content.get("table", {}).get("_origin") or {}).get("imported"):
        shapes, columns = imported.pop("shapes"), imported.pop("columns")
        imported["description"] = shapes and _described(shapes, columns)
    state = (content.get("checkpoint") or {}).get("state", {})
    if estimator := content.get("estimator") or state.get("trained"):
        estimator["description"] = _described(estimator.pop("template"), estimator.pop("columns"))
        estimator["novelty"].append(None)
    if feature_map := (estimator or state).get("feature_map"):
        feature_map[0]["averages"] = True
    if summary := content.get("summary"):
        summary["shapes"] = list(map(_described, summary["shapes"]))
    for name in ("pool", "recent"):  # their rows had no weights
        if pool := state.get(name):
            pool.insert(3, np.ones(len(pool[0])))


def from_4(content: Content) -> None:
    """An estimator held a posterior alone, and a run held its data as it had read them."""
    run = content.get("checkpoint") or {}
    state, sampler = run.get("state", {}), run.get("settings", {}).get("sampler")
    estimator = content.get("estimator") or state.get("trained")
    feature_map = (estimator or state).get("feature_map")
    if sampler == "train":
        state["store"], state["features"] = _store(
            state.pop("pool"), None if state["reduced"] else feature_map
        )
    if estimator:
        parts = {name: estimator.pop(name) for name in ("feature_map", "summary")}
        estimator["posterior"] = {**parts, "density": estimator["posterior"]}
        estimator.update(likelihood=None, detector=None, narrowed=False)
        estimator["novelty"].append(None)  # which entries are continuous
    if "summary" in content:
        _summary_from_4(content["summary"])
    if sampler in ("infer", "train"):
        run["settings"]["robust"] = False
    if sampler == "infer":
        run["state"] = _rounds_from_4(state)


def _summary_from_4(summary: Content) -> None:
    """In format 4, a summary from `summaries.learn` had another form than an estimator's."""
    params, summary["network"] = summary.pop("params"), summary.pop("encoder")
    summary["function"] = {"first": [params]}
    if summary["network"]:
        fixed = params.get("statistics")
        summary["function"] = {
            "first": [fixed and [fixed[0], 1 / fixed[1]]],
            "weights": params["weights"],
            "channels": [params["scaling"]],
            "last": [np.zeros(()), params["unit"]],
        }


def _store(pool: list[np.ndarray], feature_map: list[Any] | None) -> tuple[list[np.ndarray], bool]:
    """The rows as they were simulated, where those can be had; and whether they are features."""
    u, held, _, weights, data, features, numbers = pool
    reduced = False
    if feature_map and numbers.shape[1]:
        data = numbers
    elif feature_map:
        architecture, order = feature_map[:2]
        plain = all(kind == "flat" for kind, _, _ in architecture["structures"])
        if data.shape[1]:
            values, *seen = np.split(data, 1 + architecture["gaps"], axis=1)
            data = np.where(seen[0] > 0, values, np.nan) if seen else values
            data = data if order is None else data[:, np.unique(order, return_index=True)[1]]
        else:
            data, reduced = features, not plain or architecture["gaps"] or order is not None
    every = np.ones(len(u), bool)
    # Failed simulations had no rows, so a likelihood could not learn where the simulator fails.
    return [u, held, every, weights, ~every, data], reduced


def _rounds_from_4(state: Content) -> Content:
    """Simulations, proposals and results carry over. The networks are learned afresh."""
    feature_map, encoder = state["feature_map"], state["encoder"]
    store, reduced = _store(state["pool"], feature_map)
    inherited = ["features", feature_map] if reduced else None
    if encoder is not None:
        inherited = ["network", encoder]
    if inherited:
        feature_map = _feature_map([["flat", [store[-1].shape[1]], []]])
        feature_map[0]["averages"] = True
    finished = len(state["result"]["generations"]) if state["result"] else 0
    begun = finished + (state["done"] > (state["ends"][finished - 1] if finished else 0))
    return {
        **{name: state[name] for name in ("piece", "done", "proposals", "result")},
        "store": store,
        "ends": state["ends"][:begun],
        "tries": [*state["tries"], 0][: finished + 1],
        "feature_map": feature_map,
        "course": [],
        "inherited": inherited,
    }


def _feature_map(structures: list[Any]) -> list[Any]:
    """Fixed features alone, since the raw data were not kept."""
    plain: Content = {"networks": [], "given": None, "reads_values": False, "gaps": False}
    return [{"structures": structures, **plain}, None]


def _rounds_from_2(state: Content, width: int) -> Content:
    """The simulations and the proposals carry over. The next round learns its networks afresh."""
    u, rows, held, _ = state["pool"]
    none, feature_map, encoder = rows[:, :0], None, None
    arrays = [rows, none, none]
    if reading := state.get("reading"):
        structures, _, encoder = reading
        plain = encoder is None and all(kind == "flat" for kind, _, _ in structures)
        numbers = rows[:, -width:] if width <= _FEW and encoder is None else none
        features = rows if plain or width > _FEW else rows[:, :-width]
        arrays = [none, features, numbers]
        flat = [["flat", [features.shape[1]], []]]
        feature_map = _feature_map(flat if plain or encoder is not None else structures)
    if recent := None if encoder is not None else state.get("recent"):
        recent = [recent[0], recent[2], recent[3], recent[1], *[recent[1][:, :0]] * 2]
    return {
        **{name: state[name] for name in ("piece", "ends", "done", "tries", "result")},
        "pool": [u, held, np.zeros(len(u)), *arrays],
        "proposals": state["focuses"],
        "feature_map": feature_map,
        "summary": None,
        "metric": None,
        "recent": recent,
        "score": [state.get("lead"), state.get("losses", 0)],
        "encoder": encoder,
    }


def _estimator_from_2(old: Content) -> Content:
    """In format 2, the mixture density networks read the scaled features directly."""
    structures, (scaling, origin, whitener, slopes, intercept, members) = (
        old["reading"][0],
        old["network"],
    )
    (first, blocks, last), size = members[0], len(origin)
    components = len(last[1]) // (1 + 2 * size + size * (size - 1) // 2)
    centre, inverse = (np.split(x, 2)[0] for x in scaling[1:])
    plain = all(kind == "flat" for kind, _, _ in structures)
    constants = np.full(sum(math.prod(shape) for _, shape, _ in structures), np.nan)
    # Features of an array follow those before it, so only the plain ones at either end are found.
    for side in (1, -1):
        ends = (i for i, structure in enumerate(structures[::side]) if structure[0] != "flat")
        count = sum(
            math.prod(v[1]) for v in structures[::side][: len(structures) if plain else next(ends)]
        )
        constants[::side][:count] = np.where(inverse == 0, centre, np.nan)[::side][:count]
    spread = 1 / np.where(inverse > 0, inverse, np.inf)
    coarse = is_coarse(centre, spread) & (first[0].dtype == np.float64)
    what = "the data that this estimator was trained on"
    rounding = rounding_advice(what, centre[coarse][0], spread[coarse][0]) if coarse.any() else None
    kept = ("layout", "template", "num_simulations", "num_invalid", "check", "alone", "columns")
    return {
        **{name: old[name] for name in kept},
        "probe": old.get("probe"),
        **dict.fromkeys(["prior", "families", "masking"]),
        "feature_map": _feature_map(structures),
        "summary": {
            "features": scaling,
            "first": [None],
            "channels": [],
            **dict.fromkeys(["values", "weights", "outputs", "second", "mask"]),
        },
        "posterior": {
            **{"origin": origin, "whitener": whitener, "slopes": slopes, "intercept": intercept},
            "members": [np.stack(x) for x in zip(*map(jax.tree.leaves, members))],
            "density": {"components": components, "depth": len(blocks), "width": len(first[1])},
        },
        "novelty": [constants, rounding, old["cloud"], old["limit"]],
    }
