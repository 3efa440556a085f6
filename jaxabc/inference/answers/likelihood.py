"""Neural likelihood estimation (Papamakarios, Sterratt and Murray 2019), row by row.

A likelihood is often far simpler than the posterior, and each row of a data set is an example of
it (Boelts et al. 2022). Its simulations are chosen by their parameters, never by their data.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_softmax, softmax

from jaxabc.engine.devices import Devices
from jaxabc.inference import settings
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.inference.diagnostics import Ranks, discord_of
from jaxabc.inference.masking import Masking, hide
from jaxabc.inference.proposal import SLOTS
from jaxabc.learning.rows import packing
from jaxabc.learning.rows.likelihood import STRAY_SHARES, RowLikelihood, Whitening
from jaxabc.learning.rows.tables import describe
from jaxabc.learning.training import Examples
from jaxabc.model.space import Space
from jaxabc.numerics.blocks import Report, in_background, in_blocks
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.platforms import default_device
from jaxabc.numerics.rows import gather, padded
from jaxabc.samplers import smc
from jaxabc.samplers.density import Density, Traces
from jaxabc.types import Array, Observed

SAMPLE = (256, 8192, 2**20)  # the least and the most data sets that describe a table; and numbers
POWERS = 0.9 ** np.arange(40)  # of the likelihood, among which held-out simulations choose
OUTLIER_DRAWS = 16
MANY_MODES = 12  # components, among which a small first sample may end up in one mode alone
MIN_SHARE = 1e-3  # of an even share, the least that a true parameter counts with


@quick_jit
def _logs(likelihood: RowLikelihood, theta: jax.Array, row: jax.Array) -> jax.Array:
    return likelihood.by_member(theta, row[None])


@functools.partial(quick_jit, static_argnums=1)
def _slopes(
    likelihood: RowLikelihood, members: int | None, theta: jax.Array, rows: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean log likelihood of the first `members`, and its gradient."""
    logs, back = jax.vjp(lambda x: likelihood.first(members).by_member(x, rows).mean(axis=1), theta)
    return logs, back(jnp.ones_like(logs))[0]


@quick_jit
def _outliers(likelihood: RowLikelihood, theta: jax.Array, row: jax.Array) -> jax.Array:
    return likelihood.outliers(theta, row[None])


def _by_member(likelihood: RowLikelihood, theta: np.ndarray, row: Observed) -> np.ndarray:
    """The log likelihoods (n, members) of one data set. `likelihood` must be on the device."""
    theta, size = theta.astype(row.dtype), likelihood.block
    logs = in_blocks(lambda x: _logs(likelihood, x, row), size, theta, threads=True).astype(float)
    return np.where(np.isfinite(logs), logs, -np.inf)


class Trust(NamedTuple):
    """Beyond its simulations, a likelihood falls off as their density does."""

    mixture: Mixture  # of the latest proposal, padded
    log_ceiling: Array
    floor: Array  # the proposal's log ratio to its ceiling, below which the fall begins

    def log_factor(self, u: jax.Array, log_prior: jax.Array) -> jax.Array:
        ratio = jnp.fmin(self.mixture.traced_log_density(u) - log_prior - self.log_ceiling, 0)
        return jax.lax.stop_gradient(jnp.minimum(ratio - self.floor, 0))


def _traces(space: Space) -> Traces:
    def logs(
        u: jax.Array, likelihood: "Likelihood", row: jax.Array, start: Mixture, trust: Trust
    ) -> jax.Array:
        """The log density of the start, and that of the posterior over it."""
        base, log_prior = start.traced_log_density(u), space.log_density(u)
        own = likelihood.rows.by_member(space.traced_inputs(u), row[None]).mean(axis=1)
        target = log_prior + likelihood.power * own + trust.log_factor(u, log_prior)
        return jnp.column_stack([base, target - base])

    return Traces(logs)


class Likelihood(NamedTuple):
    rows: RowLikelihood
    power: float = 1.0  # below one if held-out simulations show that it is too sure of itself

    @staticmethod
    def fit(
        rng: np.random.Generator,
        task: Task,
        *,
        masking: Masking | None = None,
        before: "Likelihood | None" = None,
    ) -> "Pending":
        """Start to train a likelihood, going on from any `before`, while the caller does more.

        It learns to look past the gaps of `masking`, and needs no help with lengths.
        """
        missing, robust = masking.missing if masking else 0.0, task.selector.robust
        store, rows = task.store, task.proposals.around_latest(task.store)
        valid = rows[store.valid[rows]]
        if not store.has_enough(valid):
            return NOT_LEARNED
        theta = task.proposals.space.inputs(store.u)
        if before:
            likelihood = before.rows
            starts = [likelihood.member(i) for i in range(likelihood.num_members)]
        elif (found := _untrained(task, valid, theta, bool(missing))) is None:
            return NOT_LEARNED
        else:
            likelihood, failing = found, 1 - len(valid) / len(rows)
            effort = task.effort
            starts = [likelihood.init(rng, effort.depth, failing) for _ in range(effort.members)]
        used = np.isin(np.arange(len(theta)), rows)
        columns = [padded(theta, len(store.data)), store.data]
        if any(form.gaps for form in likelihood.forms) and (missing or robust):
            shapes = masking.shapes if masking else (store.data.shape[1:],)
            gaps = Masking(shapes, None, max(missing, float(STRAY_SHARES[-1]) * robust))
            columns.append(store.changed(rng, lambda *x: jnp.isnan(hide(gaps, *x))).data)
        plan = task.effort.likelihood(len(rows), likelihood.length)
        training = task.training("the likelihood", plan._replace(check_batch=likelihood.block))
        examples = Examples(store.held & used, used.astype(float))
        (own,) = rng.spawn(1)

        def train(report: Report) -> Likelihood:
            plan = training._replace(report=report)
            return Likelihood(likelihood.fit(own, starts, tuple(columns), examples, plan))

        # Devices and processes that work together must all take their steps in one order.
        return in_background(train, training.report, len(task.devices) * jax.process_count() < 2)

    def gradients(self, theta: np.ndarray, data: jax.Array, rows: np.ndarray) -> jax.Array:
        """The score of those data sets at `theta`: a summary that is sufficient near that point."""
        likelihood, size = jax.device_put(self.rows), self.rows.block
        at = np.tile(theta.astype(data.dtype), (size, 1))

        def slopes(index: np.ndarray) -> jax.Array:
            return _slopes(likelihood, 1, at, gather(data, index))[1]

        return padded(in_blocks(slopes, size, rows.astype(np.int32), threads=True), len(data))

    def _on_contrasts(self, task: Task, held: HeldOut) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood at each contrastive draw, and the rest of its log weight."""
        shape, proposals = held.logs.shape, task.proposals
        u = held.points.reshape(-1, held.points.shape[2])
        theta = proposals.space.inputs(u).reshape(*shape, -1).astype(held.data.dtype)
        program, size = functools.partial(_logs, jax.device_put(self.rows)), self.rows.block

        def of_set(points: np.ndarray, row: np.ndarray) -> np.ndarray:
            return in_blocks(lambda x: program(x, row[0]), min(size, shape[1]), points[0])[None]

        logs = in_blocks(of_set, 1, theta, held.data, threads=True).astype(float).mean(axis=2)
        rest = proposals.log_latest(u).reshape(shape) - held.logs
        possible = np.isfinite(logs) & np.isfinite(rest)
        return np.where(possible, logs, 0), np.where(possible, rest, -1e30)

    def calibrated(
        self, rng: np.random.Generator, task: Task, held: HeldOut
    ) -> tuple["Likelihood", Score]:
        """This likelihood, tempered only if held-out data clearly gain by it; and its score.

        Weighted by the likelihood, the draws for a simulation stand for its posterior. The true
        parameters' share of that weight bounds from below how much better that posterior predicts
        them than the learned one does.
        """
        (logs, rest), weights = self._on_contrasts(task, held), held.weights / held.weights.sum()
        shares = log_softmax(POWERS[:, None, None] * self.power * logs + rest, axis=2)
        gains = np.maximum(shares[..., 0] + np.log(logs.shape[1]), np.log(MIN_SHARE))

        def error(x: np.ndarray) -> np.ndarray:
            return np.linalg.norm(weights * (x - (x @ weights)[..., None]), axis=-1)

        best = int(np.argmax(gains @ weights))
        best *= (gains[best] - gains[0]) @ weights > error(gains[best] - gains[0])
        own = np.exp(shares[best])
        ranks = Ranks.of(rng, held.points, held.weights, own)
        score = Score(float(gains[best] @ weights), float(error(gains[best])), ranks, own)
        return self._replace(power=float(self.power * POWERS[best])), score

    def score(self, rng: np.random.Generator, task: Task, held: HeldOut) -> Score:
        return self.calibrated(rng, task, held)[1]

    def _density(
        self, space: Space, row: Observed, start: Mixture, trust: Trust | None, devices: Devices
    ) -> Density:
        zero, dtype = np.zeros((), row.dtype), row.dtype
        trust = trust or Trust(start.padded(SLOTS), zero, zero - np.inf)
        own = self._replace(power=np.asarray(self.power, dtype))  # type: ignore[arg-type]
        given = own, row, start.padded(len(settings.RECENT) * SLOTS), trust
        has_slopes = space.layout.width > smc.MANY
        return Density(space.once(_traces), given, devices, self.rows.block, has_slopes=has_slopes)

    def sample(
        self,
        rng: np.random.Generator,
        space: Space,
        row: Observed,
        start: Mixture,
        sizes: tuple[int, int],
        trust: Trust | None = None,
        devices: Devices = (),
    ) -> np.ndarray | None:
        """Draws of u by SMC from `start`. `sizes` are the numbers of its particles and of draws."""
        # Where evaluations are cheap, a larger first sample finds narrower modes.
        first = sizes[0] * int(np.clip(settings.CHEAP_ROWS // self.rows.length, 1, 8))
        density = self._density(space, row, start, trust, devices or (default_device(),))
        return smc.sample(rng, density, start.sample(rng, first), *sizes)

    def outliers(self, theta: np.ndarray, row: Observed) -> np.ndarray:
        """Mark the entries of a data set that the model can hardly have made at these draws."""
        theta = np.resize(theta, (OUTLIER_DRAWS, theta.shape[1])).astype(row.dtype)
        return np.asarray(_outliers(jax.device_put(self.rows), theta, row))

    def discord(self, space: Space, u: np.ndarray, row: Observed) -> float:
        """How far its networks' posterior means differ, from draws u of their joint posterior."""
        logs = self.power * _by_member(jax.device_put(self.rows), space.inputs(u), row)
        return discord_of(u, softmax(logs - logs.mean(axis=1, keepdims=True), axis=0))

    def draw(self, rng: np.random.Generator, task: Task, count: int) -> Draws | None:
        store, proposals, observed = task.store, task.proposals, task.observed
        assert observed is not None
        space, trained = proposals.space, store.u[proposals.around_latest(store)]
        start = proposals.mixture or fit_mixture(rng, trained, np.ones(len(trained)), 4)
        floor = proposals.floor(trained)
        trust, devices = None, task.devices
        if proposals.truncated:
            latest = proposals.truncated[-1]
            levels = np.array([latest.log_ceiling, floor], observed.dtype)
            trust = Trust(latest.mixture.padded(SLOTS), *levels)
        particles = task.effort.particles(proposals.num_modes)
        if proposals.num_modes > 2:
            found = self.sample(rng, space, observed, start, (particles // 4,) * 2, trust, devices)
            if found is not None and (
                proposals.num_modes > MANY_MODES
                or fit_mixture(rng, found, np.ones(len(found))).is_split
            ):
                density = self._density(space, observed, start, trust, devices)
                chains = start.flattened().sample(rng, particles // (1 if task.effort.plain else 4))
                scale = np.linalg.cholesky(start.within)
                start = smc.with_all_modes(rng, density, found, chains, scale)
        count = max(count, particles)
        if (
            u := self.sample(rng, space, observed, start, (particles, count), trust, devices)
        ) is None:
            return None
        some = u[-particles:]
        discord = self.discord(space, some, observed)
        missed = float(np.mean(proposals.log_ratio(some) < floor))
        ess = min(task.ess, 2 * particles)
        return Draws(
            u, np.full(count, 1 / count), ess, missed, discord, "learned likelihood", str(self)
        )

    def __str__(self) -> str:
        tempered = f", raised to the power {self.power:.2f}" * (self.power < 1)
        return f"a learned likelihood{self.rows}{tempered}"

    def pack(self) -> dict[str, object]:
        return {"rows": packing.pack(self.rows), "power": self.power}

    @staticmethod
    def unpack(packed: dict[str, Any]) -> "Likelihood":
        return Likelihood(packing.unpack(packed["rows"]), packed["power"])


# Entered, it gives a function that waits for the likelihood, which is None if none can be learned.
Pending: TypeAlias = contextlib.AbstractContextManager[Callable[[], Likelihood | None]]
NOT_LEARNED: Pending = contextlib.nullcontext(lambda: None)


def _untrained(
    task: Task, valid: np.ndarray, theta: np.ndarray, gaps: bool
) -> RowLikelihood | None:
    store, whitening = task.store, Whitening.fit(theta[valid])
    most = int(np.clip(SAMPLE[2] // store.data.shape[1], *SAMPLE[:2])) // 2 * 2
    every = np.flatnonzero(store.valid & store.impartial)
    twins = store.twins[-most // 2 :].ravel()
    samples = (
        # The first rounds show best what the parameters change.
        store.sample(
            np.union1d(every[: most // 4], every[:: -(-4 * len(every) // most)]), most, theta
        ),
        store.sample(twins, most, theta),
        store.sample(valid, most, whitening(theta)),
    )
    observed = np.zeros((0, store.data.shape[1])) if task.observed is None else task.observed[None]
    found = [
        describe(*table, samples, observed, gaps)
        for table in task.selector.tables(task.feature_map)
    ]
    forms, tables = zip(*found)
    if robust := task.selector.robust:  # a stray value is a gap to those that depend on it
        forms = tuple(x._replace(gaps=x.gaps or x.memory or x.linked) for x in forms)
    likelihood = RowLikelihood(forms, robust, whitening, tables)
    return likelihood if likelihood.scored else None
