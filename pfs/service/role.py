"""A role as a Twisted service.

Whatever keeps it from starting, or ends it for good, gives one line and exit status 1.
"""

import os
import signal
import sys
import typing
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, ensureDeferred
from twisted.internet.error import ReactorNotRunning
from twisted.logger import Logger
from twisted.python import usage
from twisted.python.failure import Failure

from pfs.core.errors import PFSError
from pfs.core.names import printable
from pfs.runtime.garbage import collect_rarely
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import Backoff, Tasks, within
from pfs.service.logs import twistd_log
from pfs.service.process import Launcher, exit_with_failure_later, raise_descriptor_limit

C = TypeVar("C")

_STOP_SECONDS = 30.0
_log = Logger(namespace="pfs")


class Server(typing.Protocol):
    """One that has a false `serving` after its start is not called ready until that turns true."""

    @property
    def address(self) -> str: ...

    @property
    def failed(self) -> Deferred[Any]: ...

    async def start(self) -> None: ...

    async def stop(self) -> None: ...


class RoleOptions(usage.Options):
    optParameters: ClassVar = [["config", "c", None, "The role's TOML file."]]

    def postOptions(self) -> None:
        # twistd's defaults are the same for all who start in one directory. A value that the user
        # gave is another object than the default, even if it is spelled alike.
        runner, stem = self.runner, Path(self["config"] or "pfs").stem
        if "pidfile" in runner and runner["pidfile"] is runner.defaults["pidfile"]:
            runner["pidfile"] = f"{stem}.pid" if self.daemon else ""
        if self.daemon and not runner["logfile"]:
            runner["logfile"] = f"{stem}.log"
        twistd_log.adopt(runner)

    @property
    def runner(self) -> Any:
        """The options of `twistd` or `twist` itself."""
        return self.parent or {}

    @property
    def daemon(self) -> bool:
        return not (self.runner.get("nodaemon", True) or self.runner["debug"])

    @property
    def logs_to_output(self) -> bool:
        return self.runner.get("logfile") in (None, "-") and not self.runner.get("syslog")


def make_service(
    plugin: str,
    options: RoleOptions,
    load: Callable[[Any], C],
    build: Callable[[SystemRuntime, C], Server],
) -> Service:
    """`load` reads `--config` now. `build` runs later, in the daemon, so it may start threads."""
    launcher = Launcher()
    try:
        config = load(options["config"])
    except PFSError as error:
        launcher.failed(printable(error.message))
        sys.exit(f"{plugin}: {printable(error.message)}")
    if options.daemon:
        launcher.hold_shell()
    return _RoleService(plugin, options, launcher, lambda runtime: build(runtime, config))


class _RoleService(Service):
    def __init__(
        self,
        plugin: str,
        options: RoleOptions,
        launcher: Launcher,
        build: Callable[[SystemRuntime], Server],
    ) -> None:
        self._plugin = plugin
        self._options = options
        self._launcher = launcher
        self._build = build
        self._server: Server | None = None
        self._tasks = Tasks()
        self._has_failed = False

    def startService(self) -> None:
        from twisted.internet import reactor

        super().startService()
        raise_descriptor_limit()
        collect_rarely()
        if self._options.runner.get("umask") is None:
            os.umask(0o077)  # What a server stores is everybody's files.
        self._runtime = SystemRuntime(reactor)
        self._reactor: Any = reactor
        self._runtime.call_later(0, lambda: self._tasks.spawn(self._run()))

    def stopService(self) -> Deferred[None]:
        super().stopService()
        self._tasks.stop()
        return ensureDeferred(self._stop())

    async def _run(self) -> None:
        # With Twisted's own handlers, a clean stop would end as a death by that signal.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._reactor.callFromThread(self._end_process))
        self._launcher.when_gone(self._reactor, self._end_process)
        try:
            server = self._build(self._runtime)
            server.failed.addBoth(self._fail)
            await server.start()
        except CancelledError:
            raise
        except Exception:
            self._fail(Failure())
            return
        self._server = server
        self._launcher.started(server.address)
        backoff = Backoff(self._runtime, longest=0.1)
        while not getattr(server, "serving", True):
            await backoff.pause()
        _log.info("{plugin} is ready: {address}", plugin=self._plugin, address=server.address)
        self._launcher.ready(server.address)

    async def _stop(self) -> None:
        if self._server is None:
            return
        late = PFSError(f"still busy {_STOP_SECONDS:g} s after it was told to stop")
        try:
            await within(self._runtime, _STOP_SECONDS, self._server.stop(), lambda: late)
        except Exception:
            self._fail(Failure())
        else:
            _log.info("{plugin} has stopped", plugin=self._plugin)

    def _fail(self, outcome: Any) -> None:
        if self._has_failed:
            return
        self._has_failed = True
        error = outcome.value if isinstance(outcome, Failure) else outcome
        if isinstance(error, OSError):
            where = f"{error.filename}: " if error.filename else ""
            message = printable(f"{where}{error.strerror or error}")
        else:
            _log.failure("{plugin} has met an internal error", outcome, plugin=self._plugin)
            message = f"an internal error ({type(error).__name__}); see the log"
        line = f"{self._plugin}: {message}"
        if self._options.daemon or not self._options.logs_to_output:
            _log.error("{line}", line=line)
        if not self._launcher.supervised:
            print(line, file=sys.__stderr__, flush=True)
        self._launcher.failed(line if self._options.daemon else message)
        exit_with_failure_later()
        self._end_process()

    def _end_process(self) -> None:
        with suppress(ReactorNotRunning):
            self._reactor.stop()
