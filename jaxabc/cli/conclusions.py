"""What a study of histories shows, in plain words."""

from typing import NamedTuple

import numpy as np
from scipy.stats import ks_2samp

from jaxabc.cli.study import Findings
from jaxabc.model.layout import columns_of

MISFIT = 0.01
VAGUE = 0.2  # a posterior whose CDF stays this close to the prior's has learned little
PRESSED = 0.3  # of the posterior, in the prior's outermost tenth
PILED = 0.09  # of the posterior, next to the bound
_MEANINGS = {
    "mumic": "mean mutation rate",
    "pmic": "mean multi-step parameter P",
    "snimic": "mean indel rate",
}


class Estimate(NamedTuple):
    name: str
    meaning: str
    low: float
    median: float
    high: float
    prior: np.ndarray
    draws: np.ndarray

    @property
    def spans_decades(self) -> bool:
        return bool(self.prior.min() > 0 and np.mean(self.prior) > 1.5 * np.median(self.prior))

    @property
    def is_vague(self) -> bool:
        return bool(ks_2samp(self.prior, self.draws, method="asymp")[0] < VAGUE)

    @property
    def is_pressed(self) -> bool:
        """Whether the posterior has moved to an end of the prior, and piles up at its bound."""
        scale = np.log if self.spans_decades else np.asarray
        for side in (1, -1):
            prior, draws = side * scale(self.prior), side * scale(self.draws)
            gaps = draws - prior.min()
            # A density that is flat from the bound on has 9% of its mass within this distance.
            piled = np.mean(gaps < np.quantile(gaps, 0.9) / 10) > PILED
            if piled and np.mean(draws < np.quantile(prior, 0.1)) > PRESSED:
                return True
        return False


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def estimates(findings: Findings) -> list[Estimate]:
    history, found = findings.project.histories[findings.best], []
    prior, draws = (
        columns_of(x)
        for x in (
            findings.tables[findings.best].particles,
            findings.result.sample(0, 20_000, smooth=False),
        )
    )
    meanings = dict.fromkeys(history.parameters, "size, in diploids")
    for event in history.events:
        meanings |= dict.fromkeys(event.time.names, "time, in generations")
        if event.kind == "split" and event.value:
            a, b, _ = event.populations
            meanings |= dict.fromkeys(
                event.value.names, f"share of population {a + 1} from {b + 1}"
            )
    for name, row in findings.result.summary().items():
        if np.ptp(prior[name]):
            meaning = meanings.get(name) or _MEANINGS[name.partition("_")[0]]
            found.append(
                Estimate(
                    name,
                    meaning,
                    row["2.5%"],
                    row["median"],
                    row["97.5%"],
                    prior[name],
                    draws[name],
                )
            )
    return found


def _fit(findings: Findings) -> str:
    best, p, names = findings.best, findings.fits[findings.best], findings.project.statistics
    off = [
        name
        for name, own in zip(names, findings.predictive)
        if own < max(0.05 / len(names), 0.0011)
    ]
    if p < MISFIT:
        return (
            f"Do not rely on what follows: {best} hardly ever gives data like these (p = {p:.2g}). "
            "Widen the priors or add other histories; the prior check shows which statistics are "
            "off."
        )
    if off:
        return (
            f"Take care: even with its estimated parameters, {best} fails to reproduce "
            f"{', '.join(off)}. Something in the history or the mutation model is missing."
        )
    margin = ", though they are rare under its priors" * (p < 0.05)
    return f"The data are consistent with {best}{margin} (p = {p:.2g})."


def _choice(findings: Findings) -> str:
    choice, best = findings.choice, findings.best
    if choice is None:
        return "There is one scenario, so nothing here says that it is better than another history."
    p, wrong = choice.probabilities[best], choice.local_error_rate or 0
    sure = min(p, 1 - wrong)
    verdict = (
        f"The data clearly favour {best}"
        if sure >= 0.95
        else f"The data favour {best}, but do not rule out the rest"
        if sure >= 0.75
        else f"The data cannot tell the scenarios apart. The most probable is {best}"
    )
    return (
        f"{verdict}: its probability is {min(p, 0.99):.0%}{' or more' * (p > 0.99)}, and that "
        "choice is "
        f"wrong for {wrong:.0%} of similar simulated data sets. Only the "
        f"{len(choice.probabilities)} "
        "scenarios given were compared."
    )


def of(findings: Findings) -> list[str]:
    sentences, found = [_fit(findings), _choice(findings)], estimates(findings)
    if doubts := findings.result.info.get("doubts"):
        sentences.append(
            f"The estimates are unreliable: {'; '.join(doubts)}. Use more simulations."
        )
    sentences += [
        f"If {findings.best} is right, {e.name} ({e.meaning}) is about {number(e.median)}, and "
        "between "
        f"{number(e.low)} and {number(e.high)} with 95% probability."
        for e in found
        if not e.is_vague
    ]
    if vague := [e.name for e in found if e.is_vague]:
        sentences.append(
            f"The data say little about {', '.join(vague)}: the intervals mostly repeat the priors."
        )
    if pressed := [e.name for e in found if e.is_pressed]:
        sentences.append(
            f"The estimates of {', '.join(pressed)} lean on the edge of their priors. If values "
            "beyond it are plausible, widen those priors and run again."
        )
    return sentences + [
        "Genotypes measure sizes and times only in units of the mutation rate, so those estimates "
        "also rest on that rate's prior."
    ]
