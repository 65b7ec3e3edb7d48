"""`pfs drain`."""

from typing import Literal

import click

from pfs.cli.options import config_option
from pfs.cli.output import say
from pfs.cli.progress import Progress
from pfs.cli.running import run_with_volume
from pfs.client.volume import Volume, timed
from pfs.core.errors import Cancelled, PFSError
from pfs.core.wording import count_text
from pfs.runtime.waiting import sleep
from pfs.wire.metadata.admin import Drain, GetStatus

_POLL_SECONDS = 0.25
_STUCK_POLLS = 20


@click.command()
@click.argument("server")
@click.option("--cancel", is_flag=True, help="Undo a drain: the server takes new copies again.")
@click.option("--lost", is_flag=True, help="The server is gone for good: stop waiting for it.")
@click.option("--no-wait", is_flag=True, help="Return at once; `pfs status` shows the progress.")
@config_option
def drain(server: str, cancel: bool, lost: bool, no_wait: bool) -> None:
    """Move every copy off a data server, so that it can be removed.

    Files stay in use meanwhile. The drain goes on if this command is interrupted, and running it
    again takes up the wait.
    """
    if cancel and lost:
        raise click.UsageError("--cancel and --lost exclude each other")
    if not server.isprintable():
        raise click.BadParameter("no data server can have this name", param_hint="SERVER")
    action: Literal["start", "cancel", "lost"] = "cancel" if cancel else "lost" if lost else "start"

    async def work(volume: Volume) -> str:
        await timed(volume, volume.ask(GetStatus()))
        # No timeout: the server looks at every file before it agrees.
        number = await volume.ask(Drain(server, action))
        if cancel:
            return f"{server} takes new copies again. Those that have moved stay where they are."
        if no_wait:
            return f"The copies on {server} are being replaced; `pfs status` shows the progress."
        with Progress(f"drain {server}") as progress:
            return await _wait(volume, number, server, progress)

    say(run_with_volume(work))


async def _wait(volume: Volume, number: int, name: str, progress: Progress) -> str:
    stuck, before = 0, None
    while True:
        status = await timed(volume, volume.ask(GetStatus()))
        server = next((it for it in status.servers if it.id == number), None)
        if server is None:
            return f"No file needs {name} any more, and it has left the cluster."
        if server.state == "drained":
            return f"{name} is drained. It may be stopped and removed."
        if server.state in ("up", "down"):
            raise Cancelled(f"the drain of {name} was called off")
        repair, left = status.repair, count_text(server.files_left, "file")
        idle = not (repair.surveying or repair.working) and server.files_left == before
        stuck, before = stuck + 1 if idle else 0, server.files_left
        if stuck >= _STUCK_POLLS and server.files_left:
            why = repair.obstacle or "no good copy is up, or no other server can take one"
            raise PFSError(
                f"{left} cannot be moved off {name} for now ({why}); "
                "the drain goes on by itself once that changes, see `pfs status`"
            )
        progress.show("counting files" if repair.surveying else f"{left} left")
        await sleep(volume.runtime, _POLL_SECONDS)
