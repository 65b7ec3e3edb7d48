"""The process around a role: who hears that it has started or failed, and how it ends."""

import atexit
import os
import resource
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pfs.service.lifeline import FAILED, READY, STARTED, VARIABLE
from pfs.wire.sockets import Watch

_DESCRIPTORS = 65536


class Launcher:
    """Whoever started this process: `pfs up`, a shell that waits for a daemon, or nobody."""

    def __init__(self) -> None:
        descriptor = os.environ.pop(VARIABLE, None)
        self._lifeline = socket.socket(fileno=int(descriptor)) if descriptor else None
        self.supervised = self._lifeline is not None
        self._shell: int | None = None

    def hold_shell(self) -> None:
        """Keep the command from returning until the daemon has started, or has said why not.

        twistd returns before its reactor runs, which is too early to know.
        """
        reading, self._shell = os.pipe()
        child = os.fork()
        if not child:
            os.close(reading)
            return
        os.close(self._shell)
        with open(reading, encoding="utf-8") as pipe:
            state, _, message = pipe.readline().partition(" ")
        _, status = os.waitpid(child, 0)
        if state != STARTED and not status:
            sys.stderr.write(message or "the daemon ended while starting; see its log\n")
            sys.stderr.flush()
        os._exit(0 if state == STARTED else 1)

    def when_gone(self, reactor: Any, action: Callable[[], object]) -> None:
        def gone() -> None:
            watch.stop()
            action()

        if self._lifeline is not None:
            watch = Watch(reactor, self._lifeline.fileno(), gone)

    def started(self, address: str) -> None:
        self._tell(STARTED, address)

    def ready(self, address: str) -> None:
        self._tell(READY, address)

    def failed(self, message: str) -> None:
        self._tell(FAILED, message)

    def _tell(self, state: str, detail: str) -> None:
        line = f"{state} {detail}\n".encode()
        with suppress(OSError):
            if self._lifeline is not None:
                self._lifeline.sendall(line)
            if self._shell is not None:
                shell, self._shell = self._shell, None
                with open(shell, "wb") as pipe:
                    pipe.write(line)


def raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def exit_with_failure_later() -> None:
    """Neither runner lets a service choose the exit status, so it is set once they are done."""
    atexit.register(os._exit, 1)
