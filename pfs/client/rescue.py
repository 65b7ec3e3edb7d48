"""After an eviction, bytes that the cluster now refuses become a conflict copy."""

import posixpath

from attrs import frozen
from twisted.logger import Logger

from pfs.client.cached_file import CachedFile
from pfs.client.paths import own_identity, resolve
from pfs.client.volume import Draft, StoreOptions, Volume
from pfs.core.errors import Gone, PFSError, SessionEnded, VersionChanged
from pfs.core.inode import ROOT, Inode
from pfs.core.limits import MIB
from pfs.core.names import printable
from pfs.core.ranges import INFINITY, RangeSet
from pfs.wire.metadata.feed import Locate
from pfs.wire.metadata.names import ConflictNote, Ownership

_log = Logger()


@frozen
class Refused:
    """What a session had not sent when it ended."""

    session: int
    file: int
    path: bytes
    parts: list[tuple[int, bytes]]
    whole: bool
    """The parts are all of the file as this client saw it, and not just its unsent bytes."""

    @classmethod
    def of(cls, cached: CachedFile) -> "Refused":
        blocks = cached.blocks
        whole = cached.tokens.readable.covers(0, INFINITY) and blocks.valid.covers(0, cached.size)
        parts = []
        for start, end in RangeSet([(0, cached.size)]) if whole else blocks.unsent():
            for piece in map(bytes, blocks.pieces(start, end)):
                parts.append((start, piece))
                start += len(piece)
        return cls(cached.session, cached.id, cached.path, parts, whole)


async def rescue(volume: Volume, refused: Refused) -> PFSError:
    """Save the bytes. Returns the error that tells the application where they are."""
    evicted = "this client was silent for too long and was evicted"
    while True:
        try:
            copy = await _save(volume, refused)
            paths = await volume.ask(Locate(copy.id))
        except (SessionEnded, VersionChanged):
            continue
        except PFSError as error:
            message = f"{evicted}, and its unsent bytes could not be saved: {error.message}"
        else:
            volume.counters.conflict_copies += 1
            where = printable(paths[0]) if paths else "a conflict copy"
            message = f"{evicted}; its unsent bytes are in {where}"
        _log.warn("{what}", what=message)
        return PFSError(message)


async def _save(volume: Volume, refused: Refused) -> Inode:
    paths = await volume.ask(Locate(refused.file))
    path = paths[0] if paths else refused.path or b"/file-%d" % refused.file
    folder, name = posixpath.split(path)
    try:
        directory = (await resolve(volume, folder)).file
        await volume.lookup(directory, name)
    except (FileNotFoundError, NotADirectoryError):
        directory = ROOT
    try:
        original = await volume.describe(refused.file)
        options = StoreOptions(Ownership(original.uid, original.gid), original.mode & 0o777)
    except Gone:
        options = StoreOptions(own_identity(), 0o600)
    draft = await volume.begin_store(directory, name, options)
    try:
        if not refused.whole:
            await copy_content(volume, refused.file, draft)
        for start, data in refused.parts:
            await draft.write(start, data)
        key = f"evicted {refused.session} {refused.file}"
        note = ConflictNote(path, volume.settings.name, not refused.whole, key)
        return await draft.finish(conflict=note)
    finally:
        draft.abort()


async def copy_content(volume: Volume, file: int, draft: Draft) -> None:
    try:
        snapshot = await volume.snapshot(file)
    except Gone:
        return
    try:
        for offset in range(0, snapshot.inode.size, MIB):
            data = await snapshot.read(offset, MIB)
            if data.count(0) < len(data) or offset + MIB >= snapshot.inode.size:
                await draft.write(offset, data)
    finally:
        await snapshot.close()
