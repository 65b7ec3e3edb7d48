"""Calls on descriptors, for one client a process. Failures raise. See doc/api.md."""

import os
import threading
from contextlib import ExitStack
from itertools import count

from pfs import blocking
from pfs.client.calls import Buffer
from pfs.client.connecting import ConfigPath
from pfs.client.counters import Counters
from pfs.client.results import Stat
from pfs.client.volume import ReadResult, WriteResult
from pfs.core.errors import BadHandle, Busy, Invalid
from pfs.core.names import PathLike

__all__ = [
    "pfs_close",
    "pfs_create",
    "pfs_delete",
    "pfs_execstat",
    "pfs_finish",
    "pfs_fstat",
    "pfs_initialize",
    "pfs_open",
    "pfs_read",
    "pfs_write",
]

_MODES = {"r": "r", "rw": "r+"}

_lock = threading.Lock()
_clients: dict[int, blocking.Client] = {}
"""At most one."""
_files: dict[int, blocking.File] = {}
# Numbers are never used twice, so that a stale one cannot reach another file.
_client_ids, _descriptors = count(1), count(3)
_owner = 0
"""The process that called `pfs_initialize`."""


def pfs_initialize(config: ConfigPath = None) -> int:
    """Connect, and return the id for `pfs_finish`. A forked child may call it again."""
    global _owner
    with _lock:
        if _clients and _owner == os.getpid():
            raise Busy("this process has a client already; call pfs_finish first")
        client = blocking.connect(config)
        _clients.clear()
        _owner, client_id = os.getpid(), next(_client_ids)
        _clients[client_id] = client
        return client_id


def pfs_finish(client_id: int) -> None:
    """Write back and close all files, and disconnect."""
    with _lock:
        client = _clients.pop(client_id, None)
        if client is None:
            raise BadHandle(f"{client_id!r} is not the id that pfs_initialize gave")
        files = list(_files.values())
        _files.clear()
    with ExitStack() as closing:
        closing.callback(client.close)
        for file in files:
            closing.callback(file.close)


def pfs_create(filename: PathLike, stripe_width: int) -> None:
    _client().create(filename, stripe_width)


def pfs_open(filename: PathLike, mode: str) -> int:
    """`mode` is "r" or "rw". Neither creates nor truncates."""
    if mode not in _MODES:
        raise Invalid(f'the mode must be "r" or "rw", not {mode!r}')
    descriptor = next(_descriptors)
    _files[descriptor] = _client().open(filename, _MODES[mode])
    return descriptor


def pfs_read(fd: int, nbyte: int, offset: int) -> ReadResult:
    return _file(fd).pread(nbyte, offset)


def pfs_write(fd: int, data: Buffer, offset: int) -> WriteResult:
    return _file(fd).pwrite(data, offset)


def pfs_fstat(fd: int) -> Stat:
    return _file(fd).stat()


def pfs_close(fd: int) -> None:
    file = _file(fd)
    _files.pop(fd, None)
    file.close()


def pfs_delete(filename: PathLike) -> None:
    _client().delete(filename)


def pfs_execstat() -> Counters:
    return _client().stats()


def _client() -> blocking.Client:
    for client in list(_clients.values()):
        return client
    raise BadHandle("there is no client; call pfs_initialize first")


def _file(fd: int) -> blocking.File:
    try:
        return _files[fd]
    except KeyError:
        raise BadHandle(f"{fd!r} is not an open descriptor") from None


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()


os.register_at_fork(after_in_child=_after_fork)
