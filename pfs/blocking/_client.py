"""The blocking client: each call of the Deferred one, waited for."""

import threading
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, BinaryIO, Concatenate, ParamSpec, Self, TypeVar, overload

from twisted.internet.defer import Deferred

from pfs.blocking._file import File
from pfs.blocking._session import Session, inherited
from pfs.client import api
from pfs.client.calls import check_timeout
from pfs.client.connecting import ConfigPath, OfflineUse
from pfs.client.counters import Counters
from pfs.client.results import Change, Stat
from pfs.config import load_client
from pfs.core.errors import BadHandle
from pfs.core.names import PathLike

P = ParamSpec("P")
T = TypeVar("T")


def connect(config: ConfigPath = None, *, timeout: float | None = None) -> "Client":
    """Start a session. With no `config`: `$PFS_CONFIG`, then the default local cluster."""
    check_timeout(timeout)
    return Client(load_client(config).path.absolute(), timeout)


def _waited_for(
    method: Callable[Concatenate[api.Client, P], Deferred[T]],
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method, assigned=("__name__", "__qualname__", "__doc__"))
    def call(self: "Client", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        session = self._live_session()
        return session.loop.call(lambda: method(session.client, *arguments, **keywords))

    return call


class Client:
    """Made by `pfs.blocking.connect`. Threads may share it, and a forked child may use it."""

    _session: Session | None = None

    def __init__(self, config: Path, timeout: float | None, offline: OfflineUse = "own") -> None:
        self._offline = offline
        self._config = config
        self._timeout = timeout
        self._closed = False
        self._after_fork()
        inherited.add(self)
        self._live_session()

    def _after_fork(self) -> None:
        self._lock = threading.RLock()

    def _live_session(self) -> Session:
        session = self._session
        if session is not None and session.live:
            return session
        with self._lock:
            if self._closed:
                raise BadHandle("the client is closed")
            if self._session is None or not self._session.live:
                self._session = Session(self._config, self._timeout, self._offline)
                # A forked child finds the offline directory owned by its parent.
                self._offline = "if free"
            return self._session

    create = _waited_for(api.Client.create)
    store = _waited_for(api.Client.store)
    checksum = _waited_for(api.Client.checksum)
    stat = _waited_for(api.Client.stat)
    listdir = _waited_for(api.Client.listdir)
    scandir = _waited_for(api.Client.scandir)
    mkdir = _waited_for(api.Client.mkdir)
    symlink = _waited_for(api.Client.symlink)
    rmdir = _waited_for(api.Client.rmdir)
    delete = _waited_for(api.Client.delete)
    rename = _waited_for(api.Client.rename)
    set_attributes = _waited_for(api.Client.set_attributes)
    conflicts = _waited_for(api.Client.conflicts)
    pin = _waited_for(api.Client.pin)
    unpin = _waited_for(api.Client.unpin)
    disconnect = _waited_for(api.Client.disconnect)
    reconnect = _waited_for(api.Client.reconnect)

    def open(
        self,
        path: PathLike,
        mode: str = "r",
        *,
        stripe_width: int | None = None,
        copies: int | None = None,
        timeout: float | None = None,
    ) -> File:
        return File(self, path, mode, stripe_width, copies, timeout)

    @overload
    def fetch(self, path: PathLike, *, timeout: float | None = None) -> bytes: ...

    @overload
    def fetch(self, path: PathLike, into: BinaryIO, *, timeout: float | None = None) -> Stat: ...

    def fetch(self, path: PathLike, into: Any = None, *, timeout: float | None = None) -> Any:
        """One version of the file, verified: its bytes, or its `Stat` if they go `into` a file."""
        session = self._live_session()
        return session.loop.call(lambda: session.client.fetch(path, into, timeout=timeout))

    def watch(
        self, path: PathLike = "/", cursor: int | None = None, *, timeout: float | None = None
    ) -> "Watch":
        """Changes from now on, or from an earlier watch's `cursor`."""
        return Watch(self, path, cursor, timeout)

    def stats(self) -> Counters:
        session = self._session if self._closed and self._session else self._live_session()
        return session.client.stats()

    def close(self, *, timeout: float | None = None) -> None:
        """Write back all open files and end the session. Fails if anything could not be sent."""
        with self._lock:
            self._closed = True
        if self._session is not None:
            self._session.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if self._session is not None and self._session.live:
            self._session.after_finalizers(self._session.close_unattended)


class Watch:
    """Changes at or below a path. Iterate over it, or call `next`."""

    def __init__(
        self, client: Client, path: PathLike, cursor: int | None, timeout: float | None
    ) -> None:
        self._client = client
        self._path = path
        self._begin(cursor, timeout)

    def _begin(self, cursor: int | None, timeout: float | None) -> None:
        session = self._client._live_session()
        self._watch = session.loop.call(
            lambda: session.client.watch(self._path, cursor, timeout=timeout)
        )
        self._session = session

    @property
    def cursor(self) -> int:
        """Give this to `Client.watch` to carry on later. Some changes may then come twice."""
        return self._watch.cursor

    def next(self, *, timeout: float | None = None) -> Change:
        """Without a timeout, it waits for as long as it takes."""
        if not self._session.live:
            self._begin(self.cursor, timeout)
        return self._session.loop.call(lambda: self._watch.next(timeout=timeout))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        return self.next()
