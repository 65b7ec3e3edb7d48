"""One file as SVG: a lane for each server with its stripes, and for each client with its tokens.

All lanes share one axis of bytes, with a stub on the right for what lies past the end of the file.
"""

from collections.abc import Sequence
from typing import Any

from twisted.web.template import Tag, tags

from pfs.core.inode import Inode
from pfs.core.names import printable
from pfs.core.recipe import Recipe
from pfs.core.wording import count_text, size_text
from pfs.meta.roster import Roster
from pfs.meta.web.markup import element, quiet
from pfs.wire.metadata.admin import HeldToken

_LEFT, _END, _RIGHT, _LANE = 150, 1020, 1080, 22
_CELLS = 128
_LANES = 32
_TOKENS_A_LANE = 64
_LABEL_CHARACTERS = 20
_KEY = {
    "good": "good copy",
    "hole": "not reported written",
    "filling": "being copied",
    "stale": "stale",
    "down": "server down",
    "written": "write token",
    "read": "read token",
}


def picture(inode: Inode, recipe: Recipe, roster: Roster, tokens: Sequence[HeldToken]) -> list[Any]:
    # Writers may be ahead of the size that they have reported.
    reach = max((token.end or token.start + 1 for token in tokens), default=0)
    units = max(recipe.width, -(-max(inode.size, min(reach, _CELLS * recipe.unit)) // recipe.unit))
    drawing = _Drawing(units * recipe.unit)
    names = {server: roster.name_of(server) for _, server in recipe.all_copies()}
    servers = sorted(names, key=lambda it: (len(names[it]), names[it]))
    for server in servers[:_LANES]:
        drawing.lane(names[server])
        _draw_stripes(drawing, inode, recipe, server, roster.is_up(server))
    drawing.axis()
    holders: dict[int, list[HeldToken]] = {}
    for token in tokens:
        holders.setdefault(token.session, []).append(token)
    for held in list(holders.values())[:_LANES]:
        drawing.lane(held[0].client)
        for token in held[:_TOKENS_A_LANE]:
            style = "written" if token.mode == "write" else "read"
            drawing.bar(style, token.start, token.end, f"{token.mode} token, {span_text(token)}")

    notes = []
    if units > _CELLS:
        notes.append(f"{units:,} stripe units are too many to draw: the pattern is enlarged.")
    if max(len(servers), len(holders)) > _LANES or any(
        len(held) > _TOKENS_A_LANE for held in holders.values()
    ):
        notes.append("Some servers or tokens are left out: see `pfs stat` and `pfs tokens`.")
    if not tokens:
        notes.append("No client holds a token.")
    label = f"Stripes on {count_text(len(servers), 'server')}, {count_text(len(tokens), 'token')}"
    box = f"0 0 {_RIGHT} {drawing.bottom}"
    svg = element("svg", "", drawing.parts, viewBox=box, role="img", aria_label=label)
    key = [element("span", f"key {it}", text) for it, text in _KEY.items() if it in drawing.styles]
    return [element("div", "picture", svg), element("p", "", key), [quiet(it) for it in notes]]


def span_text(token: HeldToken) -> str:
    if token.end is None:
        return f"from byte {token.start:,} on"
    return f"bytes {token.start:,} to {token.end - 1:,}"


def _draw_stripes(drawing: "_Drawing", inode: Inode, recipe: Recipe, server: int, up: bool) -> None:
    units = drawing.length // recipe.unit
    cells = units if units <= _CELLS else max(1, _CELLS // recipe.width) * recipe.width
    for slot in (slot for slot, holder in recipe.all_copies() if holder == server):
        style = "good" if slot in inode.written else "hole"
        if (slot, server) in recipe.stale:
            style = "stale"
        elif not up:
            style = "down"
        elif (slot, server) in recipe.filling:
            style = "filling"
        for cell in range(slot, cells, recipe.width):
            start, end = (drawing.length * it // cells for it in (cell, cell + 1))
            drawing.bar(style, start, end, f"slot {slot}: {_KEY[style]}")


class _Drawing:
    def __init__(self, length: int) -> None:
        self.length = length
        self.parts: list[Tag] = []
        self.styles: set[str] = set()
        self.bottom = 0

    def lane(self, label: str) -> None:
        whole = text = printable(label)
        if len(whole) > _LABEL_CHARACTERS:
            text = whole[: _LABEL_CHARACTERS - 1] + "…"
        self.bottom += _LANE
        self.parts.append(element("text", "lane", text, tags.title(whole), x=0, y=self.bottom - 8))
        self._box("track", _LEFT, _RIGHT)

    def bar(self, style: str, start: int, end: int | None, tip: str) -> None:
        self.styles.add(style)
        right = _RIGHT if end is None or end > self.length else self._x(end)
        self._box(style, self._x(start), right, tags.title(tip))

    def axis(self) -> None:
        self.bottom += _LANE + 4
        y = self.bottom - 11
        for quarter in range(5):
            offset = self.length * quarter // 4
            style = "middle" if quarter else ""
            self.parts.append(element("text", style, size_text(offset), x=self._x(offset), y=y))
        self.parts.append(element("text", "end", "∞", x=_RIGHT, y=y))

    def _x(self, offset: int) -> float:
        return _LEFT + min(offset / self.length, 1.0) * (_END - _LEFT)

    def _box(self, style: str, left: float, right: float, *tip: Tag) -> None:
        width, top = max(1.5, right - left - 1), self.bottom - _LANE + 1
        self.parts.append(element("rect", style, tip, x=left, y=top, width=width, height=17, rx=2))
