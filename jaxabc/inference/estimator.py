"""A posterior that is learned once, and then serves any data set."""

import math
from collections.abc import Callable

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.problem import NO_GAPS, Problem, problem_of
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.inference.diagnostics import miscalibration
from jaxabc.inference.posteriors import npe
from jaxabc.inference.space import Unbounded
from jaxabc.inference.trained import Trained
from jaxabc.learning.summary import summarise
from jaxabc.model import Model, shapes
from jaxabc.model.observed import as_data, data_sets
from jaxabc.model.output import simulated_shapes
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import as_seed
from jaxabc.result import Generation, Result, archive
from jaxabc.result.result import result_of
from jaxabc.result.smoothing import inside_support, particles_at
from jaxabc.samplers.posing import in_columns, standing_in
from jaxabc.text import printable
from jaxabc.types import Data, Key, Observed, PathLike, Points

MAX_TRIES = 20  # rounds of draws, when a constraint refuses some
BLOCK = 16  # data sets that are summarised at a time


def problem_for(model: Model, template: object) -> Problem:
    """An estimator needs the shapes of the data, but no simulator."""
    if template and simulated_shapes(model) is None:
        model = standing_in(model, shapes.decode(template))
    return problem_of(model, "threefry2x32")


class Estimator:
    """What `train` returns. Call it with a key and data to get a `Result`."""

    def __init__(self, learned: Trained, model: Model | None) -> None:
        self._trained = learned
        self._problem = problem_for(model, learned.template) if model else None
        self._model = self._problem.model if self._problem else None
        self._like = self._problem.data_shape if self._problem else shapes.decode(learned.template)
        self._space = Unbounded(learned.layout, jnp.result_type(float))

    def __call__(self, key: Key, observed: Data, *, num_draws: int = 4000) -> Result | list[Result]:
        """The posterior for one data set, or a list of them for several.

        Several come as a list of data sets, or as one with an extra leading axis on each array.
        """
        rng, count = as_seed(key).generator(), as_count("num_draws", num_draws, 2)
        trained, observed = self._trained, in_columns(observed, self._trained.columns)
        batch = data_sets(observed, self._like)
        rows = np.stack([self._observe(data) for data in (batch or [observed])])
        summaries, features = in_blocks(self._read, BLOCK, rows)
        strange = trained.novelty.strange(rows, trained.summary.features(features))
        if strange.any():
            which = f"data sets {np.flatnonzero(strange).tolist()[:20]}" if batch else "these data"
            warn(
                f"{which} are unlike those that the estimator was trained on, so the posterior is "
                "an extrapolation; check that the model and its prior can produce them"
            )
        results = [self._result(rng, count, *each) for each in zip(summaries, features, strange)]
        return results if batch else results[0]

    def _read(self, rows: jax.Array) -> tuple[jax.Array, ...]:
        data, features = self._trained.feature_map(rows)
        return summarise(self._trained.summary, data, features), features

    def _observe(self, data: Data) -> Observed:
        if self._problem:
            return self._problem.observe(data)
        data, doubts = as_data(data, self._like, flattened=True)
        if any(np.isnan(x).any() for x in jax.tree.leaves(data)):
            raise ValueError(NO_GAPS)
        for doubt in doubts:
            warn(doubt)
        return np.concatenate(
            [np.ravel(x) for x in jax.tree.leaves(data)], dtype=jnp.result_type(float)
        )

    def _draw(self, rng: np.random.Generator, summary: np.ndarray, count: int) -> Points:
        layout, parts = self._trained.layout, []
        for _ in range(MAX_TRIES):
            z = self._space.to_z(npe.draws(rng, self._trained.posterior, summary[None], count)[0])
            parts.append(z if layout.complete else z[inside_support(layout, self._model, z)])
            if sum(map(len, parts)) >= count:
                return np.concatenate(parts)[:count]
        raise SamplingError(
            "nearly all of the learned posterior breaks the prior's constraint; check that the "
            "model can produce these data, or train on more simulations"
        )

    def _result(
        self,
        rng: np.random.Generator,
        count: int,
        summary: np.ndarray,
        features: Observed,
        strange: bool,
    ) -> Result:
        trained, z = self._trained, self._draw(rng, summary, count)
        generation = Generation(
            particles=particles_at(trained.layout, self._model, z),
            weights=np.full(count, 1 / count),
            distances=np.zeros(count),
            epsilon=0.0,
            ess=float(count),
            num_simulations=trained.num_simulations,
            acceptance_rate=1.0,
        )
        result = result_of(
            self._model,
            trained.layout,
            generation,
            np.broadcast_to(features, (count, len(features))),
            features,
            method="estimator",
            stop_reason=f"num_simulations: it was trained on {trained.num_simulations:,} of them",
            num_invalid=trained.num_invalid,
        )
        doubts = miscalibration(trained.check)
        doubts += ["the data are unlike the training set"] if strange else []
        choices = f"{trained.feature_map}; a learned posterior"
        result.info.update(choices=choices, check=trained.check, doubts=doubts)
        return result

    def summary(self, data: Data) -> jax.Array:
        """The learned summary of one data set: the parameters' posterior means and log scales.

        It is a differentiable JAX function, and includes the model's own summary. Use it as in
        `dataclasses.replace(model, summary=estimator.summary)`.
        """
        if (self._problem is None or self._problem.is_raw) and hasattr(data, "keys"):
            data = as_data(data, self._like, flattened=True)[0]  # by name
        row = self._problem.summary_of(data) if self._problem else flatten(data)
        structures = self._trained.feature_map.architecture.structures
        if row.size != (size := sum(math.prod(structure.shape) for structure in structures)):
            raise ValueError(f"the summary was learned on {size} numbers, not {row.size}")
        return self._trained.posterior.moments(self._read(row[None])[0][0])

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`."""
        archive.write(path, {"estimator": self._trained.pack(self._problem)})

    def __reduce__(self) -> tuple[Callable[[bytes], "Estimator"], tuple[bytes]]:
        """Functions are pickled by value. The simulator, which may hold anything, stays behind."""
        model = self._model and standing_in(self._model, self._like)
        return _unpickle, (cloudpickle.dumps((self._trained, model)),)

    def __repr__(self) -> str:
        trained, check = self._trained, self._trained.check
        names = ", ".join(site.name for site in trained.layout.sites)
        return printable(
            f"Estimator of {names} from {trained.num_simulations:,} simulations; "
            f"{trained.feature_map}; "
            f"90% intervals held the truth in {check['coverage']:.0%} of {check['num_held_out']} "
            "held-out simulations, for the worst parameter"
        )


def _unpickle(payload: bytes) -> Estimator:
    return Estimator(*cloudpickle.loads(payload))
