"""The steps that reconcile names: new files and folders, renames and deletions."""

import stat
from contextlib import suppress
from functools import partial

from attrs import define, field
from msgspec.structs import replace

from pfs.client.offline import uploading
from pfs.client.offline.connection import Connection
from pfs.client.offline.journal import Situation
from pfs.client.offline.records import Landing, Name, Node
from pfs.client.offline.remote import Remote
from pfs.client.volume import NewFile
from pfs.core.errors import Gone, Invalid, NotEmpty, PFSError, VersionChanged
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.names import conflict_name, printable
from pfs.core.reconcile import Action, Side, reconcile_content, reconcile_name
from pfs.wire.metadata.names import ConflictNote, Ownership

_FREE = Condition(0)


@define
class Tally:
    applied: int = 0
    conflicts: list[str] = field(factory=list)
    bytes_sent: int = 0


class Placer:
    def __init__(self, connection: Connection, remote: Remote, tally: Tally) -> None:
        self.impatient = False
        """Whether to move aside what is in the way, since waiting has not helped."""
        self._connection = connection
        self._online = connection.online
        self._timed = connection.timed
        self._run = connection.disk.run
        self._journal = connection.disk.journal
        self._remote = remote
        self._tally = tally
        self._names_taken: set[tuple[int, bytes]] = set()

    async def _situation(self, name: Name) -> Situation | None:
        return await self._run(lambda: self._journal.situation(name.directory, name.name))

    # New names

    async def place(self, name: Name) -> bool:
        at = await self._situation(name)
        if at is None or at.node is None or at.name.node == at.name.base or at.node.landing:
            return False
        try:
            return not at.directory.is_new and await self._place(at, at.node)
        except PFSError as error:
            raise error.about(printable(at.path)) from None

    async def _place(self, at: Situation, node: Node) -> bool:
        origin = None
        if not node.is_new:
            origin = await self._run(lambda: self._journal.origin(node.key))
            there = await self._remote.occupant(origin)
            moved = there is None or there.file != node.id
            if reconcile_name(True, moved) is Action.TAKE_REMOTE:
                return await self._yield_name(at, node, there)
        elif node.inode.is_file and not (node.whole or node.conflict):
            return await self._divert(at, node)
        try:
            occupant = await self._timed(self._online.lookup(at.directory.id, at.name.name))
        except Gone:
            await self._run(lambda: self._journal.revive(at.directory.key))
            return True
        if occupant is None:
            return await self._follow(at, node) or await self._send(at, node, origin, _FREE)
        if at.base is not None and occupant.file == at.base.id:
            return await self._displace(at, node, origin, at.base)
        if at.base_moved and not self.impatient:
            return False
        return await self._merge(at, node, occupant) or await self._divert(at, node)

    async def _yield_name(self, at: Situation, node: Node, at_origin: Entry | None) -> bool:
        """The cluster no longer has it where the rename would take it from."""
        journal, here = self._journal, await self._remote.occupant(at)
        if here is not None and here.file == node.id:
            await self._run(lambda: journal.moved(node.key, at.name.directory, at.name.name))
        elif heir := await self._remote.heir(node, at_origin):
            await self._run(lambda: journal.succeeded(node.key, heir))
        else:
            changed = node.edited or await self._run(lambda: journal.holds_changes(node.key))
            if changed and not await self._connection.alive(node.id):
                await self._run(lambda: journal.revive(node.key))
            else:
                await self._run(lambda: journal.undo_move(at.name))
        return True

    async def _follow(self, at: Situation, node: Node) -> bool:
        """A file that was saved by replacing it counts as changed, so a rename applies to it."""
        base = at.base
        if base is None or at.base_moved or base.inode.links or not base.inode.is_file:
            return False
        if not (node.is_new and node.inode.is_file):
            return False
        heir = await self._remote.heir(base, None)
        place = await self._remote.place(heir.id if heir else base.id)
        folder = await self._connection.alive(place.directory) if place else None
        if place is None or folder is None:
            return False
        journal = self._journal
        return await self._run(lambda: journal.follow(at.name, journal.know(folder), place.name))

    async def _displace(
        self, at: Situation, node: Node, origin: Situation | None, base: Node
    ) -> bool:
        """The name still belongs to what was deleted or moved away here."""
        if not at.base_moved:
            if node.is_new and node.inode.is_directory and base.inode.is_directory:
                entry = Entry(at.name.name, base.id, stat.S_IFDIR)
                if await self._merge(at, node, entry):
                    return True
            directories = node.inode.is_directory or base.inode.is_directory
            if not directories and (node.inode.is_file or not node.is_new):
                inode = await self._connection.alive(base.id)
                if inode is not None and base.base.holds(inode):
                    return await self._send(at, node, origin, base.base)
                entry = Entry(at.name.name, base.id, stat.S_IFMT(base.inode.mode))
                return await self._merge(at, node, entry) or await self._divert(at, node)
            if await self._delete(at, base):
                return True
        if not self.impatient:
            return False
        directory, name = at.directory, at.name.name
        aside = await self.free_name(directory.key, directory.id, name)
        await self._rename(base, directory.id, name, Landing(directory.key, aside), directory.id)
        return True

    async def _send(
        self, at: Situation, node: Node, origin: Situation | None, condition: Condition
    ) -> bool:
        landing = Landing(at.name.directory, at.name.name)
        if origin is not None:
            try:
                source = origin.directory.id, origin.name.name
                await self._rename(node, *source, landing, at.directory.id, condition)
            except Invalid:
                # Others have moved the new parent below it.
                if self.impatient:
                    await self._run(lambda: self._journal.undo_move(at.name))
                return self.impatient
        elif node.inode.is_file:
            await uploading.upload(self._connection, at, condition)
        else:
            await self._make(at, node, landing)
        self._tally.applied += node.conflict is None
        return True

    async def _rename(
        self,
        node: Node,
        directory: int,
        name: bytes,
        to: Landing,
        new_directory: int,
        condition: Condition = _FREE,
    ) -> None:
        await self._connection.disk.durably(lambda: self._journal.expect(node.key, to))
        await self._timed(
            self._online.rename(
                directory, name, new_directory, to.name, source=node.id, condition=condition
            )
        )
        await self._run(lambda: self._journal.moved(node.key, to.directory, to.name))

    async def _make(self, at: Situation, node: Node, landing: Landing) -> None:
        mine = node.inode
        new = NewFile(
            mine.mode, Ownership(mine.uid, mine.gid), node.layout, mine.device, mine.target
        )
        await self._connection.disk.durably(lambda: self._journal.expect(node.key, landing))
        file = await self._timed(self._online.make(at.directory.id, at.name.name, new))
        inode = await self._timed(self._online.describe(file))
        await self._run(lambda: self._journal.landed(node.key, landing, inode, exact=True))

    async def _merge(self, at: Situation, node: Node, occupant: Entry) -> bool:
        """Both sides have made the same thing."""
        if not node.is_new or occupant.kind != stat.S_IFMT(node.inode.mode):
            return False
        inode = await self._connection.alive(occupant.file)
        if inode is None:
            raise Gone("it has just been deleted")
        if not await self._run(lambda: self._journal.is_settled(inode.id)):
            return False
        if not inode.is_file:
            same = inode if _alike(inode, node) else None
        else:
            same = (
                await uploading.is_there(self._connection, node, inode.id) if node.whole else None
            )
        if reconcile_content(Side.CHANGED, Side.CHANGED, bool(same)) is Action.CONFLICT_COPY:
            return False
        landing = Landing(at.name.directory, at.name.name, stamp=node.stamp)
        # Of a file that may have been sent, only the changed bytes were compared.
        agreed, exact = same or inode, inode.is_file and not node.maybe_sent
        await self._run(lambda: self._journal.landed(node.key, landing, agreed, exact))
        return True

    async def _divert(self, at: Situation, node: Node) -> bool:
        original = node.conflict.original if node.conflict else at.path
        name = await self.free_name(at.directory.key, at.directory.id, original.split(b"/")[-1])
        in_part = node.is_new and node.inode.is_file and not node.whole
        note = ConflictNote(original, self._online.settings.name, in_part)
        await self._run(lambda: self._journal.divert(at.name, name, note))
        return True

    async def free_name(self, key: int, directory: int, original: bytes) -> bytes:
        """A name for a conflict copy that is free on both sides."""
        store, online, attempt = self._connection.disk.store, self._online, 0
        while True:
            attempt += 1
            name = conflict_name(original, online.settings.name, online.runtime.wall_ns(), attempt)
            if (key, name) in self._names_taken:
                continue
            self._names_taken.add((key, name))
            if await self._run(partial(store.name, key, name)) != Name(key, name):
                continue
            with suppress(Gone):
                if await self._timed(online.lookup(directory, name)):
                    continue
            return name

    # Lost names

    async def delete(self, name: Name) -> bool:
        at = await self._situation(name)
        if at is None or at.base is None or at.name.node or at.base_moved or at.base.landing:
            return False
        try:
            return await self._delete(at, at.base)
        except PFSError as error:
            raise error.about(printable(at.path)) from None

    async def _delete(self, at: Situation, base: Node) -> bool:
        journal, is_directory = self._journal, base.inode.is_directory
        if is_directory and not await self._run(lambda: journal.is_emptied(base.key)):
            return False
        occupant, target = await self._remote.occupant(at), None
        if occupant is not None and occupant.file == base.id:
            target = at.directory.id, at.name.name
        elif not base.inode.links and (place := await self._remote.place(base.id)):
            target = place.directory, place.name
        if target is not None:
            try:
                await self._timed(self._online.remove(*target, is_directory, base.base))
            except (VersionChanged, NotEmpty):
                if inode := await self._connection.alive(base.id):
                    await self._run(lambda: journal.survived(at.name, inode))
                return inode is not None
            self._tally.applied += 1
        await self._run(lambda: journal.deleted(at.name))
        return True

    # After a cut

    async def resolve_doubt(self, node: Node) -> None:
        """Find out whether the request arrived. Its session has ended, so it cannot arrive now."""
        journal, landing = self._journal, node.landing
        assert landing is not None
        at = await self._situation(Name(landing.directory, landing.name))
        occupant = await self._remote.occupant(at)
        if not node.is_new:
            if occupant is not None and occupant.file == node.id:
                return await self._run(
                    lambda: journal.moved(node.key, landing.directory, landing.name)
                )
        elif landing.file:
            inode = await self._connection.alive(landing.file)
            exact = inode is not None and _untouched(inode, landing)
            if inode is None and await self._remote.had_a_name(landing.file):
                inode = replace(node.inode, id=landing.file, lineage=landing.file)
            if inode is not None:
                return await self._run(lambda: journal.landed(node.key, landing, inode, exact))
        elif occupant is not None and (made := await self._connection.alive(occupant.file)):
            empty = not made.is_file or not made.size
            if (
                empty
                and _alike(made, node)
                and await self._run(lambda: journal.is_settled(made.id))
            ):
                return await self._run(
                    lambda: journal.landed(node.key, landing, made, made.is_file)
                )
        return await self._run(lambda: journal.expect(node.key, None))


def _alike(inode: Inode, node: Node) -> bool:
    mine = node.inode
    return (stat.S_IFMT(inode.mode), inode.target, inode.device) == (
        stat.S_IFMT(mine.mode),
        mine.target,
        mine.device,
    )


def _untouched(inode: Inode, landing: Landing) -> bool:
    return inode.writer == landing.session or not (inode.writer or inode.size or inode.written)
