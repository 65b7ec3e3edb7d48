"""The files in use: their handles, and the Twisted side of their tokens."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from twisted.internet.defer import Deferred

from pfs.core.errors import BadHandle, Gone, PFSError, ProtocolError, SessionEnded
from pfs.core.inode import Inode
from pfs.core.ranges import INFINITY, Range
from pfs.meta import content
from pfs.meta.active_file import ActiveFile, FileHandle, check_report
from pfs.meta.ledger import Ledger, Notice
from pfs.meta.session import Attachment, Session
from pfs.meta.store.transaction import Transaction
from pfs.meta.tokens import SERVER, Granted, RevokeNeeded, Want
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal, Tasks, sleep
from pfs.wire.callback import GivenUp, NewRecipe, Orphaned, Revoke
from pfs.wire.metadata.files import Described, Report

WHOLE: Range = (0, INFINITY)

_PURGE_DELAY_SECONDS = 0.2
_PURGE_BATCH = 500
_ASK_AGAIN_SECONDS = 1.0


class Files:
    def __init__(self, runtime: Runtime, ledger: Ledger, tasks: Tasks) -> None:
        self.active: dict[int, ActiveFile] = {}
        self.revokes: dict[RevokeNeeded, FileHandle] = {}
        """Those that are unanswered."""
        self.revokes_sent = 0
        self.purging = False
        """False in the grace period, when a file without a name may yet be reclaimed."""
        self._runtime = runtime
        self._ledger = ledger
        self._tasks = tasks
        self._waiting: dict[Want, Deferred[tuple[Range, ...]]] = {}
        self._last_own_holder = SERVER
        self._doomed: dict[int, bool] = {}
        self._being_purged: dict[int, bool] = {}
        self._doomed_changed = Signal()
        self._orphans: dict[Session, list[int]] = {}

    # Coming and going

    def activate(self, inode: Inode) -> ActiveFile:
        """Call this in the store's order, and see that `tidy` follows."""
        file = self.active.get(inode.id)
        if file is None:
            file = self.active[inode.id] = ActiveFile(inode)
        return file

    def add_handle(self, session: Session, inode: Inode) -> FileHandle:
        file = self.activate(inode)
        if session.id not in file.handles:
            file.handles[session.id] = session.handles[file.id] = FileHandle(session, file)
        return file.handles[session.id]

    def handle(self, caller: Attachment, file: int) -> FileHandle:
        caller.check()
        handle = caller.session.handles.get(file)
        if handle is None:
            raise Gone("the file no longer exists")
        return handle

    def drop_handle(self, handle: FileHandle) -> None:
        file, session = handle.file, handle.session
        if handle.marked:
            file.reported = False
            self._ledger.must(lambda tx: content.unmark_writer(tx, session.id, file.id))
        del file.handles[session.id], session.handles[file.id]
        file.locks.drop(session.id)
        file.tokens.give_up(session.id, WHOLE)
        self._refuse_wants(file, lambda want: want.holder == session.id)
        self.pump(file)
        file.changed.fire()
        self.tidy(file)

    def stop_writing(self, handle: FileHandle) -> None:
        file, holder = handle.file, handle.session.id
        handle.writing = False
        file.tokens.give_up(holder, WHOLE, keeps_reading=True)
        self._refuse_wants(file, lambda want: want.holder == holder and want.write)

    def tidy(self, file: ActiveFile) -> None:
        in_use = file.handles or file.users or file.pending_reports
        if not in_use and self.active.get(file.id) is file:
            del self.active[file.id]
            if not file.inode.links:
                self.doom(file.id, file.reported)

    def is_doomed(self, inode: Inode) -> bool:
        file = self.active.get(inode.id)
        return not inode.links and (file is None or not file.handles)

    def is_accounted_for(self, file: int) -> bool:
        """Whether a file without a name is in use, or on its way out."""
        return file in self.active or file in self._doomed or file in self._being_purged

    def doom(self, file: int, reported: bool) -> None:
        if self.purging:
            self._doomed[file] = reported and self._doomed.get(file, True)
            self._doomed_changed.fire()

    async def purge_doomed(self) -> None:
        while True:
            await self._doomed_changed.until(lambda: self._doomed)
            await sleep(self._runtime, _PURGE_DELAY_SECONDS)
            self._being_purged, self._doomed = self._doomed, {}
            doomed = list(self._being_purged.items())
            count = _PURGE_BATCH
            while doomed:
                try:
                    await self._ledger.run(partial(_purge, doomed[:count]), publish=False)
                    del doomed[:count]
                except PFSError:
                    # A full disk may have room in its log only for a small transaction.
                    if count == 1:
                        await sleep(self._runtime, 1)
                    count = max(1, count // 4)

    def committed(self, tx: Transaction, caller: Attachment | None) -> list[Notice]:
        notices = []
        for inode in tx.changed.values():
            file = self.active.get(inode.id)
            if file is None:
                if inode.id in tx.unlinked:
                    self.doom(inode.id, reported=True)
                continue
            before = file.inode
            file.refresh(inode)
            sessions = [handle.session for handle in file.handles.values()]
            if before.recipe is not None and file.recipe.epoch != before.recipe.epoch:
                notices += [_tell_recipe(session, file) for session in sessions]
            for session in sessions if before.links and not inode.links else ():
                if caller is None or session is not caller.session:
                    self._orphans.setdefault(session, []).append(file.id)
                    if len(self._orphans[session]) == 1:
                        self._tasks.spawn(self._tell_orphans(session))
        return notices

    async def _tell_orphans(self, session: Session) -> None:
        await sleep(self._runtime, _PURGE_DELAY_SECONDS)
        files = tuple(self._orphans.pop(session))
        await session.tell(lambda link: Orphaned(files, link.grants))

    def describe(self, inode: Inode, caller: Attachment) -> Described:
        """Call this in the store's order."""
        file, session = self.active.get(inode.id), caller.session.id
        if file is None:
            return Described(inode)
        settled = not (file.pending_reports or file.unsettled or session in file.tokens.revoking)
        return Described(inode, file.shared_with_writers(session), settled)

    def take_report(
        self,
        handle: FileHandle,
        report: Report | None,
        closes: bool = False,
        caller: Attachment | None = None,
        suspended: tuple[int, ...] = (),
    ) -> None:
        """The next grant need not wait for the commit: the client repeats it after a crash."""
        file, session = handle.file, handle.session.id
        news = file.accept(handle, report)
        if news is None and not closes:
            return

        def record(tx: Transaction) -> None:
            inode = content.apply_report(tx, tx.inode(file.id), session, news)
            # While the file is open for writing, name tokens leave out size, times and version.
            tx.recalls = closes
            if closes:
                content.unmark_writer(tx, session, file.id)
                tx.update(inode, closed_ns=tx.now_ns)

        def recorded(*_: object) -> None:
            file.pending_reports -= 1
            if closes:
                handle.marked = handle.writing
            self.tidy(file)

        file.pending_reports += 1
        self._ledger.must(record, recorded, caller, suspended, can_wait=caller is None)
        if closes:
            self.stop_writing(handle)

    # Tokens

    def acquire(
        self, file: ActiveFile, want: Want, first: bool = False
    ) -> Deferred[tuple[Range, ...]]:
        def withdraw(_: object) -> None:
            file.tokens.queue.remove(want)
            del self._waiting[want]
            self._runtime.call_later(0, lambda: self.pump(file))

        granted = self._waiting[want] = Deferred(withdraw)
        file.tokens.queue.insert(0 if first else len(file.tokens.queue), want)
        self.pump(file)
        return granted

    @asynccontextmanager
    async def use(self, file_id: int) -> AsyncIterator[ActiveFile | None]:
        """Keeps a regular file in memory. For any other kind, or one that is gone, gives None."""
        used: list[ActiveFile] = []

        def take(inode: Inode | None) -> None:
            if inode is not None and inode.is_file and not self.is_doomed(inode):
                used.append(self.activate(inode))
                used[0].users += 1

        if file_id in self.active:
            take(self.active[file_id].inode)
        elif file_id:
            find = partial(Transaction.find, file=file_id)
            await self._ledger.run(find, then=lambda _, inode: take(inode), publish=False)
        try:
            yield used[0] if used else None
        finally:
            for file in used:
                file.users -= 1
                self.tidy(file)

    @asynccontextmanager
    async def hold(
        self, file: ActiveFile | None, write: bool, span: Range = WHOLE, first: bool = False
    ) -> AsyncIterator[None]:
        """A token for the server's own work. Even a read token makes writers flush and report."""
        if file is None:
            yield
            return
        holder = self._last_own_holder = self._last_own_holder - 1
        await self.acquire(file, Want(holder, write, span), first)
        try:
            yield
        finally:
            file.tokens.give_up(holder, WHOLE)
            self.pump(file)

    def pump(self, file: ActiveFile) -> None:
        """Hand out what can be granted, and ask for the rest."""
        if file.pumping:
            return
        file.pumping = True
        try:
            while file.tokens.queue and not self._tasks.stopped:
                step = file.tokens.step(self._runtime.now())
                if isinstance(step, Granted):
                    self._waiting.pop(step.want).callback(step.ranges)
                elif not step:
                    return
                else:
                    for revoke, handle in [(it, file.handles[it.holder]) for it in step]:
                        self._tasks.spawn(self._revoke(handle, revoke))
        finally:
            file.pumping = False

    def _refuse_wants(self, file: ActiveFile, matches: Callable[[Want], bool]) -> None:
        refused = [want for want in file.tokens.queue if matches(want)]
        file.tokens.queue[:] = [want for want in file.tokens.queue if want not in refused]
        for granted in [self._waiting.pop(want) for want in refused]:
            granted.errback(BadHandle("the file was closed"))

    async def _revoke(self, handle: FileHandle, revoke: RevokeNeeded) -> None:
        file, want, session = handle.file, revoke.want, handle.session
        self.revokes[revoke] = handle
        self.revokes_sent += 1
        try:
            with suppress(SessionEnded):
                given = await self._ask_to_give_up(session, file, want)
                if session.id in file.handles and file.handles[session.id].marked:
                    self.take_report(file.handles[session.id], given.report)
                file.tokens.give_up(session.id, given.range, given.keeps_reading)
        finally:
            del self.revokes[revoke]
            file.tokens.revoke_ended(revoke)
            self.pump(file)

    async def _ask_to_give_up(self, session: Session, file: ActiveFile, want: Want) -> GivenUp:
        """An answer that will not do counts as none, so its sender is evicted in the end."""
        while True:
            given = await session.ask(
                lambda link: Revoke(file.id, link.grants, want.write, want.required)
            )
            covers = given.range[0] <= want.required[0] and want.required[1] <= given.range[1]
            with suppress(ProtocolError):
                check_report(given.report, file.recipe)
                if covers and not (want.write and given.keeps_reading):
                    return given
            await sleep(self._runtime, _ASK_AGAIN_SECONDS)


def _purge(doomed: list[tuple[int, bool]], tx: Transaction) -> None:
    for file, reported in doomed:
        content.purge(tx, file, reported)


async def _tell_recipe(session: Session, file: ActiveFile) -> None:
    await session.tell(lambda link: NewRecipe(file.id, link.grants, file.recipe))
