"""Whole files in and out."""

import os
import stat

import click

from pfs.cli.batch import STREAM
from pfs.cli.download import Download
from pfs.cli.options import REMOTE, config_option, copies_option, stripe_width_option
from pfs.cli.running import run_with_volume
from pfs.cli.streaming import stream
from pfs.cli.upload import Upload
from pfs.client.calls import layout

_STANDARD_OUTPUT = 1
_LOCAL = click.Path(readable=False, allow_dash=True)

_recursive_option = click.option(
    "-r", "-R", "--recursive", is_flag=True, help="Copy directories, with links as links."
)


@click.command()
@click.argument("sources", metavar="LOCAL...", type=_LOCAL, nargs=-1, required=True)
@click.argument("target", metavar="REMOTE", type=REMOTE)
@_recursive_option
@stripe_width_option
@copies_option
@config_option
def put(
    sources: tuple[str, ...],
    target: bytes,
    recursive: bool,
    stripe_width: int | None,
    copies: int | None,
) -> None:
    """Copy local files into the cluster.

    Each appears whole or not at all, with its mode, modification time and checksum. Paths work
    as for cp, and - is standard input.
    """
    paths, shape = list(map(os.fsencode, sources)), layout(stripe_width, copies)
    if len(paths) == 1 and paths != [STREAM]:
        os.stat(paths[0])  # Say so at once, even if the cluster is slow to answer.
    run_with_volume(lambda volume: Upload(volume, recursive, shape).put(paths, target))


@click.command()
@click.argument("sources", metavar="REMOTE...", type=REMOTE, nargs=-1, required=True)
@click.argument("target", metavar="LOCAL", type=_LOCAL)
@_recursive_option
@config_option
def get(sources: tuple[bytes, ...], target: str, recursive: bool) -> None:
    """Copy files out of the cluster.

    Each appears whole or not at all, verified, with its mode and modification time. Paths work
    as for cp, and - is standard output.
    """
    path = os.fsencode(target)
    if not path:
        raise click.BadParameter("it is empty", param_hint="LOCAL")
    if path in (STREAM, b"/dev/stdout"):
        run_with_volume(lambda volume: stream(volume, sources, _STANDARD_OUTPUT, whole=True))
        return
    kind = stat.S_IFMT(os.stat(path).st_mode) if os.path.exists(path) else None
    if kind in (None, stat.S_IFREG, stat.S_IFDIR):
        if kind == stat.S_IFREG and os.path.islink(path):
            path = os.path.realpath(path)
        into = kind == stat.S_IFDIR
        run_with_volume(lambda volume: Download(volume, recursive).get(sources, path, into))
    else:
        with open(path, "wb", buffering=0) as device:
            run_with_volume(lambda volume: stream(volume, sources, device.fileno(), whole=True))


@click.command()
@click.argument("paths", metavar="PATH...", type=REMOTE, nargs=-1, required=True)
@config_option
def cat(paths: tuple[bytes, ...]) -> None:
    """Write files to standard output."""
    run_with_volume(lambda volume: stream(volume, paths, _STANDARD_OUTPUT, whole=False))
