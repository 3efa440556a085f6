"""The step that `infer` and `train` share: fit a summary network under a conditional density."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.architecture import FeatureMap, Selector
from jaxabc.inference.pool import Pool
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.density import Density
from jaxabc.learning.fitting import learn_summary
from jaxabc.learning.packing import Code
from jaxabc.learning.summary import LearnedSummary
from jaxabc.learning.training import Examples, Training
from jaxabc.reasons import all_invalid
from jaxabc.runtime.driver import Driver


@dataclasses.dataclass(frozen=True)
class Learner:
    driver: Driver
    selector: Selector
    given_density: Density | None
    budget: int  # with any table
    sequential: bool

    @property
    def density(self) -> Density:
        local = self.sequential and self.selector.learns_summary
        return self.given_density or settings.mixture_for(self.budget, local=local)

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        """Each process trains alike, on its own devices."""
        return tuple(d for d in self.driver.devices if d.process_index == jax.process_index())

    @property
    def code(self) -> Code:
        network = self.selector.given and self.selector.given.network
        return Code(self.driver.problem.compared.shapes, network, self.given_density)

    def check_enough(self, pool: Pool) -> None:
        if min(pool.held.sum(), (~pool.held).sum()) < settings.MIN_ROWS:
            raise all_invalid(f"almost all of {self.driver.ledger.spent:,} simulations")

    def summary(
        self,
        rng: np.random.Generator,
        feature_map: FeatureMap,
        before: LearnedSummary | None,
        pool: Pool,
        weights: np.ndarray,
        steps: float,
        report: Callable[[float], None],
        *,
        last: bool,
    ) -> tuple[LearnedSummary, jax.Array]:
        """Also the pool's summaries. The networks go on from those `before`."""
        architecture, columns = feature_map.architecture, (pool.theta, pool.data, pool.features)
        training = self.selector.training(architecture, steps, self.devices)._replace(report=report)
        examples = Examples(pool.held, weights)
        trials = self.training(settings.density_steps(len(pool.u), self.budget, last=False), report)
        return learn_summary(
            rng,
            architecture,
            before,
            self.density,
            columns,
            examples,
            training,
            trials if last else None,
        )

    def training(self, steps: int, report: Callable[[float], None]) -> Training:
        """For a density."""
        return Training(
            steps, settings.density_batch(self.budget), devices=self.devices, report=report
        )

    def members(self, *, last: bool) -> tuple[int, int]:
        """To train, and to hold."""
        return settings.MEMBERS if last else 1, settings.MEMBERS

    def posterior(
        self,
        rng: np.random.Generator,
        pool: Pool,
        summaries: jax.Array,
        weights: np.ndarray,
        training: Training,
        members: tuple[int, int],
    ) -> ConditionalDensity:
        examples = Examples(pool.held, weights)
        return ConditionalDensity.fit(
            rng, self.density, summaries, pool.theta, examples, training, members
        )
