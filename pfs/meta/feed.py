"""The change feed, the janitor that expires its tombstones, and the list of conflict copies."""

from contextlib import suppress
from functools import partial

from pfs.core import limits
from pfs.core.errors import CursorExpired, PFSError
from pfs.core.names import is_within, to_text
from pfs.core.ranges import INFINITY
from pfs.meta import tree
from pfs.meta.ledger import Ledger
from pfs.meta.session import Attachment
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Tasks, sleep
from pfs.wire.callback import FeedMoved
from pfs.wire.metadata import feed
from pfs.wire.metadata.feed import ConflictRecord, Event, Events

_PAGE = 500
_EXPIRED_AT_ONCE = 5000
_LONGEST_REST_SECONDS = 3600.0


class Feed:
    def __init__(self, runtime: Runtime, ledger: Ledger, tasks: Tasks, lifetime: float) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._tasks = tasks
        self._lifetime = lifetime
        self._watchers: dict[int, Attachment] = {}

    def moved(self) -> None:
        watchers, self._watchers = self._watchers, {}
        for watcher in watchers.values():
            if watcher.session.ready() is watcher:
                self._tasks.spawn(watcher.session.tell(lambda _: FeedMoved()))

    async def events(self, caller: Attachment, request: feed.GetEvents) -> Events:
        def watch(_: Transaction, page: Events) -> None:
            if not page.more:
                self._watchers[caller.session.id] = caller

        return await self._ledger.run(partial(_read, request), caller, then=watch)

    async def locate(self, caller: Attachment, request: feed.Locate) -> tuple[bytes, ...]:
        return tuple(await self._ledger.run(lambda tx: tx.tables.paths_of(request.file), caller))

    async def conflicts(
        self, caller: Attachment, request: feed.GetConflicts
    ) -> tuple[ConflictRecord, ...]:
        return await self._ledger.run(partial(read_conflicts, request.after), caller)

    async def record_conflict(self, caller: Attachment, request: feed.RecordConflict) -> None:
        def record(tx: Transaction) -> None:
            if tx.inode(request.file).links:
                tx.tables.execute("DELETE FROM conflicts WHERE file = ?", request.file)
                tree.record_conflict(tx, request.file, request.note)

        await self._ledger.run(record, caller)

    async def forget_conflict(self, caller: Attachment, request: feed.ForgetConflict) -> None:
        statement = "DELETE FROM conflicts WHERE file = ?"
        await self._ledger.run(lambda tx: tx.tables.execute(statement, request.file), caller)

    async def expire_tombstones(self) -> None:
        """The janitor. The wall clock decides only how much a late reader has to compare."""
        while True:
            await sleep(self._runtime, min(self._lifetime / 2, _LONGEST_REST_SECONDS))
            self._forget_departed()
            with suppress(PFSError):
                while await self._ledger.run(partial(_expire, int(self._lifetime * 1e9))):
                    pass

    def _forget_departed(self) -> None:
        """Clients come and go while the feed stands still."""
        watchers = self._watchers.items()
        self._watchers = {number: it for number, it in watchers if it.session.attachment is it}


def _expire(lifetime_ns: int, tx: Transaction) -> bool:
    statement = "SELECT changed, created_ns FROM tombstones ORDER BY changed LIMIT ?"
    horizon = 0
    for changed, created_ns in tx.tables.query(statement, _EXPIRED_AT_ONCE):
        if tx.now_ns - created_ns < lifetime_ns:
            break
        horizon = changed
    if horizon:
        tx.tables.execute("DELETE FROM tombstones WHERE changed <= ?", horizon)
        tx.tables.count("horizon", max(0, horizon - tx.tables.counter("horizon")))
    return bool(horizon)


def _read(request: feed.GetEvents, tx: Transaction) -> Events:
    tables, cursor = tx.tables, request.cursor
    head, history = tables.counter("sequence"), tables.counter("history")
    if cursor is None:
        return Events((), head, False, history)
    if not tables.counter("horizon") <= cursor <= head:
        raise CursorExpired("the change feed no longer reaches back to this cursor")
    # Names that changed together share a place in the feed, and so they share a page.
    last = INFINITY
    for table in ("entries", "tombstones"):
        statement = (
            f"SELECT changed FROM {table} WHERE changed > ? ORDER BY changed LIMIT 1 OFFSET ?"
        )
        last = min([last, *(row[0] for row in tables.query(statement, cursor, _PAGE))])
    window = "WHERE changed > ? AND changed <= ? ORDER BY changed"

    def wanted(path: bytes) -> bool:
        return is_within(path, request.under) or is_within(request.under, path)

    gone = tables.query(
        f"SELECT changed, path, directory, file FROM tombstones {window}", cursor, last
    )
    events = [Event(row[0], row[1], row[2], row[3], None) for row in gone if wanted(row[1])]
    for changed, directory, name, file in tables.query(
        f"SELECT changed, directory, name, file FROM entries {window}", cursor, last
    ):
        if wanted(path := tables.path(directory, name)):
            events.append(Event(changed, path, directory, file, tx.inode(file)))
    # Whoever learns of a change here must not find a cache that still contradicts it.
    tx.seen.update(dict.fromkeys(event.directory for event in events))
    events.sort(key=lambda event: event.sequence)
    return Events(tuple(events), min(last, head), last != INFINITY, history)


def read_conflicts(after: int, tx: Transaction) -> tuple[ConflictRecord, ...]:
    rows = tx.tables.query(
        "SELECT file, original, client, partial, created_ns FROM conflicts WHERE file > ?"
        " ORDER BY file LIMIT ?",
        after,
        limits.LISTING_PAGE,
    )
    return tuple(
        ConflictRecord(file, tx.tables.paths_of(file)[0], original, to_text(who), bool(part), when)
        for file, original, who, part, when in rows
    )
