"""A round of `infer`."""

from dataclasses import replace

import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.posteriors import npe
from jaxabc.inference.posteriors.abc import PosteriorDistance
from jaxabc.inference.posteriors.choice import choose
from jaxabc.inference.posteriors.nle import Likelihood
from jaxabc.inference.posteriors.protocol import RoundFit
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.rounds import Rounds
from jaxabc.inference.weights import RoundWeights
from jaxabc.learning.summary import summarise
from jaxabc.numerics.rows import one_row


class Sequential(Rounds):
    def round(self, index: int) -> None:
        """Simulate from the truncated prior, fit, answer, and truncate the prior again."""
        self.simulate(index)
        rng, last = self.seed.generator(index), index + 1 == len(self.state.ends)
        metric, fit = self.fit_posterior(rng, index, last)
        likelihood = self.fit_likelihood(rng, index, last)
        young = self.state.done < settings.CAUTION * self.state.ends[-1]
        choice = choose(rng, fit, likelihood, self.state.score, last=last, young=young)
        answers = [choice.answer, *choice.others]
        proposal = TruncatedPrior.fit(
            rng,
            self.space,
            np.vstack([answer.u for answer in answers]),
            np.concatenate([answer.weights for answer in answers]) / len(answers),
            self.state.proposals[-1] if index else None,
        )
        self.conclude(fit.summary, metric, fit.pool, choice, proposal)

    def fit_posterior(
        self, rng: np.random.Generator, index: int, last: bool
    ) -> tuple[PosteriorDistance, RoundFit]:
        """The summary, the density over it, and how far each simulation lies from the data."""
        state, learner, pool = self.state, self.learner, self.state.pool
        importance = RoundWeights(self.space, state.proposals[:index], state.tries[: index + 1])
        weights, rows = importance.before(pool.u), len(pool.u)
        steps = rows * settings.NETWORK_EPOCHS[last] / settings.NETWORK_BATCH
        summary, summaries = learner.summary(
            rng,
            self.feature_map,
            state.summary,
            pool,
            weights,
            np.clip(steps, *settings.NETWORK_STEPS[last]),
            self.reporter(index, "the summary"),
            last=last,
        )
        steps = settings.density_steps(rows, learner.budget, last=last)
        training = learner.training(steps, self.reporter(index, "the posterior"))
        posterior = learner.posterior(
            rng, pool, summaries, weights, training, learner.members(last=last)
        )

        observed = one_row(summarise, summary, *self.observed_row)
        anchors = npe.draws(rng, posterior, observed[None], settings.ANCHORS)[0]
        metric = PosteriorDistance(posterior, observed, anchors.astype(observed.dtype))
        distances, log_ratios = metric.measure(pool, summaries, self.observed_row)
        pool, near = pool._replace(distances=distances), min(self.near, rows // 2)
        fit = RoundFit(
            pool,
            self.observed_row,
            summary,
            summaries,
            observed,
            posterior,
            log_ratios,
            importance,
            near,
        )
        return metric, fit

    def fit_likelihood(self, rng: np.random.Generator, index: int, last: bool) -> Likelihood | None:
        state, learner = self.state, self.learner
        if state.recent is None:
            return None
        latest = (state.proposals[index - 1], state.done - state.ends[index - 1]) if index else None
        steps = settings.density_steps(len(state.recent.u), learner.budget, last=last)
        training = (
            replace(
                settings.mixture_for(learner.budget, local=False),
                components=settings.LIKELIHOOD_COMPONENTS,
            ),
            learner.training(steps, self.reporter(index, "the likelihood")),
            learner.members(last=last),
        )
        return Likelihood.fit(rng, self.space, state.recent, latest, self.observed, training)
