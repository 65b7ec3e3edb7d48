"""Name operations while connected: the cluster answers, and the mirror takes note.

Ids here are the cluster's.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from attrs import define, field

from pfs.client.offline.connection import Connection, Subject
from pfs.client.pins import Pins
from pfs.client.volume import NewFile
from pfs.core import errors
from pfs.core.errors import Gone, PFSError
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.ranges import INFINITY, RangeSet
from pfs.wire.metadata.names import Attributes, List, Rename

_REMEMBERED = 50_000
_HARMLESS = (errors.Invalid, errors.BadHandle, errors.TooLarge, errors.VersionChanged)


@define
class Traffic:
    """What goes on in one file that is open, or being truncated."""

    users: int = 0
    order: Pins = field(factory=Pins)
    """Overlapping changes reach the mirror in the order in which they took effect."""
    kept: RangeSet = field(factory=RangeSet)
    """Bytes that the mirror has been given."""
    loose: bool = False
    refreshing: bool = False


class Recorder:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.online = connection.online
        self.traffic: dict[int, Traffic] = {}
        self._disk = connection.disk
        self._mirror = connection.disk.mirror
        self._noted: dict[Subject, object] = {}
        self._listed: set[int] = set()
        connection.data_lost = self._data_lost

    def _is_news(self, subject: Subject, answer: object) -> bool:
        if subject in self._noted and self._noted[subject] == answer:
            return False
        if len(self._noted) >= _REMEMBERED:
            self._noted.clear()
            self._listed.clear()
        self._noted[subject] = answer
        return True

    # Reading

    async def lookup(self, directory: int, name: bytes, anew: bool = False) -> Entry | None:
        await self._disk.until_room()
        with self.connection.watch() as touched:
            entry = await self.online.lookup(directory, name)
            if not (self._is_news((directory, name), entry) or anew):
                return entry
            try:
                inode = await self.online.describe(entry.file) if entry else None
            except Gone:
                return entry
            if (directory, name) not in touched and not (inode and inode.id in touched):
                self.connection.note(lambda: self._mirror.found(directory, name, inode))
                self.connection.work_arrived.fire()
        return entry

    async def stat(self, file: int) -> Inode:
        await self._disk.until_room()
        with self.connection.watch() as touched:
            inode = await self.online.stat(file)
            if file not in touched and self._is_news(file, inode):
                self.connection.note(lambda: self._mirror.see(inode))
        return inode

    async def current(self, file: int) -> Inode | None:
        """Its `stat`, unless this client has changed the file since."""
        with self.connection.watch() as touched:
            inode = await self.online.stat(file)
        if file not in touched:
            return inode
        covered = self.online.covered(file)
        return covered[0] if covered else None

    async def entries(self, directory: int, describe: bool) -> list[Entry]:
        entries = await self.online.entries(directory, describe)
        if directory not in self._listed:
            self._listed.add(directory)
            if not await self._disk.run(lambda: self._mirror.is_listed(directory)):
                await self.copy_listing(directory, INFINITY)
        return entries

    async def copy_listing(self, directory: int, most: int) -> None:
        """Names that change meanwhile are left to the change feed, or to their own notes."""
        inodes: dict[bytes, Inode] = {}
        with self.connection.watch() as touched:
            after, more = b"", True
            while more and len(inodes) < most:
                page = await self.connection.timed(self.online.ask(List(directory, after, True)))
                described = {each.inode.id: each.inode for each in page.inodes}
                inodes.update((entry.name, described[entry.file]) for entry in page.entries)
                after, more = next(reversed(inodes), b""), page.more
        if more:
            self.connection.note(lambda: self._mirror.give_up(directory, too_large=True))
        else:
            itself = described[directory]
            self.connection.note(lambda: self._mirror.listed(itself, inodes, touched))

    async def xattrs(self, file: int) -> dict[bytes, bytes]:
        xattrs = await self.online.xattrs(file)
        if xattrs and self._disk.has_room():
            self.connection.note(lambda: self._mirror.see_xattrs(file, dict(xattrs)))
        return xattrs

    # Changing names

    def named(self, directory: int, name: bytes, inode: Inode | None, made: bool = False) -> None:
        self._changed(directory, name)
        self.connection.note(lambda: self._mirror.named(directory, name, inode, made))

    def _changed(self, directory: int, name: bytes) -> None:
        self.connection.touch((directory, name))
        self._noted.pop((directory, name), None)
        self.connection.work_arrived.fire()

    async def named_file(self, directory: int, name: bytes, file: int, made: bool) -> None:
        with self.connection.watch() as touched, suppress(Gone):
            inode = await self.online.describe(file)
            if (directory, name) not in touched:
                self.named(directory, name, inode, made)

    async def make(self, directory: int, name: bytes, new: NewFile) -> int:
        await self._disk.until_room()
        file = await self.online.make(directory, name, new)
        await self.named_file(directory, name, file, made=True)
        return file

    async def link(self, file: int, directory: int, name: bytes) -> None:
        await self._disk.until_room()
        await self.online.link(file, directory, name)
        await self.named_file(directory, name, file, made=False)

    async def remove(
        self, directory: int, name: bytes, is_folder: bool, condition: Condition | None, wait: bool
    ) -> None:
        await self._disk.until_room()
        await self.online.remove(directory, name, is_folder, condition, wait)
        self.named(directory, name, None)

    async def rename(self, request: Rename) -> None:
        old, new = (request.directory, request.name), (request.new_directory, request.new_name)
        await self._disk.until_room()
        await self.online.rename(
            *old,
            *new,
            replace=request.replace,
            exchange=request.exchange,
            source=request.source,
            condition=request.condition,
        )
        self._changed(*old)
        self._changed(*new)
        self.connection.note(lambda: self._mirror.renamed(*old, *new, request.exchange))

    async def set_xattr(
        self, file: int, name: bytes, value: bytes | None, exists: bool | None
    ) -> None:
        await self.online.set_xattr(file, name, value, exists)
        self.connection.note(lambda: self._mirror.see_xattrs(file, None))
        await self.stat(file)

    # Changing files

    async def set_attributes(
        self, file: int, attributes: Attributes, condition: Condition | None
    ) -> None:
        size = attributes.size
        if size is None:
            await self.online.set_attributes(file, attributes, condition)
            self.connection.touch(file)
            with suppress(Gone):
                await self.stat(file)
            return
        async with self.changing(file, 0, INFINITY):
            self.about_to_write(file)
            await self.online.set_attributes(file, attributes, condition)
            inode, session = await self.online.stat(file), self.connection.session
            self.connection.note(lambda: self._disk.byte_mirror.truncated(inode, session, size))
        await self.settle()

    def about_to_write(self, file: int) -> None:
        self.connection.note(
            partial(self._disk.byte_mirror.about_to_write, file, self.connection.session)
        )

    async def settle(self) -> None:
        """After a crash the mirror must not lack a change that its caller saw succeed.

        The cluster has the change, so a failure of the local disk is not the caller's.
        """
        with suppress(PFSError):
            await self._disk.commit(self._disk.store.losses)

    async def write_back(self) -> None:
        """For a client that is closing."""
        try:
            await self.connection.timed(self.online.write_everything_back())
        except PFSError as error:
            for file in () if isinstance(error, errors.TimedOut) else self.traffic:
                self.failed(file)
            raise
        for file in self.traffic:
            self.connection.note(partial(self._disk.byte_mirror.confirmed, file, 0, INFINITY))

    def use(self, file: int) -> Traffic:
        traffic = self.traffic.get(file) or self.traffic.setdefault(file, Traffic())
        traffic.users += 1
        return traffic

    def done_with(self, file: int) -> None:
        self.traffic[file].users -= 1
        if not self.traffic[file].users:
            del self.traffic[file]

    @asynccontextmanager
    async def changing(self, file: int, start: int, end: int) -> AsyncIterator[None]:
        traffic, pin = self.use(file), None
        try:
            await self._disk.until_room()
            pin = await traffic.order.take(start, end, exclusive=True)
            yield
        except Exception as error:
            if pin is not None and not isinstance(error, _HARMLESS):
                self.failed(file)
            raise
        finally:
            self.connection.touch(file)
            self._noted.pop(file, None)
            if pin is not None:
                traffic.order.release(pin)
            self.done_with(file)

    def failed(self, file: int) -> None:
        if file in self.traffic:
            self.traffic[file].kept.clear()
        self.connection.note(lambda: self._disk.byte_mirror.failed(file))

    def refresh(self, file: int) -> None:
        """A new token may come with a new version, which is then the base of this write."""

        async def refresh() -> None:
            try:
                with suppress(PFSError):
                    if inode := await self.current(file):
                        self.connection.note(lambda: self._mirror.see(inode, insist=True))
            finally:
                traffic.refreshing = False

        traffic = self.traffic[file]
        if not traffic.refreshing:
            traffic.refreshing = True
            self.connection.tasks.spawn(refresh())

    def _data_lost(self, file: int, start: int, end: int) -> None:
        traffic = self.traffic.get(file)
        if traffic is not None:
            self.connection.touch(file)
            traffic.kept.clear()
            if traffic.loose:
                self.connection.note(lambda: self._disk.byte_mirror.confirmed(file, start, end))
