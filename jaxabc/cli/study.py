"""The steps of `jaxabc history`. Each keeps its work in a folder, and goes on from there."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxabc
from jaxabc.checks.choice import ModelChoice
from jaxabc.checks.fit import fit_among
from jaxabc.experiments import completed
from jaxabc.numerics.keys import as_seed
from jaxabc.popgen.project import Project
from jaxabc.runtime.progress import progress_bar

PIECE = 4096  # simulations in one file
FIT_ROWS = 20_000


class Findings(NamedTuple):
    project: Project
    observed: np.ndarray
    tables: dict[str, jaxabc.Table]
    fits: dict[str, float]  # each scenario's p-value
    choice: ModelChoice | None
    best: str
    result: jaxabc.Result
    predictive: list[float]  # by statistic, the p-value under the posterior
    warnings: list[str]

    def shares_below(self, name: str) -> np.ndarray:
        rows = self.tables[name].summaries
        return (rows < self.observed).mean(axis=0) + (rows == self.observed).mean(axis=0) / 2


class Study:
    def __init__(self, project: Project, out: Path, seed: int, *, progress: bool) -> None:
        self._project, self._seed, self._progress = project, as_seed(seed), progress
        # Other files or another seed get another folder, so that nothing is mixed up or lost.
        identity = repr(
            [[file.read_bytes() for file in project.files], seed, jax.numpy.result_type(float).name]
        )
        self._work = out / "work" / hashlib.sha256(identity.encode()).hexdigest()[:12]
        self._work.mkdir(parents=True, exist_ok=True)

    def _table(self, number: int, name: str, total: int) -> jaxabc.Table:
        model, parts, size = self._project.models[name], [], min(PIECE, total)
        with progress_bar(self._progress) as show:
            for index in range(-(-total // size)):
                show(f"simulating {name}", index * size / total)
                if not (path := self._work / f"scenario{number}-{size}-{index}.abc").exists():
                    key = self._seed.child(number * 2**20 + index)
                    part = jaxabc.simulate(key, model, num_simulations=size, progress=False)
                    if part.num_simulations < size:
                        raise KeyboardInterrupt
                    part.save(path)
                parts.append(jaxabc.load(path))
            show(f"simulating {name}", 1)
        return dataclasses.replace(
            parts[0],
            particles={
                n: np.concatenate([p.particles[n] for p in parts]) for n in parts[0].particles
            },
            summaries=np.concatenate([part.summaries for part in parts]),
            num_simulations=size * len(parts),
        )

    def run(self, simulations: int, say: Callable[[str], None], warnings: list[str]) -> Findings:
        project, child, progress = self._project, self._seed.child, self._progress
        models, data = project.models, project.genotypes
        summary = next(iter(models.values())).summary
        assert summary is not None
        observed = np.asarray(jax.jit(summary)(data))
        if undefined := [n for n, x in zip(project.statistics, observed) if not np.isfinite(x)]:
            raise ValueError(f"the data have too few genotypes for {undefined}; leave those out")
        tables = {name: self._table(n, name, simulations) for n, name in enumerate(models, 1)}
        fits = {
            name: fit_among(tables[name].summaries[:FIT_ROWS], observed).p_value for name in models
        }
        for name, p in fits.items():
            say(f"Prior check of {name}: p = {p:.2g}")

        choice, best = None, next(iter(models))
        if len(models) > 1:
            choice = jaxabc.model_choice(
                child(0), models, data, prior=project.weights, tables=tables, progress=progress
            )
            best = max(models, key=choice.probabilities.__getitem__)
            say(f"\n{choice}\n")
        checkpoint = self._work / f"{best.replace(' ', '')}-{simulations}-posterior.abc"
        result = jaxabc.infer(
            child(1),
            models[best],
            data,
            table=tables[best],
            max_simulations=simulations // 2,
            structure="flat",
            checkpoint=checkpoint,
            progress=progress,
        )
        say(f"{best}\n{completed(result)}\n")
        check = jaxabc.checks.predictive(child(2), models[best], data, result, num_simulations=2000)
        return Findings(
            project,
            observed,
            tables,
            fits,
            choice,
            best,
            result,
            list(check.p_values.values()),
            warnings,
        )
