"""Serves `pfs fsck`. All its state is in the cursor, so a check outlasts a restart."""

from functools import partial

from twisted.internet.defer import DeferredSemaphore

from pfs.core.errors import PFSError
from pfs.core.inode import Inode
from pfs.core.limits import MIB
from pfs.meta.fsck import structure
from pfs.meta.fsck.contents import Contents
from pfs.meta.repair import leaks
from pfs.meta.repair.repairer import Repairer
from pfs.meta.repair.workshop import Workshop
from pfs.meta.roster import DRAINED
from pfs.meta.store.transaction import Transaction
from pfs.runtime.waiting import gather
from pfs.wire.metadata.fsck import Check, Checked, Cursor, Finding

_PAGE_FILES = 200
_PAGE_BYTES = 256 * MIB
_FILES_AT_ONCE = 16


class Checker:
    def __init__(self, shop: Workshop, repairer: Repairer) -> None:
        self._shop = shop
        self._ledger = shop.ledger
        self._repairer = repairer
        self._room = DeferredSemaphore(_FILES_AT_ONCE)

    async def check(self, request: Check) -> Checked:
        steps = {
            "names": self._names,
            "links": self._links,
            "contents": self._contents,
            "disks": self._disks,
        }
        return await steps[request.cursor.part](request)

    async def _names(self, request: Check) -> Checked:
        after = request.cursor.number, request.cursor.name
        check = partial(structure.check_names, after=after, repair=request.repair)
        findings, last = await self._ledger.run(check)
        return Checked(tuple(findings), Cursor("names", *last) if last else Cursor("links"))

    async def _links(self, request: Check) -> Checked:
        files, leaked = self._shop.files, []

        def check(tx: Transaction) -> tuple[list[Finding], list[Inode]]:
            page = tx.tables.scan(request.cursor.number, _PAGE_FILES)
            found = [
                it for inode in page for it in structure.check_inode(tx, inode, request.repair)
            ]
            return found, [tx.inode(inode.id) for inode in page]

        def find_orphans(_: Transaction, outcome: tuple[list[Finding], list[Inode]]) -> None:
            known = {finding.file for finding in outcome[0]}
            for inode in outcome[1]:
                if not (inode.links or inode.id in known or files.is_accounted_for(inode.id)):
                    text = "it has no name and is not open, but has not been freed"
                    leaked.append(Finding("orphan", text, inode.id, b"", request.repair))
                    if request.repair:
                        files.doom(inode.id, reported=False)

        findings, page = await self._ledger.run(check, then=find_orphans)
        following = Cursor("links", page[-1].id) if len(page) == _PAGE_FILES else Cursor("contents")
        return Checked((*findings, *leaked), following)

    async def _contents(self, request: Check) -> Checked:
        after = request.cursor.number
        page = await self._ledger.run(lambda tx: tx.tables.scan(after, _PAGE_FILES), publish=False)
        if not page:
            return Checked((), Cursor("disks"))
        contents, due, size = Contents(self._shop, self._repairer, request), [], 0
        for inode in page:
            after, size = inode.id, size + inode.size
            if inode.is_file:
                due.append(inode.id)
            if size >= _PAGE_BYTES and not request.quick:
                break
        found = await gather(self._room.run(contents.check, file) for file in due)
        findings = tuple(finding for each in found for finding in each)
        return Checked(findings, Cursor("contents", after), len(due), contents.checked_bytes)

    async def _disks(self, request: Check) -> Checked:
        cursor, servers = request.cursor, self._shop.roster.servers
        number = min((it for it in servers if it >= cursor.number), default=None)
        if number is None:
            return Checked((), None)
        server, page = servers[number], cursor.page if number == cursor.number else 0
        try:
            findings, following = await leaks.check_disk(self._ledger, server, page, request.repair)
        except PFSError as error:
            text = f"the disk of {server.name} was not checked: {error.message}"
            findings, following = [Finding("unchecked", text)] * (server.state != DRAINED), None
        if following is None:
            return Checked(tuple(findings), Cursor("disks", number + 1))
        return Checked(tuple(findings), Cursor("disks", number, page=following))
