"""The machinery of `pfs up`: one twistd process for each role in a cluster's directory."""

import os
import re
import selectors
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from pfs.config import load_data, load_meta
from pfs.config.document import Document
from pfs.config.members import read_members
from pfs.core.errors import NotFound, PFSError, TimedOut
from pfs.service.lifeline import RoleProcess
from pfs.wire.messages import Role

_START_SECONDS = 120.0
_STOP_SECONDS = 40.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_cluster(
    directory: Path, ready: Callable[["Supervisor"], object], report: Callable[[str], object]
) -> None:
    """Run the cluster until Ctrl-C, SIGTERM or SIGHUP. `report` hears of each role that ends.

    Raises `PFSError` if a role cannot start, or when none is left.
    """
    with _stopped_by_signals(), Supervisor(directory) as supervisor:
        ready(supervisor)
        while supervisor.roles:
            for role in supervisor.poll(None):
                report(f"{role.name} has ended: {role.why_ended()}")
        raise PFSError(f"every server has ended; see the logs in {supervisor.logs}")


def data_configs(directory: Path) -> list[Path]:
    """The files named `data*.toml`, and those of data servers that were enrolled into here."""
    if not os.path.lexists(directory / "meta.toml"):  # The output of `enroll`, on another machine.
        paths = set(filter(_is_of_a_data_server, directory.glob("*.toml")))
        return sorted(paths, key=_in_natural_order)
    members = read_members(directory)
    paths = set(directory.glob("data*.toml"))
    paths -= {directory / f"{m.name}.toml" for m in members}
    paths |= {directory / f"{m.name}.toml" for m in members if m.role is Role.DATA}
    return sorted(filter(Path.exists, paths), key=_in_natural_order)


def _is_of_a_data_server(path: Path) -> bool:
    document = Document(path)
    return "listen" in document and "meta" in document


class Supervisor:
    """As a context manager, it gives a cluster that is ready and stops it afterwards."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory.absolute()
        self.logs = self.directory / "logs"
        meta = self.directory / "meta.toml"
        self.meta = load_meta(meta) if os.path.lexists(meta) else None
        self.data = [load_data(path) for path in data_configs(self.directory)]
        if self.meta is None and not self.data:
            raise NotFound(
                f"{directory} holds neither meta.toml nor a data server's file; "
                "name a directory that `pfs init` or `pfs enroll data` made, or a new one"
            )
        self.roles: list[RoleProcess] = []
        """Those that are running, the metadata server first."""

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def poll(self, seconds: float | None) -> list[RoleProcess]:
        """Wait for news from any role, and return those that have ended."""
        with selectors.DefaultSelector() as selector:
            for role in self.roles:
                selector.register(role, selectors.EVENT_READ, role)
            ended = [key.data for key, _ in selector.select(seconds) if not key.data.hear()]
        for role in ended:
            role.wait(_STOP_SECONDS)
            self.roles.remove(role)
        return ended

    def stop(self) -> None:
        # The metadata server goes first, or it would take the data servers for lost.
        for group in (self.roles[:1], self.roles[1:]):
            for role in group:
                role.ask_to_stop()
            for role in group:
                role.wait(_STOP_SECONDS)
        self.roles = []

    def _start(self) -> None:
        plan = [("pfs-meta", self.meta.path)] if self.meta else []
        plan += [("pfs-data", data.path) for data in self.data]
        try:
            self.logs.mkdir(exist_ok=True)
            for plugin, config in plan:
                self.roles.append(RoleProcess(plugin, config, self.logs / f"{config.stem}.log"))
        except OSError as error:
            raise PFSError(f"cannot start the servers: {error}") from None
        deadline = time.monotonic() + _START_SECONDS
        while waiting := [role.name for role in self.roles if not role.ready]:
            left = deadline - time.monotonic()
            if left <= 0:
                raise TimedOut(f"{', '.join(waiting)} did not get ready; see {self.logs}")
            for role in self.poll(left):
                raise PFSError(f"{role.name} could not start: {role.why_ended()}")


class _Stop(BaseException):
    pass


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """The first signal ends the block quietly. Later ones are ignored while it cleans up."""
    stopping = threading.Event()

    def stop(*_: object) -> None:
        if not stopping.is_set():
            stopping.set()
            raise _Stop

    previous = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    try:
        for number, handler in previous.items():
            if number != signal.SIGHUP or handler is not signal.SIG_IGN:  # As under nohup.
                signal.signal(number, stop)
        yield
    except _Stop:
        pass
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _in_natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.name)
