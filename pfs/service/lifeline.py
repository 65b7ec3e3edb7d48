"""A role's twistd process, seen from the program that starts it.

The two share a socket. The role sends a line for each state that it reaches, and stops when the
other end closes, so that it never outlives its parent.
"""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

VARIABLE = "_PFS_LIFELINE"
STARTED, READY, FAILED = "started", "ready", "failed"

_TWISTD = (sys.executable, "-P", "-c", "from twisted.scripts.twistd import run; run()")


class RoleProcess:
    def __init__(self, plugin: str, config: Path, log: Path, arguments: Sequence[str] = ()) -> None:
        self.name = config.stem
        self.log = log
        self.address: str | None = None
        """Set once it listens."""
        self.ready = False
        """It has begun to serve."""
        self.failure: str | None = None
        self._heard = b""
        self._lifeline, theirs = socket.socketpair()
        with theirs, log.open("ab") as output:
            self.process = subprocess.Popen(
                [*_TWISTD, "-n", "-l", log, plugin, "--config", config, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[theirs.fileno()],
                env=os.environ | {VARIABLE: str(theirs.fileno())},
                # Ctrl-C reaches the parent alone, which then stops the roles in order.
                start_new_session=True,
            )

    def fileno(self) -> int:
        return self._lifeline.fileno()

    def hear(self) -> bool:
        """Call when `fileno` is readable. False once the process has ended."""
        data = self._lifeline.recv(1 << 16)
        *lines, self._heard = (self._heard + data).split(b"\n")
        for line in lines:
            state, _, detail = line.decode().partition(" ")
            if state == FAILED:
                self.failure = detail
            else:
                self.address, self.ready = detail, state == READY
        return bool(data)

    def ask_to_stop(self) -> None:
        self.process.terminate()
        self.process.send_signal(signal.SIGCONT)

    def wait(self, seconds: float) -> int:
        """The exit status. A process that has not ended in time is killed."""
        try:
            return self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()
        finally:
            self._lifeline.close()

    def why_ended(self) -> str:
        status = self.process.returncode
        if self.failure is not None:
            return self.failure
        if status < 0:
            return f"killed by signal {-status}"
        return f"exit status {status}; see {self.log}" if status else "it was told to stop"
