"""The base class's calls that copy several files, with their operands checked first."""

from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.implementations.local import LocalFileSystem

from pfs.fsspec import _operands


class CheckedCopying(AbstractFileSystem):  # type: ignore[misc]
    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        paths = _operands.for_copying(self, rpath, LocalFileSystem(), lpath, recursive, maxdepth)
        super().get(*paths, recursive, callback, maxdepth, **options)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        paths = _operands.for_copying(LocalFileSystem(), lpath, self, rpath, recursive, maxdepth)
        super().put(*paths, recursive, callback, maxdepth, **options)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        lenient = on_error == "ignore"
        paths = _operands.for_copying(self, path1, self, path2, recursive, maxdepth, lenient)
        super().copy(*paths, recursive, maxdepth, on_error, **options)
