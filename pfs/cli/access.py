"""Shutting clients out."""

import click

from pfs.cli.options import config_option
from pfs.cli.output import say
from pfs.cli.running import run_with_volume
from pfs.client.volume import timed
from pfs.core.limits import NAME_BYTES
from pfs.core.ranges import INFINITY
from pfs.wire.metadata.admin import Evict, RevokeCertificate


@click.command()
@click.argument("session", type=click.IntRange(1, INFINITY))
@config_option
def evict(session: int) -> None:
    """End a client's session and free its tokens and locks.

    `pfs status` lists the sessions. If the client is alive it starts a new one, and what it had
    not yet written back becomes a conflict copy.
    """
    run_with_volume(lambda volume: timed(volume, volume.ask(Evict(session))))
    say(f"Session {session} is evicted.")


@click.command()
@click.argument("name")
@config_option
def revoke(name: str) -> None:
    """Shut out the machine that was enrolled as NAME, at once and for good."""
    if not name.isprintable() or len(name.encode()) > NAME_BYTES:
        raise click.BadParameter("no machine can have this name", param_hint="NAME")
    connected = run_with_volume(lambda volume: timed(volume, volume.ask(RevokeCertificate(name))))
    say(f"The certificate of {name} is revoked. To let that machine back in, enroll a new name.")
    if not connected:
        say("No machine of that name was connected, so check the spelling: any name is accepted.")
