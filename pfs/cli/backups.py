"""`pfs backup` and `pfs restore`."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import click

from pfs.cli.options import chosen_config, config_option
from pfs.cli.output import say, time_text
from pfs.cli.progress import Progress
from pfs.cli.running import run_with_volume
from pfs.client.volume import Volume, timed
from pfs.config import MetaConfig, load_meta
from pfs.config.load import default_client_file
from pfs.core.errors import Exists, Invalid, NotFound
from pfs.core.wording import inodes_text, size_text
from pfs.wire.metadata.admin import ReadBackup

_FILE = click.Path(dir_okay=False, readable=False, allow_dash=True)


@click.command()
@click.argument("file", type=_FILE)
@config_option
def backup(file: str) -> None:
    """Save the cluster's metadata, but no file's bytes, while it runs."""
    from pfs.meta.backup.format import MAGIC, writing

    if file == "-":
        if sys.stdout.isatty():
            raise click.BadParameter("standard output is a terminal", param_hint="FILE")
        # Through a file, so that a slow reader does not keep the store's snapshot open.
        with tempfile.TemporaryFile() as spool:
            run_with_volume(partial(_fetch, spool))
            spool.seek(0)
            shutil.copyfileobj(spool, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        return
    path = Path(os.path.realpath(file))
    try:
        if path.exists() and not (path.is_file() and MAGIC.startswith(_start(path, len(MAGIC)))):
            raise Exists("it exists, and is not a backup; choose another name", file)
        with writing(path) as output:
            run_with_volume(partial(_fetch, output))
    except OSError as error:
        error.filename = error.filename and file
        raise
    say(f"Saved the metadata in {file} ({size_text(path.stat().st_size)}).")


def _start(path: Path, length: int) -> bytes:
    with path.open("rb") as file:
        return file.read(length)


async def _fetch(output: IO[bytes], volume: Volume) -> None:
    worker = volume.runtime.worker("backup")
    try:
        with Progress("backup") as progress:
            while piece := await timed(volume, volume.ask(ReadBackup(progress.bytes))):
                await worker.run(partial(output.write, piece))
                progress.advance(len(piece))
    finally:
        await worker.stop()


@click.command()
@click.argument("file", type=_FILE)
@click.option(
    "--meta",
    type=click.Path(readable=False),
    metavar="FILE",
    help="The metadata server's configuration. Default: meta.toml beside the client's.",
)
@click.option("--replace", is_flag=True, help="Even if the store holds files; it is saved first.")
@config_option
def restore(file: str, meta: str | None, replace: bool) -> None:
    """Load a backup into the store of a metadata server that is stopped.

    Run it on that server's machine, as its user. The store may be SQLite or PostgreSQL, whichever
    the backup came from.
    """
    from pfs.meta.backup import loading

    config = _nearby_meta() if meta is None else load_meta(meta)
    os.umask(0o077)
    with _seekable(file) as source:
        label = "standard input" if file == "-" else file
        with Progress("restore", source.seek(0, os.SEEK_END)) as progress:
            done = loading.restore(source, label, config, replace, progress.advance)
    files = inodes_text(int(done.contents.facts.get("files", 0)))
    say(f"Restored {files}, as of {time_text(done.contents.created_ns)}, into {done.store}.")
    if done.replaced is not None:
        say(f"What it held before is in {done.replaced}.")
    say("Start every data server, and then the metadata server.")


def _nearby_meta() -> MetaConfig:
    named = chosen_config()
    path = default_client_file() if named is None else Path(named)
    if not path.name:
        raise Invalid(f"'{path}' is not a file; name the metadata server's file with --meta")
    if not path.name.startswith("meta"):
        path = path.with_name("meta.toml")
    if not path.exists():
        raise NotFound(f"{path} is not there; name the metadata server's file with --meta")
    return load_meta(path)


@contextmanager
def _seekable(file: str) -> Iterator[IO[bytes]]:
    """A backup is read twice: nothing is touched until its checksum has been seen."""
    with open(sys.stdin.fileno() if file == "-" else file, "rb", closefd=file != "-") as source:
        if source.seekable():
            yield source
        else:
            with tempfile.TemporaryFile() as spool:
                shutil.copyfileobj(source, spool)
                yield spool
