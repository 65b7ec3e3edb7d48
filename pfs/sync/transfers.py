"""One content into the cluster, or out of it."""

import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from hashlib import sha256

from attrs import frozen

from pfs.client import transfer
from pfs.client.paths import own_identity
from pfs.client.volume import NewFile, StoreOptions, timed
from pfs.client.whole_file import OnlineDraft
from pfs.core.errors import Gone, NotFound, ReadOnly, VersionChanged
from pfs.core.inode import Condition
from pfs.core.names import to_bytes
from pfs.sync.content import SMALL_BYTES, Content, block_bytes, changed_blocks
from pfs.sync.desk import Desk
from pfs.sync.ignore import LINK_DRAFT_PREFIX
from pfs.sync.model import Overtaken, Record, Remote
from pfs.sync.patching import ATTRIBUTE, open_patched, summary
from pfs.sync.paths import split
from pfs.sync.staging import Staged
from pfs.sync.workplace import Workplace
from pfs.wire.metadata.names import Attributes, ConflictNote


@frozen
class Upload:
    place: Workplace
    desk: Desk
    path: bytes
    folder: int
    content: Content
    mode: int

    async def replace(self, remote: Remote | None, base: Record | None) -> Remote:
        """On condition that the name still has `remote`, whose content is that of `base`."""
        condition = Condition(remote.version if remote else 0)
        if self.content.stamp.is_link:
            return await self._link(condition)
        old_blocks = b""
        if remote is not None and base is not None and self.content.blocks:
            old_blocks = await self.desk.run(partial(self.place.folder.state.blocks, base))
        return await self._store(remote, old_blocks, condition, None)

    async def as_conflict_copy(self, against: Remote, base: Record | None) -> Remote:
        """Doing this again, as after a crash, gives the same copy."""
        place = self.place
        since = base.remote.version if base else 0
        conflict = b"%s %d %d %s" % (self.path, against.lineage, since, self.content.digest)
        key = f"sync {place.key} {sha256(conflict).hexdigest()}"
        original = place.remote.absolute(self.path)
        note = ConflictNote(original, place.volume.settings.name, partial=False, key=key)
        return await self._store(None, b"", None, note)

    async def _store(
        self,
        remote: Remote | None,
        old_blocks: bytes,
        condition: Condition | None,
        note: ConflictNote | None,
    ) -> Remote:
        volume, content = self.place.volume, self.content
        draft, changed = await self._begin(remote, old_blocks)
        try:
            if content.data is not None:
                await timed(volume, draft.write(0, content.data))
                self.place.moved_bytes(sent=len(content.data))
            else:
                await self._write_blocks(draft, changed)
                hashes = summary(draft.file, volume.meta.session, content.blocks)
                await timed(volume, volume.set_xattr(draft.file, ATTRIBUTE, hashes))
            finishing = draft.finish(condition, content.checksum, content.stamp.modified_ns, note)
            return Remote.of(await timed(volume, finishing))
        finally:
            draft.abort()

    async def _begin(
        self, remote: Remote | None, old_blocks: bytes
    ) -> tuple[OnlineDraft, list[int]]:
        """A draft, and the blocks in which it differs from the content."""
        volume, name, size = self.place.volume, split(self.path)[1], self.content.stamp.size
        options = partial(StoreOptions, own_identity(), self.mode & 0o7777, wait=False)
        everything = changed_blocks(self.content, size, b"")
        changed = changed_blocks(self.content, remote.size, old_blocks) if remote else everything
        if remote is not None and len(changed) < len(everything):
            described = await self.place.remote.describe(self.folder, name)
            if described is None or described.inode.version != remote.version:
                raise Overtaken("it keeps changing in the cluster")
            # A copy cannot be made on the data servers if the file's own are down or draining.
            with suppress(VersionChanged):
                cloning = volume.begin_store(self.folder, name, options(base=described.inode))
                draft = await timed(volume, cloning, volume.settings.timeout * (1 + size / 2**30))
                try:
                    if size != remote.size:
                        await timed(volume, draft.truncate(size))
                except Exception:
                    draft.abort()
                    raise
                return draft, changed
        return await timed(volume, volume.begin_store(self.folder, name, options())), everything

    async def _write_blocks(self, draft: OnlineDraft, changed: list[int]) -> None:
        block = block_bytes(self.content.stamp.size)
        for run in _runs(changed, max(1, 4 * SMALL_BYTES // block)):
            reading = partial(self.place.folder.read_blocks, self.path, self.content, run)
            data = await self.desk.run(reading)
            await timed(self.place.volume, draft.write(run.start * block, data))
            self.place.moved_bytes(sent=len(data))

    async def _link(self, condition: Condition) -> Remote:
        """It is made at the top, where one that a crash leaves keeps no folder from going."""
        place, volume = self.place, self.place.volume
        draft = place.remote.top.file, _link_draft(place, self.path)
        new = NewFile(stat.S_IFLNK | 0o777, own_identity(), target=self.content.data or b"")
        try:
            file = await timed(volume, volume.make(*draft, new))
            times = Attributes(modified_ns=self.content.stamp.modified_ns)
            await timed(volume, volume.set_attributes(file, times))
            made = Remote.of(await timed(volume, volume.stat(file)))
            name = split(self.path)[1]
            await timed(volume, volume.rename(*draft, self.folder, name, condition=condition))
        except OSError:
            await remove_link_draft(place, self.path)
            raise
        return made


def _link_draft(place: Workplace, path: bytes) -> bytes:
    return LINK_DRAFT_PREFIX + sha256(to_bytes(place.key) + path).hexdigest()[:24].encode()


async def remove_link_draft(place: Workplace, path: bytes) -> None:
    volume, top = place.volume, place.remote.top.file
    with suppress(NotFound, Gone, ReadOnly):
        await timed(volume, volume.remove(top, _link_draft(place, path), is_directory=False))


def _runs(indexes: list[int], longest: int) -> Iterator[range]:
    run = range(0)
    for index in indexes:
        if run and (index != run.stop or len(run) == longest):
            yield run
            run = range(0)
        run = range(run.start if run else index, index + 1)
    if run:
        yield run


async def download(
    place: Workplace, desk: Desk, path: bytes, seen: Remote, local: Content | None
) -> Staged:
    """The file's present version, which may be later than the one that was seen."""
    volume, staging = place.volume, place.staging
    if seen.is_link:
        inode = await timed(volume, volume.describe(seen.file))
        staged = staging.begin(seen)
        await desk.run(partial(staging.write, staged, inode.target, True))
        return staged
    snapshot = await open_patched(place, desk, seen.file, path, local)
    staged = staging.begin(Remote.of(snapshot.inode))
    size, written, tail = snapshot.inode.size, 0, b""

    async def sink(chunk: bytes) -> None:
        nonlocal written, tail
        written += len(chunk)
        if written == size:
            tail = chunk  # Written once the file is no longer held still.
        else:
            await desk.run(partial(staging.write, staged, chunk, False))

    try:
        await transfer.fetch(volume, snapshot, sink)
        if staged.remote.version < seen.version or not snapshot.inode.links:
            raise Overtaken("it keeps changing in the cluster")
        await desk.run(partial(staging.write, staged, tail, True))
    except Exception:
        await desk.run(partial(staging.discard, staged))
        raise
    return staged
