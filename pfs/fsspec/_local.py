"""The local end of `put_file` and `get_file`."""

import io
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from pfs.client.local import Replacement
from pfs.core.errors import WouldBlock

_DESCRIPTORS = (b"/dev/stdout", b"/dev/stderr", b"/dev/fd/", b"/proc/")


class Source(io.FileIO):
    """A local file that tells an fsspec callback how far it has been read."""

    def __init__(self, path: str, callback: Any) -> None:
        super().__init__(path)
        self._callback = callback
        callback.set_size(os.fstat(self.fileno()).st_size)

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self._callback.relative_update(len(data))
        return data


class Sink:
    """What `fetch` writes into, from another thread. It tells an fsspec callback."""

    def __init__(self, file: Any, callback: Any) -> None:
        self.size = 0
        self._file = file
        self._callback = callback
        self._lock = threading.Lock()
        self._closed = False

    def write(self, data: memoryview) -> int:
        with self._lock:
            if self._closed:
                raise ValueError("the download was given up")
            count: int | None = self._file.write(bytes(data))
        if count is None and isinstance(self._file, io.RawIOBase):
            raise WouldBlock("the destination is non-blocking and full; give a blocking one")
        count = len(data) if count is None else count
        self.size += count
        self._callback.relative_update(count)
        return count

    def close(self) -> None:
        """After Ctrl-C a write may be under way, and must not meet a reused descriptor."""
        with self._lock:
            self._closed = True


@contextmanager
def replacing(path: bytes, callback: Any) -> Iterator[Sink]:
    """Writes where `open` would, with the same permissions, but only if the block succeeds."""
    old = None
    with suppress(FileNotFoundError):
        old = os.stat(path)
    is_file = stat.S_ISREG(old.st_mode) if old else not path.endswith(b"/")
    if not is_file or path.startswith(_DESCRIPTORS):
        with open(path, "wb") as device:
            yield Sink(device, callback)
        return
    if old is not None and not os.access(path, os.W_OK):
        os.close(os.open(path, os.O_WRONLY))  # Raises the reason.
    os.makedirs(os.path.dirname(path) or b".", exist_ok=True)
    with closing(Replacement(os.path.realpath(path))) as new:
        new.open(0o600 if old else 0o666)
        with closing(Sink(new, callback)) as sink:
            yield sink
        new.finish(sink.size, old.st_mode if old else None, None)
