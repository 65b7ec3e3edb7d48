"""Gives every request exactly one answer, whatever its handler does.

A handler returns the reply, or a coroutine that does, or None for a request that takes no reply.
A coroutine ends at the configured timeout, unless it waits for a lock or times its own steps.
"""

import errno
import signal
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from twisted.internet.defer import CancelledError
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.client.volume import Volume, timed_out
from pfs.core.errors import PFSError
from pfs.core.names import printable
from pfs.mount import kernel
from pfs.mount.device import Device, Request
from pfs.mount.kernel import Opcode
from pfs.runtime.interface import Timer
from pfs.runtime.task import Task
from pfs.runtime.waiting import cancel_timer

Answer = bytes | Coroutine[Any, Any, bytes]
Handler = Callable[[Request], Answer | None]

_PATIENT = frozenset((Opcode.SETLKW, Opcode.FALLOCATE))
_SIGNAL_CHECK_SECONDS = 0.25
_ENDING_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM)
_ENDING_MASK = sum(1 << (number - 1) for number in _ENDING_SIGNALS)
_AS_EIO = (errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.EPROTO, errno.ECANCELED)
_EXPLAINED = (errno.EIO, errno.ENOSPC, errno.ENETDOWN, errno.ENOLCK)
_log = Logger()


class _Waiting(Task):
    __slots__ = ("deadline", "request", "signal_check", "timed_out")

    def __init__(self, request: Request) -> None:
        super().__init__()
        self.request = request
        self.deadline: Timer | None = None
        self.timed_out: PFSError | None = None
        self.signal_check: Timer | None = None


def is_being_ended(thread: int) -> bool:
    """Whether a signal that asks a program to end is waiting for this thread, or may be."""
    try:
        with open(f"/proc/{thread}/status", "rb") as status:
            lines = [line for line in status if line.startswith((b"SigPnd:", b"ShdPnd:"))]
    except OSError:
        return True
    return any(int(line.split()[1], 16) & _ENDING_MASK for line in lines)


class Dispatcher:
    def __init__(self, volume: Volume, device: Device, replied: Callable[[], None]) -> None:
        self.handlers: dict[int, Handler] = {Opcode.INTERRUPT: self._interrupt}
        self._volume = volume
        self._device = device
        self._replied = replied
        self._waiting: dict[int, _Waiting] = {}
        self._stopping = False
        self._last_complaint = ""

    def received(self, request: Request) -> None:
        handler = self.handlers.get(request.opcode)
        if handler is None or (self._stopping and not _is_write_back(request)):
            self._device.refuse(request.unique, errno.ENOTCONN if handler else errno.ENOSYS)
            return
        try:
            answer = handler(request)
        except Exception:
            self._device.refuse(request.unique, self._error_number(Failure(), request))
            return
        if isinstance(answer, bytes):
            self._device.reply(request.unique, answer)
            self._replied()
        elif answer is not None:
            waiting = self._waiting[request.unique] = _Waiting(request)
            waiting.start(answer, self._finish)
            if request.unique in self._waiting and request.opcode not in _PATIENT:
                volume = self._volume
                expire = partial(self._expire, waiting)
                waiting.deadline = volume.runtime.call_later(volume.settings.timeout, expire)

    def is_idle(self) -> bool:
        return not self._waiting

    def stop(self) -> None:
        """Fail every request from now on, but those that write a mapping's pages back."""
        self._stopping = True
        for waiting in list(self._waiting.values()):
            if not _is_write_back(waiting.request):
                waiting.cancel()

    def _expire(self, waiting: _Waiting) -> None:
        waiting.timed_out = timed_out(self._volume, self._volume.settings.timeout)
        waiting.cancel()

    def _finish(self, outcome: bytes | Failure, waiting: _Waiting) -> None:
        request = waiting.request
        del self._waiting[request.unique]
        if isinstance(outcome, Failure):
            if waiting.timed_out and outcome.check(CancelledError):
                outcome = Failure(waiting.timed_out)
            self._device.refuse(request.unique, self._error_number(outcome, request))
        else:
            self._device.reply(request.unique, outcome)
            self._replied()
        cancel_timer(waiting.deadline)
        cancel_timer(waiting.signal_check)

    def _error_number(self, failure: Failure, request: Request) -> int:
        error = failure.value
        if isinstance(error, CancelledError):
            return errno.ENOTCONN if self._stopping else errno.EINTR
        if not isinstance(error, PFSError):
            _log.failure("{name} failed", failure, name=Opcode(request.opcode).name)
            return errno.EIO
        number = errno.EIO if error.number in _AS_EIO else error.number
        if number in _EXPLAINED and error.message != self._last_complaint:
            # The program gets only a number, so this is where its user can learn the cause.
            self._last_complaint = error.message
            name = Opcode(request.opcode).name.lower()
            _log.warn("{name} failed: {why}", name=name, why=printable(error.message))
        return number

    def _interrupt(self, request: Request) -> None:
        """The kernel sends this for any signal, but programs expect EINTR only from lock waits."""
        waiting = self._waiting.get(kernel.NUMBER.unpack(request.body)[0])
        if waiting is None:
            return
        if waiting.request.opcode == Opcode.SETLKW:
            waiting.cancel()
        elif waiting.signal_check is None:
            self._check_signals_later(waiting)

    def _check_signals_later(self, waiting: _Waiting) -> None:
        def check() -> None:
            if is_being_ended(waiting.request.thread):
                waiting.cancel()
            else:
                self._check_signals_later(waiting)

        waiting.signal_check = self._volume.runtime.call_later(_SIGNAL_CHECK_SECONDS, check)


def _is_write_back(request: Request) -> bool:
    return request.opcode == Opcode.WRITE and bool(
        kernel.TRANSFER_IN.unpack(request.body)[3] & kernel.WRITE_FROM_MAPPING
    )
