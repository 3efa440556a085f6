"""Population Monte Carlo, as in Beaumont, Cornuet, Marin and Robert (2009)."""

import jax
import numpy as np

from jaxabc.engine.core import Draws
from jaxabc.engine.proposal import Proposal, log_density
from jaxabc.reasons import Reason
from jaxabc.samplers.pmc.growing import grow
from jaxabc.samplers.pmc.population import PopulationRun
from jaxabc.samplers.pmc.requests import Steps


def log_weights(proposal: Proposal, draws: Draws) -> jax.Array:
    """w_i ∝ π(θ_i) / Σ_j w_j K(θ_i | θ_j)."""
    return draws.log_prior - log_density(proposal, draws.z, draws.log_prior)


class PMC(PopulationRun):
    def steps(self) -> Steps[Reason]:
        while True:  # max_generations bounds this
            # 1. Choose the tolerance ε_t, unless the run should stop.
            tolerance = self.choose_tolerance()
            if isinstance(tolerance, Reason):
                yield from grow(self)  # to `min_ess`, if there is one
                return tolerance

            # 2. Fit the kernel to the latest generation, if there is one.
            parents = self.parents()
            proposal = self.first_proposal
            if parents is not None:
                proposal = yield self.to_fit(parents, tolerance.within)

            # 3. Pick a parent by weight, move it and simulate, until N lie within ε_t.
            accepted = yield from self.propose_and_accept(proposal)

            # 4. Weigh by `log_weights`. Draws from the prior have equal weights.
            logs = np.zeros(self.plan.size)
            if parents is not None or self.has_start:
                logs = yield from self.weigh(proposal, accepted.draws)

            self.record(accepted, logs)
