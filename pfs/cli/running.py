"""Running a coroutine on the main thread until it ends.

Ctrl-C, SIGTERM and SIGHUP cancel it, which fails the command. Work for which that is the normal
end catches `CancelledError` and returns. A later signal cancels whatever it then waits for.
"""

import signal
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pfs.cli.errors import complain
from pfs.cli.options import chosen_config
from pfs.cli.progress import clear_line, draw_line
from pfs.cli.startup import imports_are_done
from pfs.core.errors import Cancelled

if TYPE_CHECKING:
    from pfs.client.api import Client
    from pfs.client.connecting import OfflineUse
    from pfs.client.volume import Volume

T = TypeVar("T")

_PATIENT_SECONDS = 2.0
_ECHO_SECONDS = 0.5


def show_warnings() -> None:
    """For commands that go on for long: what is logged as a warning goes to standard error."""
    from twisted.logger import LogLevel, formatEvent, globalLogBeginner

    def show(event: dict[str, Any]) -> None:
        if event["log_level"] >= LogLevel.warn:
            with suppress(OSError):
                complain(formatEvent(event))
                if "log_failure" in event:
                    event["log_failure"].printTraceback(sys.stderr)

    globalLogBeginner.beginLoggingTo([show], redirectStandardIO=False)  # type: ignore[list-item]


def run_with_client(
    work: "Callable[[Client], Awaitable[T]]", offline: "OfflineUse" = "if free"
) -> T:
    from pfs.client.api import Client

    async def with_client(volume: "Volume") -> T:
        return await work(Client(volume))

    return run_with_volume(with_client, offline)


def run_with_volume(
    work: "Callable[[Volume], Awaitable[T]]",
    offline: "OfflineUse" = "if free",
) -> T:
    """The volume is closed afterwards. Bound each of its calls with `timed`."""
    config = chosen_config()

    async def with_volume(reactor: Any) -> T:
        volume = await _open(reactor, config, offline)
        try:
            result = await work(volume)
        except Exception:
            with suppress(OSError):
                await volume.close()
            raise
        await volume.close()
        if offline != "never" and volume.settings.offline_dir is not None:
            _mention_unsent(volume.settings.offline_dir)
        return result

    return run(with_volume)


def _mention_unsent(folder: Path) -> None:
    from pfs.cli.offline import offline_status, unsent_text

    found = offline_status(folder)
    if found is not None and found.unsent_files and found.owner is None:
        complain(f"working offline; not yet sent: {unsent_text(found)}; see `pfs status`")


async def _open(reactor: Any, config: str | None, offline: "OfflineUse") -> "Volume":
    from pfs.client.connecting import open_volume
    from pfs.runtime.waiting import cancel_timer

    note = "waiting for the metadata server (Ctrl-C gives up)"
    timer = reactor.callLater(_PATIENT_SECONDS, draw_line, note)
    try:
        return await open_volume(reactor, config, offline=offline)
    finally:
        cancel_timer(timer)
        clear_line()


def run(work: Callable[[Any], Awaitable[T]]) -> T:
    """`work` is given the reactor, which is not the global one."""
    reactor = _new_reactor()
    from twisted.internet.defer import CancelledError, Deferred
    from twisted.python.failure import Failure

    async def main() -> T:
        return await work(reactor)

    outcomes: list[Any] = []
    task: Deferred[Any] = Deferred()
    task.addCallback(lambda _: Deferred.fromCoroutine(main()))
    # One more turn lets connections that were told to close do so.
    task.addBoth(outcomes.append).addBoth(lambda _: reactor.callLater(0, reactor.crash))
    reactor.callLater(0, lambda: None if task.called else task.callback(None))
    reactor.callLater(0, imports_are_done)
    with _on_signals(reactor, task.cancel):
        reactor.run(installSignalHandlers=False)
    if isinstance(outcomes[0], Failure):
        if outcomes[0].check(CancelledError):
            raise Cancelled("interrupted")
        outcomes[0].raiseException()
    result: T = outcomes[0]
    return result


def _new_reactor() -> Any:
    from pfs.runtime.reactor import private_reactor

    # Twisted loads pyOpenSSL if it can. That takes a fifth of `pfs ls`, and PFS uses `ssl`.
    hidden = "OpenSSL" not in sys.modules
    if hidden:
        sys.modules["OpenSSL"] = None  # type: ignore[assignment]
    try:
        return private_reactor()
    finally:
        if hidden:
            del sys.modules["OpenSSL"]


@contextmanager
def _on_signals(reactor: Any, action: Callable[[], object]) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # As it is under nohup.
        numbers.append(signal.SIGHUP)
    heard_at = -_ECHO_SECONDS

    def heard(*_: object) -> None:
        # `timeout` and other wrappers signal both their child and its group. That is one request.
        nonlocal heard_at
        if time.monotonic() - heard_at >= _ECHO_SECONDS:
            heard_at = time.monotonic()
            reactor.callFromThread(action)

    # A signal that the kernel hands to another thread must still wake this one.
    wakeup = signal.set_wakeup_fd(reactor.waker.o, warn_on_full_buffer=False)
    previous = [signal.signal(it, heard) for it in numbers]
    try:
        yield
    finally:
        signal.set_wakeup_fd(wakeup)
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
