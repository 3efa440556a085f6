"""Recognising a model again, although a file cannot hold its code.

Equal digests of the traced programs settle it, on any hardware. Otherwise some stored simulations
are repeated, and must agree up to rounding.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import numpyro

from jaxabc.distances import flatten
from jaxabc.engine.accepting import Engine, Form
from jaxabc.engine.problem import Problem
from jaxabc.engine.simulation import simulate_at
from jaxabc.model.callback import original_errors
from jaxabc.model.layout import Layout
from jaxabc.model.output import as_arrays
from jaxabc.numerics.keys import as_words
from jaxabc.numerics.options import exact_products
from jaxabc.numerics.platforms import default_device
from jaxabc.storage import schema
from jaxabc.types import Array, Data, Distances, Observed, Points, Summaries

PROBE_ROWS = 128


@functools.cache
def _sources() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def tracer() -> list[str]:
    """All but the model that decides what a model traces to."""
    return [jax.__version__, numpyro.__version__, _sources(), default_device().platform]


class Probe(NamedTuple):
    """A batch that can be repeated, and what its first rows gave."""

    stream: np.ndarray
    start: int
    z: Points
    summaries: Summaries  # at most 256 columns of them
    distances: Distances | None = None


def _thinned(summaries: Summaries) -> Summaries:
    return summaries[:PROBE_ROWS, :: -(-summaries.shape[1] // 256)]


def probe_of(
    problem: Problem,
    stream: Array,
    start: int,
    z: Points,
    summaries: Summaries,
    observed: Observed | None,
) -> Probe:
    """A NumPy simulator's draws depend on its whole batch, so z must then be one."""
    z, distances = z if problem.cost.has_callback else z[:PROBE_ROWS], None
    if observed is not None:
        distances = problem.measure(problem.neutral, summaries[:PROBE_ROWS], observed)
    return Probe(np.asarray(stream), start, z.astype(problem.dtype), _thinned(summaries), distances)


def outline(layout: Layout) -> list[list[object]]:
    return [[s.name, list(s.shape), s.kind, list(s.low), list(s.high)] for s in layout.sites]


def same_outline(stored: Sequence[Sequence[object]], layout: Layout) -> bool:
    def bounds(site: Sequence[object]) -> np.ndarray:
        return np.array(site[3:], float)

    now = outline(layout)
    return [list(s[:3]) for s in stored] == [s[:3] for s in now] and all(
        np.allclose(bounds(a), bounds(b), rtol=1e-6, atol=0) for a, b in zip(stored, now)
    )


@exact_products
def probe_summary(summary: Callable[[Data], jax.Array], like: Data) -> np.ndarray:
    """The summary of some fixed data, by which it is recognised when a file is loaded."""
    rng = np.random.default_rng(0)
    data = jax.tree.map(lambda x: rng.uniform(1, 9, (8, *x.shape)).astype(x.dtype), like)
    return np.asarray(jax.vmap(summary)(data))[:, :256]


def probe_model(problem: Problem) -> np.ndarray:
    own = problem.model.summary or flatten
    return probe_summary(lambda data: flatten(as_arrays(own(data))), problem.data_shape)


def same_densities(then: np.ndarray, now: np.ndarray, tolerance: float = 1e-3) -> bool:
    """Whether two priors agree at the same points. A few may differ, by rounding onto a bound."""
    return bool(np.isclose(now, then, rtol=tolerance, atol=tolerance).mean() >= 0.98)


def agree_but_for_rounding(old: np.ndarray, new: np.ndarray) -> bool:
    """Row by row. A value near zero is judged against its column's spread."""
    if old.shape != new.shape:
        return False
    old, new = (x.reshape(len(x), -1).astype(np.float64) for x in (old, new))
    finite = np.where(np.isfinite(old), old, 0)
    spread = np.median(abs(finite - np.median(finite, axis=0)), axis=0)
    same = np.isclose(new, old, rtol=1e-4, atol=1e-4 * spread, equal_nan=True).all(axis=1)
    return bool(same.mean() >= 0.98)  # on other hardware, rounding may flip a rare discrete draw


def repeat(problem: Problem, stream: Array, start: int, z: Points) -> Summaries:
    """Simulate z as one batch, outside any run's budget."""
    engine = Engine(Form.of(problem), tuple(jax.local_devices()[:1]), len(z), 0)
    given = problem.simulation, stream, as_words(start), z.astype(problem.dtype)
    with original_errors():
        return np.asarray(engine.program(simulate_at, 1)(*given))


class Fingerprint(NamedTuple):
    digests: Mapping[str, str | None]
    z: Points
    log_prior: np.ndarray  # at z
    probes: Sequence[Probe]

    def pack(self) -> schema.Fingerprint:
        probes = [schema.fields(schema.Probe, probe) for probe in self.probes]
        return schema.fields(schema.Fingerprint, self, probes=probes)

    @staticmethod
    def unpack(stored: schema.Fingerprint) -> "Fingerprint":
        probes = [Probe(**probe) for probe in stored["probes"]]
        return Fingerprint(stored["digests"], stored["z"], stored["log_prior"], probes)

    def differs(self, problem: Problem, part: str) -> bool:
        """Whether the digests leave open that this part of the model has changed."""
        return not self.digests.get(part) or self.digests[part] != problem.digests[part]

    def changed_prior(self, problem: Problem) -> bool:
        if not self.differs(problem, "prior"):
            return False
        return not same_densities(self.log_prior, problem.prior.log_densities(self.z), 1e-4)

    def changed_code(self, problem: Problem, observed: Observed | None = None) -> str | None:
        """The part of the model that now gives other values, if any."""
        measures = observed is not None and self.differs(problem, "distance")
        simulates = self.differs(problem, "simulator")
        for probe in self.probes if simulates or measures else ():
            summaries = probe.summaries
            if simulates or summaries.shape[1] < problem.num_summaries:
                summaries = repeat(problem, probe.stream, probe.start, probe.z)[: len(summaries)]
            if simulates and not agree_but_for_rounding(probe.summaries, _thinned(summaries)):
                return "simulator or summary"
            if measures and observed is not None and probe.distances is not None:
                now = problem.measure(problem.neutral, summaries, observed)
                if not agree_but_for_rounding(probe.distances, now):
                    return "distance"
        return None
