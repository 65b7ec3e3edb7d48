"""Hands out one backup at a time. Each piece is one short job on the store's thread."""

from collections.abc import Iterator
from functools import partial

from attrs import define, field

from pfs.core.errors import Busy, PFSError
from pfs.meta.backup.format import encode
from pfs.meta.session import Attachment
from pfs.meta.store.database import Database, Snapshot, StoreFailed, Undone
from pfs.runtime.interface import Runtime, Worker
from pfs.runtime.waiting import Tasks
from pfs.wire.metadata.admin import ReadBackup

_IDLE_SECONDS = 30.0
"""While a snapshot is open, the store can reuse none of the space that it covers."""


@define(eq=False)
class _Backup:
    caller: Attachment
    asked_at: float
    offset: int = 0
    snapshot: Snapshot | None = None
    pieces: Iterator[bytes] = field(init=False)

    def close(self) -> None:
        if self.snapshot is not None:
            self.snapshot.close()


class Backups:
    def __init__(self, runtime: Runtime, worker: Worker, database: Database, tasks: Tasks) -> None:
        self._runtime = runtime
        self._worker = worker
        self._database = database
        self._tasks = tasks
        self._current: _Backup | None = None

    async def read(self, caller: Attachment, request: ReadBackup) -> bytes:
        if request.offset == 0:
            self._begin(caller)
        backup = self._current
        if backup is None or backup.caller is not caller or backup.offset != request.offset:
            raise PFSError("the backup was interrupted; run it again")
        backup.asked_at = self._runtime.now()
        piece = b""
        try:
            piece = await self._worker.run(partial(_next_piece, backup))
        finally:
            backup.offset += len(piece)
            if not piece:
                self._end(backup)
        return piece

    def stop(self) -> None:
        if self._current is not None:
            self._end(self._current)

    def _begin(self, caller: Attachment) -> None:
        if self._current is not None:
            raise Busy("another backup is being taken; wait for it")
        backup = self._current = _Backup(caller, self._runtime.now())
        backup.pieces = self._pieces(backup, self._runtime.wall_ns())
        self._tasks.spawn(self._watch(backup))

    def _pieces(self, backup: _Backup, now_ns: int) -> Iterator[bytes]:
        backup.snapshot = self._database.snapshot()
        yield from encode(backup.snapshot, now_ns)

    async def _watch(self, backup: _Backup) -> None:
        peer = backup.caller.peer
        while self._current is backup:
            left = backup.asked_at + _IDLE_SECONDS - self._runtime.now()
            if left <= 0 or peer.failure is not None:
                self._end(backup)
            else:
                await peer.ended.wait_at_most(self._runtime, left)

    def _end(self, backup: _Backup) -> None:
        if self._current is backup:
            self._current = None
            self._worker.run(backup.close)


def _next_piece(backup: _Backup) -> bytes:
    try:
        return next(backup.pieces, b"")
    except (StoreFailed, Undone) as error:
        raise PFSError(f"the backup failed: {error}") from None
