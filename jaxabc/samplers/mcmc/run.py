"""The host side of ABC-MCMC: starting points, chunks of steps, and diagnostics."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Draws, Stage
from jaxabc.engine.cost import check_fits
from jaxabc.errors import as_choice, as_count, as_positive, warn
from jaxabc.kernels import Componentwise
from jaxabc.model import Model
from jaxabc.model.charts import Coordinates
from jaxabc.numerics.keys import Purpose, as_seed
from jaxabc.result import Result
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.buffers import tally_of
from jaxabc.runtime.checkpoint import Checkpoint, coordinates_of
from jaxabc.runtime.driver import Driver, Halt, check_resolution
from jaxabc.runtime.pilot import run_pilot
from jaxabc.runtime.run import Run
from jaxabc.samplers.mcmc.chains import Chains, Point, Settings
from jaxabc.samplers.posing import pose
from jaxabc.types import Data, DeviceChoice, Key, PathLike, Scale, Tree

MIN_DRAWS = 4  # a chain's halves need two draws each
MIN_ESS = 20  # below this, R-hat is too noisy to show that a chain has not mixed


@dataclass(frozen=True)
class _State:
    settings: list[np.ndarray]  # the scale, the tolerance, and the leaves of a fitted distance
    point: Sequence[np.ndarray]
    step: int
    moves: np.ndarray
    draws: list[list[np.ndarray]]  # by chunk


class ChainRun(Run):
    def __init__(
        self,
        key: Key,
        model: Model,
        observed: Data,
        *,
        tempered: bool,
        epsilon: float | None,
        scale: Scale | None,
        num_steps: int,
        num_chains: int,
        burn_in: int | None,
        thin: int,
        walk: str,
        df: float,
        one_at_a_time: bool,
        max_start_simulations: int,
        max_seconds: float | None,
        devices: DeviceChoice,
        checkpoint: PathLike | None,
        same_model: bool,
        progress: bool,
    ) -> None:
        seed = as_seed(key)
        level: Coordinates = "flat" if scale is None and walk != "log_normal" else "needed"
        problem, _, summary, _ = pose(model, seed.impl, observed, coordinates_of(checkpoint, level))
        layout = problem.layout
        self.method = "tempered_mcmc" if tempered else "mcmc"
        self.num_steps, self.thin = as_count("num_steps", num_steps), as_count("thin", thin)
        self.burn_in = as_count("burn_in", 0 if burn_in is None else burn_in, 0)
        self.num_chains, self.df = as_count("num_chains", num_chains), as_positive("df", df)
        self.start_budget = as_count("max_start_simulations", max_start_simulations)
        self.epsilon, scale = epsilon, Componentwise(scale).scale
        self.scale = None if scale is None else layout.per_column("scale", scale)
        kept = (self.num_steps - self.burn_in) // self.thin
        if kept < MIN_DRAWS or self.num_steps >= 2**31:
            raise ValueError(
                f"num_steps must be below 2**31 and leave at least {MIN_DRAWS} draws after "
                f"burn_in and thin; {num_steps} leaves {max(kept, 0)}"
            )
        as_choice("walk", walk, "normal", "student_t", "log_normal")
        if (
            walk == "log_normal"
            and (negative := (layout.low < 0) & problem.prior.in_own_units).any()
        ):
            raise ValueError(
                "a log_normal walk needs parameters whose prior is positive, and "
                f"{str(layout.owners[negative][0])!r} is not; use walk='normal'"
            )
        check_resolution(problem, summary, epsilon or 0)

        driver = Driver(problem, devices=devices, progress=progress, max_seconds=max_seconds)
        if self.num_chains % len(driver.devices):
            if devices is not None or parallel.spans_processes(driver.devices):
                raise ValueError(
                    f"num_chains must be a multiple of the {len(driver.devices)} devices"
                )
            driver.devices = driver.devices[: math.gcd(self.num_chains, len(driver.devices))]
        row_bytes = (layout.width + problem.num_summaries + 3) * problem.dtype.itemsize
        draws = kept * self.num_chains
        check_fits(f"keeping {draws:,} draws", draws, row_bytes, driver.devices)
        rows = max(1, min(4096, 2**23 // (row_bytes * self.num_chains)))
        self.chains = Chains(
            problem, walk, bool(one_at_a_time), tempered, rows, len(driver.devices), self.num_chains
        )
        settings = {
            "sampler": self.method,
            "epsilon": epsilon,
            "scale": self.scale,
            "num_chains": self.num_chains,
            "burn_in": self.burn_in,
            "thin": self.thin,
            "walk": [walk, self.df, bool(one_at_a_time)],
        }
        super().__init__(
            seed,
            summary,
            driver,
            Checkpoint(
                checkpoint, driver, seed, (observed, summary), settings, same_model=same_model
            ),
        )
        driver.build_engine(256, None, 256, allowance=self.start_budget)
        self._state: _State | None = None

    @property
    def state(self) -> _State:
        assert self._state is not None
        return self._state

    def _stage(self, purpose: Purpose, epsilon: float, metric: Tree) -> Stage:
        return self.driver.stage(self.seed.stream(purpose), epsilon, self.observed, metric, None)

    def sample(self) -> str:
        self._state = self._state or self._start()
        self._walk()
        return f"num_steps: each chain took its {self.num_steps:,} steps"

    def resume(self, state: dict[str, Any]) -> None:
        self._state = _State(**state)
        if self.state.step > self.num_steps:
            raise self.saved.refusal(f"it has taken {self.state.step:,} steps already")

    def extent(self) -> str:
        return f"{self.state.step:,} steps a chain"

    def check(self, result: Result) -> None:
        super().check(result)
        stuck = int((self.state.moves < 10).sum())
        if stuck or not (result.r_hat or 0) < 1.1 or result.ess < MIN_ESS:
            warn(
                f"the chains are stuck or have not mixed: {stuck} of {self.num_chains} moved fewer "
                f"than 10 times, R-hat is {result.r_hat:.2f} and the ESS is {result.ess:.0f}; take "
                "more steps, raise the tolerance or change scale"
            )

    def _start(self) -> _State:
        problem, metric, epsilon = self.problem, self.problem.neutral, self.epsilon
        count = max(5000 if epsilon is None else 0, problem.num_pilot)
        if count:
            pilot = run_pilot(self.driver, self._stage(Purpose.PILOT, math.inf, metric), int(count))
            if problem.fitted is not None:
                rng = self.seed.generator()
                metric = problem.fit_distance(metric, pilot.z, pilot.summaries, self.observed, rng)
            if epsilon is None:
                distances = np.sort(problem.measure(metric, pilot.summaries, self.observed))
                epsilon = float(distances[:10].mean())
        assert epsilon is not None
        # The default scale needs a few more points than a small number of chains would give.
        wanted = max(self.num_chains, 16 if self.scale is None else 1)
        draws, tolerances = self._find(wanted, epsilon, metric)
        scale = self.scale
        if scale is None:
            z = draws.z.astype(np.float64)
            logs = problem.prior.in_own_units & (self.chains.walk == "log_normal")
            scale = np.where(logs, np.log(np.maximum(z, 1e-300)), z).std(axis=0)
        point = Point(draws.z, draws.summaries, draws.distances, tolerances, draws.log_prior)
        return _State(
            settings=problem.on_host([scale, np.asarray(epsilon, float), *jax.tree.leaves(metric)]),
            point=[column[: self.num_chains] for column in problem.on_host(point)],
            step=0,
            moves=np.zeros(self.num_chains, np.int64),
            draws=[],
        )

    def _find(self, wanted: int, epsilon: float, metric: Tree) -> tuple[Draws, np.ndarray]:
        """Exact draws from the chains' target, by rejection, and their tolerances."""
        driver, tempered = self.driver, self.chains.tempered
        stage = self._stage(Purpose.TABLE, epsilon * (20 if tempered else 1), metric)
        rng, parts, tolerances = self.seed.generator(1), [], np.zeros(0)
        size = driver.smallest_batch
        total = max(self.start_budget - self.start_budget % size, size)
        # Stop at the first batch that can have enough, so the count does not follow the clock.
        pieces = driver.stream(
            lambda: stage, total, "finding starts", enough=lambda: wanted - len(tolerances)
        )
        for draws, buffers in pieces:
            tally = tally_of(buffers)
            own = (
                rng.exponential(epsilon, len(draws.z))
                if tempered
                else np.full(len(draws.z), epsilon)
            )
            own = own.astype(self.problem.dtype)
            parts.append(draws.take(draws.distances <= own))
            tolerances = np.concatenate([tolerances, own[draws.distances <= own]])
            if len(tolerances) >= wanted:
                driver.settle()
                return Draws.join(parts).take(slice(wanted)), tolerances[:wanted]
        driver.check_valid(tally, 1)
        raise Halt(
            f"max_start_simulations: {total:,} simulations gave {len(tolerances)} of {wanted} "
            f"starting points, and the smallest distance seen was {tally.closest:.6g}; "
            "raise the tolerance or max_start_simulations"
        )

    def _walk(self) -> None:
        driver, problem = self.driver, self.problem
        scale, epsilon, *leaves = self.state.settings
        metric = problem.metric_from(leaves)
        stream, df = self.seed.stream(Purpose.CHAIN), np.asarray(self.df, problem.dtype)
        settings = Settings(stream, self.observed, metric, scale, df, epsilon)
        driver.chunk = 1
        while (start := self.state.step) < self.num_steps:
            driver.poll()
            count = min(driver.chunk, self.num_steps - start, self.chains.num_rows * self.thin)
            started, sizes = (
                time.monotonic(),
                np.array([start, count, self.burn_in, self.thin], np.int32),
            )
            program = driver.engine.program(self.chains, self.chains.advance)
            try:
                outputs = program(settings, Point(*self.state.point), *sizes)
                point, draws, moves, failures, tried = jax.device_get(outputs)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                rows, lanes = (max(n // 2, 1) for n in (self.chains.num_rows, self.chains.lanes))
                smaller = replace(self.chains, num_rows=rows, lanes=lanes)
                remedy = f"{lanes:,} chains and {rows:,} draws at a time"
                if smaller == self.chains or not driver.survives(error, remedy):
                    raise
                self.chains = smaller
                continue
            if driver.witness:
                driver.witness(stream, (start + count - 1) * 2**32, *tried)
            driver.pace(count, started)
            before, after = (max(n - self.burn_in, 0) // self.thin for n in (start, start + count))
            kept = [x[:, : after - before].copy() for x in draws]
            self._state = replace(
                self.state,
                point=point,
                step=start + count,
                moves=self.state.moves + moves,
                draws=[*self.state.draws, kept],
            )
            driver.spent += count * self.num_chains
            driver.invalid += int(failures.sum())
            driver.show("steps", (start + count) / self.num_steps, f"acceptance {self._rate():.2%}")
            self.save()

    def _rate(self) -> float:
        return float(self.state.moves.mean() / self.state.step)

    def _joined(self) -> list[np.ndarray]:
        return [np.concatenate(parts, axis=1) for parts in zip(*self.state.draws)]

    def pack(self) -> Mapping[str, object] | None:
        if self._state is None:
            return None
        joined = self._joined()
        return {**vars(self.state), "draws": [joined] if joined else []}

    def result(self, reason: str) -> Result | None:
        if self._state is None or (self.state.step - self.burn_in) // self.thin < MIN_DRAWS:
            return None
        chains, layout = Point(*self._joined()), self.problem.layout
        ess, r_hat = _diagnose(
            np.where(layout.integer, np.round(chains.z), chains.z), layout.continuous
        )
        draws = Point(*(x.reshape(-1, *x.shape[2:]) for x in chains))
        tempered = self.chains.tempered
        info = {"num_chains": self.num_chains, "scale": self.state.settings[0]}
        if tempered:
            info["epsilon_mean"] = float(self.state.settings[1])
        generation = Generation(
            particles=self.problem.prior.particles(draws.z),
            weights=np.full(len(draws.z), 1 / len(draws.z)),
            distances=draws.distances,
            epsilon=float(draws.epsilon.max())
            if tempered or self.epsilon is None
            else self.epsilon,
            ess=ess,
            num_simulations=self.driver.spent,
            acceptance_rate=self._rate(),
        )
        result = result_of(
            self.problem.model,
            self.problem.prior.described,
            generation,
            draws.summaries,
            self.observed,
            method=self.method,
            stop_reason=reason,
            num_invalid=self.driver.invalid,
        )
        return replace(result, r_hat=r_hat, epsilons=draws.epsilon if tempered else None, info=info)


def _diagnose(z: np.ndarray, continuous: np.ndarray) -> tuple[float, float]:
    """The smallest ESS and the largest R-hat over the columns of z (chains, draws, d)."""
    size = z.shape[0] * z.shape[1]
    # The data may fix a discrete parameter, which is no failure to mix.
    z = z[..., continuous | (np.ptp(z, axis=(0, 1)) > 0)].astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, r_hat = effective_sample_size(z), split_gelman_rubin(z)
    ess = np.where(ess < 0, size, np.nan_to_num(ess, nan=1))
    r_hat = np.where(np.isnan(r_hat), np.inf, r_hat)
    return float(max(ess.min(initial=size), 1)), float(r_hat.max(initial=1))
