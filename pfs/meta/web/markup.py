"""The parts that all pages share.

Pages are trees of tags, which Twisted escapes. Users' text also goes through `printable`, so that
what cannot be seen is spelled out.
"""

import time
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import quote_from_bytes

from twisted.web.template import Tag, flattenString, tags

from pfs.core.names import printable
from pfs.service.web import Reply

ROWS = 200
_REFRESH_SECONDS = 5


def element(kind: str, style: str, *children: Any, **attributes: object) -> Tag:
    """`style` is the class. An underscore in an attribute's name stands for a dash."""
    tag = Tag(kind, children=list(children))
    for key, value in ({"class": style, **attributes} if style else attributes).items():
        text = f"{value:.1f}" if isinstance(value, float) else str(value)
        tag.attributes[key.replace("_", "-")] = text
    return tag


def name(text: str | bytes) -> Tag:
    return element("bdi", "name", printable(text))


def link(path: bytes, label: Any, after: bytes = b"") -> Tag:
    rest = f"&after={quote_from_bytes(after)}" if after else ""
    return tags.a(label, href=f"files?path={quote_from_bytes(path)}{rest}")


def sentence(text: str) -> list[Any]:
    """What stands between backticks is a command."""
    parts = printable(text).split("`")
    return [tags.code(part) if index % 2 else part for index, part in enumerate(parts)]


def quiet(text: str) -> Tag:
    return element("p", "quiet", sentence(text))


def badge(text: str, tone: str) -> Tag:
    return element("span", f"badge {tone}", text)


def moment(nanoseconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(nanoseconds // 10**9))


def card(title: Any, *content: Any, aside: Any = "") -> Tag:
    return tags.section(tags.header(tags.h2(title), element("span", "quiet", aside)), *content)


def table(heads: Sequence[str], align: str, rows: Iterable[Sequence[Any]], total: int = 0) -> Tag:
    """`align` has "<" or ">" for each column. `total` counts the rows that were left out too."""
    styles = ["number" if side == ">" else "" for side in align]

    def row(kind: str, cells: Sequence[Any]) -> Tag:
        return tags.tr([element(kind, *pair) for pair in zip(styles, cells, strict=True)])

    body = [row("td", cells) for cells in rows]
    rest = quiet(f"and {total - len(body):,} more") if total > len(body) else ""
    return element("div", "table", tags.table(tags.thead(row("th", heads)), tags.tbody(body)), rest)


async def page(
    cluster: str, title: str, *content: Any, live: bool = False, aside: Any = "", code: int = 200
) -> Reply:
    head = tags.head(
        tags.meta(charset="utf-8"),
        tags.meta(name="viewport", content="width=device-width, initial-scale=1"),
        element("meta", "", http_equiv="refresh", content=_REFRESH_SECONDS) if live else "",
        tags.title(f"{printable(title)} · PFS"),
        tags.link(rel="stylesheet", href="style.css"),
        tags.link(rel="icon", href="data:,"),
    )
    bar = tags.nav(
        tags.strong("PFS"),
        tags.a("Overview", href="./"),
        tags.a("Files", href="files"),
        tags.a("Metrics", href="metrics"),
        element("span", "quiet", "cluster ", name(cluster), aside),
    )
    body = tags.body(bar, element("main", "", content))
    html = await flattenString(None, tags.html(head, body, lang="en"))
    return Reply(b"<!DOCTYPE html>\n" + html, code, "text/html; charset=utf-8")
