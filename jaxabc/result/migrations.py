"""All that knows of older formats: it turns their content into that of the present one."""

import math
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.rounding import is_coarse, rounding_advice

Content: TypeAlias = dict[str, Any]  # as a file holds it
_FEW = 32  # in version 2, data of up to so many numbers followed their features


def upgrade(content: Content, version: int) -> Content:
    run = content.get("checkpoint")
    if run and version < 2:
        _checkpoint_from_1(run)
    if run and version < 3:
        run["batch_keys"] = True
        if run["settings"]["sampler"] in ("pmc", "prc"):
            run["state"]["parents"] = run["settings"]["num_particles"]
        if run["settings"]["sampler"] == "infer":
            run["state"] = _rounds_from_2(run["state"], len(run["observed"]))
    if "estimator" in content and version < 3:
        content["estimator"] = _estimator_from_2(content["estimator"])
    if version < 4:
        _from_3(content)
    return content


def _described(template: object, columns: list[str] | None = None) -> Content:
    return {"template": template, "fields": None, "columns": columns}


def _from_3(content: Content) -> None:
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
    _add_tickets(state, (content.get("checkpoint") or {}).get("settings", {}).get("sampler"))
    for name in ("pool", "recent"):  # their rows had no weights
        if pool := state.get(name):
            pool.insert(3, np.ones(len(pool[0])))


def _add_tickets(state: Content, sampler: str | None) -> None:
    """Simulations did not keep what gave their keys, which a row of zeros stands for."""
    tables = []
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


def _checkpoint_from_1(run: Content) -> None:
    """It held the head of the first batch, if the run got past its pilot."""
    run["coordinates"], run["fingerprint"] = "natural", None
    if run["probe"] is not None:
        z, log_prior, summaries, distances = run["probe"]
        purposes = {"pmc": Purpose.GENERATION, "prc": Purpose.GENERATION, "infer": Purpose.GIVEN}
        (impl, words), sampler = run["settings"]["key"], run["settings"]["sampler"]
        stream = Seed(np.array(words, np.uint32), impl).stream(purposes.get(sampler, Purpose.TABLE))
        rows = max(min(run["batch_size"], run["spent"], 2**16), len(z))
        probe = [stream, 0, np.resize(z, (rows, z.shape[1])), summaries, distances]
        run["fingerprint"] = [{}, z, log_prior, [probe]]
    if run["settings"]["sampler"] == "rejection":  # nor its total, nor its number of devices
        run["state"].update(total=math.inf, surplus=255)
    if run["settings"]["sampler"] == "infer" and run["state"]["guide"]:
        run["state"]["reading"] = [[], "", None]  # it read plain numbers


def _feature_map(structures: list[Any]) -> list[object]:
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
    """Its mixture density networks read the scaled features directly."""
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
