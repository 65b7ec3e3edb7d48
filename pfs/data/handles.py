"""An open file on a `Disk`."""

from functools import partial

from pfs.data.disk import Disk


class Handle:
    def __init__(self, disk: Disk, path: str, create: bool = False) -> None:
        handle = disk.open(path, create)
        self.status = partial(disk.status, path)
        self.read = partial(disk.read, handle)
        self.read_cached = partial(disk.read_cached, handle)
        self.write = partial(disk.write, handle)
        self.truncate = partial(disk.truncate, handle)
        self.sync = partial(disk.sync, handle)
        self.next_data = partial(disk.next_data, handle)
        self.start_writeback = partial(disk.start_writeback, handle)
        self.drop_cache = partial(disk.drop_cache, handle)
        self.close = partial(disk.close, handle)
