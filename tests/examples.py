"""The right answers to the examples, by the name of each page of the manual and each notebook.

A function is given the example's variables and, for a page, what it printed.
"""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import log_expit, softmax

import jaxabc
from tests.helpers import Z, assert_cdf, grid_cdf, noisy_target, within

# In posterior SDs, the bias that is allowed beside the Monte Carlo error.
EXACT = 0.0
SETTLED = 0.12  # what a tuned run leaves, by its own stop
ROUGH = 0.25  # of a network, or of a tolerance that is not adjusted for


def assert_moments(result, exact, bias):
    """`exact` has a mean and an SD for each name."""
    for name, (mean, sd) in exact.items():
        found = result.summary()[name]
        within(abs(found["mean"] - mean) / sd, Z / result.ess**0.5 + bias, name)
        within(abs(found["sd"] / sd - 1), Z / (2 * result.ess) ** 0.5 + bias, name)


def on_grid(log_density, **ranges):
    """Means and SDs. The density gets columns, and gives terms that are summed over each row."""
    axes = [np.linspace(low, high, 300) for low, high in ranges.values()]
    points = [x.ravel() for x in np.meshgrid(*axes)]
    weights = softmax(log_density(*(x[:, None] for x in points)).sum(axis=1))
    return {
        name: (weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2))
        for name, x in zip(ranges, points)
    }


def conjugate(data, prior_sd=1.0, name="theta", slopes=1.0):
    """For data that are the parameter times `slopes`, plus unit noise."""
    data, slopes = np.broadcast_arrays(np.atleast_1d(data), slopes)
    variance = 1 / (prior_sd**-2 + slopes @ slopes)
    return {name: (variance * (slopes @ data), variance**0.5)}


def of_normal_sample(data, log_prior=lambda mean, sd: 0, names=("mu", "sd")):
    def logs(mean, sd):
        return stats.norm.logpdf(data, mean, sd) + log_prior(mean, sd) / len(data)

    centre, spread = float(np.mean(data)), float(np.std(data))
    ranges = (centre - 2 * spread, centre + 2 * spread), (spread / 3, min(2.5 * spread, 5))
    return on_grid(logs, **dict(zip(names, ranges)))


def assert_covers(result, truth):
    for name, value in truth.items():
        found = result.summary()[name]
        within(abs(found["mean"] - value), Z * found["sd"], name)


def results_in(printed):
    return [x for x in printed if isinstance(x, jaxabc.Result)]


def filtered_on_grid(observed, growth, healing, states=2000):
    """The chain-binomial epidemic's posterior, by a bootstrap filter in NumPy at each point."""
    rng = np.random.default_rng(0)
    beta, gamma = (x.reshape(-1, 1) for x in np.meshgrid(growth, healing))
    well, ill, logs = np.full((len(beta), states), 762), np.ones((len(beta), states), int), 0
    for count in observed:
        new = rng.binomial(well, -np.expm1(-beta * ill / 763))
        well, ill = well - new, ill + new - rng.binomial(ill, -np.expm1(-gamma))
        table = stats.nbinom.pmf(count, 20, 20 / (20 + 0.9 * np.arange(764))) + 1e-300
        logs = logs + np.log(table[ill].mean(axis=1))
        picks = np.array([rng.choice(states, states, p=w / w.sum()) for w in table[ill]])
        well, ill = (np.take_along_axis(x, picks, axis=1) for x in (well, ill))
    weights = softmax(logs)
    return {
        name: (weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2))
        for name, x in {"beta": beta.ravel(), "gamma": gamma.ravel()}.items()
    }


# --- The manual


def readme(page, printed):
    for result, bias in zip(printed, (SETTLED, ROUGH), strict=True):
        assert_moments(result, of_normal_sample(np.asarray(page.observed)), bias)


def first(page, printed):
    def logs(mean, shape):
        return stats.gamma.logpdf(np.asarray(page.observed), shape, scale=mean / shape)

    # The SD of the logarithms is not quite sufficient.
    assert_moments(page.result, on_grid(logs, mean=(3, 9), shape=(1, 20)), ROUGH)


def models(page, printed):
    def log_prior(mean, sd):
        return stats.norm.logpdf(mean, 0, 3) + stats.norm.logpdf(sd, 0, 2)

    def decay(rate, sd):
        errors = stats.norm.logpdf(page.measured, 10 * np.exp(-rate * page.times), sd)
        return np.c_[np.nan_to_num(errors), stats.norm.logpdf(sd)]

    def growth(start):  # its marginal prior, and the chance of a simulation within the tolerance
        reach = stats.norm.cdf(40 + np.array([1, -1]) * printed[2].epsilon - start)
        return np.log(np.log(100 / start) * (reach[:, :1] - reach[:, 1:]))

    assert_moments(printed[0], of_normal_sample(np.asarray(page.observed), log_prior), ROUGH)
    assert_moments(printed[1], on_grid(decay, rate=(0.5, 0.9), sd=(0.05, 1)), EXACT)
    assert_moments(printed[2], on_grid(growth, start=(34, 46)), EXACT)


def draws(page, printed):
    """The epidemic's mean course, without its randomness, fits best within a posterior SD."""

    def misfit(beta):
        def slope(time, y):
            return -beta * y[0] * y[1] / 200, (beta * y[0] / 200 - 0.3) * y[1]

        ill = solve_ivp(slope, (0, 18), [195, 5], t_eval=np.arange(2, 20, 4)).y[1]
        return np.square(0.5 * ill - [8, 32, 21, 8, 3]).sum()

    found = printed[0].summary()["beta"]
    assert abs(found["mean"] - min(np.linspace(0.2, 2, 50), key=misfit)) < found["sd"]
    assert found["sd"] < page.model.prior["beta"].variance ** 0.5 / 2


def existing(page, printed):
    def tolerant(mu):
        reach = stats.norm.cdf(page.observed.mean() + np.array([0.5, -0.5]), mu, 5**-0.5)
        return np.log(stats.norm.pdf(mu) * (reach[:, :1] - reach[:, 1:]))

    assert_moments(printed[0], on_grid(tolerant, mu=(-2, 3)), EXACT)
    for result in printed[1:]:
        assert_moments(result, conjugate(page.observed, name="mu"), SETTLED)


def samplers(page, printed):
    prior, (tuned, started, adjusted, at_zero, at_two) = stats.norm(0, 3), results_in(printed)
    for result in (tuned, adjusted, at_two):
        assert_moments(result, conjugate(2.0, 3), SETTLED)
    assert_moments(at_zero, conjugate(0.0, 3), SETTLED)
    for result in (started, page.spent, page.settled, page.chains.cut(0.3)):
        assert_cdf(result, noisy_target(prior, 2.0, result.epsilon))
    for result, observed in zip(page.results, (-3, 0, 4), strict=True):
        assert_cdf(result, noisy_target(prior, observed, result.epsilon))


def infer(page, printed):
    def log_prior(mean, sd):
        return stats.norm.logpdf(mean, 0, 3) - np.where(sd > 3, np.inf, 0)

    assert_moments(printed[0], of_normal_sample(np.asarray(page.subjects[0]), log_prior), ROUGH)


def subjects(page, printed):
    def exact(rows):
        return conjugate(rows["response"].values, 1.5, "slope", rows["dose"].values)

    rows = page.frame.dropna()
    assert_moments(printed[0], exact(rows[rows["subject"] == "a"]), ROUGH)
    assert_moments(results_in(printed)[1], exact(page.pd.DataFrame(page.observed)), ROUGH)
    slopes = page.sampler.get_samples()["mean"]
    within(abs(slopes.mean() - exact(rows)["slope"][0]), slopes.std())


def summaries(page, printed):
    for result in results_in(printed):
        assert_moments(result, conjugate(page.observed), ROUGH)
    # The information at time t is (10 t exp(-t / 2))², and these are its slopes at 1 and 3.
    assert printed[-2:] == pytest.approx([100 * np.exp(-1), -300 * np.exp(-3)], rel=Z * 0.063)


def checks(page, printed):
    assert_moments(page.result, conjugate(page.observed, 2, "mu"), SETTLED)
    assert page.found.outliers == ["[3]"]
    reach = float(page.observed.mean()) + np.array([-0.1, 0.1])
    wide, narrow = (np.ptp(stats.norm.cdf(reach, 0, np.hypot(x, 0.1**0.5))) for x in (2, 0.2))
    factor, error = page.choice.bayes_factor("wide", "narrow")
    within(abs(factor - wide / narrow), Z * error)


def replay(page, printed):
    grid = np.linspace(0.5, 4, 29)[1::2], np.linspace(0.1, 1.5, 57)[1::2]
    assert_moments(page.result, filtered_on_grid(np.asarray(page.observed), *grid), SETTLED)


def storage(page, printed):
    assert_cdf(printed[0], noisy_target(stats.norm(), 1.0, 0.2))


def migrating(page, printed):
    def logs(a):
        return np.log(np.diff(stats.norm.cdf([2.9, 3.1], a, 0.1**0.5)))

    assert_moments(printed[0], on_grid(logs, a=(1, 5)), EXACT)


def extending(page, printed):
    assert_moments(printed[0], conjugate(2.0), ROUGH)


def popgen(page, printed):
    """In the first pond, locus A has the alleles 100, 102, 102 and 104, and B has 120 twice."""
    assert (printed[0]["NAL1"], printed[0]["NAL2"]) == (2, 1.5)
    assert printed[0]["HET1"] == pytest.approx(4 / 3 * (1 - 6 / 16) / 2)


def histories(page, printed):
    theta = jaxabc.simulate(0, page.model, num_simulations=64, progress=False).particles
    assert (theta["t2"] > theta["t1"]).all() and (theta["N"] >= 100).all()


# --- The notebooks


def first_model(book):
    def log_prior(mean, sd):
        return stats.norm.logpdf(mean, 0, 3) + stats.lognorm.logpdf(sd, 0.7)

    exact = of_normal_sample(np.asarray(book.observed), log_prior, ("mean", "sd"))
    assert_moments(book.result, exact, SETTLED)


def mixture_and_prc(book):
    target = grid_cdf(lambda x: stats.norm.pdf(x) + stats.norm.pdf(x, 0, 0.1))
    assert_cdf(book.results["PMC, adaptive τ"], target)
    assert np.mean(abs(book.results["PRC, τ = 0.15"].particles) > 1) < stats.norm.cdf(-1) / 2


def population_genetics(book):
    assert_covers(book.scaled, book.truth)


def learned_summaries(book):
    for name in ("chosen by the run", "linear", "neural"):
        assert_moments(book.results[name], conjugate(2.0, slopes=2.0), ROUGH)
    assert_moments(book.inferred, conjugate(2.0, slopes=2.0), ROUGH)
    assert abs(book.scales).argmax() == 3


def boarding_school_influenza(book):
    assert book.check.outliers[0] == "[8]"
    true, mended = (x.summary()["gamma"] for x in (book.result, book.mended))
    within(abs(mended["mean"] - true["mean"]), true["sd"])


def raw_data(book):
    assert_covers(book.result, book.truth)
    held = np.mean([row["2.5%"] < r < row["97.5%"] for row, r in zip(book.rows, book.rates)])
    assert held > 0.95 - Z * (0.95 * 0.05 / len(book.rows)) ** 0.5
    assert np.corrcoef([row["mean"] for row in book.rows], book.rates)[0, 1] > 0.9


def existing_python_simulator(book):
    assert_covers(book.result, book.truth)
    assert book.result.epsilon == 0 and book.result.ess >= 500


def many_subjects(book):
    rows = book.table[book.table["subject"] == "s0"].dropna()

    def logs(threshold, log_slope):
        logits = np.exp(log_slope) * (rows["strength"].values - threshold)
        priors = stats.norm.logpdf(threshold), stats.norm.logpdf(log_slope, 0.3, 0.6)
        return np.hstack([log_expit((2 * rows["seen"].values - 1) * logits), *priors])

    assert_moments(book.results["s0"], on_grid(logs, threshold=(-4, 4), log_slope=(-2, 3)), ROUGH)
    for name, truth in book.truths.items():
        found = book.sampler.get_samples()[name]
        within(abs(found.mean() - truth), Z * found.std(), name)


def information(book):
    """No summary holds more information than the data, and the spectrum holds most of it."""
    assert book.shares["variance"] < 0.1 and 0.7 < book.shares["score of the spectrum"] < 1.05
    assert book.shares["variance"] < book.shares["network"] < 1.05


def benchmark(book):
    assert book.done.returncode == 0 and len(book.rows) > 2
