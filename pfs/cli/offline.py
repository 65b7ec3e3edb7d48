"""Pinning, and what `pfs status` says of offline work."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pfs.cli.errors import naming
from pfs.cli.options import REMOTE, chosen_config, config_option
from pfs.cli.output import say
from pfs.cli.progress import clear_line, draw_line
from pfs.cli.running import run_with_volume
from pfs.config import load_client
from pfs.core.errors import NotCached, Owned, Unsupported
from pfs.core.names import printable, to_text
from pfs.core.wording import count_text, size_text

if TYPE_CHECKING:
    from pfs.client.offline.status import OfflineStatus


@click.command()
@click.argument("paths", nargs=-1, required=True, type=REMOTE, metavar="PATH...")
@config_option
def pin(paths: tuple[bytes, ...]) -> None:
    """Keep files or trees whole and current in the offline directory."""
    for path in paths:
        draw_line(f"fetching {printable(path)}")
        try:
            _change_pin(path, pinned=True)
        except NotCached:
            say(f"{to_text(path)} is pinned, but is not whole here until the cluster is back.")
        finally:
            clear_line()


@click.command()
@click.argument("paths", nargs=-1, required=True, type=REMOTE, metavar="PATH...")
@config_option
def unpin(paths: tuple[bytes, ...]) -> None:
    """Let pinned files leave the offline directory when it needs room."""
    for path in paths:
        _change_pin(path, pinned=False)


def _change_pin(path: bytes, pinned: bool) -> None:
    """The process that owns the directory does it, and that is this one if there is no other."""
    from pfs.client.offline.directory import Directory
    from pfs.client.offline.mailbox import Mailbox, Request

    config = load_client(chosen_config())
    folder, timeout = config.settings.offline_dir, config.settings.timeout
    if folder is None:
        raise Unsupported(f"there is no offline directory; set `offline_dir` in {config.path}")
    with naming(path):
        for last in (False, False, True):
            if Mailbox(Directory(folder)).ask(Request(pinned, path), timeout):
                return
            try:
                run_with_volume(lambda it: it.pin(path) if pinned else it.unpin(path), "own")
                return
            except Owned:
                if last:
                    raise


def offline_status(folder: Path | None) -> "OfflineStatus | None":
    if folder is None:
        return None
    from pfs.client.offline.status import read_status

    return read_status(folder)


def unsent_text(found: "OfflineStatus") -> str:
    return f"{count_text(found.unsent_files, 'file')}, {size_text(found.unsent_bytes)}"


def say_offline(found: "OfflineStatus", reachable: bool) -> None:
    if found.owner is None:
        state = f"not in use, and the cluster is {'online' if reachable else 'offline'}"
    else:
        state = f"{'online' if found.online else 'offline'}, in use by process {found.owner}"
    say(f"Offline directory {found.directory}: {state}.")
    if found.problem:
        say(f"  {'Trouble' if found.online else 'Because'}: {found.problem}.")
    if not found.unsent_files:
        say("  Everything has been sent.")
    elif found.owner is None and reachable:
        say(f"  Not yet sent: {unsent_text(found)}. Any command on files, such as `pfs ls`, sends.")
    else:
        say(f"  Not yet sent: {unsent_text(found)}.")
    if found.unfetched:
        say(f"  Not yet fetched: {count_text(found.unfetched, 'file')}.")
    say(*(f"  Pinned: {to_text(path)}" for path in found.pins))
