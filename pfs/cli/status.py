"""`pfs status`."""

from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

import click
from attrs import asdict, evolve

from pfs.cli.offline import offline_status, say_offline
from pfs.cli.options import chosen_config, config_option, json_option
from pfs.cli.output import count_text, say, say_json, say_table
from pfs.cli.progress import size_text
from pfs.cli.reports import by_name, room
from pfs.cli.running import run_with_volume
from pfs.client.volume import timed
from pfs.config import ClientConfig, load_client
from pfs.core.errors import TimedOut
from pfs.core.names import to_text
from pfs.wire.metadata.admin import GetStatus, RepairStatus, ServerStatus, Status

if TYPE_CHECKING:
    from pfs.client.offline.status import OfflineStatus

_OFFLINE_PATIENCE_SECONDS = 2.0
_CERTIFICATE_NOTICE = timedelta(days=30)


@click.command()
@json_option
@config_option
def status(as_json: bool) -> None:
    """Show the cluster's health, servers and clients."""
    config = load_client(chosen_config())
    folder = config.settings.offline_dir
    patience = None if folder is None else min(config.settings.timeout, _OFFLINE_PATIENCE_SECONDS)
    try:
        found = run_with_volume(lambda it: timed(it, it.ask(GetStatus())), "never", patience)
    except TimedOut as error:
        if (local := offline_status(folder)) is None:
            raise
        return _say_out_of_reach(local, error.message, as_json)
    found = evolve(found, warnings=(*found.warnings, *_certificate_warnings(config)))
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


def _certificate_warnings(config: ClientConfig) -> list[str]:
    if config.tls is None:
        return []
    from pfs.config.certificates import read_certificate

    certificate = read_certificate(config.tls.certificate)
    if certificate.expires - datetime.now(UTC) > _CERTIFICATE_NOTICE:
        return []
    return [
        f"this machine's certificate expires on {certificate.expires:%Y-%m-%d}; run `pfs renew "
        f"{certificate.name}` where the cluster was made, and put it in {config.tls.certificate}"
    ]


def _say_cluster(found: Status) -> None:
    usage = found.usage
    say(
        f"Cluster {found.cluster} is {'healthy' if found.healthy else 'NOT healthy'}: "
        f"{count_text(usage.files, 'file')}, {size_text(usage.used_bytes)} used, "
        f"{size_text(usage.free_bytes)} free.",
        *_repair_lines(found.repair),
        *filter(None, map(_server_line, found.servers)),
    )
    say(*_conflict_lines(found.conflicts))
    say(*(f"Warning: {warning}" for warning in found.warnings), "")
    servers = [(it.name, it.address, it.state, *room(it)) for it in by_name(found.servers)]
    say_table([("SERVER", "ADDRESS", "STATE", "SIZE", "USED", "FREE"), *servers], "<<<>>>")
    say("")
    clients = [(it.name, it.address, it.state, it.session, it.files) for it in found.clients]
    say_table([("CLIENT", "ADDRESS", "STATE", "SESSION", "FILES"), *clients], "<<<>>")


def _server_line(server: ServerStatus) -> str:
    files, name = count_text(server.files_left, "file"), server.name
    return {
        "down": f"{name} is down, with copies of {files}. If it is gone for good, run "
        f"`pfs drain --lost {name}`.",
        "draining": f"{name} is being drained: {files} to go.",
        "drained": f"{name} is drained. It may be stopped and removed.",
        "replaced": f"{name} has a new disk. The old one is still needed for {files}.",
        "lost": f"{name} was given up. It is still needed for {files}.",
    }.get(server.state, "")


def _repair_lines(repair: RepairStatus) -> list[str]:
    lines = []
    if repair.unreadable:
        lines.append(f"Unreadable: {count_text(repair.unreadable, 'file')}.")
        lines += (f"  {to_text(path)}" for path in repair.unreadable_paths)
        if repair.unreadable > len(repair.unreadable_paths):
            lines.append("  and more; `pfs fsck` lists them all")
    if repair.under_replicated:
        lines.append(f"Under-replicated: {count_text(repair.under_replicated, 'file')}.")
    if repair.working:
        lines.append(f"Being repaired: {count_text(repair.working, 'file')}.")
    if repair.obstacle:
        lines.append(f"Repair is held up: {repair.obstacle}.")
    if repair.repaired_files or repair.repaired_bytes:
        files = count_text(repair.repaired_files, "file")
        lines.append(f"Repaired so far: {files}, {size_text(repair.repaired_bytes)}.")
    if repair.surveying:
        lines.append("The copies are being counted again.")
    return lines
