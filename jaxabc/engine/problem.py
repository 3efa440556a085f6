"""A model, traced once and checked, as functions of flat arrays."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype as canonical
from jax.typing import ArrayLike

from jaxabc.compiling.freshness import unstale
from jaxabc.compiling.jaxprs import depends_on, digest, draws
from jaxabc.compiling.programs import Shared, shared
from jaxabc.compiling.staging import Staged, stage, staged
from jaxabc.distances import (
    MMD,
    Distance,
    FittedDistance,
    Simulations,
    Unbound,
    Wasserstein,
    euclidean,
    flatten,
)
from jaxabc.engine.cost import Cost, estimate
from jaxabc.engine.simulation import Simulation
from jaxabc.engine.tracing import WRAP, host_randomness, trace
from jaxabc.errors import as_count
from jaxabc.model import Model
from jaxabc.model.charts import Coordinates
from jaxabc.model.definition import is_fitted
from jaxabc.model.description import Description
from jaxabc.model.external import external_of
from jaxabc.model.frames import Frame
from jaxabc.model.gaps import Gaps
from jaxabc.model.noise import Scored
from jaxabc.model.observed import as_data, heed, names_of
from jaxabc.model.output import as_arrays, data_set
from jaxabc.model.priors import Prior, prior_of
from jaxabc.model.subjects import by_time, each_series
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import BATCH_KEYS, key_shape
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.platforms import Tuning, tuning
from jaxabc.result.records import Trail
from jaxabc.types import A, Array, Data, Observed, Theta, Tree

T = TypeVar("T")
NO_GAPS = (
    "the observed data hold NaN, and gaps cannot be left out here; use rejection, pmc or infer, "
    "which can also reuse a table"
)
OWN_KEY = (
    "the simulator draws random numbers, but none from the key that it is given, so every "
    "simulation would have the same noise. Draw from its first argument, and make anything that "
    "should stay fixed, such as covariates, outside it"
)
NO_SIMULATOR = (
    "this model has no simulator; give it one, or pass table=Table.from_arrays(...) and ask for no "
    "new simulations"
)


class AcceptanceRule(Hashable, Protocol):
    """Judges a simulation by its own output, where there is nothing to measure a distance from."""

    @property
    def neutral(self) -> Tree:
        """Parameters under which every value is finite. The sampler sets the real ones."""

    def __call__(self, params: Tree, row: jax.Array) -> jax.Array:
        """The simulation is accepted if this is finite, and within the sampler's threshold."""


class Problem:
    def __init__(self, model: Model, impl: str, prior: Prior, rule: AcceptanceRule | None) -> None:
        self.model, self.impl, self.prior, self.rule = model, impl, prior, rule
        self.layout = self.prior.layout
        self.scored: Sequence[np.ndarray] = ()
        self.dtype = jnp.result_type(float)
        key = key_shape(impl)
        point, simulator = prior.theta_shape, model.simulator
        if simulator is None:
            raise ValueError(NO_SIMULATOR)
        self.external = external_of(simulator)
        self.gaps = model.summary if isinstance(model.summary, Gaps) else None
        self.is_raw = (self.gaps or model).summary is None  # the user gave no summary

        seen = simulator.observed if isinstance(simulator, Scored) else ()

        def data(observed: Sequence[jax.Array], key: jax.Array, theta: Theta) -> Data:
            if isinstance(simulator, Scored):
                return simulator(key, prior.ordered(theta), *observed)
            return data_set(model, prior, key, theta)

        before = host_randomness()
        traced = trace("simulator", data, seen, key, point)
        self.data_shape, self._simulator = _plain(traced.out_info), staged(*traced)
        if not sum(leaf.size for leaf in jax.tree.leaves(self.data_shape)):
            raise ValueError("the simulator returned no data; is a return statement missing?")
        self.cost = estimate(traced.jaxpr)
        frozen = before != host_randomness()
        if not (frozen or self.cost.has_callback or depends_on(traced.jaxpr, len(seen))):
            # A simulator that ignores its key should at least be the same function twice.
            frozen = not self._simulator.equals(stage(data, seen, key, point))
        if frozen:
            raise TypeError(
                "the simulator draws from NumPy or `random`, which compiling would freeze into "
                f"one constant. Draw from its key with jax.random, {WRAP}"
            )

        if not isinstance(simulator, Scored):  # whose own model has been through this
            # The noise takes the key in any case, so the simulator is looked at without it.
            bare = (
                trace("simulator", lambda k, t: simulator(k, prior.ordered(t)), key, point)
                if model.noise
                else traced
            )
            if draws(bare.jaxpr) and not depends_on(bare.jaxpr, 0):
                raise TypeError(OWN_KEY)

        def summary(data: Data) -> Data:
            return as_arrays(flatten(data) if model.summary is None else model.summary(data))

        traced = trace("summary", summary, self.data_shape)
        self._summary, self.summary_shape = summary, _plain(traced.out_info)
        self._summarise, staged_summary = shared(summary), staged(*traced)
        if self.external and self.external.rejects:
            staged_summary = stage(self.summary_of, self.data_shape)
        leaves = jax.tree.leaves(self.summary_shape)
        self.num_summaries = sum(leaf.size for leaf in leaves)
        if not self.num_summaries:
            raise ValueError("the summary returned nothing; is a return statement missing?")
        outputs = leaves if model.summary else jax.tree.leaves(self.data_shape)
        if any(leaf.dtype.kind == "c" for leaf in outputs):
            raise TypeError("summaries must be real; return the real and imaginary parts apart")
        self.cost += estimate(traced.jaxpr)

        self.staged_prior = prior.staged(impl)
        self._unmeasured = prior.staged_theta, self._simulator, staged_summary
        self._use(model.distance)

    def _use(self, given: Distance | None) -> None:
        self.fitted: FittedDistance[Tree] | None = None
        self.neutral: Tree = self.on_host(self.rule.neutral) if self.rule else ()
        if is_fitted(given):
            bound = given.bind(self.restore) if isinstance(given, Unbound) else given
            self.fitted = cast(FittedDistance[Tree], bound)
            as_count("num_pilot", self.fitted.num_pilot, 2)
            self.neutral = self.on_host(self.fitted.init(self.num_summaries, self.layout.width))
        row = jax.ShapeDtypeStruct((self.num_summaries,), self.dtype)
        if self.rule is None and self.model.distance is None:  # then it is the package's own
            fitted = cast(Hashable, self.fitted)
            metric, cost = _own_distance(fitted, row, self.layout.width, tuning())
        else:
            traced = trace("distance", self._distance, self.neutral, row, row)
            metric, cost = staged(*traced), estimate(traced.jaxpr)
        self.cost += cost
        self.simulation = Simulation(*self._unmeasured, metric, self.impl)

    def measured_by(self, distance: FittedDistance[Any]) -> "Problem":
        """This problem, with a distance that the run has chosen in place of the Euclidean."""

        def build() -> Problem:
            problem = copy.copy(self)
            problem._use(distance)
            return problem

        return self.model._cached((self, repr(distance)), build)

    @property
    def is_euclidean(self) -> bool:
        return self.model.distance is None and self.fitted is None

    def given(self, observed: Sequence[np.ndarray]) -> "Problem":
        """This problem, whose simulator is `Scored`, with these data to score against."""
        problem = copy.copy(self)
        problem.scored = observed
        simulator = self._simulator.given(*observed)
        problem.simulation = dataclasses.replace(self.simulation, simulator=simulator)
        return problem

    def trail(self, ids: np.ndarray) -> Trail:
        return Trail(ids, self.impl, self.gaps.masks if self.gaps else (), self.scored)

    @cached_property
    def description(self) -> Description:
        """The names, shapes and dtypes of one data set."""
        return Description(self.data_shape)

    @cached_property
    def compared(self) -> Description:
        """The description of the model's summary or, without one, of its data."""
        return self.description if self.is_raw else Description(self.summary_shape)

    @cached_property
    def measured(self) -> np.ndarray:
        """By entry of `compared`, whether the observed data have it."""
        if self.gaps and (self.is_raw or self.gaps.is_elementwise(self.summary_shape)):
            return np.isin(np.arange(self.compared.size), self.gaps.kept)
        return np.ones(self.compared.size, bool)

    @property
    def labels(self) -> list[str]:
        """A label for each entry of a flattened summary."""
        labels = self.compared.labels
        return np.array(labels)[self.measured].tolist() if self.is_raw else labels

    @property
    def num_pilot(self) -> int:
        """The simulations that the distance is fitted to."""
        return int(self.fitted.num_pilot) if self.fitted else 0

    @cached_property
    def digests(self) -> dict[str, str | None]:
        """Digests of the traced prior, simulator with its summary, and distance."""
        own = self.simulation

        def joined(*parts: Staged) -> str | None:
            found = [digest(part.structure.program, part.constants) for part in parts]
            return "".join(x[:20] for x in found if x) if all(found) else None

        return {
            "prior": joined(self.staged_prior.log_density),
            "simulator": joined(own.to_theta, own.simulator, own.summary),
            "distance": joined(own.metric),
        }

    def on_host(self, tree: T) -> T:
        """NumPy arrays in the run's precision, so that every call has the same signature."""
        return jax.tree.map(lambda x: np.asarray(x, canonical(np.asarray(x).dtype)), tree)

    def metric_from(self, leaves: Iterable[Array]) -> Tree:
        """A fitted distance's parameters, from their stored leaves."""
        return jax.tree.unflatten(jax.tree.structure(self.neutral), leaves)

    def fit_distance(
        self,
        metric: Tree,
        z: np.ndarray,
        summaries: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator,
        epsilon: float | None = None,
    ) -> Tree:
        assert self.fitted is not None
        sample = Simulations(self.targets(self.fitted, z), summaries, observed, epsilon, rng)
        return self.on_host(self.fitted.fit(metric, sample))

    def targets(self, fitted: object, z: np.ndarray) -> np.ndarray:
        """The parameters, as a distance is fitted to them."""
        if getattr(fitted, "in_own_units", False):
            return self.prior.described.to_z(self.prior.particles(z))
        return z if getattr(fitted, "in_coordinates", False) else self.layout.unbound(z)

    @cached_property
    def _jitted_summary(self) -> Callable[[Data], Data]:
        return quick_jit(self._summary)

    def summary_of(self, data: Data) -> jax.Array:
        """Flattened. Unlike that of `simulation`, it keeps the user's own derivative rules."""
        with unstale():
            row = flatten(self._jitted_summary(data))
        if self.external and self.external.rejects:
            return jnp.where(self.external.failed(data), jnp.nan, row)
        return row

    def _distance(self, params: Tree, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        value: ArrayLike
        if self.rule is not None:
            value = self.rule(params, s)
        elif self.fitted is not None:
            value = self.fitted.measure(params, s, s_obs)
        else:
            assert callable(self.model.distance)
            value = self.model.distance(self._for_distance(s), self._for_distance(s_obs))
        if value is None or isinstance(value, dict | list | tuple) or jnp.shape(value) != ():
            raise ValueError(
                f"distance must return a scalar, not {jax.tree.map(jnp.shape, value)}; "
                "sum or average over the summaries"
            )
        return jnp.asarray(value, float)

    def _for_distance(self, row: jax.Array) -> Data:
        """Raw data come flattened, unless the distance must know which numbers make a point."""
        one_column = len(fields := self.compared.fields) == 1 and len(fields[0].shape) < 2
        if isinstance(self.model.distance, Wasserstein | MMD) and not one_column:
            return self.restore(row)
        return Description(self.summary_shape).unflatten(row)

    def restore(self, row: jax.Array) -> Data:
        """A flat summary in the shape of the model's summary or, without one, of its data."""
        return self.compared.unflatten(self.filled(row))

    def filled(self, rows: A) -> A:
        """Raw data at their full length, with each gap holding its measured neighbour."""
        return rows[..., self._filling] if self.gaps and self.is_raw else rows

    @cached_property
    def _filling(self) -> np.ndarray:
        assert self.gaps is not None
        return self.gaps.filling()

    def read(self, observed: Data) -> tuple[Data, list[str]]:
        """The observed data as arrays like a simulated data set, and what to warn of."""
        names = names_of(self.data_shape)

        def arranged(part: Frame) -> Frame:
            # Whether order matters takes a compilation to tell, so it is asked last.
            try:
                found = by_time(part, names, self._longest)
            except ValueError:
                if self.ignores_order:
                    return part
                raise
            return part if found is part or self.ignores_order else found

        return as_data(each_series(observed, arranged), self.data_shape, flattened=self.is_raw)

    @property
    def _longest(self) -> int:
        return max(math.prod(field.shape[:1]) for field in self.description.fields)

    @cached_property
    def ignores_order(self) -> bool:
        """Whether the summary is the same for any order of the rows."""
        rng, shapes, longest = np.random.default_rng(0), self.data_shape, self._longest
        data = jax.tree.map(lambda x: rng.uniform(0, 9, x.shape).astype(x.dtype), shapes)
        order = rng.permutation(longest)
        moved = jax.tree.map(lambda x: x[order] if x.shape[:1] == (longest,) else x, data)
        before, after = (self._row(self._summarise(x)) for x in (data, moved))
        return np.allclose(before, after, rtol=1e-4, atol=0, equal_nan=True)

    def measure(self, params: Tree, summaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Distances of any number of rows, in blocks of one shape."""
        if quicker := getattr(self.fitted, "measured", None):
            return np.where(
                np.isfinite(summaries).all(axis=1), quicker(params, summaries)[1], np.nan
            )
        rows = max(1, min(4096, 2**22 // self.cost.memory, 2 if len(summaries) <= 2 else 4096))
        own = dataclasses.replace(self.simulation, to_theta=None, simulator=None, summary=None)  # type: ignore[arg-type]
        program = Shared("distances", lambda: quick_jit(functools.partial(Simulation.distances)))
        return in_blocks(lambda s: program(own, params, s, observed), rows, summaries)

    def _row(self, tree: Data) -> np.ndarray:
        return np.concatenate([np.asarray(x, self.dtype).ravel() for x in jax.tree.leaves(tree)])

    def observe(self, observed: Data) -> Observed:
        """The observed data's flattened summary: a NumPy array, unless it is being traced."""
        return self.summary_of_observed(*self.read(observed))

    def summary_of_observed(self, data: Data, doubts: list[str]) -> Observed:
        """The same, from what `read` returned."""
        if not self.gaps and any(map(np.any, gaps_in(data))):
            raise ValueError(NO_GAPS)
        try:
            if is_traced(data):
                summary = self._jitted_summary(data)
            elif self.model.summary is None:  # nothing to compile
                summary = self._row(data)
            else:
                summary = self._summarise(data)
        except (TypeError, IndexError, KeyError, AttributeError) as error:
            raise ValueError(
                f"the summary fails on the observed data ({error}); pass data like the "
                f"simulator's output, of shape {_shapes(self.data_shape)}, not their summary"
            ) from error
        found, wanted = _shapes(summary), _shapes(self.summary_shape)
        if found != wanted:
            raise ValueError(
                f"the observed summary has shape {found}, but a simulated one has shape {wanted}; "
                f"pass data like the simulator's output, of shape {_shapes(self.data_shape)}"
            )
        heed(doubts)
        if is_traced(summary):
            return cast(Observed, flatten(summary))
        row = self._row(summary)
        if self.gaps and np.isnan(row).any():
            raise ValueError(
                "the summary turns the observed data's gaps into NaN. Simulated data get the same "
                "gaps, so have it skip them, as jnp.nanmean, jnp.nanstd and jnp.nanquantile do; or "
                "give no summary"
            )
        if not np.isfinite(row).all():
            raise ValueError(
                f"the observed summary is NaN or infinite at {np.flatnonzero(~np.isfinite(row))}; "
                "change the summary so that it is finite on the observed data"
            )
        return row


@functools.lru_cache(maxsize=32)
def _own_distance(
    fitted: FittedDistance[Tree] | None, row: jax.ShapeDtypeStruct, width: int, platform: Tuning
) -> tuple[Staged, Cost]:
    """The Euclidean distance or the run's own. Neither holds code of the user's to trace again."""

    def distance(params: Tree, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        return jnp.asarray(
            fitted.measure(params, s, s_obs) if fitted else euclidean(s, s_obs), float
        )

    neutral = fitted.init(row.size, width) if fitted else ()
    traced = trace("distance", distance, neutral, row, row)
    return staged(*traced), estimate(traced.jaxpr)


def gaps_in(data: Data) -> list[np.ndarray]:
    return [
        np.isnan(x) if isinstance(x, np.ndarray) else np.zeros(x.shape, bool)
        for x in jax.tree.leaves(data)
    ]


def _shapes(tree: Data) -> Data:
    return jax.tree.map(lambda x: () if math.prod(x.shape) == 1 else x.shape, tree)


def _plain(shapes: Data) -> Data:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxabc.Model, not {type(model).__name__}; "
            "samplers take (key, model, observed)"
        )


def problem_of(
    model: Model, impl: str, level: Coordinates = "flat", rule: AcceptanceRule | None = None
) -> Problem:
    check_model(model)
    prior, impl = prior_of(model, level), "threefry2x32" if impl in BATCH_KEYS else impl
    return model._cached((impl, prior, rule), lambda: Problem(model, impl, prior, rule))


def fresh_problem(model: Model, impl: str, level: Coordinates = "flat") -> Problem:
    """For the start of a run: the model as it is now, with whatever globals it reads."""
    check_model(model)
    model._refresh()
    return problem_of(model, impl, level)
