"""A round of `infer`."""

from dataclasses import replace

import jax
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.pool import Pool, closest
from jaxabc.inference.posteriors import npe
from jaxabc.inference.posteriors.abc import PosteriorDistance
from jaxabc.inference.posteriors.choice import choose
from jaxabc.inference.posteriors.nle import Likelihood
from jaxabc.inference.posteriors.protocol import RoundFit
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.rounds import Rounds
from jaxabc.learning.summary import LearnedSummary, summarise
from jaxabc.learning.training import Examples
from jaxabc.numerics.rows import gather, one_row


class Sequential(Rounds):
    def round(self, index: int) -> None:
        """Simulate from the truncated prior, fit, answer, and truncate the prior again."""
        self.simulate(index)
        rng, last = self.seed.generator(index), index + 1 == len(self.state.ends)
        closer = last and self.learner.selector.learns_summary
        whole = self.fit_posterior(rng, index, last, final=last and not closer)
        fit = self.fit_closer(rng, index, whole) if closer else whole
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
        self.conclude(whole, fit.pool, choice, proposal)

    def fit_posterior(
        self, rng: np.random.Generator, index: int, last: bool, *, final: bool
    ) -> RoundFit:
        """The summary, and a density over it."""
        state, pool = self.state, self.state.pool
        steps = len(pool.u) * settings.NETWORK_EPOCHS[last] / settings.NETWORK_BATCH
        steps = np.clip(steps, *settings.NETWORK_STEPS[last])
        weights, report = self.importance(index).of(pool), self.reporter(index, "the summary")
        learned = self.learner.summary(
            rng, self.feature_map, state.summary, pool, weights, steps, report, last=last
        )
        return self.fit_density(rng, index, pool, *learned, final=final)

    def fit_closer(self, rng: np.random.Generator, index: int, whole: RoundFit) -> RoundFit:
        """The final fit: to the simulations near the data alone, if that predicts them better.

        There the parameters are more nearly linear in the data, but the rows are fewer.
        """
        rows = closest(whole.pool.distances, int(settings.CLOSER * len(whole.pool.u)))
        best, pool = whole, whole.pool.take(rows)
        if len(rows) >= settings.MIN_CLOSER:
            weights, report = whole.importance.of(pool), self.reporter(index, "near the data")
            learned = self.learner.summary(
                rng, self.feature_map, whole.summary, pool, weights, 0, report, last=True
            )
            near, examples = (
                self.fit_density(rng, index, pool, *learned, final=False),
                Examples(pool.held, weights),
            )
            before = gather(whole.summaries, np.resize(rows, len(pool.data)).astype(np.int32))
            own = near.posterior.score(near.summaries, pool.theta, examples)
            best = near if own > whole.posterior.score(before, pool.theta, examples) else whole
        return self.fit_density(rng, index, best.pool, best.summary, best.summaries, final=True)

    def fit_density(
        self,
        rng: np.random.Generator,
        index: int,
        pool: Pool,
        summary: LearnedSummary,
        summaries: jax.Array,
        *,
        final: bool,
    ) -> RoundFit:
        """The posterior, and how far it puts each simulation from the data."""
        learner, importance, row = self.learner, self.importance(index), self.observed_row
        steps = settings.density_steps(len(pool.u), learner.budget, last=final)
        training = learner.training(steps, self.reporter(index, "the posterior"))
        posterior = learner.posterior(
            rng, pool, summaries, importance.of(pool), training, learner.members(last=final)
        )
        observed = one_row(summarise, summary, *row)
        anchors = npe.draws(rng, posterior, observed[None], settings.ANCHORS)[0]
        metric = PosteriorDistance(posterior, observed, anchors.astype(observed.dtype))
        distances, log_ratios = metric.measure(pool, summaries, row)
        return RoundFit(
            pool=pool._replace(distances=distances),
            observed_row=row,
            summary=summary,
            summaries=summaries,
            observed=observed,
            posterior=posterior,
            anchors=metric.anchors,
            log_ratios=log_ratios,
            importance=importance,
            near=min(self.near, len(pool.u) // 2),
        )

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
