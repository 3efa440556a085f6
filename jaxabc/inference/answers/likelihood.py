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
from jaxabc.learning import packing
from jaxabc.learning.likelihood import STRAY_SHARES, AnyLikelihood, Whitening
from jaxabc.learning.rows.likelihood import RowLikelihood
from jaxabc.learning.rows.tables import describe
from jaxabc.learning.synthetic import SyntheticLikelihood
from jaxabc.learning.training import Examples, Training
from jaxabc.model.space import Space
from jaxabc.numerics.blocks import Report, in_background, in_blocks
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.platforms import default_device
from jaxabc.numerics.rows import padded
from jaxabc.samplers import smc
from jaxabc.samplers.density import Density, Traces
from jaxabc.types import Array, Observed

SAMPLE = (256, 8192, 2**20)  # the least and the most data sets that describe a table; and numbers
POWERS = 0.9 ** np.arange(40)  # of the likelihood, among which held-out simulations choose
OUTLIER_DRAWS = 16
MANY_MODES = 12  # components, among which a small first sample may end up in one mode alone
MODE_PARTICLES = 256  # for each mode, which gives its share to about a tenth of itself
CHEAP_ROWS = 64  # a likelihood of fewer rows costs hardly more than the sampler's own bookkeeping
STEP_ROWS = 2048  # of all the data sets in a training step, which then fits a CPU's cache
MIN_SHARE = 1e-3  # of an even share, the least that a true parameter counts with


@quick_jit
def _logs(likelihood: AnyLikelihood, theta: jax.Array, row: jax.Array) -> jax.Array:
    return likelihood.by_member(theta, row[None])


@quick_jit
def _outliers(likelihood: AnyLikelihood, theta: jax.Array, row: jax.Array) -> jax.Array:
    return likelihood.outliers(theta, row[None])


def _by_member(likelihood: AnyLikelihood, theta: np.ndarray, row: Observed) -> np.ndarray:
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
        own = likelihood.model.by_member(space.traced_inputs(u), row[None]).mean(axis=1)
        target = log_prior + likelihood.power * own + trust.log_factor(u, log_prior)
        return jnp.column_stack([base, target - base])

    return Traces(logs)


class Likelihood(NamedTuple):
    model: AnyLikelihood
    power: float = 1.0  # below one if held-out simulations show that it is too sure of itself

    @staticmethod
    def fit(
        rng: np.random.Generator,
        task: Task,
        *,
        masking: Masking | None = None,
        before: "Likelihood | None" = None,
    ) -> "Pending":
        """Start to train each kind that suits the data, while the caller does more.

        It goes on from any `before`. It learns to look past the gaps of `masking`.
        """
        missing, robust = masking.missing if masking else 0.0, task.selector.robust
        store, rows = task.store, task.proposals.around_latest(task.store)
        if not store.has_enough(valid := rows[store.valid[rows]]):
            return NOT_LEARNED
        theta, failing = task.proposals.space.inputs(store.u), 1 - len(valid) / len(rows)
        models = [before.model] if before else _untrained(task, valid, theta, bool(missing))
        columns = [padded(theta, len(store.data)), store.data]
        if any(model.learns_gaps for model in models) and (missing or robust):
            shapes = masking.shapes if masking else (store.data.shape[1:],)
            gaps = Masking(shapes, None, max(missing, float(STRAY_SHARES[-1]) * robust))
            columns.append(store.changed(rng, lambda *x: jnp.isnan(hide(gaps, *x))).data)
        used, (own,) = np.isin(np.arange(len(theta)), rows), rng.spawn(1)
        examples = Examples(store.held & used, used.astype(float))

        def train(report: Report, model: AnyLikelihood) -> Likelihood:
            if before:
                starts = [model.member(i) for i in range(model.num_members)]
            else:
                depth, members = _size(task, model.length)
                starts = [model.init(own, depth, failing) for _ in range(members)]
            plan = _plan(task, len(rows), model.length)
            plan = plan._replace(check_batch=model.block, devices=task.devices, report=report)
            return Likelihood(model.fit(own, starts, tuple(columns), examples, plan))

        # Devices and processes that work together must all take their steps in one order.
        is_alone = len(task.devices) * jax.process_count() < 2
        show = functools.partial(task.show, "the likelihood")
        return in_background(lambda report: [train(report, x) for x in models], show, is_alone)

    def _on_contrasts(self, task: Task, held: HeldOut) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood at each contrastive draw, and the rest of its log weight."""
        shape, proposals = held.logs.shape, task.proposals
        u = held.points.reshape(-1, held.points.shape[2])
        theta = proposals.space.inputs(u).reshape(*shape, -1).astype(held.data.dtype)
        program, size = functools.partial(_logs, jax.device_put(self.model)), self.model.block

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
        best *= (gains[best] - gains[0]) @ weights > 2 * error(gains[best] - gains[0])
        own = np.exp(shares[best])
        ranks = Ranks.of(rng, held.points, held.weights, own)
        score = Score(float(gains[best] @ weights), float(error(gains[best])), ranks, own)
        return self._replace(power=float(self.power * POWERS[best])), score

    def _density(
        self, space: Space, row: Observed, start: Mixture, trust: Trust | None, devices: Devices
    ) -> Density:
        zero, dtype = np.zeros((), row.dtype), row.dtype
        trust = trust or Trust(start.padded(SLOTS), zero, zero - np.inf)
        own = self._replace(power=np.asarray(self.power, dtype))  # type: ignore[arg-type]
        given = own, row, start.padded(len(settings.RECENT) * SLOTS), trust
        has_slopes = space.layout.width > smc.MANY
        return Density(space.once(_traces), given, devices, self.model.block, has_slopes=has_slopes)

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
        first = sizes[0] * int(np.clip(CHEAP_ROWS // self.model.length, 1, 8))
        density = self._density(space, row, start, trust, devices or (default_device(),))
        return smc.sample(rng, density, start.sample(rng, first), *sizes)

    def outliers(self, theta: np.ndarray, row: Observed) -> np.ndarray:
        """Mark the entries of a data set that the model can hardly have made at these draws."""
        theta = np.resize(theta, (OUTLIER_DRAWS, theta.shape[1])).astype(row.dtype)
        return np.asarray(_outliers(jax.device_put(self.model), theta, row))

    def discord(self, space: Space, u: np.ndarray, row: Observed) -> float:
        """How far its networks' posterior means differ, from draws u of their joint posterior."""
        if self.model.num_members == 1:
            return 0.0
        logs = self.power * _by_member(jax.device_put(self.model), space.inputs(u), row)
        return discord_of(u, softmax(logs - logs.mean(axis=1, keepdims=True), axis=0))

    def draw(self, rng: np.random.Generator, task: Task) -> Draws | None:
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
        # Plain numbers are cheap to evaluate, and large budgets are worth a more precise sample.
        is_plain = self.model.length == 1
        more = 2 if is_plain or not task.selector.is_small else 1
        least, count = more * task.effort.particles, more * task.effort.draws
        particles = int(np.clip(MODE_PARTICLES * proposals.num_modes, least, 2048 * (1 + is_plain)))
        if proposals.num_modes > 2:
            found = self.sample(rng, space, observed, start, (particles // 4,) * 2, trust, devices)
            if found is not None and (
                proposals.num_modes > MANY_MODES
                or fit_mixture(rng, found, np.ones(len(found))).is_split
            ):
                density = self._density(space, observed, start, trust, devices)
                chains = start.flattened().sample(rng, particles // (1 if is_plain else 4))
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
        return f"a learned likelihood{self.model}{tempered}"

    def pack(self) -> dict[str, object]:
        return {"rows": packing.pack_likelihood(self.model), "power": self.power}

    @staticmethod
    def unpack(packed: dict[str, Any]) -> "Likelihood":
        return Likelihood(packing.unpack_likelihood(packed["rows"]), packed["power"])


Trained: TypeAlias = Callable[[], list[Likelihood]]  # waits for those that can be learned
Pending: TypeAlias = contextlib.AbstractContextManager[Trained]
NOT_LEARNED: Pending = contextlib.nullcontext(list)


def best_of(
    rng: np.random.Generator, task: Task, held: HeldOut, trained: Trained
) -> tuple[Likelihood, Score] | None:
    """The likelihood that scores best once it is tempered, if there is any."""
    scored = [likelihood.calibrated(rng, task, held) for likelihood in trained()]
    return max(scored, key=lambda pair: pair[1].gain, default=None)


def _size(task: Task, length: int) -> tuple[int, int]:
    """The residual blocks in which a network reads the parameters, and the number of networks.

    One block leaves twice the bias of two, which adds up over pooled subjects. Plain numbers have
    no network on rows, so they get a third once there are simulations enough. On rows, one network
    learns more than two that share its time, so a second needs a large budget or a long search.
    That is a sign of false modes, and two networks' discord can keep a run from settling on one.
    """
    selector = task.selector
    if length > 1:
        return 2, 1 if selector.is_small and task.answered < settings.QUICK_ROUNDS else 2
    return 2 if selector.is_small else 3, max(selector.members(task.effort), 2)


def _plan(task: Task, count: int, length: int) -> Training:
    """For `count` data sets of `length` rows."""
    if length == 1:  # in `train` it then seldom beats the posterior, so it gets no more than usual
        effort = task.effort._replace(training=min(task.effort.training, 1))
        return task.selector.vector_training(effort, count)
    batch = int(np.clip(STEP_ROWS // length, 4, 128))
    steps = task.effort.steps(count / batch, 2400, 3000 if task.selector.is_small else 12_000)
    steps = int(steps / max(batch * length / STEP_ROWS, 1) ** 0.5)  # longer steps teach more
    checked = int(np.clip(2**17 // length, 64, 2048))
    return Training(steps, batch, 6e-3, check_rows=checked, least_gain=0.003 / length)


def _untrained(task: Task, valid: np.ndarray, theta: np.ndarray, gaps: bool) -> list[AnyLikelihood]:
    selector, whitening = task.selector, Whitening.fit(theta[valid])
    models: list[AnyLikelihood] = []
    if selector.is_synthetic(task.feature_map, task.effort):
        near = task.store.sample(valid, SAMPLE[1], whitening(theta))
        models.append(SyntheticLikelihood.of(*near, whitening, selector.robust))
    if selector.by_rows(task.feature_map):
        by_rows = _by_rows(task, valid, theta, whitening, gaps)
        models += [by_rows] * bool(by_rows.scored)
    return models


def _by_rows(
    task: Task, valid: np.ndarray, theta: np.ndarray, whitening: Whitening, gaps: bool
) -> RowLikelihood:
    store = task.store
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
    return RowLikelihood(robust=robust, whitening=whitening, forms=forms, tables=tables)
