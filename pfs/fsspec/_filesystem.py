"""The file system. It caches nothing itself, so it is as coherent as the client under it."""

import io
import os
import posixpath
import shutil
import stat
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import UTC, datetime
from functools import partial
from glob import has_magic
from pathlib import Path
from typing import Any, TypeVar

from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.spec import make_instance
from fsspec.utils import isfilelike, stringify_path

from pfs import blocking
from pfs.client.results import Stat
from pfs.config import ClientConfig, load_client
from pfs.core.errors import (
    Exists,
    Invalid,
    IsADirectory,
    LinkLoop,
    NotADirectory,
    NotFound,
    VersionChanged,
)
from pfs.fsspec import _local, _operands
from pfs.fsspec._copying import CheckedCopying
from pfs.fsspec._file import PFSFile

T = TypeVar("T")

_ABSENT = (NotFound, NotADirectory, LinkLoop)
_READS_AT_ONCE = 16

_clients: dict[ClientConfig, blocking.Client] = {}
"""fsspec makes an instance for each thread. They share a session and its cache."""
_connecting: dict[int, threading.Lock] = {}
"""By process, since a fork may copy a lock that is held."""


class _Surroundings:
    """What else decides which configuration is meant, for fsspec's cache of instances."""

    def __get__(self, *_: object) -> tuple[str | None, str]:
        return os.environ.get("PFS_CONFIG"), os.getcwd()


class PFSFileSystem(CheckedCopying):
    """`config` names a client's file. Default: `$PFS_CONFIG`, then the default local cluster."""

    protocol = "pfs"
    root_marker = "/"
    _surroundings = _Surroundings()
    _extra_tokenize_attributes = ("_surroundings",)

    def __init__(self, config: str | os.PathLike[str] | None = None, **options: Any) -> None:
        super().__init__(**options)
        self._config = load_client(config and os.path.abspath(config))
        self._config_path = os.path.abspath(self._config.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return make_instance, (type(self), (), self.storage_options | {"config": self._config_path})

    @property
    def _client(self) -> blocking.Client:
        if (found := _clients.get(self._config)) is not None:
            return found
        with _connecting.setdefault(os.getpid(), threading.Lock()):
            if self._config not in _clients:
                # Workers share the configuration, and only one can own an offline directory.
                _clients[self._config] = blocking.Client(Path(self._config_path), None, "if free")
            return _clients[self._config]

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(it) for it in path]
        return "/" + super()._strip_protocol(path).lstrip("/")

    def _with_parents(self, path: str, make: Callable[[], T]) -> T:
        try:
            return make()
        except NotFound:
            self._client.mkdir(posixpath.dirname(path), parents=True)
            return make()

    # Looking. Unlike the base class, these never take a failure for an absent file.

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        return self._described(path, self._client.stat(path, follow_symlinks=False), listed=False)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            if not detail:
                return [posixpath.join(path, name) for name in self._client.listdir(path)]
            found = self._client.scandir(path)
        except NotADirectory:
            alone = self.info(path)
            return [alone if detail else path]
        return [self._described(posixpath.join(path, it.name), it, listed=True) for it in found]

    def _described(self, path: str, own: Stat, listed: bool) -> dict[str, Any]:
        """In a listing, a link to a directory has the type "link", so that no walk enters it."""
        found = (own.is_symlink and self._find(path)) or own
        if listed and found.is_directory:
            found = own
        kinds = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "link"}
        return {
            "name": path,
            "size": found.size,
            "type": kinds.get(stat.S_IFMT(found.mode), "other"),
            "created": found.created_ns / 1e9,
            "mtime": found.modified_ns / 1e9,
            "mode": found.mode,
            "uid": found.uid,
            "gid": found.gid,
            "ino": found.id,
            "version": found.version,
            "islink": own.is_symlink,
            **({"destination": own.target} if own.is_symlink else {}),
        }

    def _find(self, path: str, follow: bool = True) -> Stat | None:
        try:
            return self._client.stat(self._strip_protocol(path), follow_symlinks=follow)
        except _ABSENT:
            return None

    def exists(self, path: str, **_: Any) -> bool:
        return self._find(path) is not None

    def lexists(self, path: str, **_: Any) -> bool:
        return self._find(path, follow=False) is not None

    def isdir(self, path: str) -> bool:
        return (found := self._find(path)) is not None and found.is_directory

    def isfile(self, path: str) -> bool:
        return (found := self._find(path)) is not None and found.is_file

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **options: Any,
    ) -> Any:
        return super().walk(path, maxdepth, topdown, on_error or _unless_absent, **options)

    def created(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["created"], UTC)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def checksum(self, path: str) -> int:
        """The CRC-32C of the file's bytes."""
        return self._client.checksum(self._strip_protocol(path))

    # Names

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        path = self._strip_protocol(path)
        make = partial(self._client.mkdir, path)
        return self._with_parents(path, make) if create_parents else make()

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if exist_ok:
            self._client.mkdir(self._strip_protocol(path), parents=True)
        else:
            self.mkdir(path)

    def rmdir(self, path: str) -> None:
        self._client.rmdir(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        try:
            self._client.delete(self._strip_protocol(path))
        except IsADirectory:
            self.rmdir(path)

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """Links are never followed."""
        paths = path if isinstance(path, list | tuple | set) else [path]
        for given in paths:
            _operands.check_removable(given)
        for given in paths:
            for found in _operands.named(self, given):
                own = self._client.stat(found, follow_symlinks=False)
                if recursive and own.is_directory:
                    for inner in self.find(found, maxdepth, withdirs=True)[::-1]:
                        if inner != "/":
                            self.rm_file(inner)
                else:
                    self.rm_file(found)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Each name is renamed atomically. The base class would remove more than it has copied."""
        moves = _operands.moves(self, path1, path2, maxdepth)
        for source, target in moves:
            own = self._client.stat(source, follow_symlinks=False)
            if own.is_symlink and self._leads_to(source, target):
                raise Invalid(f"it is a link to {target}, which would be lost", source)
            limited = own.is_directory and maxdepth is not None
            if limited and self.find(source, maxdepth) != self.find(source):
                raise Invalid("it has files below maxdepth, and can only be moved whole", source)
        for source, target in moves:
            if source != target:
                self._with_parents(target, partial(self._client.rename, source, target))

    def _leads_to(self, link: str, path: str) -> bool:
        end, own = self._find(link), self._find(path, follow=False)
        return end is not None and own is not None and end.id == own.id

    def touch(self, path: str, truncate: bool = True, **options: Any) -> None:
        self.open(path, "wb" if truncate else "ab", **options).close()
        self._client.set_attributes(self._strip_protocol(path), modified_ns=time.time_ns())

    # Bytes

    def _open(
        self,
        path: str,
        mode: str = "rb",
        autocommit: bool = True,
        stripe_width: int | None = None,
        copies: int | None = None,
        **_: Any,
    ) -> PFSFile:
        path = self._strip_protocol(path)
        make = partial(PFSFile, self, path, mode, autocommit, stripe_width, copies)
        return make() if "r" in mode else self._with_parents(path, make)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        path = self._strip_protocol(path)
        if start is None and end is None:
            return self._client.fetch(path)
        with self._client.open(path) as file:
            start = start or 0
            if start < 0 or end is None or end < 0:
                start, end, _step = slice(start, end).indices(file.stat().size)
            return file.pread(max(0, end - start), start).data

    def cat_ranges(
        self,
        paths: list[str],
        starts: Any,
        ends: Any,
        max_gap: int | None = None,
        on_error: str = "return",
        **_: Any,
    ) -> list[bytes | OSError]:
        if not isinstance(paths, list):
            raise TypeError("paths must be a list")
        starts, ends = (it if isinstance(it, list) else [it] * len(paths) for it in (starts, ends))
        ranges = zip(paths, starts, ends, strict=True)
        found = list(_at_once([partial(self.cat_file, *it) for it in ranges]))
        for outcome in found:
            if isinstance(outcome, OSError) and on_error != "return":
                raise outcome
        return found

    def cat(self, path: Any, recursive: bool = False, on_error: str = "raise", **span: Any) -> Any:
        if not isinstance(path, list):
            several = recursive or has_magic(stringify_path(path))
            if not several or self.isfile(path):
                return self.cat_file(path, **span)
        paths = self.expand_path(path, recursive=recursive)
        paths = [it for it in paths if not (recursive and self.isdir(it))]
        mode = "raise" if on_error == "raise" else "return"
        found = self.cat_ranges(paths, span.get("start"), span.get("end"), on_error=mode)
        return {
            name: data
            for name, data in zip(paths, found, strict=True)
            if on_error != "omit" or isinstance(data, bytes)
        }

    def _store(self, path: str, source: Any, mode: str, options: dict[str, Any]) -> None:
        path = self._strip_protocol(path)
        layout: dict[str, Any] = {key: options.get(key) for key in ("stripe_width", "copies")}
        if self._intrans:
            with self.open(path, "xb" if mode == "create" else "wb", **layout) as file:
                shutil.copyfileobj(source if isfilelike(source) else io.BytesIO(source), file)
            return
        if not self.isdir(posixpath.dirname(path)):
            self.makedirs(posixpath.dirname(path), exist_ok=True)
        try:
            self._client.store(path, source, if_version=0 if mode == "create" else None, **layout)
        except VersionChanged:
            raise Exists("it exists already", path) from None

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        self._store(path, value, mode, options)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        if os.path.isdir(lpath):
            self.makedirs(rpath, exist_ok=True)
            return
        with _local.Source(lpath, callback) as source:
            self._store(rpath, source, mode, options)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Any = DEFAULT_CALLBACK,
        outfile: Any = None,
        **_: Any,
    ) -> None:
        """One version of the file, verified. A local file is replaced whole or not at all."""
        rpath = self._strip_protocol(rpath)
        found = self._client.stat(rpath)
        if outfile is None and isfilelike(lpath):
            outfile = lpath
        if outfile is None and found.is_directory:
            os.makedirs(lpath, exist_ok=True)
            return
        callback.set_size(found.size)
        sink: Any
        with (
            _local.replacing(os.fsencode(lpath), callback)
            if outfile is None
            else nullcontext(_local.Sink(outfile, callback))
        ) as sink:
            self._client.fetch(rpath, sink)

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        if self.isdir(path1):
            self.makedirs(path2, exist_ok=True)
            return
        with self._client.open(self._strip_protocol(path1)) as source:
            self._store(path2, source, "overwrite", options)


def _unless_absent(error: OSError) -> None:
    if not isinstance(error, _ABSENT):
        raise error


def _at_once(reads: Sequence[Callable[[], bytes]]) -> Iterator[bytes | OSError]:
    def attempt(read: Callable[[], bytes]) -> bytes | OSError:
        try:
            return read()
        except OSError as error:
            return error

    pool = ThreadPoolExecutor(_READS_AT_ONCE, "pfs-read")
    try:
        yield from pool.map(attempt, reads)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
