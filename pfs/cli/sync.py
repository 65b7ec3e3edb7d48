"""`pfs sync`."""

import os
from typing import TYPE_CHECKING, Any

import click

from pfs.cli.errors import Reported, complain
from pfs.cli.options import REMOTE, chosen_config, config_option
from pfs.cli.output import say_in_passing
from pfs.cli.progress import Progress
from pfs.cli.running import run
from pfs.core.errors import Invalid
from pfs.core.names import to_text
from pfs.core.wording import count_text, size_text

if TYPE_CHECKING:
    from pfs.sync.workplace import Tally


def _seconds(context: click.Context, parameter: click.Parameter, text: str) -> float:
    from pfs.config.values import duration

    try:
        return float(duration(0)(text))
    except Invalid as error:
        raise click.BadParameter(error.message) from None


@click.command()
@click.option("--once", is_flag=True, help="Exit when both sides agree.")
@click.option(
    "--keep",
    default="30d",
    callback=_seconds,
    metavar="TIME",
    show_default=True,
    help="How long replaced and deleted files stay in LOCAL/.pfs/kept.",
)
@click.option("-q", "--quiet", is_flag=True, help="Do not name each change.")
@config_option
@click.argument("local", type=click.Path(readable=False))
@click.argument("remote", type=REMOTE)
def sync(once: bool, keep: float, quiet: bool, local: str, remote: bytes) -> None:
    """Keep a local folder and one in the cluster the same, both ways."""
    if not local:
        raise click.BadParameter("it is empty", param_hint="'LOCAL'")
    config = chosen_config()

    async def work(reactor: Any) -> dict[bytes, str]:
        from twisted.internet.defer import CancelledError

        from pfs.config import load_client
        from pfs.runtime.system import SystemRuntime
        from pfs.sync.session import Pairing, Session
        from pfs.wire.tcp import TcpNetwork

        loaded = load_client(config)
        session = Session(
            SystemRuntime(reactor),
            TcpNetwork(reactor, loaded.tls),
            loaded.settings,
            Pairing(os.fsencode(local), remote, keep),
            _Terminal(progress, quiet),
            None if once else reactor.callFromThread,
        )
        try:
            return await session.run()
        except CancelledError:
            if once:
                raise
            return {}

    with Progress("sync") as progress:
        if run(work):
            raise Reported


class _Terminal:
    def __init__(self, progress: Progress, quiet: bool) -> None:
        self._progress = progress
        self._quiet = quiet
        self._tally: Tally | None = None
        self._bytes_said = 0, 0

    def changed(self, what: str, path: bytes) -> None:
        if not self._quiet or "conflict" in what:
            say_in_passing(f"{what} {to_text(path)}")

    def failed(self, path: bytes, why: str) -> None:
        complain(f"{to_text(path) or '.'}: {why}")

    def progressed(self, files_left: int, tally: "Tally") -> None:
        self._tally = tally
        if files_left:
            self._progress.show(f"{count_text(files_left, 'file')} to go, {self._traffic(tally)}")

    def noted(self, message: str) -> None:
        tally = self._tally
        if tally is not None and self._bytes_said != (tally.sent_bytes, tally.received_bytes):
            say_in_passing(self._traffic(tally))
            self._bytes_said = tally.sent_bytes, tally.received_bytes
        say_in_passing(message)

    def _traffic(self, tally: "Tally") -> str:
        sent, received = self._bytes_said
        return (
            f"{size_text(tally.sent_bytes - sent)} sent, "
            f"{size_text(tally.received_bytes - received)} received"
        )
