"""Histories and posteriors as inline SVG."""

from collections.abc import Mapping
from html import escape

import numpy as np

from jaxabc.cli.conclusions import Estimate, number
from jaxabc.popgen.history import History

COLUMN, ROW, LEFT = 110, 52, 90
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


def _text(x: float, y: float, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'


def _line(start: tuple[float, float], end: tuple[float, float], style: str) -> str:
    return f'<path d="M{start[0]:.0f} {start[1]:.0f}L{end[0]:.0f} {end[1]:.0f}" {style}/>'


def _svg(width: float, height: float, label: str, parts: list[str]) -> str:
    size = f'width="{width:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    return f'<svg {size} role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'


def _columns(history: History) -> list[int]:
    """An admixed population stands between its sources."""
    order = list(range(len(history.sizes)))
    for event in history.events:
        if event.kind == "split":
            order.remove(event.populations[0])
            order.insert(min(map(order.index, event.populations[1:])) + 1, event.populations[0])
    return [order.index(place) for place in range(len(order))]


def history_svg(name: str, history: History, theta: Mapping[str, np.ndarray]) -> str:
    """The events in their order at `theta`, evenly spaced, with the present at the bottom."""
    times = [float(event.time(history.rounded(theta))) for event in history.events]
    levels = sorted(set(times))
    x, bottom = (
        [LEFT + 40 + COLUMN * column for column in _columns(history)],
        ROW * len(levels) + 10,
    )
    width, labels = max(x) + COLUMN, [size.text for size in history.sizes]
    colours = {text: COLOURS[i % len(COLOURS)] for i, text in enumerate(labels)}
    since: dict[int, float] = {}  # by population that holds lineages, where its bar began
    back, front, samples = [], [], {id(event): n for n, event in enumerate(history.samples, 1)}

    def close(place: int, y: float) -> None:
        if (start := since.pop(place, y)) > y:
            colour = colours.setdefault(labels[place], COLOURS[len(colours) % len(COLOURS)])
            front.append(
                _line((x[place], start), (x[place], y), f'stroke="{colour}" stroke-width="8"')
            )
            front.append(_text(x[place] + 9, start - 20, labels[place]))

    for index in np.argsort(times, kind="stable"):
        event, y = history.events[index], bottom - ROW * levels.index(times[index])
        (source, *targets), first = event.route, event.populations[0]
        if index == times.index(times[index]):
            back += [
                _line((LEFT, y), (width, y), 'stroke="#ddd"'),
                _text(LEFT - 6, y + 4, event.time.text, "end"),
            ]
        if event.kind == "varne" and event.value:
            held = first in since
            close(first, y)
            labels[first] = event.value.text
            since |= {first: y} if held else {}
            continue
        close(source, y)
        for turn, target in enumerate(t for t in targets if t >= 0):
            since.setdefault(target, y)
            if source >= 0:
                dashes = ' stroke-dasharray="6 4"' * bool(event.value)
                back.append(
                    _line((x[source], y), (x[target], y), f'stroke="#333" stroke-width="2"{dashes}')
                )
            if event.value:
                share = f"1 − {event.value.text}" if turn else event.value.text
                front.append(_text((x[source] + x[target]) / 2, y - 5, share, "middle"))
        if id(event) in samples:
            front.append(f'<circle cx="{x[first]}" cy="{y}" r="7"/>')
            front.append(_text(x[first] + 10, y + 16, f"sample {samples[id(event)]}"))
    for place in list(since):
        close(place, 8)
    front += [
        _text(place, bottom + 36, f"population {n}", "middle") for n, place in enumerate(x, 1)
    ]
    return _svg(width, bottom + 44, f"The history of {name}", back + front)


def posterior_svg(estimate: Estimate) -> str:
    """The posterior as bars, over the prior's outline."""
    scale = np.log if estimate.spans_decades else np.asarray
    low, high = (
        min(estimate.prior.min(), estimate.draws.min()),
        max(estimate.prior.max(), estimate.draws.max()),
    )
    edges = np.linspace(scale(max(low, 1e-300)), scale(high), 25)
    before, after = (
        np.histogram(scale(x), edges)[0] / len(x) for x in (estimate.prior, estimate.draws)
    )
    top, parts = max(before.max(), after.max()), []
    for heights, style in ((after, f'fill="{COLOURS[0]}"'), (before, 'fill="none" stroke="#333"')):
        steps = "".join(f"V{44 - 42 * h / top:.1f}h8" for h in heights)
        parts.append(f'<path d="M2 44{steps}V44" {style}/>')
    parts += [_text(2, 58, number(low)), _text(194, 58, number(high), "end")]
    parts += [_text(98, 58, "log scale", "middle")] * estimate.spans_decades
    return _svg(196, 62, f"The prior and posterior of {estimate.name}", parts)
