"""Choosing how a data set is read: the structure of each array, and the networks to suit."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxabc.distances import Unbound
from jaxabc.engine.problem import Problem
from jaxabc.errors import as_choice
from jaxabc.inference import settings
from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.settings import Effort
from jaxabc.inference.simulations import Store
from jaxabc.learning import packing
from jaxabc.learning.density import Density, GivenDensity
from jaxabc.learning.fitting import FEW
from jaxabc.learning.given import Options, architecture_of
from jaxabc.learning.networks.convolution import Conv
from jaxabc.learning.networks.protocol import Network
from jaxabc.learning.networks.recurrence import Recurrent
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.learning.rows.dependence import is_persistent
from jaxabc.learning.structure import (
    EVIDENCE,
    KINDS,
    MAX_CHANNELS,
    Structure,
    arranged,
    detected_structure,
    is_exchangeable,
    stated_structure,
    structures_of,
)
from jaxabc.learning.summary import MAX_VALUES, Architecture
from jaxabc.learning.training import Training
from jaxabc.numerics.rows import fetch
from jaxabc.types import Data

# A kind of `KINDS`, one for each array of the data in their own structure, or a network.
StructureChoice: TypeAlias = (
    str | Mapping[str, "StructureChoice"] | Sequence["StructureChoice"] | Unbound | None
)

MAX_PLAIN = 32  # numbers in a data set that need no summary, and in one row of a likelihood
SYNTHETIC = (6, 256)  # summaries; a mixture does as well on fewer, and the cost is their square
TESTED = (1024, 2**21)  # at most so many data sets, and numbers, decide how data are read
MIN_TESTED = 100  # fewer cannot show that order matters, so it is taken to
MIN_STEPS = 7  # of a short process; with fewer, each can be learned on its own
NETWORK_BUDGET = 5000  # below it, a network has about as many weights as there are simulations
NETWORK = Training(0, 64, 8e-3)  # a larger batch leaves a CPU's cache; few steps need a high rate
NETWORK_STEPS = (800, 7000)  # `train` may take twice the upper bound
NETWORK_ROWS = {"set": 200, "series": 150}  # of a data set; longer ones get fewer steps
BUMPS = 32  # of the network for sets
LOST = 0.05  # the share of the signal that averaging the neighbours of a long array may lose


def _given(options: Options, like: Data, size: int) -> Architecture:
    """The architecture that the user's `Neural` asks for, with `size` parameters."""
    if not isinstance(options.objective, str) or options.optimizer or options.statistics:
        raise ValueError(
            "infer and train have their own objective and optimiser, and their own fixed features; "
            "give this Neural to summaries.learn, and use what that returns as the model's summary"
        )
    return architecture_of(options, like, size)


def _averaging_loses(structure: Structure, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether neighbouring values of x (n, *space, channels) tell different things of u (n, d)."""

    def standard(a: np.ndarray) -> np.ndarray:
        return np.tanh((a - np.median(a, axis=0)) / (2 * a.std(axis=0) + 1e-30))

    def signal(a: np.ndarray) -> np.ndarray:
        """By parameter, the squared t values of its correlations, less what chance gives."""
        a = a.reshape(len(a), -1) - a.reshape(len(a), -1).mean(axis=0)
        return (t.T @ a) ** 2 / (np.square(t).T @ np.square(a) + 1e-30) - 1

    t, x = standard(u) - standard(u).mean(axis=0), x.astype(float)
    for axis in structure.axes:
        even, odd = (x.take(np.arange(i, x.shape[axis + 1] - 1 + i, 2), axis + 1) for i in (0, 1))
        apart, together = signal(standard(even - odd)), signal(standard(even + odd))
        lost, chance = apart.sum(axis=1), EVIDENCE * (2 * apart.shape[1]) ** 0.5
        clear = (lost > chance) | (apart.max(axis=1) > EVIDENCE**2)
        if (clear & (np.maximum(lost, apart.max(axis=1)) > LOST * together.sum(axis=1))).any():
            return True
    return False


class _Group(NamedTuple):
    """Arrays that are read together, as the channels of one."""

    match: object  # what another array must have in common with them
    kinds: list[str]
    places: np.ndarray  # (*space, channels): where each number lies in a flattened data set


def _side_by_side(
    structures: Sequence[Structure], places: Sequence[np.ndarray], stated: bool
) -> list[_Group]:
    """Group arrays of one extent. Those whose kinds the user has `stated` must agree in kind."""
    groups: list[_Group] = []
    for structure, place in zip(structures, places):
        place = arranged(place[None], structure.axes)[0]
        match = place.shape[:-1], stated and structure.kind
        room = MAX_CHANNELS - place.shape[-1] if structure.axes else math.inf
        for index, group in enumerate(groups):
            if group.match == match and group.places.shape[-1] <= room:
                both = np.concatenate([group.places, place], axis=-1)
                groups[index] = _Group(match, [*group.kinds, structure.kind], both)
                break
        else:
            groups.append(_Group(match, [structure.kind], place))
    return groups


class Selector:
    """The user's `structure` and `density`, checked, and the choices that they leave open."""

    def __init__(
        self,
        problem: Problem,
        structure: StructureChoice,
        density: Density | None,
        budget: int,
        robust: bool,
        longest: int | None = None,
    ) -> None:
        if not isinstance(robust, bool | np.bool_):
            raise TypeError(f"robust must be True or False, not {robust!r}")
        self.budget, self.robust = budget, bool(robust)  # the budget includes any table
        self.density = None if density is None else GivenDensity(density, problem.layout.width)
        self._longest = longest  # the leading axis of the arrays whose length varies
        self._problem, like = problem, problem.compared.shapes
        self._shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
        self._stated: list[Structure] | None = None
        self.options = structure if isinstance(structure, Options) else None
        self.given = self.options and _given(self.options, like, problem.layout.width)
        if isinstance(structure, Unbound) and self.options:
            structure.bind(problem.restore).init(problem.num_summaries, problem.layout.width)
        elif structure is not None:
            try:
                kinds = jax.tree.leaves(jax.tree.broadcast(structure, like))
            except ValueError:
                raise ValueError(
                    f"structure must be one of {KINDS}, or give one for each array of "
                    f"{jax.tree.structure(like)}; got {structure!r}"
                ) from None
            self._stated = [
                stated_structure(as_choice("structure", kind, *KINDS) if shape else "flat", shape)
                for kind, shape in zip(kinds, self._shapes)
            ]

    @property
    def learns_summary(self) -> bool:
        return self.given is not None or self._problem.num_summaries > MAX_PLAIN

    @property
    def is_small(self) -> bool:
        return self.budget <= settings.SMALL_BUDGET

    @property
    def code(self) -> packing.Code:
        network = self.given and self.given.learners[0]
        return packing.Code(self._problem.compared.shapes, network, self.density)

    def tables(self, feature_map: FeatureMap) -> list[tuple[Structure, np.ndarray, np.ndarray]]:
        """Each table's structure, its places in a row, and which were measured."""
        structures, order = feature_map.architecture.structures, feature_map.order
        ends = np.cumsum([math.prod(structure.shape) for structure in structures])
        order = np.arange(ends[-1]) if order is None else order
        measured = (
            np.ones(len(order), bool) if feature_map.measured is None else feature_map.measured
        )
        found = []
        for structure, *parts in zip(structures, np.split(order, ends), np.split(measured, ends)):
            parts = [arranged(x.reshape(1, *structure.shape), structure.axes)[0] for x in parts]
            if not structure.axes and self._problem.is_raw and parts[0].size > MAX_PLAIN:
                structure, parts = structure._replace(kind="series"), [x[:, None] for x in parts]
            found.append((structure, parts[0], parts[1]))
        return sorted(found, key=lambda table: table[1].ndim > 1)

    def by_rows(self, feature_map: FeatureMap) -> bool:
        """Whether to learn a likelihood by rows. Not if the user has chosen the networks."""
        widest = max(places.shape[-1] for _, places, _ in self.tables(feature_map))
        return widest <= MAX_PLAIN and not (self.given or self.density)

    def is_synthetic(self, feature_map: FeatureMap, effort: Effort) -> bool:
        """Whether to learn a synthetic likelihood.

        On a short vector a mixture is the more flexible, but it overfits sooner. So there the last
        round of `infer` tries both.
        """
        is_vector = feature_map.order is None and not (self.given or self.density)
        least, most = SYNTHETIC
        is_short = self._problem.num_summaries <= MAX_PLAIN
        wanted = effort is settings.FULL if is_short else not self._problem.is_raw
        return is_vector and wanted and least <= self._problem.num_summaries <= most

    def has_likelihood(self, feature_map: FeatureMap) -> bool:
        return self.by_rows(feature_map) or self.is_synthetic(feature_map, settings.FULL)

    def choose(self, rng: np.random.Generator, store: Store) -> FeatureMap:
        """Find from prior simulations how each array of the data is to be read."""
        numbers = self._numbers
        if self.given:
            return FeatureMap(self.given, numbers)
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        entries = np.split(np.arange(len(numbers)), ends)
        places = [x.reshape(shape) for x, shape in zip(entries, self._shapes)]
        most = min(TESTED[0], max(TESTED[1] // len(numbers), MIN_TESTED))
        sample, u = store.sample(np.flatnonzero(store.valid)[:most], most, store.u)
        sample = sample[:, numbers]
        structures = self._stated
        if structures is None:
            twins = fetch(store.data, store.twins[: most // 2].ravel(), most)[:, numbers]
            twins = twins.reshape(-1, 2, len(numbers))
            structures = [self._detect(rng, sample[:, i], u, twins[..., i]) for i in places]
        if all(structure.kind == "flat" for structure in structures):
            return FeatureMap(Architecture((Structure("flat", (self._problem.num_summaries,)),)))

        groups, structures = _side_by_side(structures, places, bool(self._stated)), []
        for _, kinds, place in groups:
            kind = "series" if "series" in kinds else kinds[0]
            # One set may follow another by a step, though the order of each says nothing.
            if kind == "set" and len(kinds) > 1 and not self._stated:
                kind = "set" if is_exchangeable(rng, sample[:, place], u) else "series"
            axes = tuple(range(place.ndim - 1))
            structures.append(Structure(kind if axes else "flat", place.shape, axes))
        order = np.concatenate([group.places.ravel() for group in groups])
        ordered = [
            (structure, group.places)
            for structure, group in zip(structures, groups)
            if structure.kind in ("series", "grid")
        ]
        averages = sum(place.size for _, place in ordered) <= MAX_VALUES or not any(
            _averaging_loses(structure, sample[:, place], u) for structure, place in ordered
        )
        networks = tuple(map(self._network, structures))
        architecture = Architecture(tuple(structures), networks, averages=averages)
        return FeatureMap(architecture, numbers[order], measured=self._problem.measured[order])

    def kinds(self, feature_map: FeatureMap) -> list[str]:
        """How each array of the data is read."""
        structures, order = feature_map.architecture.structures, feature_map.order
        if order is None:
            return ["flat"] * len(self._shapes)
        sizes = [math.prod(structure.shape) for structure in structures]
        kinds = dict(
            zip(order, np.repeat([v.kind if v.axes else "flat" for v in structures], sizes))
        )
        starts = np.cumsum([0, *map(math.prod, self._shapes)])[:-1].clip(max=len(order) - 1)
        return [str(kinds[n]) for n in self._numbers[starts]]

    @property
    def _numbers(self) -> np.ndarray:
        """For each entry of a whole data set, its place in a row, which lacks any gaps."""
        return self._problem.filled(np.arange(self._problem.num_summaries, dtype=np.int32))

    def _detect(
        self, rng: np.random.Generator, x: np.ndarray, u: np.ndarray, twins: np.ndarray
    ) -> Structure:
        if x.shape[1:2] == (self._longest,) and x.shape[1] > 2 and x[0, 0].size <= MAX_CHANNELS:
            tested = len(x) >= MIN_TESTED
            kind = "set" if tested and is_exchangeable(rng, arranged(x, (0,)), u) else "series"
            structure = Structure(kind, x.shape[1:], (0,))
        elif len(x) < MIN_TESTED:
            structure = structures_of(x.shape[1:])[-1]
        else:
            structure = detected_structure(rng, x, u)
        # A few numbers in order are most likely distinct statistics, the more so from a summary.
        few = x[0].size <= (MAX_PLAIN // 2 if self._problem.is_raw else FEW)
        # But the steps of a short process, such as an epidemic, are learned far better together.
        if few and self._problem.is_raw and structure.axes == (0,) and x.shape[1] >= MIN_STEPS:
            few = not is_persistent(twins)
        return Structure("flat", structure.shape) if few and structure.kind != "set" else structure

    def _network(self, structure: Structure) -> Network | None:
        small = self.budget < NETWORK_BUDGET or math.prod(structure.shape) <= MAX_PLAIN
        if small or not structure.axes:
            return None
        if structure.kind == "set":  # the quantiles of one channel leave little to learn
            needed = structure.shape[-1] > 1 or not self.is_small
            return DeepSet(bumps=BUMPS) if needed else None
        return Recurrent() if structure.kind == "series" else Conv(dims=len(structure.axes))

    def members(self, effort: Effort) -> int:
        """Networks on vectors that are trained apart and combined, which evens out their errors."""
        if effort.training < 1:
            return 1
        return 4 if self.is_small and not self.learns_summary and effort is settings.FULL else 2

    def vector_training(self, effort: Effort, rows: int) -> Training:
        """The plan for a network that has one example, and not many rows, in each simulation."""
        batch, most = 128 if self.is_small else 256, 4000 if self.learns_summary else 7000
        return Training(effort.steps(6 * rows / batch, 1800, most), batch)

    def training(self, architecture: Architecture, effort: Effort, rows: int) -> Training:
        """The plan for training the summary networks. The user's own keeps its settings."""
        most = NETWORK_STEPS[1] * (2 if effort is settings.AMORTISED else 1)
        effort = effort._replace(training=min(effort.training, 1))
        steps: float = effort.steps(rows / NETWORK.batch, NETWORK_STEPS[0], most)
        if self.options:
            steps = min(steps, self.options.num_steps)
            return Training(int(steps), rate=self.options.learning_rate)
        costs = (
            structure.shape[0] / NETWORK_ROWS.get(structure.kind, math.inf)
            for structure, network in zip(architecture.structures, architecture.networks)
            if network
        )
        # Up to twice the size the time stays the same, and beyond that it grows as the root.
        cost = max(sum(costs), 1)
        steps /= min(cost, math.sqrt(2 * cost))
        return NETWORK._replace(steps=int(steps))
