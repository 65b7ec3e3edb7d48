"""`df` and `tokens`."""

from collections.abc import Iterable

import click
from attrs import asdict

from pfs.cli.errors import naming
from pfs.cli.options import REMOTE, config_option, json_option
from pfs.cli.output import say, say_json, say_table
from pfs.cli.running import run_with_volume
from pfs.client.paths import resolve
from pfs.client.volume import Volume, timed
from pfs.core.wording import inodes_text, size_text
from pfs.wire.metadata.admin import GetStatus, GetTokens, HeldToken, ServerStatus, Usage


@click.command()
@click.option("-h", is_flag=True, expose_value=False, help="Sizes are rounded anyway.")
@json_option
@config_option
def df(as_json: bool) -> None:
    """Show the room on each data server and in all."""
    status = run_with_volume(lambda volume: timed(volume, volume.ask(GetStatus())))
    if as_json:
        keys = ("name", "up", "capacity_bytes", "used_bytes", "free_bytes")
        servers = [{key: getattr(it, key) for key in keys} for it in by_name(status.servers)]
        say_json(asdict(status.usage) | {"servers": servers})
        return
    rows = [
        (it.name if it.state == "up" else f"{it.name} ({it.state})", *room(it))
        for it in by_name(status.servers)
    ]
    say_table([("SERVER", "SIZE", "USED", "FREE"), *rows, ("total", *room(status.usage))], "<>>>")
    say(inodes_text(status.usage.files))


def by_name(servers: Iterable[ServerStatus]) -> list[ServerStatus]:
    return sorted(servers, key=lambda server: (len(server.name), server.name))


def room(of: ServerStatus | Usage) -> list[str]:
    return [size_text(count) for count in (of.capacity_bytes, of.used_bytes, of.free_bytes)]


@click.command()
@click.argument("path", type=REMOTE)
@json_option
@config_option
def tokens(path: bytes, as_json: bool) -> None:
    """Show which client may read or write which bytes of a file."""

    async def ask(volume: Volume) -> tuple[HeldToken, ...]:
        with naming(path):
            entry = await timed(volume, resolve(volume, path))
        return await timed(volume, volume.ask(GetTokens(entry.file)))

    held = run_with_volume(ask)
    if as_json:
        say_json(held)
    elif held:
        rows = [
            (it.client, it.session, it.mode, it.start, "inf" if it.end is None else it.end)
            for it in held
        ]
        say_table([("CLIENT", "SESSION", "MODE", "START", "END"), *rows], "<><>>")
    else:
        say("No client holds a token on this file.")
