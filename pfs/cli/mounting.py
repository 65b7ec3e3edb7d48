"""`pfs mount`."""

from collections.abc import Awaitable
from typing import cast

import click

from pfs.cli.options import config_option
from pfs.cli.output import say
from pfs.cli.running import run_with_volume, show_warnings


@click.command()
@click.argument("mountpoint", type=click.Path(readable=False))
@click.option("--allow-other", is_flag=True, help="Let other users in, as the files' modes allow.")
@config_option
def mount(mountpoint: str, allow_other: bool) -> None:
    """Make the cluster's files appear in a directory.

    It stays in the foreground. Ctrl-C or `fusermount3 -u MOUNTPOINT` ends it, after writing back.
    """
    from pfs.client.volume import Volume
    from pfs.mount.mountpoint import MountPoint
    from pfs.mount.serving import serve
    from pfs.runtime.system import SystemRuntime

    if not mountpoint:
        raise click.UsageError("MOUNTPOINT is empty")
    point = MountPoint(mountpoint)
    show_warnings()

    def ready() -> None:
        say(f"PFS is mounted on {point.path}. Ctrl-C unmounts it.")

    def mounted(volume: Volume) -> Awaitable[None]:
        reactor = cast(SystemRuntime, volume.runtime).reactor
        return serve(reactor, volume, point, allow_other, ready)

    run_with_volume(mounted, "own")
