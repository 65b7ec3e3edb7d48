"""While connected, follows the change feed and keeps what is pinned whole.

Its work grows with the number of changes, not with the number of files.
"""

import stat
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from functools import partial
from posixpath import basename
from typing import Any

from pfs.client.offline.connection import WentOffline
from pfs.client.offline.recorder import Recorder
from pfs.client.offline.records import Node
from pfs.client.paths import own_identity
from pfs.client.volume import NewFile, Snapshot
from pfs.core.errors import CursorExpired, Gone, PFSError, TimedOut
from pfs.core.inode import ROOT
from pfs.core.limits import MIB
from pfs.core.names import printable, split_path
from pfs.core.ranges import INFINITY
from pfs.runtime.waiting import Signal, gather, sleep
from pfs.wire.metadata.feed import ConflictRecord, Event, GetConflicts

_AT_ONCE = 32
_REST_SECONDS = 0.05
_RETRY_SECONDS = 30.0
LISTED_NAMES = 10_000


class Keeper:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._connection = connection = recorder.connection
        self._online = connection.online
        self._runtime = connection.online.runtime
        self._disk = connection.disk
        self._mirror = connection.disk.mirror
        self._asked = 1
        self._done = 0
        self._round_ended = Signal()
        self._moved = True
        self._pins_changed = True
        self._conflicts_changed = True
        self._cursor: int | None = None
        self._failures: dict[int, PFSError] = {}
        self._failed_at = 0.0
        self._error: PFSError | None = None

    def start(self) -> None:
        async def until_offline(work: Coroutine[Any, Any, None]) -> None:
            with suppress(WentOffline):
                await work

        self._connection.tasks.spawn(until_offline(self._work()))
        self._connection.tasks.spawn(until_offline(self._listen()))

    async def catch_up(self, new_pin: bytes | None = None) -> None:
        """Wait for a whole round that begins after this call."""
        if new_pin is not None:
            await self._walk(new_pin)
            self._failures.clear()
        wanted = self._asked = self._asked + 1
        self._connection.work_arrived.fire()
        await self._round_ended.until(lambda: self._done >= wanted)

    async def failure_under(self, path: bytes) -> PFSError | None:
        """Why the tree is not whole, if the last round could not make it so."""
        key = await self._connection.job(lambda: self._mirror.lacking(path))
        return None if key is None else self._failures.get(key) or self._error

    async def _listen(self) -> None:
        while not self._connection.ended:
            await self._round_ended.until(lambda: self._cursor is not None and not self._moved)
            cursor = self._cursor
            with suppress(PFSError):
                await self._online.events(cursor, b"/", wait=True)
            self._moved = True
            self._connection.work_arrived.fire()

    async def _work(self) -> None:
        self._mirror.refetches = True
        while True:
            asked, arrived = self._asked, self._connection.work_arrived.wait()
            try:
                self._error = None
                await self._round(asked > self._done)
            except PFSError as error:
                self._error = error
            self._mirror.refetches = False
            problem = self._error or next(iter(self._failures.values()), None)
            self._connection.note(partial(self._mirror.report, problem))
            self._done = asked
            self._round_ended.fire()
            self._connection.check()
            if not arrived.called and (self._error or not self._moved):
                await self._connection.work_arrived.wait_at_most(self._runtime, _RETRY_SECONDS)
            arrived.addErrback(lambda _: None).cancel()
            if self._asked == self._done:
                await sleep(self._runtime, _REST_SECONDS)

    async def _round(self, on_request: bool) -> None:
        if self._moved or on_request:
            while await self._follow():
                pass
        if self._pins_changed:
            for path in await self._connection.job(lambda: list(self._disk.store.state.pins)):
                await self._walk(path)
            self._pins_changed = False
        if self._conflicts_changed:
            await self._copy_conflicts()
        await self._fill()

    # The feed

    async def _follow(self) -> bool:
        """One page. Says whether there is more."""
        connection, disk, mirror = self._connection, self._disk, self._mirror
        cursor = await self._connection.job(lambda: disk.store.state.cursor)
        with connection.watch() as touched:
            try:
                page = await connection.timed(self._online.events(cursor, b"/", False))
            except CursorExpired:
                now = await connection.timed(self._online.events(None, b"/", False))
                await self._connection.job(lambda: mirror.start_over(now.cursor))
                self._pins_changed = True
                return True
            if page.events:
                successors = await self._connection.job(lambda: mirror.successors(page.events))
                for at in range(0, len(successors), _AT_ONCE):
                    await gather(map(self._prefetch, successors[at : at + _AT_ONCE]))
        # What follows a name that this client has changed meanwhile is asked for again.
        late = [it.sequence for it in page.events if (it.directory, basename(it.path)) in touched]
        until = min(late) - 1 if late else page.cursor
        events = [event for event in page.events if event.sequence <= until]
        self._cursor, self._moved = until, bool(late)
        self._conflicts_changed |= _concern_conflicts(events)
        await self._connection.job(lambda: mirror.follow(events, touched, until))
        return page.more and not late

    async def _prefetch(self, file: int) -> None:
        with suppress(PFSError):
            await self._fetch(file)

    async def _walk(self, path: bytes) -> None:
        file = ROOT
        for name in split_path(path):
            try:
                entry = await self._connection.timed(self._recorder.lookup(file, name, anew=True))
            except (Gone, NotADirectoryError):
                return
            if entry is None:
                return
            file = entry.file

    async def _copy_conflicts(self) -> None:
        found: list[ConflictRecord] = []
        while len(found) < LISTED_NAMES:
            request = GetConflicts(found[-1].file if found else 0)
            if not (page := await self._connection.timed(self._online.ask(request))):
                break
            found += page
        self._conflicts_changed = False
        self._connection.note(lambda: setattr(self._disk.store.state, "conflicts", tuple(found)))

    def conflicts_changed(self) -> None:
        self._conflicts_changed = True
        self._connection.work_arrived.fire()

    # Fetching

    async def _fill(self) -> None:
        """Keys rise, so one sweep meets the nodes that it adds itself."""
        if self._runtime.now() - self._failed_at > _RETRY_SECONDS:
            self._failures.clear()
        tried: set[int] = set(self._failures)
        select, after, busy = self._disk.store.select, 0, False
        while True:
            nodes = await self._connection.job(
                partial(select, "wanting AND key > ? ORDER BY key LIMIT ?", after, _AT_ONCE)
            )
            if not (nodes or busy):
                return
            fresh = [node for node in nodes if node.key not in tried and not node.is_new]
            tried.update(node.key for node in fresh)
            after, busy = (nodes[-1].key, busy or bool(fresh)) if nodes else (0, False)
            await gather(map(self._complete, fresh))

    async def _complete(self, node: Node) -> None:
        connection, mirror = self._connection, self._mirror
        try:
            if node.inode.is_directory:
                most = INFINITY if node.pinned or node.complete else LISTED_NAMES
                await self._recorder.copy_listing(node.id, most)
            else:
                await self._fetch(node.id)
        except Gone:
            connection.note(lambda: mirror.give_up(node.id))
        except PFSError as error:
            path = await self._connection.job(lambda: mirror.path_of(node.key))
            self._failures[node.key] = error.about(printable(path))
            self._failed_at = self._runtime.now()
            if isinstance(error, TimedOut):
                raise

    async def _fetch(self, file: int) -> None:
        """The old version stays until the new one is whole."""
        timed = self._connection.timed
        snapshot = await timed(self._online.snapshot(file))
        try:
            if snapshot.inode.size > MIB:
                await self._fetch_in_steps(snapshot)
            else:
                data = await timed(snapshot.read(0, MIB))
                await self._connection.job(
                    lambda: self._disk.byte_mirror.fetched(snapshot.inode, data)
                )
        finally:
            await snapshot.close()

    async def _fetch_in_steps(self, snapshot: Snapshot) -> None:
        disk = self._disk
        staged = await self._connection.job(
            lambda: disk.tree.stage(NewFile(stat.S_IFREG, own_identity()))
        )
        try:
            losses = disk.store.losses
            for offset in range(0, snapshot.inode.size, MIB):
                data = await self._connection.timed(snapshot.read(offset, MIB))
                await self._connection.job(partial(disk.tree.write, staged, offset, data))
            await disk.commit(losses)
            await self._connection.job(
                lambda: self._disk.byte_mirror.install(staged, snapshot.inode)
            )
        finally:
            disk.release(staged)


def _concern_conflicts(events: Sequence[Event]) -> bool:
    return any(b".conflict-" in basename(event.path) for event in events)
