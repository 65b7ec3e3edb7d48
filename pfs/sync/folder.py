"""The local folder. Every call blocks.

Paths are walked name by name from the folder's descriptor, and no link is followed, so nothing
outside is touched even if a link is swapped in meanwhile.
"""

import errno
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256

from attrs import define, field

from pfs.core import limits
from pfs.core.errors import Invalid, NameTooLong
from pfs.core.names import check_name, printable, to_bytes, to_text
from pfs.sync import system
from pfs.sync.content import SMALL_BYTES, Content, Hasher, block_bytes, block_hash, link_digest
from pfs.sync.ignore import IGNORE_FILE, Ignore
from pfs.sync.model import Halt, Local, Overtaken, StillWritten
from pfs.sync.paths import STATE_NAME, join, split
from pfs.sync.state import State

OPEN_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
OPEN_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
TMP_NAME = b"tmp"
ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


@define
class Found:
    nodes: dict[bytes, Local] = field(factory=dict)
    unreadable: dict[bytes, str] = field(factory=dict)
    """Nothing is known about these paths, or about anything below them."""


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class Folder:
    def __init__(self, path: bytes, top: int, private: int, lock: int, state: State) -> None:
        self.path = path
        self.private = private
        """The descriptor of `.pfs`."""
        self.state = state
        self.ignore = Ignore()
        self.stopping = False
        self.top_stamp, self._device = system.stamp(top)
        self._top = top
        self._lock = lock
        self._private_inode = system.stamp(private)[0].inode
        self._disk_time_ns = 0

    def close(self) -> None:
        self.state.close()
        for descriptor in self._top, self.private, self._lock:
            os.close(descriptor)

    def check_present(self) -> None:
        with suppress(OSError):
            if os.path.samestat(os.stat(self.path + b"/.pfs/lock"), os.fstat(self._lock)):
                return
        raise Halt(
            f"{printable(self.path)} or its .pfs has gone: is its drive unplugged, or was it "
            "moved? Bring it back and start sync again"
        )

    def reload_ignore(self) -> bool:
        """Whether `.pfsignore` has changed."""
        try:
            try:
                with closing(os.open(IGNORE_FILE, OPEN_FILE, dir_fd=self._top)) as descriptor:
                    saved = os.read(descriptor, limits.MIB + 1)
            except FileNotFoundError:
                saved = b""
            if len(saved) > limits.MIB:
                raise Invalid("it is larger than 1 MiB")
            if saved == self.ignore.saved:
                return False
            self.ignore = Ignore(saved)
        except OSError as error:
            why = "it is a symbolic link" if error.errno == errno.ELOOP else error.strerror
            raise Halt(f"cannot use {printable(self.path)}/.pfsignore: {why}") from None
        self.note_ignore()
        return True

    def note_ignore(self) -> None:
        """What is no longer ignored has to be fetched, though the feed has no news of it."""
        digest = sha256(self.ignore.saved).digest()
        if self.state.fact("ignored") != digest:
            self.state.set_facts(ignored=digest, cursor=None)

    # Names

    def open_folder(self, path: bytes) -> int:
        descriptor = os.open(b".", OPEN_FOLDER, dir_fd=self._top) if not path else self._top
        for name in path.split(b"/") if path else ():
            above = descriptor
            try:
                descriptor = os.open(_usable(name), OPEN_FOLDER, dir_fd=above)
            finally:
                if above != self._top:
                    os.close(above)
        return descriptor

    @contextmanager
    def at(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        """The path's folder and its name there. What turns out to be absent is `Overtaken`."""
        folder, name = split(path)
        try:
            with closing(self.open_folder(folder)) as descriptor:
                yield descriptor, _usable(name)
        except OSError as error:
            if error.errno in ABSENT:
                raise Overtaken("it keeps being moved or deleted") from None
            raise

    def look(self, path: bytes, found: Found) -> None:
        try:
            with self.at(path) as (folder, name):
                self._note(folder, name, path, found)
                if path in found.nodes and not is_spelled_so(folder, name):
                    del found.nodes[path]
        except Overtaken:
            pass
        except OSError as error:
            found.unreadable[path] = f"cannot be read: {error.strerror}"

    def has(self, path: bytes) -> bool:
        found = Found()
        self.look(path, found)
        return bool(found.nodes or found.unreadable)

    def list(self, path: bytes, found: Found) -> None:
        try:
            with closing(self.open_folder(path)) as folder:
                for name in map(os.fsencode, os.listdir(folder)):
                    if name != STATE_NAME:
                        self._note(folder, name, join(path, name), found)
        except OSError as error:
            found.unreadable[path] = f"cannot be listed: {error.strerror}"

    def _note(self, folder: int, name: bytes, path: bytes, found: Found) -> None:
        try:
            if len(path) > limits.PATH_BYTES:
                raise NameTooLong(f"its path has over {limits.PATH_BYTES} bytes")
            node, device = system.stamp(folder, name)
        except FileNotFoundError:
            return
        except OSError as error:
            found.unreadable[path] = f"cannot be read: {error.strerror}"
            return
        found.nodes[path] = node
        if node.is_folder and device != self._device:
            found.unreadable[path] = "is another file system; sync it by itself, or ignore it"
        elif node.is_folder and node.inode == self._private_inode:
            found.unreadable[path] = "is the same name as .pfs on this disk"

    def make_folder(self, path: bytes, mode: int) -> Local:
        with self.at(path) as (folder, name):
            try:
                os.mkdir(name, mode & 0o777 | 0o700, dir_fd=folder)
            except FileExistsError:
                if not (is_spelled_so(folder, name) and system.stamp(folder, name)[0].is_folder):
                    raise name_taken(folder, name) from None
            self.state.depends_on(folder)
            return system.stamp(folder, name)[0]

    def remove_folder(self, path: bytes) -> bool:
        """False if it is not empty."""
        with self.at(path) as (folder, name):
            try:
                os.rmdir(name, dir_fd=folder)
            except OSError as error:
                if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
                    return False
                raise
            self.state.depends_on(folder)
            return True

    def rename(self, path: bytes, seen: Local, new_path: bytes) -> None:
        with self.at(path) as (folder, name), self.at(new_path) as (new_folder, new_name):
            if system.stamp(folder, name)[0].identity != seen.identity:
                raise Overtaken("it keeps being replaced")
            with closing(os.open(TMP_NAME, OPEN_FOLDER, dir_fd=self.private)) as tmp:
                system.rename_to_free_name(folder, name, new_folder, new_name, tmp)
            self.state.depends_on(folder)
            self.state.depends_on(new_folder)

    def check_absent(self, path: bytes, allow_folder: bool = False) -> None:
        """The last look before a deletion is passed on."""
        found = Found()
        self.look(path, found)
        self.check_present()
        node = found.nodes.get(path)
        if found.unreadable or (node is not None and not (allow_folder and node.is_folder)):
            raise Overtaken("it keeps coming and going")

    # Content

    def examine(self, path: bytes, patient: bool = False) -> Content:
        with self.at(path) as (folder, name):
            return self.examine_at(folder, name, keep=True, patient=patient)

    def examine_at(
        self, folder: int, name: bytes, keep: bool = False, patient: bool = False
    ) -> Content:
        """Read a file or link that holds still meanwhile. `keep`: it may get a record."""
        stamp = system.stamp(folder, name)[0]
        sure = self._is_past(stamp.changed_ns)
        if stamp.is_link:
            target = os.readlink(name, dir_fd=folder)
            if system.stamp(folder, name)[0] != stamp:
                raise Overtaken("it keeps changing")
            return Content(stamp, link_digest(target), data=target, sure=sure)
        if stamp.is_folder or stamp.is_special:
            raise Overtaken("it keeps being replaced")
        with closing(os.open(name, OPEN_FILE, dir_fd=folder)) as descriptor:
            # A write that is under way, or one through a mapping, can leave the stamp as it is.
            has_writer = system.has_writer(descriptor)
            if has_writer and patient:
                raise StillWritten(stamp)
            hasher, chunk, offset = Hasher(stamp.size), b"", 0
            while True:
                wanted = min(SMALL_BYTES, stamp.size - offset)
                chunk = os.pread(descriptor, wanted, offset)
                moved = system.stamp(descriptor)[0] != stamp or len(chunk) != wanted
                if moved or (keep and self.stopping):
                    raise Overtaken("it keeps changing while it is read")
                hasher.add(chunk)
                offset += wanted
                if offset == stamp.size:
                    break
            if keep:
                self.state.depends_on(descriptor)
        data = chunk if stamp.size <= SMALL_BYTES else None
        sure = sure and not has_writer
        return Content(stamp, *hasher.finish(), hasher.checksum, data, sure, has_writer)

    def _is_past(self, changed_ns: int) -> bool:
        """Whether the disk's clock has ticked since, so that another change would show."""
        if changed_ns >= self._disk_time_ns:
            os.utime(self._lock)
            self._disk_time_ns = os.fstat(self._lock).st_ctime_ns
        return changed_ns < self._disk_time_ns

    def read_blocks(self, path: bytes, content: Content, indexes: range) -> bytes:
        """Exactly the bytes that were examined."""
        block = block_bytes(content.stamp.size)
        start, end = indexes.start * block, min(indexes.stop * block, content.stamp.size)
        with self.at(path) as (folder, name):
            if system.stamp(folder, name)[0].kind != content.stamp.kind:
                raise Overtaken("it keeps being replaced")
            with closing(os.open(name, OPEN_FILE, dir_fd=folder)) as descriptor:
                data = os.pread(descriptor, end - start, start)
        for number, index in enumerate(indexes):
            piece = memoryview(data)[number * block : (number + 1) * block]
            if sha256(piece).digest() != block_hash(content.blocks, index):
                raise Overtaken("it keeps changing while it is read")
        return data

    def set_attributes(
        self, path: bytes, seen: Local, mode: int | None, modified_ns: int | None
    ) -> Local:
        with (
            self.at(path) as (folder, name),
            closing(os.open(name, OPEN_FILE, dir_fd=folder)) as descriptor,
        ):
            if system.stamp(descriptor)[0] != seen:
                raise Overtaken("it keeps changing")
            if mode is not None:
                os.chmod(descriptor, mode & 0o7777)
            if modified_ns is not None:
                os.utime(descriptor, ns=(os.fstat(descriptor).st_atime_ns, modified_ns))
            self.state.depends_on(descriptor)
            return system.stamp(descriptor)[0]


def _usable(name: bytes) -> bytes:
    check_name(name)
    if name == STATE_NAME:
        raise Invalid("the name .pfs is sync's own")
    return name


def is_spelled_so(folder: int, name: bytes) -> bool:
    """False if the name leads somewhere only because this disk folds case or Unicode forms."""
    text = to_text(name)
    forms = text.swapcase(), unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)
    for form in forms:
        if form != text and os.access(
            to_bytes(form), os.F_OK, dir_fd=folder, follow_symlinks=False
        ):
            return os.fsdecode(name) in os.listdir(folder)
    return True


def name_taken(folder: int, name: bytes) -> Exception:
    if is_spelled_so(folder, name):
        return Overtaken("it keeps coming and going")
    return Invalid("this disk cannot tell its name from another in that folder; rename one")
