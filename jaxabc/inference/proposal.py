"""Where a round simulates: the prior, truncated to where the posterior may be.

A hard edge (Deistler et al. 2022) would lose for good whatever one overconfident round cut off.
So the density is proportional to min(g, c π), for a Gaussian mixture g wider than the posterior.
Over nearly all of the posterior it is a multiple of the prior, and beyond that it falls off slowly.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.simulations import Store
from jaxabc.learning.likelihood import Whitening
from jaxabc.model.priors import ROWS, first_valid
from jaxabc.model.space import Space
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.gaussians import Mixture, log_sum
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.weights import normalise, quantile
from jaxabc.reasons import Halt, Stop

CENTRAL = 0.33  # of a proposal's simulations, about those that are like the posterior's own
SLOTS = 96  # components of a proposal, at most

_log_density = quick_jit(Mixture.traced_log_density)


class TruncatedPrior(NamedTuple):
    mixture: Mixture  # g
    log_ceiling: float  # log c

    @staticmethod
    def fit(
        rng: np.random.Generator,
        space: Space,
        u: np.ndarray,
        weights: np.ndarray,
        mixture: Mixture,
        shape: settings.Shape = settings.FOR_POSTERIOR,
    ) -> "TruncatedPrior":
        """The proposal around weighted posterior draws u, to which `mixture` has been fitted."""
        wide = TruncatedPrior(mixture.flattened().widened(*shape.layers), 0)
        ratios = wide.over_prior(space, u)
        inside = np.isfinite(ratios)
        ceiling = float(quantile(ratios[inside], weights[inside], 1 - shape.covered))
        # A mixture that fits a tail badly puts the ceiling so low that thinning would keep nothing.
        tries = np.sort(wide.over_prior(space, wide.mixture.sample(rng, ROWS)))
        if ceiling > 0 and np.isfinite(needed := float(tries[int(ROWS * settings.MIN_THINNED)])):
            ceiling = max(ceiling, needed)
        return wide._replace(log_ceiling=ceiling)

    def log_mixture(self, u: np.ndarray) -> np.ndarray:
        mixture = self.mixture.padded(SLOTS)
        return in_blocks(lambda x: _log_density(mixture, x), ROWS, u.astype(mixture.means.dtype))

    def over_prior(self, space: Space, u: np.ndarray) -> np.ndarray:
        """log (g / π), which is infinite outside the prior."""
        with np.errstate(invalid="ignore"):
            return self.log_mixture(u) - space.log_prior(u)

    def log_ratio(self, u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """log (the density of one try / the prior)."""
        with np.errstate(invalid="ignore"):
            return np.fmin(self.log_mixture(u) - log_prior, self.log_ceiling)

    def draw(self, rng: np.random.Generator, space: Space, count: int) -> tuple[np.ndarray, float]:
        """Draws, and the number of tries from g that they stand for: the normalising constant.

        The density lies under both g and c π. Thinning the one with less mass loses fewer.
        """
        from_prior = self.log_ceiling < 0

        def block() -> tuple[np.ndarray, np.ndarray]:
            u = space.draw_block(rng) if from_prior else self.mixture.sample(rng, ROWS)
            log_chance = self.log_ceiling - self.over_prior(space, u)
            kept = -rng.exponential(size=len(u)) < (-log_chance if from_prior else log_chance)
            return u, kept & (log_chance > -np.inf)

        u, tries = first_valid(block, count)
        return u, tries * math.exp(-self.log_ceiling * from_prior)


class Proposals(NamedTuple):
    """The proposals of all rounds so far. The first round drew from the prior."""

    space: Space
    truncated: tuple[TruncatedPrior, ...] = ()  # by round, after the first
    tries: tuple[float, ...] = (1,)  # by round: the normalising constant of its simulations
    latest: int = 0  # the simulations of the last round

    @property
    def mixture(self) -> Mixture | None:
        """The latest rounds' mixtures together, so that a mode which one lost is found again."""
        parts = [
            x.mixture._replace(shares=share * x.mixture.shares)
            for x, share in zip(self.truncated[::-1], settings.RECENT)
        ]
        if not parts:
            return None
        mixture = Mixture(*map(np.concatenate, zip(*parts)))
        return mixture._replace(shares=mixture.shares / mixture.shares.sum())

    @property
    def num_modes(self) -> int:
        """The components that the latest posterior needed."""
        layers = len(settings.FOR_LIKELIHOOD.layers)
        return len(self.truncated[-1].mixture.shares) // layers if self.truncated else 1

    def log_ratio(self, u: np.ndarray, log_prior: np.ndarray | None = None) -> np.ndarray:
        """The log of the latest proposal over the prior, which is zero where it is untruncated."""
        if not self.truncated:
            return np.zeros(len(u))
        log_prior, latest = (
            self.space.log_prior(u) if log_prior is None else log_prior,
            self.truncated[-1],
        )
        return latest.log_ratio(u, log_prior) - latest.log_ceiling

    def log_latest(self, u: np.ndarray) -> np.ndarray:
        """The latest proposal's log density, up to a constant."""
        return (log_prior := self.space.log_prior(u)) + self.log_ratio(u, log_prior)

    def floor(self, trained: np.ndarray) -> float:
        """The `log_ratio` below which hardly any of these points lie."""
        return float(np.quantile(self.log_ratio(trained), settings.OUTERMOST))

    def as_latest(self, rng: np.random.Generator, store: Store) -> tuple[np.ndarray, np.ndarray]:
        """Valid rows from all rounds, with weights under which they follow the latest proposal.

        So scales are set by what lies near the data, however wide the prior is. Light rows are
        thinned, which leaves the weights nearly equal.
        """
        rows = np.flatnonzero(store.valid)
        if not self.truncated:
            return rows, store.weights[rows]
        u, log_prior = store.u[rows], self.space.log_prior(store.u[rows])
        ratios = np.column_stack(
            [np.zeros(len(u)), *(x.log_ratio(u, log_prior) for x in self.truncated)]
        )
        logs = ratios[:, -1] - log_sum(ratios + np.log(self.tries)) + np.log(store.weights[rows])
        usual = np.quantile(logs[-max(store.valid[-self.latest :].sum(), 1) :], settings.THINNED)
        kept = logs - usual > -rng.exponential(size=len(u))
        return rows[kept], np.exp(np.maximum(logs[kept] - usual, 0))

    def sample(self, rng: np.random.Generator, store: Store) -> np.ndarray:
        """On the host, the data of some thousands of simulations near the latest posterior."""
        most = int(np.clip(2**20 // store.data.shape[1], 512, 4096))
        rows = self.as_latest(rng, store)[0]
        if self.truncated:
            central = np.argsort(-self.truncated[-1].log_mixture(store.u[rows]))
            rows = np.sort(rows[central[: max(int(CENTRAL * len(rows)), most // 2)]])
        return store.sample(rows, most, store.u).rows

    def around_latest(self, store: Store) -> np.ndarray:
        """The rows that a likelihood learns from: those of any round that lie near the latest."""
        rows = np.flatnonzero(store.impartial)
        if not self.truncated or not len(rows):
            return rows
        theta = self.space.inputs(store.u)
        radii = np.linalg.norm(Whitening.fit(theta[-self.latest :]).unbounded(theta), axis=1)
        reach = settings.SURROUNDINGS * np.quantile(radii[-self.latest :], 1 - settings.OUTERMOST)
        return rows[radii[rows] <= reach]

    def to_prior(
        self, u: np.ndarray, weights: np.ndarray, trained: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Draws from a posterior under the latest proposal, weighed to that under the prior.

        Also returns the share of them that lies where the rounds hardly simulated. A draw beyond
        all the `trained` parameters is a guess, and gets no weight.
        """
        log_prior = self.space.log_prior(u)
        rest, inside = -self.log_ratio(u, log_prior), np.isfinite(log_prior) & (weights > 0)
        if inside.sum() < 2:
            cause = "no posterior draw lies in the prior's support; check the model"
            raise Halt(Stop.WEIGHTS.because(cause))
        # A draw far out in a tail would otherwise take all the weight.
        cap = np.median(rest[inside]) + math.log(settings.MAX_WEIGHT)
        margin = np.diff(np.quantile(trained, [0.25, 0.75], axis=0), axis=0) / 2
        among = ((u >= trained.min(0) - margin) & (u <= trained.max(0) + margin)).all(axis=1)
        missed = float(np.mean((rest > cap)[inside] | ~among[inside]))
        inside &= among | ((inside & among).sum() < 2)
        weights = weights * normalise(np.where(inside, np.minimum(rest, cap), -np.inf))
        return weights / weights.sum(), missed
