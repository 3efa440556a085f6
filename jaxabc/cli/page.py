"""The report of `jaxabc history`: one page that loads nothing and runs nothing."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

import jaxabc
from jaxabc.cli import conclusions
from jaxabc.cli.conclusions import number
from jaxabc.cli.figures import history_svg, posterior_svg
from jaxabc.cli.study import Findings
from jaxabc.model.layout import columns_of

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff; overflow-wrap: anywhere }
table { border-collapse: collapse; display: block; overflow-x: auto; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
td + td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
figure { display: inline-block; margin: 0 1.5rem 1rem 0; vertical-align: top; max-width: 100% }
figure svg { max-width: 100% } svg text { font-size: 12px; fill: #222 }
mark { background: #fdd; font-weight: bold } li { margin: .3rem 0 }
"""


class Markup(str):
    """Made here. Every other string is escaped."""


def _tag(name: str, *content: str) -> Markup:
    inner = "".join(part if isinstance(part, Markup) else escape(part) for part in content)
    return Markup(f"<{name}>{inner}</{name}>")


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", head) for head in heads)), *body)


def _histories(findings: Findings) -> list[Markup]:
    parts = [
        _tag("h2", "The histories"),
        _tag(
            "p",
            "Time runs upward into the past, not to scale. Labels on the bars are sizes; dashes "
            "are admixture.",
        ),
    ]
    for name, history in findings.project.histories.items():
        draws = columns_of(
            findings.result.particles if name == findings.best else findings.tables[name].particles
        )
        # The most central draw, since the medians themselves might break a condition.
        ranks = np.array([np.argsort(np.argsort(draws[n])) for n in history.parameters or draws])
        row = np.square(ranks / ranks.shape[1] - 0.5).sum(axis=0).argmin()
        drawing = Markup(history_svg(name, history, {n: x[row] for n, x in draws.items()}))
        given = f", given {', '.join(map(str, history.conditions))}" * bool(history.conditions)
        parts.append(_tag("figure", _tag("figcaption", _tag("b", name), given), drawing))
    return parts


def _choice(findings: Findings) -> list[Markup]:
    if (choice := findings.choice) is None or choice.confusion is None:
        return []
    rows = [
        [
            name,
            f"{findings.project.weights[name]:.2f}",
            f"{p:.3f} ± {choice.standard_errors[name]:.3f}",
            *(f"{x:.0%}" for x in choice.confusion[name].values()),
        ]
        for name, p in choice.probabilities.items()
    ]
    return [
        _tag("h2", "Which history?"),
        _tag(
            "p",
            "A classifier learned to tell the scenarios' simulations apart. The last columns "
            "show how it judged data sets that it had not seen. ",
            f"It was wrong on {choice.error_rate:.0%} of them.",
        ),
        _table(
            ["", "prior", "probability", *(f"taken for {name}" for name in choice.confusion)], rows
        ),
    ]


def _estimates(findings: Findings) -> list[Markup]:
    rows = [
        [
            f"{e.name}: {e.meaning}",
            number(e.median),
            f"{number(e.low)} to {number(e.high)}",
            Markup(posterior_svg(e)),
        ]
        for e in conclusions.estimates(findings)
    ]
    heads = ["", "median", "95% interval", "posterior, over the prior's outline"]
    return [_tag("h2", f"The parameters of {findings.best}"), _table(heads, rows)]


def _checks(findings: Findings) -> list[Markup]:
    def flagged(value: float, tail: float) -> str:
        return _tag("mark", f"{value:.3f}") if tail < 0.01 else f"{value:.3f}"

    shares = np.array([findings.shares_below(name) for name in findings.tables]).T
    rows = [
        [name, f"{value:.4g}", *(flagged(x, 2 * min(x, 1 - x)) for x in own), flagged(p, p)]
        for name, value, own, p in zip(
            findings.project.statistics, findings.observed, shares, findings.predictive
        )
    ]
    overall = ["all together, p", "", *(flagged(p, p) for p in findings.fits.values()), ""]
    return [
        _tag("h2", "Prior check and goodness of fit"),
        _tag(
            "p",
            "Under each scenario: the share of its prior simulations that fall below the observed "
            f"value, which should not be near 0 or 1. Last: the p-value under {findings.best} "
            "with its "
            "estimated parameters. Marks show tails under 1%; a few arise by chance.",
        ),
        _table(["statistic", "observed", *findings.tables, "fitted, p"], [overall, *rows]),
    ]


def render(findings: Findings) -> str:
    project, data = findings.project, findings.project.genotypes
    title = f"Population history from {project.files[1].name}"
    samples = "; ".join(
        f"sample {n} ({name}), {size}"
        for n, (name, size) in enumerate(zip(data.populations, data.sizes), 1)
    )
    count = findings.tables[findings.best].num_simulations
    cautions = [_tag("li", text) for text in dict.fromkeys(findings.warnings)]
    body = [
        _tag("h1", title),
        _tag("h2", "What can be concluded"),
        _tag("ul", *(_tag("li", sentence) for sentence in conclusions.of(findings))),
        *([_tag("h2", "Warnings"), _tag("ul", *cautions)] if cautions else []),
        *_histories(findings),
        *_choice(findings),
        *_estimates(findings),
        *_checks(findings),
        _tag("h2", "Data and method"),
        _tag("p", f"Individuals: {samples}. Loci: {', '.join(data.loci)}."),
        _tag(
            "p",
            f"jaxabc {jaxabc.__version__} read {project.files[0].name}, and simulated {count:,} "
            "data sets "
            f"from each scenario. The estimates use {findings.result.num_simulations:,} "
            f"simulations of {findings.best}.",
        ),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; style-src '
        "'unsafe-inline'\">"
        f"{_tag('title', title)}<style>{STYLE}</style></head>{_tag('body', *body)}</html>\n"
    )
