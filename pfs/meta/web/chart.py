"""Throughput over time, as SVG."""

from math import ceil, log2

from twisted.web.template import Tag

from pfs.core.wording import size_text
from pfs.meta.web.history import KEPT_SECONDS, History
from pfs.meta.web.markup import element

SERIES = ("read", "written", "repaired")
_LEFT, _RIGHT, _TOP, _BOTTOM = 92, 1080, 10, 150
_WINDOWS_SECONDS = (60.0, 300.0, KEPT_SECONDS)
_LOWEST_TOP = 1 << 20


def throughput(history: History, now: float) -> Tag:
    age = now - history.samples[0][0] if history.samples else 0.0
    window = next((it for it in _WINDOWS_SECONDS if age <= it), KEPT_SECONDS)
    samples = [(now - at, rates) for at, rates in history.samples if now - at <= window]
    peak = max((getattr(rates, kind) for _, rates in samples for kind in SERIES), default=0)
    top = 1 << ceil(log2(max(peak, _LOWEST_TOP)))

    def x(seconds_ago: float) -> float:
        return _RIGHT - seconds_ago / window * (_RIGHT - _LEFT)

    def y(rate: float) -> float:
        return _BOTTOM - rate / top * (_BOTTOM - _TOP)

    parts = []
    for rate in (0, top / 2, top):
        parts.append(element("line", "rule", x1=_LEFT, x2=_RIGHT, y1=y(rate), y2=y(rate)))
        parts.append(element("text", "end", f"{size_text(rate)}/s", x=_LEFT - 8, y=y(rate) + 4))
    for fifths in range(6):
        ago = window * fifths / 5
        text = (
            "now" if not ago else f"{ago:.0f} s ago" if window <= 60 else f"{ago / 60:.0f} min ago"
        )
        parts.append(element("text", "middle" if ago else "end", text, x=x(ago), y=_BOTTOM + 18))
    for kind in SERIES:
        if any(getattr(rates, kind) for _, rates in samples):
            points = " ".join(f"{x(ago):.1f},{y(getattr(it, kind)):.1f}" for ago, it in samples)
            ground = f"{x(samples[-1][0]):.1f},{_BOTTOM} {x(samples[0][0]):.1f},{_BOTTOM}"
            parts.append(element("polygon", f"area {kind}", points=f"{points} {ground}"))
            parts.append(element("polyline", f"curve {kind}", points=points))
    label = f"Throughput, with a peak of {size_text(peak)} a second"
    picture = element("svg", "", parts, viewBox=f"0 0 {_RIGHT} 174", role="img", aria_label=label)
    return element("div", "picture", picture)
