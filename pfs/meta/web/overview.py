"""The front page: is the cluster well, and what is it doing?"""

from collections.abc import Sequence
from typing import Any

from twisted.web.template import Tag, tags

from pfs.core.wording import count_text, inodes_text, size_text
from pfs.meta.node import STANDING_BY
from pfs.meta.server import MetaServer
from pfs.meta.web.browser import geometry
from pfs.meta.web.chart import SERIES, throughput
from pfs.meta.web.history import History, Rates
from pfs.meta.web.markup import (
    ROWS,
    badge,
    card,
    element,
    link,
    moment,
    name,
    page,
    quiet,
    sentence,
    table,
)
from pfs.meta.web.stripes import picture
from pfs.meta.web.views import Conflict, Found
from pfs.service.findings import repair_lines, server_line
from pfs.service.web import Reply
from pfs.wire.metadata.admin import ServerStatus, Status

_TONES = {"up": "ok", "active": "ok", "drained": "calm", "down": "bad", "lost": "bad"}


async def idle(cluster: str, why: str) -> Reply:
    if why == STANDING_BY:
        detail = "Another metadata server is serving, and its page shows the cluster."
        banner = _banner("calm", why, [f"{detail} This one takes over if that one fails."])
    else:
        why, _, detail = why.partition(": ")
        banner = _banner("bad", why, [f"{detail[:1].upper()}{detail[1:]}."])
    return await page(cluster, why, banner, live=True, code=200 if why == STANDING_BY else 503)


async def render(
    server: MetaServer,
    status: Status,
    history: History,
    conflicts: Sequence[Conflict],
    shared: Sequence[Found],
    live: bool,
) -> Reply:
    tone, verdict = _verdict(status)
    findings = [line for line in map(server_line, status.servers[:ROWS]) if line]
    findings += [f"Warning: {warning}." for warning in status.warnings[:ROWS]]
    if status.healthy:
        findings.insert(0, "Every data server is up, and every copy is whole.")
    elif not findings:
        findings.append(
            "Some copies are not whole." if status.servers else "No data server has joined."
        )
    now = history.samples[-1][1] if history.samples else Rates()
    key = [element("span", f"key {it}", f"{it} {_rate(getattr(now, it))}") for it in SERIES]
    switch = tags.a("pause", href="?paused") if live else tags.a("resume", href="./")
    return await page(
        status.cluster,
        verdict,
        _banner(tone, verdict, findings),
        _tiles(status),
        card("Throughput", throughput(history, server.runtime.now()), aside=key),
        _servers(status, history),
        _in_use(server, shared),
        element(
            "div",
            "columns",
            _clients(status),
            tags.div(_repair(status), _conflicts(status, conflicts)),
        ),
        live=live,
        aside=[f" · epoch {status.epoch} · {moment(server.runtime.wall_ns())} · ", switch],
    )


def _verdict(status: Status) -> tuple[str, str]:
    if status.repair.unreadable:
        return "bad", f"Not healthy: {count_text(status.repair.unreadable, 'file')} cannot be read"
    if not status.healthy:
        return "bad" if not any(it.up for it in status.servers) else "warn", "Not healthy"
    if status.warnings:
        return "warn", f"Healthy, with {count_text(len(status.warnings), 'warning')}"
    return "ok", "Healthy"


def _banner(tone: str, headline: str, lines: Sequence[str]) -> Tag:
    return element(
        "div", f"banner {tone}", tags.h1(headline), [tags.p(sentence(it)) for it in lines]
    )


def _rate(rate: float) -> str:
    return f"{size_text(rate)}/s"


def _meter(capacity: int, free: int) -> Tag | str:
    if not capacity:
        return ""
    share = max(0, capacity - free) / capacity
    style = "full" if share > 0.9 else ""
    return element("progress", style, value=f"{share:.3f}", title=f"{share:.0%} full")


def _tiles(status: Status) -> Tag:
    def tile(label: str, value: str, *detail: Any) -> Tag:
        return tags.section(
            quiet(label), element("p", "figure", value), element("p", "quiet", detail)
        )

    usage, servers, clients = status.usage, status.servers, status.clients
    up, active = sum(it.up for it in servers), sum(it.state == "active" for it in clients)
    room = f"{size_text(usage.free_bytes)} free", _meter(usage.capacity_bytes, usage.free_bytes)
    return element(
        "div",
        "tiles",
        tile("Capacity", size_text(usage.capacity_bytes), room),
        tile("Stored", size_text(usage.used_bytes), f"in {inodes_text(usage.files)}"),
        tile("Data servers up", str(up), f"of {len(servers)}"),
        tile("Active clients", f"{active:,}", f"of {count_text(len(clients), 'session')}"),
    )


def _state(state: str) -> Tag:
    return badge(state, _TONES.get(state, "warn"))


def _servers(status: Status, history: History) -> Tag:
    def row(it: ServerStatus) -> list[Any]:
        rates = history.rates(it.id)
        figures = [_meter(it.capacity_bytes, it.free_bytes), size_text(it.used_bytes)]
        figures += [size_text(it.free_bytes), _rate(rates.read), _rate(rates.written)]
        return [
            name(it.name),
            _state(it.state),
            name(it.address),
            *(figures if it.up else [""] * 5),
        ]

    servers = sorted(status.servers, key=lambda it: (it.up, len(it.name), it.name))
    heads = ("Name", "State", "Address", "Disk", "Stored", "Free", "Read", "Written")
    return card("Data servers", table(heads, "<<<<>>>>", map(row, servers[:ROWS]), len(servers)))


def _clients(status: Status) -> Tag:
    clients = sorted(status.clients, key=lambda it: (it.state == "active", it.session))
    rows = [
        (name(it.name), _state(it.state), name(it.address), str(it.session), f"{it.files:,}")
        for it in clients[:ROWS]
    ]
    heads = ("Name", "State", "Address", "Session", "Files")
    content = table(heads, "<<<>>", rows, len(clients)) if rows else quiet("None is connected.")
    return card("Clients", content)


def _in_use(server: MetaServer, shared: Sequence[Found]) -> Tag | str:
    if not shared or (recipe := shared[0].inode.recipe) is None:
        return ""
    first, *others = shared
    drawn = picture(first.inode, recipe, server.roster, server.reports.tokens(first.inode.id))
    links = [element("span", "also", link(it.path, name(it.path))) for it in others]
    return card(
        ["Most shared file: ", link(first.path, name(first.path))],
        drawn,
        element("p", "quiet", "Also in use: ", links) if links else "",
        aside=geometry(first.inode, recipe),
    )


def _repair(status: Status) -> Tag:
    lines = [tags.p(sentence(line)) for line in repair_lines(status.repair)]
    return card("Repair", lines or quiet("Nothing to do."))


def _conflicts(status: Status, newest: Sequence[Conflict]) -> Tag:
    if not status.conflicts:
        return card("Conflicts", quiet("None."))
    rows = [(link(it.path, name(it.path)), name(it.client), moment(it.created_ns)) for it in newest]
    listed = table(("Copy", "From", "Made"), "<<>", rows, status.conflicts)
    return card("Conflicts", listed, aside=sentence("settle them with `pfs resolve`"))
