"""Sends the journal, in passes, until it is empty.

A step says whether it got anywhere. One that must wait for another, or that loses a race with
another client, is tried again in the next pass. A request that must not take effect twice is
announced in the journal first, by a `Landing`.
"""

import stat
from collections.abc import Callable, Coroutine, Iterator
from functools import partial
from typing import Any

from attrs import evolve
from msgspec.structs import replace

from pfs.client.offline import uploading
from pfs.client.offline.connection import Connection
from pfs.client.offline.journal import Agenda
from pfs.client.offline.placing import Placer, Tally
from pfs.client.offline.records import Node
from pfs.client.offline.remote import Remote
from pfs.core import errors
from pfs.core.errors import PFSError, TimedOut, VersionChanged
from pfs.core.inode import Inode
from pfs.core.names import printable, to_text
from pfs.core.reconcile import Action, Side, reconcile_content
from pfs.runtime.waiting import gather
from pfs.wire.metadata.feed import Locate, RecordConflict
from pfs.wire.metadata.names import Attributes, ConflictNote

Step = Callable[[], Coroutine[Any, Any, bool]]

_STEPS_AT_ONCE = 32
_PATIENT_PASSES = 4
_IDLE_PASSES = 4
_RACES = (VersionChanged, errors.Exists, errors.NotFound, errors.Gone, errors.NotEmpty)


class Sender:
    def __init__(self, connection: Connection, tally: Tally) -> None:
        self._connection = connection
        self._online = connection.online
        self._disk = connection.disk
        self._journal = connection.disk.journal
        self._tally = tally
        self._remote = Remote(connection)
        self._placer = Placer(connection, self._remote, tally)
        self._error: PFSError | None = None

    async def send(self, should_pause: Callable[[], bool]) -> bool:
        """Says whether all is sent. Nothing else may change the store meanwhile."""
        passes = idle = 0
        while True:
            for node in await self._disk.run(self._journal.pending):
                if node.landing is not None:
                    await self._placer.resolve_doubt(node)
            agenda = await self._disk.run(self._journal.agenda)
            if agenda is None:
                return True
            if idle == _IDLE_PASSES:
                raise self._error or errors.Busy("others keep changing the same files")
            self._placer.impatient = idle > 0 or passes >= _PATIENT_PASSES
            progress = False
            for steps in self._batches(agenda):
                if progress and should_pause():
                    return False
                progress |= any(await gather(map(self._attempt, steps)))
            passes, idle = passes + 1, 0 if progress else idle + 1

    def _batches(self, agenda: Agenda) -> Iterator[list[Step]]:
        """Deletions come last, so that the cluster is never without something that was moved."""
        placer = self._placer
        groups: list[tuple[list[Step], int]] = [
            ([partial(placer.place, name) for name in agenda.moves], 1),
            ([partial(placer.place, name) for name in agenda.new_files], _STEPS_AT_ONCE),
            ([partial(self._edit, key) for key in agenda.edits], _STEPS_AT_ONCE),
            ([partial(placer.delete, name) for name in agenda.deletions], _STEPS_AT_ONCE),
            ([partial(placer.delete, name) for name in agenda.removals], 1),
        ]
        for steps, width in groups:
            yield from (steps[at : at + width] for at in range(0, len(steps), width))

    async def _attempt(self, step: Step) -> bool:
        try:
            return await step()
        except _RACES:
            return False
        except PFSError as error:
            # A request that timed out may yet take effect, until its session is ended.
            if isinstance(error, TimedOut | errors.SessionEnded) or self._connection.ended:
                raise
            self._error = error
            return False

    # Files that the cluster knows

    async def _edit(self, key: int) -> bool:
        disk, journal = self._disk, self._journal
        node, at = await disk.run(lambda: (disk.store.maybe(key), journal.place(key)))
        if node is None or node.is_new or node.landing or (at and at.name.base != key):
            return False
        inode = await self._connection.alive(node.id)
        if inode is None and (
            heir := await self._remote.heir(node, await self._remote.occupant(at))
        ):
            await disk.run(lambda: journal.succeeded(key, heir))
        elif node.edited:
            try:
                await self._reconcile(node, inode)
            except PFSError as error:
                raise error.about(printable(at.path) if at else None) from None
        else:
            if inode is not None:
                await self._send_rest(node, inode)
            await disk.run(lambda: journal.rest_sent(key))
        return True

    async def _reconcile(self, node: Node, inode: Inode | None) -> None:
        disk, journal = self._disk, self._journal
        if inode is None:
            remote, same = Side.DELETED, None
        elif node.base.holds(inode) and not node.locked:
            remote, same = Side.UNCHANGED, None
        else:
            remote, same = Side.CHANGED, await uploading.is_there(self._connection, node, node.id)
        match reconcile_content(Side.CHANGED, remote, same is not None):
            case Action.APPLY_LOCAL if inode is None:
                await disk.run(lambda: journal.revive(node.key))
            case Action.APPLY_LOCAL:
                await uploading.patch(self._connection, node)
                self._tally.applied += 1
            case Action.NOTHING if same is not None:
                await disk.run(lambda: journal.sent(node.key, same, keep=not node.maybe_sent))
            case Action.CONFLICT_COPY if inode is not None:
                await self._split(node, inode)

    async def _split(self, node: Node, inode: Inode) -> None:
        disk, journal = self._disk, self._journal
        place = await self._remote.place(node.id)
        folder = await self._connection.alive(place.directory) if place else None
        if place is None or folder is None:
            raise VersionChanged("it has moved again")
        directory = await disk.run(lambda: journal.know(folder))
        name = await self._placer.free_name(directory, folder.id, place.name)
        note = ConflictNote(place.path, self._online.settings.name, not node.whole)
        await disk.run(lambda: journal.split(node.key, inode, directory, name, note))

    async def _send_rest(self, node: Node, inode: Inode) -> None:
        """Mode, owner and times, and the record of a conflict."""
        timed, online = self._connection.timed, self._online
        wanted = node.attributes or Attributes()
        if inode.is_file and not node.base.holds(inode):
            wanted = evolve(wanted, modified_ns=None)
        now = replace(inode, mode=stat.S_IMODE(inode.mode))
        fields = ("mode", "uid", "gid", "accessed_ns", "modified_ns")
        if any(getattr(wanted, name) not in (None, getattr(now, name)) for name in fields):
            await timed(online.set_attributes(node.id, wanted))
            self._tally.applied += 1
        if node.conflict is not None:
            await timed(online.ask(RecordConflict(node.id, node.conflict)))
            self._tally.conflicts += map(to_text, await timed(online.ask(Locate(node.id))))
            online.counters.conflict_copies += 1
