"""Requests about open files: opening, tokens, reports, stale copies and advisory locks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from attrs import evolve

from pfs.core import errors, limits
from pfs.core.inode import Inode
from pfs.core.locks import Lock
from pfs.core.recipe import CopyState, Recipe
from pfs.meta import content, tree
from pfs.meta.changes import Changes
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.session import Attachment
from pfs.meta.settling import Settler
from pfs.meta.store.transaction import Transaction
from pfs.meta.tokens import Want
from pfs.runtime.interface import Runtime
from pfs.wire.messages import WRITERS, check_role
from pfs.wire.metadata import files as requests
from pfs.wire.metadata.files import Changed, Grant
from pfs.wire.metadata.names import Once

_LOCK_CHECK_SECONDS = 0.25


class FileRequests:
    def __init__(
        self, runtime: Runtime, ledger: Ledger, files: Files, changes: Changes, settler: Settler
    ) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._files = files
        self._changes = changes
        self._settler = settler

    async def open(self, caller: Attachment, request: requests.Open) -> Changed:
        if request.write:
            check_role(caller.peer.identity, WRITERS, "writing")

        def find(tx: Transaction) -> int:
            inode = tx.inode(request.file)
            if not inode.is_file:
                problem = errors.IsADirectory if inode.is_directory else errors.Invalid
                raise problem("only a regular file can be opened")
            if inode.fault:
                raise errors.PFSError(f"{inode.fault}; delete it, or store it again")
            # Writing it unchanged recalls the size that others have cached.
            (tx.put if request.write else tx.show)(inode)
            return inode.id

        with _opening(caller, request.file, request.write):
            return await self.open_result(caller, None, find, request.write, request.suspended)

    async def open_result(
        self,
        caller: Attachment,
        once: Once | None,
        work: Callable[[Transaction], int],
        write: bool,
        suspended: tuple[int, ...] = (),
        new: bool = False,
    ) -> Changed:
        """Open the file that `work` finds or makes, in the same transaction."""
        session, files = caller.session, self._files

        def marked(tx: Transaction) -> int:
            file = work(tx)
            if write:
                content.mark_writer(tx, session.id, file)
            return file

        def attach(tx: Transaction, file: int) -> None:
            inode = tx.changed.get(file) or tx.shown[file]
            if caller.peer.failure is not None or session.ending:
                files.tidy(files.activate(inode))
            elif new or not files.is_doomed(inode):
                handle = files.add_handle(session, inode)
                handle.writing |= write
                handle.marked |= write

        changed = await self._changes.make(
            caller, once, marked, suspended, attach, grows=new, reads_only=not write
        )
        file = files.handle(caller, changed.file).file
        grant = file.grant(caller, write, file.tokens.grant_if_free(session.id, write))
        return Changed(changed.file, changed.inodes, grant)

    async def open_ahead(
        self, caller: Attachment, request: requests.OpenAhead
    ) -> tuple[Grant, ...]:
        session, files = caller.session, self._files
        grants: list[Grant] = []

        def find(tx: Transaction) -> list[Inode]:
            # Unseen, so that a recall on one file holds up no other: `attach` leaves that one out.
            found = filter(None, map(tx.tables.inode, dict.fromkeys(request.files)))
            return [it for it in found if it.is_file and it.links and not it.fault]

        def attach(_: Transaction, inodes: list[Inode]) -> None:
            for inode in inodes if caller.peer.failure is None and not session.ending else ():
                file = files.active.get(inode.id)
                quiet = not (file and file.shared_with_writers(0))
                if quiet and inode.size <= request.largest and self._ledger.is_published(inode.id):
                    file = files.add_handle(session, inode).file
                    ranges = file.tokens.grant_if_free(session.id, write=False)
                    grants.append(file.grant(caller, False, ranges))

        await self._ledger.read(find, caller, attach)
        return tuple(grants)

    async def acquire(self, caller: Attachment, request: requests.Acquire) -> Grant:
        handle = self._files.handle(caller, request.file)
        if handle.file.tokens.ranges_held(caller.session.id) >= limits.RANGES_HELD:
            # Everyone starts afresh, or in the end a claim would not fit in a frame.
            async with self._files.use(request.file) as file, self._files.hold(file, write=True):
                handle = self._files.handle(caller, request.file)
        if request.write and not handle.writing:
            raise errors.BadHandle("the file is not open for writing")
        if request.required[0] >= request.required[1]:
            raise errors.Invalid("the required range is empty")
        want = Want(
            caller.session.id, request.write, request.required, request.desired, request.ahead
        )
        ranges = await self._files.acquire(handle.file, want)
        return handle.file.grant(caller, request.write, ranges)

    async def check_version(self, caller: Attachment, request: requests.CheckVersion) -> Inode:
        def check(tx: Transaction) -> Inode:
            inode = tx.inode(request.file)
            if not inode.links:
                raise errors.Gone("the file has been deleted")
            tree.check_condition(request.condition, inode, inode.id)
            return inode

        self._files.handle(caller, request.file)
        return await self._ledger.run(check, caller)

    async def commit(self, caller: Attachment, request: requests.Commit) -> Changed:
        self.take_commit(caller, request, request.suspended)
        show = partial(_show, request.file)
        return await self._changes.make(caller, None, show, request.suspended)

    def take_commit(
        self, caller: Attachment, request: requests.Commit, suspended: tuple[int, ...]
    ) -> None:
        """Whatever goes to the store after this finds the report and the close recorded."""
        session, files = caller.session, self._files
        handle = files.handle(caller, request.file)
        overtaken = (
            handle.last_write_grant > request.seen or (request.file, True) in session.opening
        )
        closes = request.close and not overtaken
        files.take_report(handle, request.report, closes, caller, suspended)
        files.pump(handle.file)

    def release(self, caller: Attachment, request: requests.Release) -> None:
        session = caller.session
        for file in request.files:
            handle = session.handles.get(file)
            opening = (file, True) in session.opening or (file, False) in session.opening
            if handle and handle.last_grant <= request.seen and not opening:
                self._files.drop_handle(handle)

    async def mark_stale(self, caller: Attachment, request: requests.MarkStale) -> Recipe:
        file, slot = self._files.handle(caller, request.file).file, request.slot
        if slot >= file.recipe.width:
            raise errors.Invalid(f"the file has no slot {slot}")

        def mark(tx: Transaction) -> None:
            inode = tx.inode(file.id)
            recipe = inode.recipe
            assert recipe is not None
            failed = [it for it in recipe.write_targets(slot) if it in request.failed]
            if failed and any(it in request.kept and it not in failed for it in recipe.slots[slot]):
                tx.update(inode, recipe=recipe.with_copies(slot, failed, CopyState.STALE))

        await self._ledger.run(mark, caller)
        return file.recipe

    async def settle(self, caller: Attachment, request: requests.Settle) -> None:
        file = self._files.handle(caller, request.file).file

        def mark(tx: Transaction) -> list[Inode]:
            inode = tx.inode(file.id)
            content.mark_unsettled(tx, file.id, caller.session.id)
            return [inode]

        await self._ledger.run(
            mark, caller, then=lambda _, inodes: self._settler.begin(inodes), publish=False
        )

    async def set_checksum(self, caller: Attachment, request: requests.SetChecksum) -> Changed:
        def record(tx: Transaction) -> int:
            inode = tx.inode(request.file)
            if inode.version == request.version:
                tx.update(inode, checksum=request.checksum)
            return inode.id

        return await self._changes.make(caller, None, record)

    async def set_lock(self, caller: Attachment, request: requests.SetLock) -> bool:
        if await self._obstacle(caller, request.file, request.lock, request.wait) is not None:
            raise errors.WouldBlock("the file is locked")
        file = self._files.handle(caller, request.file).file
        file.locks.apply(caller.session.id, request.lock)
        self._runtime.call_later(0, file.changed.fire)
        return True

    async def find_lock(self, caller: Attachment, request: requests.FindLock) -> Lock | None:
        return await self._obstacle(caller, request.file, request.lock, wait=False)

    async def _obstacle(
        self, caller: Attachment, file_id: int, lock: Lock, wait: bool
    ) -> Lock | None:
        """The lock of a session that has lapsed is no obstacle: it is evicted for it."""
        while True:
            file = self._files.handle(caller, file_id).file
            found = file.locks.conflict(caller.session.id, lock)
            if found is None:
                return None
            session = file.handles[found[0]].session
            if not wait and session.expires > self._runtime.now():
                return found[1] if session is caller.session else evolve(found[1], pid=0)
            session.needed += 1
            try:
                await file.changed.wait_at_most(self._runtime, _LOCK_CHECK_SECONDS)
            finally:
                session.needed -= 1


def _show(file: int, tx: Transaction) -> int:
    return tx.show(tx.inode(file)).id


@contextmanager
def _opening(caller: Attachment, file: int, write: bool) -> Iterator[None]:
    """A release or close that was sent before this open's grant must leave the handle alone."""
    opening, key = caller.session.opening, (file, write)
    opening[key] = opening.get(key, 0) + 1
    try:
        yield
    finally:
        opening[key] -= 1
        if not opening[key]:
            del opening[key]
