"""A client's life in one process: until it is closed, the process ends, or a fork copies it."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol
from weakref import WeakSet

from twisted.internet.defer import Deferred, DeferredLock

from pfs.blocking._loop import Loop
from pfs.client.api import Client
from pfs.client.connecting import OfflineUse, open_volume
from pfs.core.names import printable

_TERMINATED_SECONDS = 10.0
_FINALIZER_SECONDS = 0.5


class Inherited(Protocol):
    def _after_fork(self) -> None:
        """Replace locks, which a thread of the parent may have held."""


inherited: WeakSet[Inherited] = WeakSet()
_sessions: set["Session"] = set()
_loop: Loop | None = None
_loop_lock = threading.Lock()


class Session:
    def __init__(self, config: Path, timeout: float | None, offline: OfflineUse) -> None:
        self.loop = loop = _the_loop()
        self.volume = loop.call(
            lambda: open_volume(loop.reactor, config, timeout, offline),
            lambda late: Deferred.fromCoroutine(late.close()).addErrback(lambda _: None),
        )
        self.client = Client(self.volume)
        self.live = True
        self.files: WeakSet[io.RawIOBase] = WeakSet()
        self._unattended = DeferredLock()
        self._unclaimed_error: Exception | None = None
        _sessions.add(self)
        _watch_for_the_end_of_a_worker()

    def unattended(self, start: Callable[[], Awaitable[object]]) -> None:
        """Work that nobody can wait for. It is done in order, and `close` raises its error."""

        async def run() -> None:
            async with self._unattended:
                try:
                    await start()
                except Exception as error:
                    self._unclaimed_error = self._unclaimed_error or error

        self.loop.reactor.callFromThread(lambda: Deferred.fromCoroutine(run()))

    def after_finalizers(self, action: Callable[[], object]) -> None:
        """The collector may finalize a file before the text wrapper that has yet to flush."""
        reactor = self.loop.reactor
        reactor.callFromThread(reactor.callLater, _FINALIZER_SECONDS, action)

    def close(self, timeout: float | None = None) -> None:
        if self.live:
            self.loop.call(lambda: self._close(timeout))

    def close_unattended(self) -> None:
        async def close() -> None:
            try:
                await self._close(None)
            except OSError as error:
                _report(error)

        Deferred.fromCoroutine(close())

    async def _close(self, timeout: float | None) -> None:
        self.live = False
        try:
            async with self._unattended:
                await self.client.close(timeout=timeout)
        finally:
            _sessions.discard(self)
        error, self._unclaimed_error = self._unclaimed_error, None
        if error is not None:
            raise error


def _the_loop() -> Loop:
    global _loop
    with _loop_lock:
        if _loop is None:
            _loop = Loop()
        return _loop


def _report(error: BaseException) -> None:
    message = f"pfs: a client that was left open could not write everything back: {error}"
    print(printable(message), file=sys.stderr)


def _end_sessions(timeout: float | None = None) -> None:
    """A client that is used after this starts a new session."""
    sessions = list(_sessions)
    _flush_wrappers([file for it in sessions for file in list(it.files)])
    for session in sessions:
        try:
            # Even if it is not live: a close that nobody waits for may be under way.
            session.loop.call(partial(session._close, timeout))
        except OSError as error:
            _report(error)


def _flush_wrappers(files: list[io.RawIOBase]) -> None:
    """Python would flush them only once the reactor's thread can no longer run."""
    kinds = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
    layer: list[io.IOBase] = [file for file in files if not file.closed and file.writable()]
    while layer := [it for it in (gc.get_referrers(*layer) if layer else ()) if type(it) in kinds]:
        for wrapper in layer:
            try:
                wrapper.flush()
            except (OSError, RuntimeError) as error:
                _report(error)


def _watch_for_the_end_of_a_worker(_: object = None) -> None:
    """A worker of `multiprocessing` skips `atexit`, and a pool ends it with SIGTERM."""
    util = sys.modules.get("multiprocessing.util")
    if util is None:
        return
    if sys.modules["multiprocessing"].parent_process() is None:
        # It may be a worker that is still importing its main module.
        util.register_after_fork(_loop, _watch_for_the_end_of_a_worker)
    elif _sessions:
        util.Finalize(None, _end_sessions, exitpriority=-100)
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            with suppress(ValueError):  # Only the main thread may.
                signal.signal(signal.SIGTERM, _terminated)


def _terminated(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_DFL)
    try:
        _end_sessions(_TERMINATED_SECONDS)
    finally:
        os.kill(os.getpid(), number)


def _in_child() -> None:
    global _loop, _loop_lock
    _loop_lock = threading.Lock()
    for holder in list(inherited):
        holder._after_fork()
    if _loop is None:
        return
    import ctypes

    # Never freed, not even at exit: that would run the clean-up of the parent's coroutines.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((_loop, *_sessions)))
    for session in _sessions:
        session.live = False
    _sessions.clear()
    parents, _loop = _loop, None
    parents.disown()


atexit.register(_end_sessions)
os.register_at_fork(after_in_child=_in_child)
