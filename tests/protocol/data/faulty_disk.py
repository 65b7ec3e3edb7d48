"""A disk in memory that can fill up, fail, be killed at any call, and lose power."""

import errno
import os
from itertools import count

from pfs.data.disk import FileStatus, Space

PAGE = 4096


def error(number):
    return OSError(number, os.strerror(number))


class Content:
    def __init__(self, pages=(), size=0):
        self.pages, self.size = dict(pages), size

    def copy(self):
        return Content(self.pages, self.size)

    def read(self, offset, length):
        end = min(self.size, offset + length)
        first = offset // PAGE
        pages = (self.pages.get(at, bytes(PAGE)) for at in range(first, -(-end // PAGE)))
        return b"".join(pages)[offset - first * PAGE : max(offset, end) - first * PAGE]

    def write(self, offset, data):
        while data:
            index, at = divmod(offset, PAGE)
            part, data = data[: PAGE - at], data[PAGE - at :]
            page = self.pages.get(index, bytes(PAGE))
            self.pages[index] = page[:at] + part + page[at + len(part) :]
            offset += len(part)
            self.size = max(self.size, offset)

    def truncate(self, size):
        self.pages = {at: page for at, page in self.pages.items() if at * PAGE < size}
        index, at = divmod(size, PAGE)
        if index in self.pages:
            self.pages[index] = self.pages[index][:at].ljust(PAGE, b"\0")
        self.size = size


class File:
    def __init__(self, inode, content=None):
        self.inode = inode
        self.cached = content or Content()
        self.durable = self.cached.copy()
        self.unsynced = []

    def after_power_loss(self, random):
        content = self.durable.copy()
        for offset, data in self.unsynced:
            fate = random.choice(["kept", "dropped", "torn"])
            if fate != "dropped" and data is None:
                content.truncate(offset)
            elif fate == "kept":
                content.write(offset, data)
            elif fate == "torn":
                start, end = sorted(random.randint(0, len(data)) for _ in range(2))
                content.write(offset + start, data[start:end])
        return File(self.inode, content)

    def after_kill(self):
        twin = File(self.inode, self.cached.copy())
        twin.durable, twin.unsynced = self.durable, list(self.unsynced)
        return twin


class FaultyDisk:
    label = "/data"
    _inodes = count(1)

    def __init__(self):
        self.names = {}
        """A file, or None for a directory."""
        self.durable_names = {}
        self.boot = 0
        self.locked = False
        self.full = False
        self.handles = {}
        self.before = lambda call, path: None
        """Runs before each call that changes something, and may raise."""

    def after_kill(self):
        return self._successor(self.boot, self.names, self.durable_names, File.after_kill)

    def after_power_loss(self, random):
        names = {}
        for path in sorted({*self.names, *self.durable_names}):
            view = random.choice([self.names, self.durable_names])
            if path in view and ("/" not in path or path.rpartition("/")[0] in names):
                names[path] = view[path]
        return self._successor(self.boot + 1, names, names, lambda it: it.after_power_loss(random))

    def _successor(self, boot, names, durable_names, change):
        files = {file.inode: file for file in [*names.values(), *durable_names.values()] if file}
        files = {inode: change(file) for inode, file in files.items()}
        disk = FaultyDisk()
        disk.boot, disk.full = boot, self.full
        disk.names = {path: file and files[file.inode] for path, file in names.items()}
        disk.durable_names = {path: it and files[it.inode] for path, it in durable_names.items()}
        return disk

    def tamper(self, path, offset, data):
        file = self.names[path]
        file.durable = file.durable.copy()
        for content in (file.cached, file.durable):
            content.write(offset, data)
        file.unsynced.append((offset, data))

    def flip(self, path, offset):
        self.tamper(path, offset, bytes([self.names[path].cached.read(offset, 1)[0] ^ 4]))

    def _find(self, path):
        if path and path not in self.names:
            raise error(errno.ENOENT)
        return self.names.get(path)

    def _add(self, path, call, entry):
        if path not in self.names:
            self.before(call, path)
            self._find(path.rpartition("/")[0])
            self.names[path] = entry

    def lock(self):
        if self.locked:
            raise error(errno.EAGAIN)
        self.locked = True

    def unlock(self):
        self.locked = False

    def boot_id(self):
        return str(self.boot)

    def space(self):
        return Space(1 << 30, 0 if self.full else 1 << 29, "memory")

    def make_directory(self, path):
        self._add(path, "make_directory", None)

    def list_directory(self, path):
        self._find(path)
        parts = (name.rpartition("/") for name in self.names)
        return [name for parent, _, name in parts if parent == path]

    def sync_directory(self, path):
        self.before("sync_directory", path)
        self._find(path)
        for name in {*self.names, *self.durable_names}:
            if name.rpartition("/")[0] == path and name in self.names:
                self.durable_names[name] = self.names[name]
            elif name.rpartition("/")[0] == path:
                del self.durable_names[name]

    def status(self, path):
        file = self._find(path)
        return FileStatus(file.inode, file.cached.size, len(file.cached.pages) * PAGE)

    def remove(self, path):
        self.before("remove", path)
        self._find(path)
        del self.names[path]

    def open(self, path, create=False):
        if create:
            self._add(path, "create", File(next(self._inodes)))
        handle = next(self._inodes)
        self.handles[handle] = path, self._find(path)
        return handle

    def close(self, handle):
        del self.handles[handle]

    def read(self, handle, offset, length):
        return self.handles[handle][1].cached.read(offset, length)

    def read_cached(self, handle, offset, length):
        data = self.read(handle, offset, length)
        if len(data) < length:
            raise BlockingIOError
        return data

    def write(self, handle, offset, data):
        path, file = self.handles[handle]
        self.before("write", path)
        data, fits = bytes(data), offset
        while fits < offset + len(data) and (not self.full or fits // PAGE in file.cached.pages):
            fits += PAGE - fits % PAGE
        file.cached.write(offset, data[: fits - offset])
        file.unsynced.append((offset, data[: fits - offset]))
        if fits < offset + len(data):
            raise error(errno.ENOSPC)

    def truncate(self, handle, size):
        path, file = self.handles[handle]
        self.before("truncate", path)
        file.cached.truncate(size)
        file.unsynced.append((size, None))

    def sync(self, handle):
        path, file = self.handles[handle]
        self.before("sync", path)
        file.durable, file.unsynced = file.cached.copy(), []

    def next_data(self, handle, offset):
        pages = self.handles[handle][1].cached.pages
        return min((max(offset, at * PAGE) for at in pages if at >= offset // PAGE), default=None)

    def start_writeback(self, handle):
        pass

    def drop_cache(self, handle):
        pass
