"""Compares the local folder with the base. Every call blocks."""

from collections.abc import Iterator
from contextlib import suppress

from attrs import evolve

from pfs.sync.agenda import Item, Why
from pfs.sync.content import SMALL_BYTES
from pfs.sync.folder import Folder, Found
from pfs.sync.model import Local, Overtaken, Record
from pfs.sync.paths import TOP, ancestors, enclosing


def sift(folder: Folder, items: dict[bytes, Item]) -> dict[bytes, Why]:
    """The paths that do need a look. Echoes of sync's own changes end here."""
    wanted: dict[bytes, Why] = {}
    covered: set[bytes] = set()
    clear = {TOP}
    for path in sorted(items):
        why = items[path].why
        if _is_within_ignored(folder, path, clear):
            continue
        if why & (Why.LOOK | Why.DEEP):
            wanted[path] = why
        elif why & Why.HEARD:
            record = folder.state.get(path)
            if record is None or not record.describes(items[path].heard):
                wanted[path] = why
        if why & (Why.STAMP | Why.SCAN) and enclosing(path, covered) is None:
            if why & Why.SCAN:
                covered.add(path)
            for suspect, need in _suspects(folder, path, bool(why & Why.SCAN)):
                wanted[suspect] = wanted.get(suspect, need) | need
    return wanted


def _is_within_ignored(folder: Folder, path: bytes, clear: set[bytes]) -> bool:
    unknown = []
    for above in ancestors(path):
        if above in clear:
            break
        if folder.ignore.matches(above, True):
            return True
        unknown.append(above)
    clear.update(unknown)
    return False


def _suspects(folder: Folder, start: bytes, below: bool) -> Iterator[tuple[bytes, Why]]:
    if start != TOP:
        found = Found()
        folder.look(start, found)
        node = found.nodes.get(start)
        if found.unreadable or _differs(folder, start, node, folder.state.get(start)):
            yield start, Why.LOOK
            return
        below = below and node is not None and node.is_folder
        below = below and not folder.ignore.matches(start, True)
    pending = [start] if below else []
    while pending and not folder.stopping:
        path = pending.pop()
        found = Found()
        folder.list(path, found)
        if path in found.unreadable:
            yield path, Why.DEEP
            continue
        records = folder.state.children(path)
        for child in sorted({*found.nodes, *records, *found.unreadable}):
            node, record = found.nodes.get(child), records.get(child)
            if child in found.unreadable or _differs(folder, child, node, record):
                yield child, Why.LOOK
            elif record is not None and record.local.is_folder:
                pending.append(child)


def _differs(folder: Folder, path: bytes, node: Local | None, record: Record | None) -> bool:
    if record is None:
        return node is not None and not folder.ignore.matches(path, node.is_folder)
    if record.vouches_for(node):
        return False
    if node is None or node.size > SMALL_BYTES or not _may_be_same(node, record.local):
        return True
    with suppress(Overtaken, OSError):
        content = folder.examine(path)
        if content.digest == record.digest and _may_be_same(content.stamp, record.local):
            folder.state.restamp(
                path, record, evolve(record, local=content.stamp, sure=content.sure)
            )
            return False
    return True


def _may_be_same(now: Local, before: Local) -> bool:
    return (now.identity, now.mode, now.size, now.modified_ns) == (
        (before.identity, before.mode, before.size, before.modified_ns)
    )
