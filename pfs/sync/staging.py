"""Replacing and deleting local files without losing an edit. Every call blocks.

Checking a file and then replacing it leaves a window. So the file is first taken out of the folder,
into `.pfs/tmp`, in the same step that puts its successor in. Only then is it read. If it is what
was expected it goes to `.pfs/kept`; if not, it goes back. A `Swap` is on disk beforehand, and
`settle` finishes one from what it finds, the same way after a crash as without.
"""

import os
from contextlib import suppress
from itertools import count

from attrs import define, evolve

from pfs.core.errors import Busy
from pfs.core.names import conflict_name
from pfs.runtime.interface import Runtime
from pfs.sync import system
from pfs.sync.content import Hasher, link_digest
from pfs.sync.folder import OPEN_FILE, TMP_NAME, Folder, closing, name_taken
from pfs.sync.kept import Kept, open_or_make
from pfs.sync.model import Local, Overtaken, Record, Remote, with_executable
from pfs.sync.paths import TOP, join, split
from pfs.sync.state import Swap

_DISPLACED = b".old"
_DOWNLOAD = b".part"
"""Ends a name that never holds a user's file, so it can go even if the state is lost."""
_RECOVERED = b"recovered"


@define
class Staged:
    """A download in `.pfs/tmp`."""

    name: bytes
    remote: Remote
    hasher: Hasher
    descriptor: int | None = None
    digest: bytes = b""
    blocks: bytes = b""
    swap: Swap | None = None


class Staging:
    def __init__(self, folder: Folder, kept: Kept, runtime: Runtime, client: str) -> None:
        self._folder = folder
        self._state = folder.state
        self._kept = kept
        self._runtime = runtime
        self._client = client
        self._tmp = open_or_make(folder.private, TMP_NAME)
        self._prefix = b"%016x" % runtime.random.getrandbits(64)
        self._numbers = count()

    def close(self) -> None:
        os.close(self._tmp)

    def recover(self) -> int:
        """How many files that nothing accounts for were moved to `.pfs/kept`."""
        for swap in self._state.swaps():
            self._settle(swap)
        self._state.commit()
        unknown = 0
        for name in map(os.fsencode, os.listdir(self._tmp)):
            if name.endswith(_DOWNLOAD):
                os.unlink(name, dir_fd=self._tmp)
            else:
                self._kept.take(self._tmp, name, join(_RECOVERED, name))
                unknown += 1
        return unknown

    def _new_name(self) -> bytes:
        return b"%s-%d" % (self._prefix, next(self._numbers))

    # Downloads

    def begin(self, remote: Remote) -> Staged:
        """Does not block."""
        return Staged(self._new_name() + _DOWNLOAD, remote, Hasher(remote.size))

    def write(self, staged: Staged, data: bytes, last: bool) -> None:
        """For a link, `data` is its target."""
        if staged.remote.is_link:
            os.symlink(data, staged.name, dir_fd=self._tmp)
            staged.digest = link_digest(data)
            return
        if staged.descriptor is None:
            flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, staged.remote.mode & 0o777 | 0o600
            staged.descriptor = os.open(staged.name, flags, mode, dir_fd=self._tmp)
        staged.hasher.add(data)
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(staged.descriptor, rest) :]
        if last:
            staged.digest, staged.blocks = staged.hasher.finish()

    def prepare(
        self, staged: Staged, path: bytes, seen: Local | None, expected: bytes | None
    ) -> None:
        """Must be committed before `install`."""
        remote, descriptor = staged.remote, staged.descriptor
        if descriptor is not None:
            if seen is not None and not seen.is_link:
                with suppress(PermissionError):  # Not every file system has modes.
                    os.chmod(descriptor, with_executable(seen.mode & 0o777, remote.executable))
            os.utime(descriptor, ns=(self._runtime.wall_ns(), remote.modified_ns))
            # The copy that waits for the commit must not count as a writer of the file.
            staged.descriptor = None
            os.close(descriptor)
            with closing(os.open(staged.name, OPEN_FILE, dir_fd=self._tmp)) as reading:
                self._state.depends_on(reading)
        if seen is not None:
            # The exchange will give this name to the user's file.
            name = staged.name.removesuffix(_DOWNLOAD)
            os.rename(staged.name, name, src_dir_fd=self._tmp, dst_dir_fd=self._tmp)
            staged.name = name
        self._state.depends_on(self._tmp)
        record = Record(system.stamp(self._tmp, staged.name)[0], remote, staged.digest, sure=False)
        staged.swap = Swap(staged.name, path, expected, record)
        self._state.put_swap(staged.swap)
        self._state.put_blocks(record, staged.blocks)

    def install(self, staged: Staged, seen: Local | None) -> None:
        assert staged.swap is not None
        self.carry_out(staged.swap, seen)

    def discard(self, staged: Staged) -> None:
        if staged.descriptor is not None:
            os.close(staged.descriptor)
        if staged.swap is None:
            with suppress(FileNotFoundError):
                os.unlink(staged.name, dir_fd=self._tmp)

    # Swaps

    def prepare_removal(self, path: bytes, expected: bytes) -> Swap:
        swap = Swap(self._new_name(), path, expected, None)
        self._state.put_swap(swap)
        return swap

    def check_replaceable(self, path: bytes, seen: Local) -> None:
        with self._folder.at(path) as (folder, name):
            _check_replaceable(folder, name, seen)

    def carry_out(self, swap: Swap, seen: Local | None) -> None:
        try:
            with self._folder.at(swap.path) as (folder, name):
                self._swap(swap, seen, folder, name)
                self._state.depends_on(folder)
        finally:
            done = self._settle(swap)
        if not done:
            raise Overtaken("it keeps changing")

    def _swap(self, swap: Swap, seen: Local | None, folder: int, name: bytes) -> None:
        if seen is not None:
            _check_replaceable(folder, name, seen)
            if swap.record is not None and system.exchange(self._tmp, swap.name, folder, name):
                return
            os.rename(name, swap.name + _DISPLACED, src_dir_fd=folder, dst_dir_fd=self._tmp)
        if swap.record is not None:
            try:
                system.rename_to_free_name(self._tmp, swap.name, folder, name)
            except FileExistsError:
                raise name_taken(folder, name) from None

    def _settle(self, swap: Swap) -> bool:
        """Whether the swap has taken effect."""
        held, new = self._stamp(swap.name), swap.record
        if new is not None and held is not None and self._is_linked_in(swap, held, new):
            os.unlink(swap.name, dir_fd=self._tmp)
            held = None
        unused = new is not None and held is not None
        if new is not None and held is not None and swap.expected is not None:
            unused = held.inode == new.local.inode
        displaced = swap.name if held and not unused else swap.name + _DISPLACED
        was_displaced = swap.expected is not None and self._stamp(displaced) is not None
        done = not unused if new is not None else was_displaced
        if was_displaced:
            self._state.depends_on(self._tmp)
            if done and self._holds(displaced, swap.expected):
                self._kept.take(self._tmp, displaced, swap.path)
            elif done and new is not None and self._swap_back(swap.path, displaced, new):
                done, unused = False, True
            else:
                # If its successor keeps the name, that is the base from now on.
                self._put_back(displaced, swap.path)
                done = done and new is not None
        if done and new is not None:
            self._state.put(swap.path, new)
        elif done:
            self._state.forget(swap.path)
        self._state.drop_swap(swap)
        if unused:
            # While the swap is on record, a staged file that is missing counts as installed.
            self._state.commit()
            for name in swap.name, displaced:
                with suppress(FileNotFoundError):
                    os.unlink(name, dir_fd=self._tmp)
        return done

    def _is_linked_in(self, swap: Swap, held: Local, new: Record) -> bool:
        """Whether a rename by link and unlink has got halfway."""
        if held.inode == new.local.inode:
            with suppress(Overtaken, OSError), self._folder.at(swap.path) as (folder, name):
                if system.same_file(self._tmp, swap.name, folder, name):
                    self._state.depends_on(folder)
                    return True
        return False

    def _swap_back(self, path: bytes, name_held: bytes, new: Record) -> bool:
        try:
            with self._folder.at(path) as (folder, name):
                now = system.stamp(folder, name)[0]
                if evolve(now, changed_ns=0) != evolve(new.local, changed_ns=0):
                    return False
                if not system.exchange(self._tmp, name_held, folder, name):
                    return False
                self._state.depends_on(folder)
        except Overtaken:
            return False
        if not self._holds(name_held, new.digest):
            self._put_back(name_held, path)
        return True

    def _stamp(self, name: bytes) -> Local | None:
        try:
            return system.stamp(self._tmp, name)[0]
        except FileNotFoundError:
            return None

    def _holds(self, name: bytes, digest: bytes | None) -> bool:
        try:
            content = self._folder.examine_at(self._tmp, name)
        except (Overtaken, OSError):
            return False
        return content.digest == digest and not content.has_writer

    def _put_back(self, name_held: bytes, path: bytes) -> None:
        """Under its own name, or beside it, or at the top if its folder has gone."""
        place, name = split(path)
        try:
            descriptor = self._folder.open_folder(place)
        except OSError:
            place, descriptor = TOP, self._folder.open_folder(TOP)
        with closing(descriptor):
            for attempt in count(0 if join(place, name) == path else 1):
                with suppress(FileExistsError):
                    free = self._copy_name(name, attempt) if attempt else name
                    system.rename_to_free_name(self._tmp, name_held, descriptor, free)
                    break
            self._state.depends_on(descriptor)
        if attempt:
            self._state.put_aside(join(place, free), path)

    def set_aside(self, path: bytes, seen: Local) -> None:
        """Give a local file or folder the name of a conflict copy."""
        place, name = split(path)
        for attempt in count(1):
            copy = join(place, self._copy_name(name, attempt))
            with suppress(FileExistsError):
                self._folder.rename(path, seen, copy)
                break
        self._state.forget(path)
        self._state.put_aside(copy, path)

    def _copy_name(self, name: bytes, attempt: int) -> bytes:
        return conflict_name(name, self._client, self._runtime.wall_ns(), attempt)


def _check_replaceable(folder: int, name: bytes, seen: Local) -> None:
    if system.stamp(folder, name)[0] != seen:
        raise Overtaken("it keeps changing")
    if not seen.is_link:
        with closing(os.open(name, OPEN_FILE, dir_fd=folder)) as descriptor:
            if system.has_writer(descriptor):
                raise Busy("a program has it open for writing")
