"""A role's log under twistd: no kind of line can flood it, and old files are dropped."""

import signal
import sys
from collections.abc import Callable
from typing import Any

from attrs import define
from twisted.logger import textFileLogObserver
from twisted.python.logfile import LogFile

LINES_A_MINUTE = 100
OLD_FILES = 9
_MINUTE_SECONDS = 60.0

Observer = Callable[[dict[str, Any]], None]


@define
class _Minute:
    began: float
    lines: int = 0


class Throttle:
    """Lines of PFS are of one kind if they have the same format. Twisted's own all pass."""

    def __init__(self, write: Observer) -> None:
        self._write = write
        self._minutes: dict[str, _Minute] = {}

    def __call__(self, event: dict[str, Any]) -> None:
        if not event.get("log_namespace", "").startswith("pfs"):
            return self._write(event)
        kind, now = event["log_format"], event["log_time"]
        minute = self._minutes.setdefault(kind, _Minute(now))
        if not 0 <= now - minute.began < _MINUTE_SECONDS:
            if (left_out := minute.lines - LINES_A_MINUTE) > 0:
                event = event | {"log_format": f"{kind} (after {left_out} that were left out)"}
            minute = self._minutes[kind] = _Minute(now)
        minute.lines += 1
        if minute.lines == LINES_A_MINUTE:
            event = event | {"log_format": f"{kind} (more like this are left out for a minute)"}
        if minute.lines <= LINES_A_MINUTE:
            self._write(event)


class _TwistdLog:
    """twistd takes a `--logger` by its dotted name, and calls it without arguments."""

    path: str | None = None

    def adopt(self, runner: Any) -> None:
        """Unless the user has chosen another logger, or twistd is about to refuse the options."""
        to_output = runner.get("logfile") in (None, "-")
        if "logger" not in runner or runner["logger"] or runner.get("syslog"):
            return
        if runner["nodaemon"] or not to_output:
            self.path = None if to_output else runner["logfile"]
            runner["logger"] = f"{__name__}.twistd_log"

    def __call__(self) -> Observer:
        if self.path is None:
            return Throttle(textFileLogObserver(sys.stdout))
        file = LogFile.fromFullPath(self.path, maxRotatedFiles=OLD_FILES)
        signal.signal(signal.SIGUSR1, lambda *_: _rotate_soon(file))
        return Throttle(textFileLogObserver(file))


def _rotate_soon(file: LogFile) -> None:
    from twisted.internet import reactor

    running: Any = reactor
    running.callFromThread(file.rotate)


twistd_log = _TwistdLog()
