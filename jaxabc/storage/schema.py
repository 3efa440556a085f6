"""What a file holds of a run, field by field.

These forms are apart from the samplers' states, which may change freely. A change here needs a new
`archive.VERSION` and a migration. Rows are along the first axis, and z is in the coordinates in
which the sampler moves.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

import numpy as np

T = TypeVar("T")
Packed = dict[str, Any]  # a result, a generation or a network, in the form that its owner gives


def fields(form: Callable[..., T], source: object, **given: object) -> T:
    """The form, filled with the attributes of `source` unless a field is `given`."""
    names = form.__annotations__
    return form(**{name: given[name] if name in given else getattr(source, name) for name in names})


def instance(kind: Callable[..., T], stored: Mapping[str, object], **given: object) -> T:
    """A dataclass or named tuple, with the stored fields that it has unless they are `given`."""
    return kind(**{k: v for k, v in stored.items() if k in kind.__annotations__} | given)


class Trail(TypedDict):
    """What it takes to simulate each row of a result or a table again."""

    ids: np.ndarray
    impl: str
    gaps: Sequence[np.ndarray]
    scored: Sequence[np.ndarray]
    accepted: Sequence[np.ndarray]


class Probe(TypedDict):
    """Simulations that can be repeated, to see whether a model is the same."""

    stream: np.ndarray
    start: int
    z: np.ndarray
    summaries: np.ndarray
    distances: np.ndarray | None


class Fingerprint(TypedDict):
    digests: Mapping[str, str | None]  # of the traced prior, simulator and distance
    z: np.ndarray
    log_prior: np.ndarray
    probes: Sequence[Probe]


class Choices(TypedDict, total=False):
    """What a run chose for itself, and goes on with."""

    variant: str  # of its sampler
    num_particles: int | None  # None for the usual number
    kernel: str
    coordinates: str


class Checkpoint(TypedDict):
    settings: Mapping[str, Any]  # the arguments that must not change
    choices: Choices
    observed: np.ndarray  # the summary
    data: np.ndarray | None
    prior: Sequence[Sequence[object]]  # each parameter's name, shape, kind and bounds
    fingerprint: Fingerprint | None
    tracer: Sequence[str] | None  # the versions and the platform that the digests depend on
    doubt: str | None  # to warn of when it is resumed
    spent: int
    invalid: int
    state: Mapping[str, Any]  # one of the runs below


class Rows(TypedDict):
    z: np.ndarray
    summaries: np.ndarray
    distances: np.ndarray
    log_prior: np.ndarray
    parent: np.ndarray  # -1 for a draw from the prior
    ids: np.ndarray  # (n, 4): the stream's words, or zeros if they are unknown, and the number's


class Stream(TypedDict):
    rows: Rows | None  # the accepted ones
    simulations: int
    proposals: int
    invalid: int
    closest: float
    first: Sequence[np.ndarray]  # z and the summaries of the first simulations
    batch_size: int
    until: float  # the count of simulations at which the batch size is chosen again


class OpenGeneration(TypedDict):
    planned: float
    epsilon: float
    metric: Sequence[np.ndarray]
    within: np.ndarray
    last: bool
    wanted: int
    batch: int
    stream: Stream


class Pool(TypedDict):
    rows: Rows
    weights: np.ndarray
    samples: np.ndarray


class Growth(TypedDict):
    rows: Rows
    log_weights: np.ndarray
    simulations: int
    rounds: int


class PopulationRun(TypedDict):
    """Of `pmc` and `prc`."""

    metric: Sequence[np.ndarray]
    num_parents: int
    pilot_stream: Stream
    pilot: np.ndarray | None
    generations: Sequence[Packed]
    population: Rows | None
    seen: Sequence[np.ndarray]
    proposals: float
    log_total: float
    first: Sequence[float]
    recycled: Pool | None
    open: OpenGeneration | None
    growth: Growth | None
    phase: int
    estimates: np.ndarray | None
    settled: bool
    guides: Sequence[np.ndarray]


class MovedRun(TypedDict):
    """Of `pmc` with MCMC moves. u is z, mapped to the real line."""

    u: np.ndarray
    logs: np.ndarray  # (n, 2): the log prior and the log likelihood
    power: float
    log_evidence: float
    step: float
    generations: Sequence[Packed]
    scores: np.ndarray
    ids: np.ndarray
    lag: float


class Mixture(TypedDict):
    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # Cholesky factors of the covariances


class Proposal(TypedDict):
    size: int
    prior_share: float
    mixture: Mixture | None


class FilteredRun(TypedDict):
    """Of `pmc` with a particle filter."""

    num_states: int
    proposals: Sequence[Proposal]
    u: np.ndarray
    repeats: int
    scores: np.ndarray
    number: int
    power: float
    reach: float
    generations: Sequence[Packed]
    summaries: np.ndarray | None
    evidence: Sequence[float]
    doubt: str | None


class RejectionRun(TypedDict):
    stream: Stream
    epsilon: float
    metric: Sequence[np.ndarray] | None  # None until it is fitted


class ChainRows(TypedDict):
    z: np.ndarray
    summaries: np.ndarray
    distances: np.ndarray
    epsilon: np.ndarray
    log_prior: np.ndarray
    ids: np.ndarray


class ChainRun(TypedDict):
    """Of `mcmc` and `tempered_mcmc`."""

    scale: np.ndarray
    epsilon: np.ndarray
    metric: Sequence[np.ndarray]
    point: ChainRows  # by chain
    step: int
    moves: np.ndarray
    draws: ChainRows | None  # by chain, and then by draw


class CustomRun(TypedDict):
    """Of `custom.run`."""

    stream: Stream
    generations: Sequence[Packed]
    z: np.ndarray | None
    summaries: np.ndarray | None
    done: bool


class Store(TypedDict):
    """The simulations of `infer` and `train`."""

    u: np.ndarray
    held: np.ndarray
    valid: np.ndarray
    weights: np.ndarray
    impartial: np.ndarray
    data: np.ndarray


class TruncatedPrior(TypedDict):
    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    log_ceiling: float


class InferRun(TypedDict):
    piece: int
    store: Store
    reduction: Sequence[Any] | None  # what turns a simulation into a row, if not its summary alone
    ends: Sequence[int]
    done: int
    tries: Sequence[float]
    proposals: Sequence[TruncatedPrior]
    feature_map: list[Any] | None
    verdict: str
    entropy: float | None
    result: Packed | None


class TrainRun(TypedDict):
    store: Store
    done: int
    trained: Packed | None
    fitted: int
    reduced: bool
