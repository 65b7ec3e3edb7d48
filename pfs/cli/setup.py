"""Making a cluster, running it on this machine, and giving other machines their files."""

import os
import shlex
import socket
from pathlib import Path

import click

from pfs.cli.errors import complain
from pfs.cli.options import json_option
from pfs.cli.output import say, say_json, say_table
from pfs.cli.supervisor import Supervisor, data_configs, run_cluster
from pfs.config import cluster as clusters
from pfs.config import default_cluster
from pfs.config.load import default_client_file
from pfs.core import limits
from pfs.core.wording import count_text
from pfs.wire.address import is_loopback, split_address

_DIRECTORY = click.Path(file_okay=False, path_type=Path)
_PORT = click.IntRange(1, 65535)
_COPIES = click.IntRange(1, limits.COPIES)

_cluster_option = click.option(
    "--cluster",
    type=_DIRECTORY,
    default=default_cluster,
    help="The directory that `pfs init` made. Default: the local cluster's.",
)


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))


@click.command()
@click.argument("directory", metavar="DIR", type=_DIRECTORY)
@click.option("--data-servers", default=3, show_default=True, metavar="N", help="How many.")
@click.option("--host", default="127.0.0.1", show_default=True, help="Where the servers listen.")
@click.option("--port", default=7400, show_default=True, help="The first of at most 32 ports.")
@click.option("--no-tls", is_flag=True, help="No encryption and no roles: trust the network.")
@click.option("--copies", type=_COPIES, metavar="N", help="Of each new file. Default: 1.")
def init(
    directory: Path, data_servers: int, host: str, port: int, no_tls: bool, copies: int | None
) -> None:
    """Write a new cluster's configuration and certificates into DIR."""
    clusters.init_cluster(directory, data_servers, host, port, not no_tls, copies)
    say(
        f"Made a cluster with {count_text(data_servers, 'data server')} in {directory}. Start it:",
        "",
        f"  pfs up {_quoted(directory)}",
    )


@click.command()
@click.argument("directory", metavar="[DIR]", type=_DIRECTORY, default=default_cluster)
def up(directory: Path) -> None:
    """Run the cluster in DIR until Ctrl-C, after making it if need be.

    Without DIR it is the local cluster, which the other commands use by default.
    If DIR came from `pfs enroll data`, this runs the data servers in it.
    """
    if not any(directory.glob("*.toml")):
        clusters.init_cluster(directory)
        say(f"Made a new cluster in {directory}.")
    whole = os.path.lexists(directory / "meta.toml")
    if not whole and data_configs(directory):
        say(f"Joining the cluster. If that takes long, {directory / 'logs'} says why.")
    run_cluster(directory, _announce, complain)
    say("The cluster has stopped." if whole else "The servers on this machine have stopped.")


def _announce(cluster: Supervisor) -> None:
    meta, config = cluster.meta, cluster.directory / "client.toml"
    addresses = [it.settings.listen for it in (meta, *cluster.data) if it]
    for host in dict.fromkeys(split_address(address)[0] for address in addresses):
        if _hides_loopback(host):
            complain(
                f"on this machine {host} is a loopback address, which others cannot reach; "
                "correct /etc/hosts, and start again"
            )
    if meta is None:
        say(*(f"{it.settings.name} is ready on {it.settings.listen}." for it in cluster.data))
        say("Ctrl-C stops it.")
        return
    found = default_client_file()
    servers = count_text(len(cluster.data), "data server")
    say(
        f"PFS is ready on {meta.settings.listen}: {servers}, TLS {'on' if meta.tls else 'off'}.",
        *([f"Status page: http://{meta.status_listen}/"] if meta.status_listen else []),
        f"Logs: {cluster.logs}",
        "",
        "Ctrl-C stops it. In another terminal, try:",
        "",
        *([f"  export PFS_CONFIG={_quoted(config)}"] if found.absolute() != config else []),
        "  echo hello | pfs put - /hello.txt",
        "  pfs ls -l /",
        "  pfs status",
        "",
    )


def _hides_loopback(host: str) -> bool:
    """Debian and Ubuntu give a machine's own name the address 127.0.1.1."""
    try:
        return not is_loopback(host) and is_loopback(socket.gethostbyname(host))
    except OSError:
        return False


@click.command()
@click.argument("kind", type=click.Choice(["data", "client", "meta"]))
@click.argument("name")
@_cluster_option
@click.option("--out", type=_DIRECTORY, required=True, help="Where the new machine's files go.")
@click.option("--host", help="Where the new server will listen. Default: the cluster's host.")
@click.option("--port", type=_PORT, help="The new server's port. Default: the next free one.")
@click.option("--read-only", is_flag=True, help="A client that cannot change anything.")
def enroll(
    kind: str,
    name: str,
    cluster: Path,
    out: Path,
    host: str | None,
    port: int | None,
    read_only: bool,
) -> None:
    """Write the configuration and certificate for one more machine.

    It is a data server, a client, or a metadata server that stands by.
    """
    made = clusters.enroll(kind, name, cluster, out, host, read_only, port)
    config = _quoted(made.config)
    use = f"pfs --config {config} ls /"
    if kind == "data" and not os.path.lexists(out / "meta.toml"):
        use = f"pfs up {_quoted(out)}"
    elif kind != "client":
        use = f"twistd -n pfs-{kind} --config {config}"
    listening = f", which will listen on {made.address}" if made.address else ""
    say(
        f"Enrolled {name}{listening}. Copy {out} to that machine, keep it private, and run:",
        "",
        f"  {use}",
        *(["", *made.notes] if made.notes else []),
    )


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@_cluster_option
@click.option("--host", "hosts", multiple=True, help="One more host name for the servers.")
@json_option
def renew(names: tuple[str, ...], cluster: Path, hosts: tuple[str, ...], as_json: bool) -> None:
    """Issue the named machines' certificates again, or all. Their keys stay."""
    renewed = clusters.renew(cluster, names, hosts)
    rows = [(it.name, f"{it.expires:%Y-%m-%d}", str(it.certificate)) for it in renewed]
    if as_json:
        say_json([dict(zip(("name", "expires", "certificate"), row, strict=True)) for row in rows])
        return
    say_table([("NAME", "EXPIRES", "CERTIFICATE"), *rows], "<<<")
    say("")
    if elsewhere := [it.name for it in renewed if it.elsewhere]:
        say(f"Copy these over the old ones on their machines: {', '.join(elsewhere)}.")
    say("A running server or client takes its new certificate when it is restarted.")
