"""The size of a file whose writers have bytes in their caches, without revoking their tokens.

Writers are asked at different moments, so the largest answer need not be a size that the file
ever had. But sizes only grow: if a second round gives the same one, the file had it in between.
"""

from __future__ import annotations

from attrs import evolve
from msgspec.structs import replace

from pfs.core.errors import Behind, SessionEnded
from pfs.meta.active_file import ActiveFile
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.session import Attachment
from pfs.meta.store.transaction import Transaction
from pfs.runtime.waiting import gather
from pfs.wire.callback import AskSize, CachedSize
from pfs.wire.metadata.files import Described

_ROUNDS = 4


class Sizes:
    def __init__(self, ledger: Ledger, files: Files) -> None:
        self._ledger = ledger
        self._files = files

    async def stat(self, caller: Attachment, file_id: int, exact: bool) -> Described:
        earlier: tuple[int, int] | None = None
        for _ in range(_ROUNDS):
            described, file, turnover = await self._read(caller, file_id)
            if file is None or not exact:
                return described
            if file.unsettled and file.tokens.holds_whole(caller.session.id):
                # Settling needs that token, which the caller may keep until it has this answer.
                raise Behind("the file has yet to be settled")
            if file.unsettled:
                # Only the data servers know how far an evicted writer got.
                while file.unsettled:
                    await file.changed.wait()
                continue
            writers, reported = file.tokens.writers(), file.size
            try:
                sizes = await gather(self._ask(file, writer) for writer in writers)
            except SessionEnded:
                continue
            inode = described.inode
            if file.inode.time_generation != inode.time_generation:
                continue
            if file.tokens.turnover != turnover:
                # Otherwise it is left out: a later report may show only half of a large write.
                reported = file.size
            size = max([reported, *(cached.size for cached in sizes)])
            undisturbed = len(writers) <= 1 and file.tokens.turnover == turnover
            if undisturbed or earlier == (size, inode.time_generation):
                return _with_writers(described, file, size, sizes)
            earlier = size, inode.time_generation
        async with self._files.use(file_id) as file, self._files.hold(file, write=False):
            return (await self._read(caller, file_id))[0]

    async def _read(
        self, caller: Attachment, file_id: int
    ) -> tuple[Described, ActiveFile | None, int]:
        found: list[tuple[Described, ActiveFile | None, int]] = []

        def note(tx: Transaction, _: object) -> None:
            file = self._files.active.get(file_id)
            described = self._files.describe(tx.shown[file_id], caller)
            found.append((described, file, file.tokens.turnover if file else 0))

        # Whoever holds every byte is owed the version that goes with them.
        file, session = self._files.active.get(file_id), caller.session.id
        lags = bool(file and file.tokens.writers() and not file.tokens.holds_whole(session))
        await self._ledger.read(lambda tx: tx.show(tx.inode(file_id)), caller, note, lags)
        return found[0]

    async def _ask(self, file: ActiveFile, writer: int) -> CachedSize:
        return await file.handles[writer].session.ask(lambda _: AskSize(file.id))


def _with_writers(
    described: Described, file: ActiveFile, size: int, sizes: list[CachedSize]
) -> Described:
    inode = described.inode
    times = [it for it in (file.modified_ns, *(s.modified_ns for s in sizes)) if it is not None]
    unreported = file.pending_reports or any(it.modified_ns is not None for it in sizes)
    if size == inode.size and not unreported and file.inode.version == inode.version:
        return described
    modified_ns = max(times, default=inode.modified_ns)
    changed_ns = max(inode.changed_ns, modified_ns)
    inode = replace(inode, size=size, modified_ns=modified_ns, changed_ns=changed_ns, checksum=None)
    return evolve(described, inode=inode)
