"""`pfs status`."""

from typing import TYPE_CHECKING

import click
from attrs import asdict

from pfs.cli.offline import offline_status, say_offline
from pfs.cli.options import chosen_config, config_option, json_option
from pfs.cli.output import say, say_json, say_table
from pfs.cli.reports import by_name, room
from pfs.cli.running import run_with_volume
from pfs.client.volume import timed
from pfs.config import load_client
from pfs.core.errors import TimedOut
from pfs.core.wording import count_text, inodes_text, size_text
from pfs.service.findings import repair_lines, server_line
from pfs.wire.metadata.admin import GetStatus, Status

if TYPE_CHECKING:
    from pfs.client.offline.status import OfflineStatus


@click.command()
@json_option
@config_option
def status(as_json: bool) -> None:
    """Show the cluster's health, servers and clients."""
    config = load_client(chosen_config())
    folder = config.settings.offline_dir
    try:
        found = run_with_volume(lambda it: timed(it, it.ask(GetStatus())), "never")
    except TimedOut as error:
        if (local := offline_status(folder)) is None:
            raise
        return _say_out_of_reach(local, error.message, as_json)
    local = offline_status(folder)
    if as_json:
        say_json(found if local is None else {**asdict(found, recurse=False), "offline": local})
        return None
    _say_cluster(found)
    if local is not None:
        say("")
        say_offline(local, reachable=True)
    return None


def _say_out_of_reach(local: "OfflineStatus", why: str, as_json: bool) -> None:
    conflicts = len(local.conflicts)
    if as_json:
        say_json({"healthy": False, "conflicts": conflicts, "warnings": [why], "offline": local})
        return
    say(f"The cluster is out of reach: {why}.", *_conflict_lines(conflicts), "")
    say_offline(local, reachable=False)


def _conflict_lines(count: int) -> list[str]:
    copies = count_text(count, "conflict copy", "conflict copies")
    return [f"{copies} to settle; see `pfs conflicts`."] if count else []


def _say_cluster(found: Status) -> None:
    usage = found.usage
    say(
        f"Cluster {found.cluster} is {'healthy' if found.healthy else 'NOT healthy'}: "
        f"{inodes_text(usage.files)}, {size_text(usage.used_bytes)} used, "
        f"{size_text(usage.free_bytes)} free.",
        *repair_lines(found.repair),
        *filter(None, map(server_line, found.servers)),
    )
    say(*_conflict_lines(found.conflicts))
    say(*(f"Warning: {warning}" for warning in found.warnings), "")
    servers = [(it.name, it.address, it.state, *room(it)) for it in by_name(found.servers)]
    say_table([("SERVER", "ADDRESS", "STATE", "SIZE", "USED", "FREE"), *servers], "<<<>>>")
    say("")
    clients = [(it.name, it.address, it.state, it.session, it.files) for it in found.clients]
    say_table([("CLIENT", "ADDRESS", "STATE", "SESSION", "FILES"), *clients], "<<<>>")
