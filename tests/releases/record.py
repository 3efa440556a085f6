"""Pins the installed release: `python -m tests.releases.record tests/releases/COMMIT`.

It writes the manual's examples, a result, a table, an unfinished checkpoint of each sampler and,
under `learned/`, estimators with their answers and checkpoints of `infer` on raw data. Under
`study/` are an estimator with networks, sizes and gaps, a learned summary and more checkpoints.
Under `rows/` are an estimator with a likelihood by rows, a sweep, and runs with known noise.
The files are never made again, so the models and calls below may be added to but not changed.
"""

import contextlib
import dataclasses
import itertools
import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxabc
from tests.helpers import ROOT, blocks


def simulator(key, theta):
    return jnp.array([theta["mu"], jnp.log10(theta["rate"])]) + jax.random.normal(key, (2,))


MODEL = jaxabc.Model({"mu": dist.Normal(0.0, 1.0), "rate": dist.LogUniform(1e-2, 1e2)}, simulator)
OBSERVED = [1.0, -0.5]
POPULATION = {"num_particles": 300, "epsilon": [2, 1, 0.3], "batch_size": 256}
CHAINS = {"num_steps": 6000, "thin": 10, "num_chains": 8}
# By sampler: its options, and the first tick of a false clock at which the run may be stopped.
CALLS = {
    "pmc": (POPULATION, 10),
    "prc": (POPULATION, 10),
    "rejection": ({"num_simulations": 20_000, "epsilon": 0.3, "batch_size": 500}, 10),
    "mcmc": ({"epsilon": 0.7, **CHAINS}, 300),
    "tempered_mcmc": ({"epsilon_mean": 0.7, **CHAINS}, 300),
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
        # Since format 5 a call may sample a likelihood, and then differs from the pure function.
        "sampled": np.quantile(
            estimator.sample(0, raw_data(shape), 40_000), [0.1, 0.5, 0.9], axis=0
        ).tolist(),
    }


def stop_midway(call, name, path, ticks):
    """On a false clock, at the first of some growing limits that leaves a sample."""
    for limit in ticks * 1.3 ** np.arange(12):
        path.unlink(missing_ok=True)
        with (
            mock.patch("time.monotonic", map(float, itertools.count()).__next__),
            contextlib.suppress(jaxabc.SamplingError),
        ):
            stopped = call(name, checkpoint=path, max_seconds=limit)
            assert stopped.stop_reason.startswith("max_seconds"), name
            return
    raise AssertionError(f"{name} never had a sample")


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
        stop_midway(run_raw, name, folder / f"infer_{name}.abc", 260)


def trials(key, theta):
    dose, noise, drift = jax.random.normal(key, (3, 40))
    response = theta["slope"] * dose + noise
    return {
        "dose": dose,
        "response": response,
        "level": theta["trend"] * np.arange(40) / 40 + drift,
    }


STUDY = jaxabc.Model({"slope": dist.Normal(0.0, 1.0), "trend": dist.Uniform(-2.0, 2.0)}, trials)
AT = {"slope": 0.6, "trend": 0.5}


def subject(length):
    """A short one has a gap too."""
    dose, noise, drift = np.random.default_rng(0).normal(size=(3, 40))[:, :length]
    noise[3] = noise[3] if length == 40 else np.nan
    return {"dose": dose, "response": 0.7 * dose + noise, "level": np.arange(length) / 40 + drift}


def study_answers(estimator, learned):
    found = {"learned": np.asarray(learned(subject(40))).tolist()}
    for length in (15, 40):
        draws = estimator(0, data := subject(length), num_draws=40_000).particles
        found[f"quantiles {length}"] = np.quantile(
            np.c_[draws["slope"], draws["trend"]], [0.1, 0.5, 0.9], axis=0
        ).tolist()
        found[f"summary {length}"] = np.asarray(estimator.summary(data)).tolist()
        found[f"log_prob {length}"] = float(estimator.log_prob(AT, data))
    return found


def frame_table():
    """Its columns are not in the order of their names."""
    theta, first, second = np.random.default_rng(0).normal(size=(3, 2000))
    model = jaxabc.Model(dist.Normal(0.0, 1.0))
    frame = pd.DataFrame({"v": theta + first, "u": second})
    return model, jaxabc.Table.from_arrays(model, theta, frame)


def run_study(name, **options):
    """Runs whose checkpoints hold more than those of `CALLS`, or depend on a default."""
    options["progress"] = False
    if name == "train":
        return jaxabc.train(0, MODEL, **{"max_simulations": 1000} | options)
    if name == "train_table":
        model, table = frame_table()
        return jaxabc.train(0, model, table=table, **options)
    if name == "infer_networks":
        options = {"max_simulations": 5000} | options
        return jaxabc.infer(0, raw_model((40,)), raw_data((40,)), structure="series", **options)
    if name == "noise":
        model = jaxabc.Model(
            dist.Normal(0.0, 3.0),
            lambda key, theta: theta * jnp.ones(4),
            noise=lambda data, theta: dist.Normal(data, 0.5),
        )
        return jaxabc.pmc(0, model, np.array([1.0, 0.5, 1.5, 1.0]), num_particles=500, **options)
    with ThreadPoolExecutor(1) as pool:
        wrapped = jaxabc.python_simulator(lambda rng, t: rng.normal(t), like=0.0, executor=pool)
        model = jaxabc.Model(dist.Normal(0.0, 1.0), wrapped)
        return jaxabc.pmc(0, model, 2.0, num_particles=400, epsilon=[2, 1, 0.5], **options)


def record_study(folder):
    folder.mkdir()
    estimator = jaxabc.train(
        0, STUDY, sizes=(10, 40), missing=0.2, max_simulations=5000, progress=False
    )
    assert "network" in repr(estimator)
    method = jaxabc.summaries.Neural(jaxabc.summaries.DeepSet(width=8), num_steps=300)
    learned = jaxabc.summaries.learn(0, STUDY, method, progress=False)
    estimator.save(folder / "estimator.abc")
    learned.save(folder / "summary.abc")
    (folder / "answers.json").write_text(json.dumps(study_answers(estimator, learned)) + "\n")
    frame_table()[1].save(folder / "frame_table.abc")
    for name in ("train", "train_table"):
        run_study(name, checkpoint=folder / f"{name}.abc")
    for name in ("noise", "python"):
        run_study(name, checkpoint=folder / f"{name}.abc", max_generations=1 + (name == "python"))
    stop_midway(run_study, "infer_networks", folder / "infer_networks.abc", 300)


def line(key, theta):
    dose, noise = jax.random.normal(key, (2, 60))
    return {"dose": dose, "response": theta["slope"] * dose + theta["level"] + noise}


LINE = jaxabc.Model({"slope": dist.Normal(0.0, 1.0), "level": dist.Normal(0.0, 1.0)}, line)
SWEPT = [[1.0, -0.5], [0.0, 0.0], [-1.0, 1.0]]


def line_data():
    dose, noise = np.random.default_rng(0).normal(size=(2, 60))
    return {"dose": dose, "response": 0.7 * dose - 0.3 + noise}


def line_answers(estimator):
    at = [{"slope": 0.7, "level": level} for level in (-0.3, 0.2)]
    return [float(estimator.log_likelihood(theta, line_data())) for theta in at]


def known_noise(size):
    """Each parameter is seen once, at 1, so its posterior is N(0.8, 0.2)."""
    return jaxabc.Model(
        dist.Normal(np.zeros(size), 1.0),
        lambda key, theta: theta,
        noise=lambda data, theta: dist.Normal(data, 0.5),
    )


def run_rows(name, **options):
    """A sweep, runs with known noise, and runs that leave everything to the defaults."""
    options["progress"] = False
    if name == "sweep":
        return jaxabc.sweep(0, MODEL, SWEPT, num_particles=400, epsilon=[2, 1, 0.5], **options)
    if name == "default_sweep":
        return jaxabc.sweep(0, MODEL, SWEPT, num_particles=400, **options)
    if name == "default_pmc":
        return jaxabc.pmc(0, MODEL, OBSERVED, **options)
    if name == "default_rejection":
        return jaxabc.rejection(0, MODEL, OBSERVED, batch_size=50, **options)
    if name == "weighted":
        return jaxabc.rejection(0, known_noise(2), np.ones(2), batch_size=500, **options)
    size = {"tempered": 2, "moved": 12}[name]
    return jaxabc.pmc(0, known_noise(size), np.ones(size), **options)


def record_rows(folder):
    folder.mkdir()
    estimator = jaxabc.train(0, LINE, max_simulations=3000, progress=False)
    assert "learned posterior" not in repr(estimator)
    estimator.save(folder / "estimator.abc")
    (folder / "answers.json").write_text(json.dumps(line_answers(estimator)) + "\n")
    for name in ("sweep", "default_sweep", "default_pmc"):
        run_rows(name, checkpoint=folder / f"{name}.abc", max_generations=2)
    for name in ("tempered", "moved"):
        run_rows(name, checkpoint=folder / f"{name}.abc", max_generations=1)
    for name in ("weighted", "default_rejection"):
        stop_midway(run_rows, name, folder / f"{name}.abc", 10)


def run(name, **options):
    sampler = getattr(jaxabc, name)
    return sampler(0, MODEL, OBSERVED, progress=False, **CALLS[name][0] | options)


def examples(root):
    """The code of a manual, by page."""
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    return {page.stem: "\n".join(found) for page in pages if (found := blocks(page, "python"))}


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
        stop_midway(run, name, folder / f"{name}.abc", ticks)
    record_learned(folder / "learned")
    record_study(folder / "study")
    record_rows(folder / "rows")
    stored = {path.stem: contents(jaxabc.load(path)) for path in sorted(folder.glob("*.abc"))}
    for name, table in {"examples": examples(ROOT), "contents": stored}.items():
        write(folder / f"{name}.json", table)


def write(path, table):
    rows = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
