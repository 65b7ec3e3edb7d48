"""A disk in memory that keeps only what `pfs.data.disk` says that a disk keeps."""

import errno
import os

from pfs.data.disk import FileStatus, Space
from tests.simulation.world import Killed

_PAGE = 4096
_ZEROS = bytes(_PAGE)


def _error(number):
    return OSError(number, os.strerror(number))


class _File:
    def __init__(self, inode):
        self.inode = inode
        self.size = 0
        self.pages = {}
        self.earlier_sizes = []
        self.earlier_pages = {}
        """What each page has held since the last sync, oldest first. None is a hole."""

    def set_page(self, index, content):
        self.earlier_pages.setdefault(index, []).append(self.pages.get(index))
        if content is None:
            del self.pages[index]
        else:
            self.pages[index] = content

    def set_size(self, size):
        if size < self.size:
            for index in [index for index in self.pages if index * _PAGE >= size]:
                self.set_page(index, None)
            index, kept = divmod(size, _PAGE)
            if index in self.pages:
                self.set_page(index, self.pages[index][:kept] + _ZEROS[kept:])
        self.earlier_sizes.append(self.size)
        self.size = size

    def sync(self):
        self.earlier_sizes, self.earlier_pages = [], {}

    def lose_power(self, choose, random):
        size = choose([*self.earlier_sizes, self.size])
        for index, earlier in self.earlier_pages.items():
            versions = [*earlier, self.pages.get(index)]
            page = choose(versions)
            for _ in range(random.choice((0, 0, 1, 3))):
                tear = random.randrange(_PAGE)
                page = (page or _ZEROS)[:tear] + (choose(versions) or _ZEROS)[tear:]
            self.pages[index] = page
        self.pages = {index: page for index, page in self.pages.items() if page is not None}
        self.size = max([size, *((index + 1) * _PAGE for index in self.pages)])
        self.set_size(size)
        self.sync()


class _Directory:
    def __init__(self):
        self.entries = {}
        self.earlier = {}

    def set(self, name, node):
        self.earlier.setdefault(name, []).append(self.entries.pop(name, None))
        if node is not None:
            self.entries[name] = node

    def lose_power(self, choose, random):
        for name, earlier in self.earlier.items():
            node = choose([*earlier, self.entries.pop(name, None)])
            if node is not None:
                self.entries[name] = node
        self.earlier = {}
        for node in self.entries.values():
            node.lose_power(choose, random)


class Fuse:
    """Strikes a process just before one of its coming calls to a disk or a database."""

    def __init__(self):
        self._process = None
        self._calls_left = 0
        self._end = None

    def light(self, calls, end):
        self._calls_left, self._end = calls, end

    def put_out(self):
        self._end = None

    def fit(self, process):
        self._process, self._end = process, None

    def burn(self):
        if self._end is not None:
            self._calls_left -= 1
            if self._calls_left < 0:
                end, self._end = self._end, None
                end()
        if self._process is not None and not self._process.alive:
            raise Killed


class SimDisk:
    def __init__(self, label, random):
        self.label = label
        self.capacity_bytes = 1 << 40
        self.full = False
        self.fuse = Fuse()
        self._random = random
        self._root = _Directory()
        self._handles = {}
        self._numbers = 0
        self._boots = 0
        self._locked = False

    # Faults, and a look from outside

    def process_died(self):
        self._handles.clear()
        self._locked = False

    def lose_power(self):
        self._boots += 1
        oldest, newest = (lambda values: values[0]), (lambda values: values[-1])
        choose = self._random.choice((oldest, newest, self._random.choice, self._random.choice))
        self._root.lose_power(choose, self._random)

    def files(self, path=""):
        """The paths of all files at or under `path`."""
        node = self._find(path)
        if isinstance(node, _File):
            return [path]
        prefix = path and path + "/"
        return [found for name in node.entries for found in self.files(prefix + name)]

    def flip_bit(self, path, offset):
        file, (index, at) = self._find(path), divmod(offset, _PAGE)
        page = bytearray(file.pages.get(index, _ZEROS))
        page[at] ^= 1 << self._random.randrange(8)
        file.pages[index] = bytes(page)

    def content(self, path):
        file = self._find(path)
        return self._read(file, 0, file.size)

    # The `Disk` protocol

    def lock(self):
        if self._locked:
            raise _error(errno.EAGAIN)
        self._locked = True

    def unlock(self):
        self._locked = False

    def boot_id(self):
        return f"boot-{self._boots}"

    def space(self):
        return Space(self.capacity_bytes, 0 if self.full else self.capacity_bytes, self.label)

    def make_directory(self, path):
        self.fuse.burn()
        directory, name = self._place(path)
        if name not in directory.entries:
            self._need_room()
            directory.set(name, _Directory())

    def list_directory(self, path):
        self.fuse.burn()
        return list(self._find(path).entries)[::-1]

    def sync_directory(self, path):
        self.fuse.burn()
        self._find(path).earlier = {}

    def status(self, path):
        file = self._find(path)
        return FileStatus(file.inode, file.size, len(file.pages) * _PAGE)

    def remove(self, path):
        self.fuse.burn()
        self._find(path)
        directory, name = self._place(path)
        directory.set(name, None)

    def open(self, path, create=False):
        self.fuse.burn()
        self._numbers += 1
        directory, name = self._place(path)
        if create and name not in directory.entries:
            self._need_room()
            directory.set(name, _File(self._numbers))
        self._handles[self._numbers] = self._find(path)
        return self._numbers

    def close(self, handle):
        self.fuse.burn()
        del self._handles[handle]

    def read(self, handle, offset, length):
        self.fuse.burn()
        return self._read(self._handles[handle], offset, length)

    def read_cached(self, handle, offset, length):
        data = self._read(self._handles[handle], offset, length)
        if len(data) < length or self._random.random() < 0.3:
            raise BlockingIOError
        return data

    def write(self, handle, offset, data):
        self.fuse.burn()
        file, data = self._handles[handle], bytes(data)
        for done in [0, *range(_PAGE - offset % _PAGE, len(data), _PAGE)] if data else []:
            index, at = divmod(offset + done, _PAGE)
            piece = data[done : done + _PAGE - at]
            if index not in file.pages:
                self._need_room()
            page = file.pages.get(index, _ZEROS)
            file.set_page(index, page[:at] + piece + page[at + len(piece) :])
            if offset + done + len(piece) > file.size:
                file.set_size(offset + done + len(piece))

    def truncate(self, handle, size):
        self.fuse.burn()
        self._handles[handle].set_size(size)

    def sync(self, handle):
        self.fuse.burn()
        self._handles[handle].sync()

    def next_data(self, handle, offset):
        ahead = [index for index in self._handles[handle].pages if index >= offset // _PAGE]
        if not ahead or offset >= self._handles[handle].size:
            return None
        return max(offset, min(ahead) * _PAGE)

    def start_writeback(self, handle):
        """Only a hint."""

    def drop_cache(self, handle):
        """Only a hint."""

    def _read(self, file, offset, length):
        end = min(offset + length, file.size)
        if end <= offset:
            return b""
        first = offset // _PAGE
        pages = [file.pages.get(index, _ZEROS) for index in range(first, (end - 1) // _PAGE + 1)]
        return b"".join(pages)[offset - first * _PAGE : end - first * _PAGE]

    def _need_room(self):
        if self.full:
            raise _error(errno.ENOSPC)

    def _place(self, path):
        parent, _, name = path.rpartition("/")
        return self._find(parent), name

    def _find(self, path):
        node = self._root
        for name in path.split("/") if path else ():
            node = node.entries.get(name)
            if node is None:
                raise _error(errno.ENOENT)
        return node
