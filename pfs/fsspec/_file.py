"""A blocking file with what fsspec expects besides: size, pickling and transactions."""

import os
import posixpath
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from pfs import blocking
from pfs.core.errors import Exists, NotFound, Unsupported

if TYPE_CHECKING:
    from pfs.fsspec._filesystem import PFSFileSystem


class PFSFile(blocking.File):
    def __init__(
        self,
        fs: "PFSFileSystem",
        path: str,
        mode: str,
        autocommit: bool,
        stripe_width: int | None,
        copies: int | None,
    ) -> None:
        self.fs = fs
        self.path = path
        self._aside: str | None = None
        """Where it is written until its transaction ends."""
        if not autocommit and "r" not in mode:
            if "a" in mode:
                raise Unsupported("a transaction cannot append", path)
            if "x" in mode and fs.lexists(path):
                raise Exists("it exists already", path)
            name = f".pfs-transaction-{os.urandom(8).hex()}"
            self._aside = posixpath.join(posixpath.dirname(path), name)
        super().__init__(fs._client, self._aside or path, mode, stripe_width, copies, None)

    @property
    def size(self) -> int:
        return self.stat().size

    @property
    def details(self) -> dict[str, Any]:
        return self.fs.info(self.path)

    def commit(self) -> None:
        self.close()
        if self._aside is not None:
            self._client.rename(self._aside, self.path, replace="x" not in self.mode)
            self._aside = None

    def discard(self) -> None:
        with suppress(OSError):
            self.close()
        if self._aside is not None:
            with suppress(NotFound):
                self._client.delete(self._aside)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.writable():
            raise TypeError("a file that is open for writing cannot be pickled; pass its path")
        return _reopen, (self.fs, self.path, self.tell())


def _reopen(fs: "PFSFileSystem", path: str, position: int) -> PFSFile:
    file = PFSFile(fs, path, "rb", True, None, None)
    file.seek(position)
    return file
