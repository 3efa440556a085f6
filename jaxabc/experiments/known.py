"""Problems whose answers are known exactly, each stressing another part of a device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxabc
from jaxabc import popgen
from jaxabc.experiments import completed, divergence, mixture
from jaxabc.model.layout import columns_of
from jaxabc.numerics.weights import mean_and_sd
from jaxabc.types import DeviceChoice

T = TypeVar("T")
# A right program passes these about once in 100,000 runs.
KS_LIMIT, Z_LIMIT = 2.5, 4.7  # a KS distance times the root of the ESS; the worst of three z-scores
NETWORK_LIMIT = 0.1  # a mean KS distance, which a bias of a quarter of a posterior SD would reach


class Case(Protocol[T]):
    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[T, int]:
        """The work to time, and its number of simulations.

        A simulator with loops runs on the devices `cores`, since one CPU device gives it one core.
        """

    def error(self, outcome: T) -> float:
        """Its distance from the known answer, as a share of the most that is right."""


class Posterior(NamedTuple):
    """PMC, against the exact posterior at its tolerance."""

    model: jaxabc.Model
    observed: float | np.ndarray
    tolerances: Sequence[float] | None  # None for a run with no options
    span: tuple[float, float]
    density: Callable[[np.ndarray], np.ndarray]  # of the first parameter, up to a constant

    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[jaxabc.Result, int]:
        result = jaxabc.pmc(
            seed,
            self.model,
            self.observed,
            epsilon=self.tolerances,
            num_particles=size if self.tolerances else None,
            progress=False,
        )
        return completed(result), result.num_simulations

    def error(self, result: jaxabc.Result) -> float:
        grid, values = (
            np.linspace(*self.span, 40_001),
            next(iter(columns_of(result.particles).values())),
        )
        mass, order = self.density(grid), np.argsort(values)
        exact = np.interp(values[order], grid, (np.cumsum(mass) - mass / 2) / mass.sum())
        gap = abs(np.cumsum(result.weights[order]) - exact).max()
        return float(gap * np.sqrt(result.ess) / KS_LIMIT)


def _table(
    seed: int, model: jaxabc.Model, count: int, cores: DeviceChoice
) -> tuple[jaxabc.Table, int]:
    table = jaxabc.simulate(seed, model, num_simulations=count, devices=cores, progress=False)
    if table.num_simulations < count:  # it survives Ctrl-C, but the benchmark should end
        raise KeyboardInterrupt
    return table, count


class Sweep:
    """`sweep` over many normal means, against their exact ABC posteriors."""

    CASE = Posterior(
        jaxabc.Model(dist.Normal(), lambda key, mean: mean + jax.random.normal(key)),
        *(0.0, (2, 1, 0.5, 0.2), (-7, 7), stats.norm.pdf),
    )
    DATA = np.linspace(-2, 2, 200)
    WORST = 1.2  # times the limit for one, which the worst of them all passes as seldom

    def run(
        self, seed: int, size: int, cores: DeviceChoice = None
    ) -> tuple[list[jaxabc.Result], int]:
        given, tolerances = (seed, self.CASE.model, list(self.DATA)), self.CASE.tolerances
        found = jaxabc.sweep(*given, epsilon=tolerances, num_particles=size // 4, progress=False)
        results = [completed(result) for result in found if result]
        return results, sum(result.num_simulations for result in results)

    def error(self, results: list[jaxabc.Result]) -> float:
        def error(seen: float, result: jaxabc.Result) -> float:
            return self.CASE._replace(
                density=lambda t: stats.norm.pdf(t) * _within(0.2, t - seen, 1)
            ).error(result)

        return max(map(error, self.DATA, results)) / self.WORST


class Divergence:
    """The paper's second experiment, against the parameters that made its data."""

    def __init__(self) -> None:
        self.model = popgen.divergence_model()
        self.observed = divergence.simulated_data(self.model, 0)

    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[jaxabc.Result, int]:
        given = seed, self.model, self.observed
        result = divergence.pmc(*given, num_particles=size // 2, devices=cores, progress=False)
        return completed(result), result.num_simulations

    def error(self, result: jaxabc.Result) -> float:
        found, errors = result.derive(popgen.scaled_parameters), []
        for name, true in popgen.scaled_parameters(divergence.TRUTH).items():
            mean, sd = mean_and_sd(np.log(found.particles[name]), found.weights)
            errors.append(abs(mean - np.log(true)) / sd)
        return float(max(errors) / Z_LIMIT)


class Epidemic:
    """`gillespie`, against the exact distribution of an epidemic's final size."""

    SUSCEPTIBLE, INFECTED, CONTACTS = 195, 5, 1.8 / 200  # the last for each unit of recovery

    def __init__(self) -> None:
        def never_infected(key: jax.Array, recovery: jax.Array) -> jax.Array:
            def rates(state: jax.Array) -> list[jax.Array]:
                return [recovery * self.CONTACTS * state[0] * state[1], recovery * state[1]]

            start = [self.SUSCEPTIBLE, self.INFECTED]
            return jaxabc.gillespie(key, rates, [[-1, 1], [0, -1]], start, [np.inf])[0, 0]

        self.model = jaxabc.Model(dist.Uniform(0.5, 2.0), never_infected)

    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[jaxabc.Table, int]:
        return _table(seed, self.model, 128 * size, cores)

    def exact(self) -> np.ndarray:
        """The chance of each number that are never infected, by following the events in order."""
        ends = np.zeros(self.SUSCEPTIBLE + 1)
        infected = np.eye(self.SUSCEPTIBLE + self.INFECTED + 1)[self.INFECTED]
        for susceptible in range(self.SUSCEPTIBLE, -1, -1):
            recovers = 1 / (1 + self.CONTACTS * susceptible)
            for count in range(len(infected) - 1, 0, -1):
                infected[count - 1] += recovers * infected[count]
            ends[susceptible] = infected[0]
            infected = np.concatenate([[0, 0], (1 - recovers) * infected[1:-1]])
        return ends

    def error(self, table: jaxabc.Table) -> float:
        found = np.searchsorted(
            np.sort(table.summaries[:, 0]), np.arange(self.SUSCEPTIBLE + 1) + 0.5
        )
        gap = abs(found / table.num_simulations - np.cumsum(self.exact())).max()
        return float(gap * np.sqrt(table.num_simulations) / KS_LIMIT)


class Coalescent:
    """The paper's genetics model, against the exact means of three of its statistics."""

    COPIES = 100  # of a gene, in each sample

    def __init__(self) -> None:
        self.model = popgen.divergence_model()

    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[jaxabc.Table, int]:
        return _table(seed, self.model, 32 * size, cores)

    def error(self, table: jaxabc.Table) -> float:
        """Two copies whose ancestor lived T generations ago differ by 2 mu T in mean square."""
        theta = {name: x.astype(float) for name, x in columns_of(table.particles).items()}
        exact, ancestral = {}, 2 * theta["N_anc"]
        for sample in "12":
            own = 2 * theta[f"N{sample}"]
            apart = np.exp(-theta["t_div"] / own)  # still, at the split
            exact[f"VAR{sample}"] = theta["mu"] * (own * (1 - apart) + ancestral * apart)
        within = (exact["VAR1"] + exact["VAR2"]) * (1 - 1 / self.COPIES)
        exact["DM2"] = 2 * theta["mu"] * (theta["t_div"] + ancestral) - within
        ratios = np.array(
            [table.summaries[:, popgen.STATISTICS.index(n)] / exact[n] for n in exact]
        )
        scores = (ratios.mean(axis=1) - 1) / stats.sem(ratios, axis=1)
        return float(abs(scores).max() / Z_LIMIT)


class Training:
    """`train` on raw rows about an unknown centre, against the exact posteriors."""

    ROWS, TRIALS, DRAWS = 20, 32, 4000

    def __init__(self) -> None:
        def rows(key: jax.Array, centre: jax.Array) -> jax.Array:
            return centre + jax.random.normal(key, (self.ROWS, 2))

        self.model = jaxabc.Model(dist.Normal(np.zeros(2), 1), rows)

    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[jaxabc.Estimator, int]:
        count = max(10 * size, 5000)  # fewer would leave the summary network out
        return jaxabc.train(seed, self.model, max_simulations=count, progress=False), count

    def error(self, estimator: jaxabc.Estimator) -> float:
        rng = np.random.default_rng(0)
        centres = rng.normal(size=(self.TRIALS, 1, 2))
        datasets = rng.normal(centres, size=(self.TRIALS, self.ROWS, 2))
        draw = jax.vmap(lambda data: estimator.sample(0, data, self.DRAWS))
        gaps = map(self.gap, datasets, np.asarray(jax.jit(draw)(datasets)))
        return sum(gaps) / self.TRIALS / NETWORK_LIMIT

    @staticmethod
    def gap(data: np.ndarray, draws: np.ndarray) -> float:
        """The mean KS distance of the draws' columns from their exact posteriors."""
        standard = (draws - data.sum(axis=0) / (len(data) + 1)) * np.sqrt(len(data) + 1)
        return float(np.mean([stats.kstest(column, "norm").statistic for column in standard.T]))


class Inference:
    """`infer` on one data set of that model."""

    DATA = np.random.default_rng(0).normal(0.5, size=(Training.ROWS, 2))

    def run(self, seed: int, size: int, cores: DeviceChoice = None) -> tuple[jaxabc.Result, int]:
        count = max(5 * size, 5000)
        result = jaxabc.infer(
            seed, Training().model, self.DATA, max_simulations=count, progress=False
        )
        return completed(result), count

    def error(self, result: jaxabc.Result) -> float:
        return Training.gap(self.DATA, np.asarray(result.sample(0, Training.DRAWS))) / NETWORK_LIMIT


def _within(epsilon: float, mean: np.ndarray, sd: float) -> np.ndarray:
    return stats.norm.cdf(epsilon, mean, sd) - stats.norm.cdf(-epsilon, mean, sd)


def _mixture() -> Posterior:
    last = mixture.TOLERANCES[-1]
    return Posterior(
        mixture.MODEL,
        0.0,
        mixture.TOLERANCES,
        (-10, 10),
        lambda t: _within(last, t, 1) + _within(last, t, 0.1),
    )


def _correlated() -> Posterior:
    """Only the sum is seen, and the first parameter is normal given the sum."""
    prior = dist.MultivariateNormal(np.zeros(5), 0.5 * np.eye(5) + 0.5)
    model = jaxabc.Model(prior, lambda key, theta: theta.sum() + jax.random.normal(key))
    return Posterior(
        model,
        3.0,
        (4, 1, 0.3, 0.1),
        (-6, 6),
        lambda t: stats.norm.pdf(t) * _within(0.1, 3 * t - 3, 7**0.5),
    )


def _no_options() -> Posterior:
    """Three means in unlike units, under vague priors."""
    sds = np.array([1, 1000, 0.01])
    model = jaxabc.Model(
        dist.Uniform(-100 * sds, 100 * sds), lambda key, x: x + sds * jax.random.normal(key, (3,))
    )
    return Posterior(model, 3 * sds, None, (-4, 10), stats.norm(3).pdf)


def _filtered() -> Posterior:
    """A random walk's drift, from 50 noisy positions."""
    times = np.arange(1, 51)
    walk = jaxabc.Markov(
        lambda key, drift: 0.0,
        lambda key, x, drift, t: x + drift + jax.random.normal(key),
        lambda x, drift, t: dist.Normal(x, 1),
        length=len(times),
    )
    seen = 0.3 * times + 2 * np.sin(times / 3)
    slopes = np.linalg.solve(np.minimum.outer(times, times) + np.eye(len(times)), times)
    exact = stats.norm(slopes @ seen / (slopes @ times), (slopes @ times) ** -0.5)
    return Posterior(jaxabc.Model(dist.Uniform(-5, 5), walk), seen, None, (-1, 2), exact.pdf)


def _counts() -> Posterior:
    model = jaxabc.Model(
        dist.Uniform(0.0, 20.0), lambda key, rate: jaxabc.random.poisson(key, rate, (20,)).sum()
    )
    return Posterior(model, 240, (60, 15, 3, 0), (0, 20), lambda t: stats.poisson.pmf(240, 20 * t))


def _deaths() -> Posterior:
    def survivors(key: jax.Array, rate: jax.Array) -> jax.Array:
        return jaxabc.gillespie(key, lambda n: rate * n, [[-1]], [200], [1.0])

    model = jaxabc.Model(dist.Uniform(0.0, 3.0), survivors)
    return Posterior(
        model, 80, (30, 8, 2, 0), (0, 3), lambda t: stats.binom.pmf(80, 200, np.exp(-t))
    )


CASES: dict[str, Callable[[], Case]] = {
    "pmc: no options": _no_options,
    "pmc: the paper's mixture": _mixture,
    "pmc: the paper's populations": Divergence,
    "pmc: particle filter": _filtered,
    "pmc: correlated prior": _correlated,
    "pmc: Poisson counts": _counts,
    "pmc: death process": _deaths,
    "sweep: 200 means": Sweep,
    "gillespie: epidemic": Epidemic,
    "coalescent": Coalescent,
    "train: normal rows": Training,
    "infer: normal rows": Inference,
}
