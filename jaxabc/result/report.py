"""A result's summary as text and as HTML."""

import itertools
from html import escape

from jaxabc.numerics.weights import tail_shape
from jaxabc.result import blur
from jaxabc.result.records import COLUMNS, Sample
from jaxabc.text import MAX_ROWS, format_table, printable

MAX_ENTRIES, ENDS = 20, 3  # a longer array shows only so many entries at each end


def _shortened(summary: dict[str, dict[str, float]]) -> list[tuple[str, dict[str, float]]]:
    arrays = itertools.groupby(summary.items(), key=lambda item: item[0].rsplit("[", 1)[0])
    groups = (list(entries) for _, entries in arrays)
    return [x for g in groups for x in (g if len(g) <= MAX_ENTRIES else g[:ENDS] + g[-ENDS:])]


def _parts(result: Sample) -> tuple[str, list[list[str]], list[str]]:
    sample = f"particles, ESS {result.ess:,.0f}, tolerance {result.epsilon:.4g}"
    if result.method == "estimator" or str(result.info.get("adjustment")).startswith("learned"):
        sample = "draws from a learned density"  # which has neither
    title = (
        f"{result.method}: {len(result.weights):,} {sample}, {result.num_simulations:,} simulations"
    )
    if "device" in result.info:
        title += f" on {result.info['device']}"
    every = result.summary()
    summary = _shortened(every)
    rows = [["", *COLUMNS]]
    for label, row in summary[:MAX_ROWS]:
        # Enough digits to tell the interval's ends apart.
        digits = 4 + (len(str(int(abs(row["mean"]) / row["sd"] / 10))) - 1 if row["sd"] > 0 else 0)
        widths = {"sd": 3, "mcse": 2}
        rows.append([label, *(f"{row[c]:.{widths.get(c, min(digits, 16))}g}" for c in COLUMNS)])
    notes = [f"Stopped on {result.stop_reason}"]
    if hidden := len(every) - len(rows) + 1:
        notes.insert(0, f"... and {hidden} more in result.summary()")
    if result.r_hat is not None:
        notes.append(f"R-hat {result.r_hat:.3f}, acceptance rate {result.acceptance_rate:.3g}")
    if "choices" in result.info:
        notes.append(f"Chose {result.info['choices']}")
    if worst := blur.worst(result):
        widened = f"widened {worst[0]} about {worst[1]:.2g} times"
        notes.append(f"The tolerance {widened if worst[1] >= 1.05 else 'widened nothing visibly'}")
    if check := result.info.get("check"):
        notes.append(
            f"Calibration: 90% intervals held the truth in {check['coverage']:.0%} of "
            f"{check['num_held_out']} held-out simulations, for the worst parameter"
        )
    if (outlook := result.info.get("outlook")) and outlook not in result.info.get("doubts", ()):
        notes.append(f"Note: {outlook}")
    if outliers := result.info.get("outliers"):
        more = f" and {len(outliers) - MAX_ENTRIES} more" * (len(outliers) > MAX_ENTRIES)
        notes.append(f"Taken for outliers: {', '.join(outliers[:MAX_ENTRIES])}{more}")
    if advice := result.info.get("advice"):
        notes.append(advice)
    notes += [f"Warning: {doubt}" for doubt in result.info.get("doubts", ())]
    if result.num_invalid:
        notes.append(f"{result.num_invalid:,} simulations gave NaN or infinity and were rejected")
    shape = tail_shape(result.weights)
    # Nearly equal weights can have any shape, and do no harm.
    if shape > 0.7 and result.weights.max() * len(result.weights) > 10:
        notes.append(
            f"Warning: heavy-tailed weights (Pareto shape {shape:.2f}), so mcse and the tails are "
            "unreliable; use more particles, a wider kernel or kernels.Defensive"
        )
    if result.method.startswith("prc"):
        notes.append("Warning: PRC is biased")
    return title, rows, notes


def as_text(result: Sample) -> str:
    title, rows, notes = _parts(result)
    return "\n".join([printable(title), format_table(rows), *map(printable, notes)])


def as_html(result: Sample) -> str:
    title, rows, notes = _parts(result)

    def line(row: list[str], tag: str) -> str:
        cells = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row[1:])
        return f"<tr><th>{escape(row[0])}</th>{cells}</tr>"

    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"<table><thead>{line(rows[0], 'th')}</thead>"
        f"<tbody>{''.join(line(row, 'td') for row in rows[1:])}</tbody></table>"
        f"{''.join(f'<p>{escape(note)}</p>' for note in notes)}</div>"
    )
