"""A posterior that is learned once, and then serves any data set."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.fingerprint import agree_but_for_rounding
from jaxabc.engine.problem import NO_GAPS, Problem, problem_of
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.inference.reading import Reading
from jaxabc.inference.space import Unbounded
from jaxabc.inference.verdict import miscalibration
from jaxabc.learning import structure
from jaxabc.learning.conditional import Conditional
from jaxabc.learning.structure import read_in_blocks
from jaxabc.model import Model, shapes
from jaxabc.model.layout import Layout
from jaxabc.model.observed import as_data
from jaxabc.model.output import simulated_shapes
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.outliers import Cloud
from jaxabc.result import Generation, Result, archive, storage
from jaxabc.result.result import result_of
from jaxabc.result.smoothing import inside_support, particles_at
from jaxabc.samplers.posing import in_columns, standing_in
from jaxabc.text import printable
from jaxabc.types import Data, Key, Observed, PathLike, Points

MAX_TRIES = 20  # rounds of draws, when a constraint refuses some


class Learned(NamedTuple):
    """All of an estimator that a file holds."""

    layout: Layout
    reading: Reading
    network: Conditional
    cloud: Cloud  # of scaled features
    limit: float  # the isolation beyond which data are unlike the training set
    template: object  # the shapes of a data set
    num_simulations: int
    num_invalid: int
    check: dict[str, float]
    alone: bool  # it reads a data set without the model
    columns: list[str] | None  # of the frame that its table came from


class Estimator:
    """What `train` returns. Call it with a key and data to get a `Result`."""

    def __init__(self, learned: Learned, model: Model | None) -> None:
        if model is not None and learned.template and simulated_shapes(model) is None:
            model = standing_in(model, shapes.decode(learned.template))
        self._learned, self._model = learned, model
        self._problem = model and problem_of(model, "threefry2x32")
        self._like = self._problem.data_shape if self._problem else shapes.decode(learned.template)
        self._space = Unbounded(learned.layout, jnp.result_type(float))

    def __call__(self, key: Key, observed: Data, *, num_draws: int = 4000) -> Result | list[Result]:
        """The posterior for one data set, or a list of them for several.

        Several come as a list of data sets, or as one with an extra leading axis on each array.
        """
        rng, count = as_seed(key).generator(), as_count("num_draws", num_draws, 2)
        observed = in_columns(observed, self._learned.columns)
        batch = _split(observed, self._like)
        rows = np.stack([self._observe(data) for data in (batch or [observed])])
        learned, features = self._learned, read_in_blocks(self._learned.reading.views, rows)
        strange = learned.cloud.isolation(learned.network.scaling(features)) > learned.limit
        if strange.any():
            which = f"data sets {np.flatnonzero(strange).tolist()[:20]}" if batch else "these data"
            warn(
                f"{which} are unlike those that the estimator was trained on, so the posterior is "
                "an extrapolation; check that the model and its prior can produce them"
            )
        mixtures = learned.network.predict(features).mixtures()
        results = [self._result(rng, count, *each) for each in zip(mixtures, features, strange)]
        return results if batch else results[0]

    def _observe(self, data: Data) -> Observed:
        if self._problem:
            return self._problem.observe(data)
        leaves = jax.tree.leaves(as_data(data, self._like, flattened=True)[0])
        if any(np.isnan(x).any() for x in leaves):
            raise ValueError(NO_GAPS)
        return np.concatenate([np.ravel(x) for x in leaves], dtype=jnp.result_type(float))

    def _draw(self, rng: np.random.Generator, mixture: Mixture, count: int) -> Points:
        learned, parts = self._learned, []
        for _ in range(MAX_TRIES):
            z = self._space.to_z(learned.network.natural(mixture.draw(rng, count)))
            parts.append(
                z if learned.layout.complete else z[inside_support(learned.layout, self._model, z)]
            )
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
        mixture: Mixture,
        features: Observed,
        strange: bool,
    ) -> Result:
        learned, z = self._learned, self._draw(rng, mixture, count)
        generation = Generation(
            particles=particles_at(learned.layout, self._model, z),
            weights=np.full(count, 1 / count),
            distances=np.zeros(count),
            epsilon=0.0,
            ess=float(count),
            num_simulations=learned.num_simulations,
            acceptance_rate=1.0,
        )
        result = result_of(
            self._model,
            learned.layout,
            generation,
            np.broadcast_to(features, (count, len(features))),
            features,
            method="estimator",
            stop_reason=f"num_simulations: it was trained on {learned.num_simulations:,} of them",
            num_invalid=learned.num_invalid,
        )
        doubts = miscalibration(learned.check) + ["the data are unlike the training set"] * int(
            strange
        )
        result.info.update(
            choices=f"{learned.reading}; a learned posterior", check=learned.check, doubts=doubts
        )
        return result

    def summary(self, data: Data) -> jax.Array:
        """The learned summary of one data set: the parameters' posterior means and log scales.

        It is a differentiable JAX function, and includes the model's own summary. Use it as in
        `dataclasses.replace(model, summary=estimator.summary)`.
        """
        row = self._problem.summary_of(data) if self._problem else flatten(data)
        views = self._learned.reading.views
        if row.size != (size := sum(math.prod(view.shape) for view in views)):
            raise ValueError(f"the summary was learned on {size} numbers, not {row.size}")
        return self._learned.network.moments(structure.read(views, row[None])[0])

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`."""
        fields = {**self._learned._asdict(), "layout": dataclasses.asdict(self._learned.layout)}
        if self._problem:
            fields["probe"] = _probe(self._problem)
        archive.write(path, {"estimator": fields})

    def __repr__(self) -> str:
        learned, check = self._learned, self._learned.check
        names = ", ".join(site.name for site in learned.layout.sites)
        return printable(
            f"Estimator of {names} from {learned.num_simulations:,} simulations; "
            f"{learned.reading}; "
            f"90% intervals held the truth in {check['coverage']:.0%} of {check['num_held_out']} "
            "held-out simulations, for the worst parameter"
        )


def _split(observed: Data, like: Data) -> list[Data] | None:
    """The data sets of a batch; None for a single one."""
    examples = jax.tree.leaves(like)
    if isinstance(observed, list) and observed and not isinstance(like, jax.ShapeDtypeStruct):
        whole = isinstance(like, list | tuple) and not isinstance(observed[0], list | tuple)
        single = whole or (
            isinstance(like, list | tuple) and np.shape(observed[0]) == examples[0].shape
        )
        return None if single else observed
    structure = jax.tree.structure(like)
    leaves = jax.tree.leaves(observed, is_leaf=lambda x: isinstance(x, list))
    shapes = [np.shape(leaf) for leaf in leaves]
    stacked = len(shapes) == len(examples) and all(
        s and s[1:] == x.shape for s, x in zip(shapes, examples)
    )
    if not stacked or len({shape[0] for shape in shapes}) > 1:
        return None
    if not shapes[0][0]:
        raise ValueError("the batch holds no data set")
    return [jax.tree.unflatten(structure, row) for row in zip(*map(np.asarray, leaves))]


def _probe(problem: Problem) -> np.ndarray:
    """The model's summary of some fixed data, which a loaded estimator must meet again."""
    rng = np.random.default_rng(0)
    data = jax.tree.map(
        lambda x: rng.uniform(1, 9, (8, *x.shape)).astype(x.dtype), problem.data_shape
    )
    return np.asarray(jax.vmap(problem.summary_of)(data))[:, :256]


def load(path: PathLike, *, model: Model | None = None) -> Any:
    """Read a saved `Result`, `Table` or `Estimator`, or the result so far of a checkpoint.

    No code is run. A file cannot hold a summary function, a constraint or a NumPyro model, so pass
    `model` to use an estimator that has any of them, or to adjust or smooth such a result.
    """
    content = archive.read(path)
    if "estimator" not in content:
        return storage.revive(content, path, model)
    try:
        fields = dict(content["estimator"])
        probe = fields.pop("probe", None)
        fields["layout"], fields["cloud"] = (
            storage.layout_of(fields["layout"]),
            Cloud(*fields["cloud"]),
        )
        fields["reading"], fields["network"] = (
            Reading.unpack(fields["reading"]),
            Conditional.unpack(fields["network"]),
        )
        learned = Learned(**fields)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise archive.damaged(path, error) from error
    if model is None and not learned.alone:
        raise ValueError(
            f"the estimator in {path} needs its model's summary or prior, which a file cannot "
            "hold; load it with jaxabc.load(path, model=model)"
        )
    if model is not None:
        storage.check_same_parameters(learned.layout, model, str(path))
    estimator = Estimator(learned, model)
    if (
        estimator._problem
        and probe is not None
        and not agree_but_for_rounding(probe, _probe(estimator._problem))
    ):
        raise ValueError(f"{path} was trained on another summary; pass the model that made it")
    return estimator
