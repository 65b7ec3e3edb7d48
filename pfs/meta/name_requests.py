"""Requests about names and attributes."""

from __future__ import annotations

import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pfs.core import errors, limits
from pfs.core.inode import Inode
from pfs.meta import content, tree
from pfs.meta.changes import Changes
from pfs.meta.file_requests import FileRequests
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.placement import Placement
from pfs.meta.roster import Roster
from pfs.meta.session import Attachment
from pfs.meta.store.transaction import Transaction
from pfs.meta.store_rights import StoreRights
from pfs.wire.metadata import names
from pfs.wire.metadata.files import Changed, Described


class NameRequests:
    def __init__(
        self,
        ledger: Ledger,
        files: Files,
        changes: Changes,
        opener: FileRequests,
        rights: StoreRights,
        roster: Roster,
        placement: Placement,
    ) -> None:
        self._ledger = ledger
        self._files = files
        self._changes = changes
        self._opener = opener
        self._rights = rights
        self._roster = roster
        self._placement = placement

    async def lookup(self, caller: Attachment, request: names.Lookup) -> Described | None:
        def find(tx: Transaction) -> int:
            inode = tree.find_child(tx, request.directory, request.name)
            tx.show(tx.inode(request.directory))
            return 0 if inode is None else tx.show(inode).id

        found: list[Described] = []

        def describe(tx: Transaction, file: int) -> None:
            if file:
                found.append(self._files.describe(tx.shown[file], caller))

        await self._ledger.read(find, caller, describe, before_reports=True)
        return found[0] if found else None

    async def list_directory(self, caller: Attachment, request: names.List) -> names.Listing:
        def read(tx: Transaction) -> names.Listing:
            tx.show(tx.directory(request.directory))
            entries = tx.tables.entries(request.directory, request.after, limits.LISTING_PAGE + 1)
            page = tuple(entries[: limits.LISTING_PAGE])
            for entry in page if request.describe else ():
                tx.show(tx.inode(entry.file))
            return names.Listing(page, (), len(entries) > len(page))

        described: list[Described] = []

        def describe(tx: Transaction, _: object) -> None:
            described.extend(self._files.describe(inode, caller) for inode in tx.shown.values())

        listing = await self._ledger.run(read, caller, then=describe)
        return names.Listing(listing.entries, tuple(described), listing.more)

    async def get_xattrs(self, caller: Attachment, request: names.GetXattrs) -> dict[bytes, bytes]:
        return await self._ledger.run(
            lambda tx: content.get_xattrs(tx, tx.show(tx.inode(request.file)).id), caller
        )

    async def make(self, caller: Attachment, request: names.Make) -> Changed:
        regular = stat.S_ISREG(request.mode & 0o177777)
        if request.open and not regular:
            raise errors.Invalid("only a regular file can be opened")
        place = self._placement.among(self._roster.candidates()) if regular else None

        def make(tx: Transaction) -> int:
            tree.check_free(tx, request.directory, request.name)
            inode = tree.new_inode(
                tx,
                request.directory,
                request.mode,
                request.owner,
                named=True,
                recipe=place(request.layout) if place else None,
                device=request.device,
                target=request.target,
            )
            tree.add_name(tx, request.directory, request.name, inode)
            return inode.id

        if request.open:
            return await self._opener.open_result(caller, request.once, make, True, new=True)
        return await self._changes.make(caller, request.once, make, grows=True)

    async def link(self, caller: Attachment, request: names.Link) -> Changed:
        return await self._changes.make(
            caller,
            request.once,
            lambda tx: tree.link(tx, request.file, request.directory, request.name),
            grows=True,
        )

    async def remove(self, caller: Attachment, request: names.Remove) -> Changed:
        directory, name, condition = request.directory, request.name, request.condition
        await self._rights.until_free(caller, directory, name, request.wait)
        if not request.wait:
            self._refuse_if_written(caller, await self._occupant(caller, directory, name))

        def remove(tx: Transaction) -> int:
            inode = tree.child(tx, directory, name)
            tree.check_condition(condition, inode, stilled)
            return tree.remove(tx, directory, name, inode, request.is_directory)

        async with self._stilled(caller, directory, name, condition is not None) as stilled:
            return await self._changes.make(caller, request.once, remove)

    async def rename(self, caller: Attachment, request: names.Rename) -> Changed:
        target = request.new_directory, request.new_name
        async with self._stilled(caller, *target, request.condition is not None) as stilled:
            return await self._changes.make(
                caller, request.once, lambda tx: tree.rename(tx, request, stilled)
            )

    async def set_attributes(self, caller: Attachment, request: names.SetAttributes) -> Changed:
        wanted = request.attributes

        def change(tx: Transaction) -> int:
            inode = tx.inode(request.file)
            tree.check_condition(request.condition, inode, request.file)
            content.set_attributes(tx, inode, caller.session.id, wanted)
            return inode.id

        resizes = wanted.size is not None
        stills = resizes or wanted.modified_ns is not None or request.condition is not None
        async with (
            self._files.use(request.file if stills else 0) as file,
            self._files.hold(file, write=resizes),
        ):
            return await self._changes.make(caller, request.once, change)

    async def set_xattr(self, caller: Attachment, request: names.SetXattr) -> Changed:
        return await self._changes.make(
            caller,
            request.once,
            lambda tx: content.set_xattr(tx, request),
            grows=request.value is not None,
        )

    async def begin_store(self, caller: Attachment, request: names.BeginStore) -> Changed:
        directory, name = request.directory, request.name
        await self._rights.until_free(caller, directory, name, request.wait)
        with self._rights.take(caller, directory, name) as right:
            if not request.wait:
                self._refuse_if_written(caller, await self._occupant(caller, directory, name))
            place = self._placement.among(self._roster.candidates())
            changed = await self._opener.open_result(
                caller, None, lambda tx: tree.new_hidden_file(tx, request, place), True, new=True
            )
            right.handle = caller.session.handles[changed.file]
            return changed

    async def finish_store(self, caller: Attachment, request: names.FinishStore) -> Changed:
        directory, name, note = request.directory, request.name, request.conflict
        self._opener.take_commit(caller, request.commit, request.once.suspended)

        def finish(tx: Transaction) -> int:
            hidden, replaced = tx.inode(request.commit.file), tree.find_child(tx, directory, name)
            if hidden.links or hidden.recipe is None:
                raise errors.Invalid("only a hidden file can be swapped in")
            if hidden.recipe.losses:
                raise errors.PFSError("a data server lost power during the store; try again")
            if note is None:
                tree.check_condition(request.condition, replaced, stilled)
                tree.check_replaceable(replaced)
            elif (earlier := tree.earlier_conflict(tx, note)) is not None:
                return tx.show(tx.inode(earlier)).id
            hidden = content.complete(tx, hidden, request.checksum, request.modified_ns)
            if note is None:
                tree.swap_in(tx, directory, name, hidden, replaced)
            else:
                tree.add_conflict(tx, directory, name, hidden, note)
            return hidden.id

        conditional = request.condition is not None and note is None
        async with (
            self._files.use(request.commit.file),
            self._stilled(caller, directory, name, conditional) as stilled,
        ):
            self._files.handle(caller, request.commit.file)
            changed = await self._changes.make(caller, request.once, finish)
        self._rights.look_again()
        return changed

    async def _occupant(self, caller: Attachment, directory: int, name: bytes) -> Inode | None:
        return await self._ledger.read(lambda tx: tree.find_child(tx, directory, name), caller)

    def _refuse_if_written(self, caller: Attachment, inode: Inode | None) -> None:
        file = self._files.active.get(inode.id) if inode else None
        for handle in file.handles.values() if file else ():
            if handle.writing and self._rights.is_rival(caller, handle.session):
                raise errors.Busy(f"client {handle.session.name} has the file open for writing")

    @asynccontextmanager
    async def _stilled(
        self, caller: Attachment, directory: int, name: bytes, needed: bool
    ) -> AsyncIterator[int]:
        """Stop the writers of the file with this name, so that its version tells the truth."""
        inode = await self._occupant(caller, directory, name) if needed else None
        if inode is None:
            yield 0
            return
        async with self._files.use(inode.id) as file, self._files.hold(file, write=False):
            yield inode.id
