"""Pins the installed release: `python -m tests.releases.record tests/releases/COMMIT`.

It writes the public signatures, a result, a table, an unfinished checkpoint of each sampler and,
under `learned/`, estimators with their answers and checkpoints of `infer` on raw data.
The files are never made again, so the models and calls below may be added to but not changed.
"""

import dataclasses
import importlib
import inspect
import itertools
import json
import sys
import types
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc


def simulator(key, theta):
    return jnp.array([theta["mu"], jnp.log10(theta["rate"])]) + jax.random.normal(key, (2,))


MODEL = jaxabc.Model({"mu": dist.Normal(0.0, 1.0), "rate": dist.LogUniform(1e-2, 1e2)}, simulator)
OBSERVED = [1.0, -0.5]
POPULATION = {"num_particles": 300, "epsilon": [2, 1, 0.3], "batch_size": 256}
CHAINS = {"num_steps": 6000, "thin": 10, "num_chains": 8}
# By sampler: its options, and the tick of a false clock at which the recorded run is stopped.
CALLS = {
    "pmc": (POPULATION, 70),
    "prc": (POPULATION, 70),
    "rejection": ({"num_simulations": 20_000, "epsilon": 0.3, "batch_size": 500}, 40),
    "mcmc": ({"epsilon": 0.7, **CHAINS}, 1500),
    "tempered_mcmc": ({"epsilon_mean": 0.7, **CHAINS}, 1500),
    "infer": ({"max_simulations": 4000}, 130),
}


def raw_model(shape):
    def simulator(key, theta):
        return theta[0] + theta[1] * jax.random.normal(key, shape)

    return jaxabc.Model(dist.Uniform(np.array([-2, 0.5]), np.array([2, 2.0])), simulator)


def raw_data(shape):
    return 0.5 + np.random.default_rng(0).normal(size=shape)


SHAPES = {"set": (40,), "series": (40,), "grid": (8, 6)}


def run_raw(name, **options):
    """`infer` on a set of draws, read by its features or by a network."""
    network = jaxabc.summaries.Neural(jaxabc.summaries.DeepSet(width=8), num_steps=300)
    return jaxabc.infer(
        0,
        raw_model(SHAPES["set"]),
        raw_data(SHAPES["set"]),
        max_simulations=2000,
        structure={"features": "set", "network": network}[name],
        progress=False,
        **options,
    )


def answers(estimator, shape):
    draws = estimator(0, raw_data(shape), num_draws=40_000).particles
    return {
        "quantiles": np.quantile(draws, [0.1, 0.5, 0.9], axis=0).tolist(),
        "summary": np.asarray(estimator.summary(jnp.asarray(raw_data(shape)))).tolist(),
    }


def record_learned(folder):
    folder.mkdir()
    found = {}
    for kind, shape in SHAPES.items():
        model = raw_model(shape)
        estimator = jaxabc.train(0, model, max_simulations=500, structure=kind, progress=False)
        estimator.save(folder / f"{kind}.abc")
        found[kind] = answers(estimator, shape)
    (folder / "answers.json").write_text(json.dumps(found) + "\n")
    for name in ("features", "network"):
        with mock.patch("time.monotonic", map(float, itertools.count()).__next__):
            stopped = run_raw(name, checkpoint=folder / f"infer_{name}.abc", max_seconds=260)
        assert stopped.stop_reason.startswith("max_seconds"), name


def run(name, **options):
    sampler = getattr(jaxabc, name)
    return sampler(0, MODEL, OBSERVED, progress=False, **CALLS[name][0] | options)


def signature(function):
    def default(value):
        plain = value is None or isinstance(value, int | float | str | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "given"

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name[0] != "_"]


def public_names():
    """Each public name's parameters; None for one that is not called."""
    found = {}

    def add(path, value):
        found[path] = None
        if isinstance(value, types.ModuleType):
            for name in importlib.import_module(path).__all__:
                add(f"{path}.{name}", getattr(value, name))
        elif isinstance(value, type) and not issubclass(value, BaseException):
            if not getattr(value, "_is_protocol", False):
                found[path] = signature(value)
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            found.update({f"{path}.{f.name}": None for f in fields if f.name[0] != "_"})
            for name in set(dir(value)) - set(dir(tuple)):
                if name[0] != "_":
                    member = getattr(value, name)
                    found[f"{path}.{name}"] = (
                        signature(member) if inspect.isfunction(member) else None
                    )
        elif inspect.isfunction(value):
            found[path] = signature(value)

    add("jaxabc", jaxabc)
    return found


def contents(item):
    """Every public field of a result or a table, as plain data; arrays by shape and sum."""
    if dataclasses.is_dataclass(item):
        names = [f.name for f in dataclasses.fields(item) if f.name[0] != "_"]
        item = {name: getattr(item, name) for name in names}
    if isinstance(item, dict):
        return {name: contents(value) for name, value in item.items()}
    if isinstance(item, list | tuple):
        return [contents(value) for value in item]
    if isinstance(item, np.ndarray):
        return [item.dtype.name, list(item.shape), f"{item.sum(dtype=float):.10g}"]
    return item


def record(folder):
    folder.mkdir()
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    run("pmc").save(folder / "result.abc")
    jaxabc.simulate(0, MODEL, num_simulations=500, progress=False).save(folder / "table.abc")
    for name, (_, ticks) in CALLS.items():
        with mock.patch("time.monotonic", map(float, itertools.count()).__next__):
            stopped = run(name, checkpoint=folder / f"{name}.abc", max_seconds=ticks)
        assert stopped.stop_reason.startswith("max_seconds"), name
    record_learned(folder / "learned")
    stored = {path.stem: contents(jaxabc.load(path)) for path in sorted(folder.glob("*.abc"))}
    for name, table in {"names": public_names(), "contents": stored}.items():
        rows = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
