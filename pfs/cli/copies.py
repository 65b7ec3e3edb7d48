"""`pfs copies`."""

import stat
from contextlib import suppress
from functools import partial

import click

from pfs.cli.errors import Failures, naming
from pfs.cli.jobs import Job, run_jobs
from pfs.cli.options import REMOTE, config_option
from pfs.cli.output import say
from pfs.cli.progress import Progress
from pfs.cli.running import run_with_volume
from pfs.client.paths import resolve
from pfs.client.volume import Volume, timed
from pfs.core import limits
from pfs.core.errors import Gone, IsADirectory
from pfs.core.inode import Entry
from pfs.core.wording import count_text
from pfs.wire.metadata.admin import SetCopies


@click.command()
@click.argument("count", metavar="N", type=click.IntRange(1, limits.COPIES))
@click.argument("paths", metavar="PATH...", type=REMOTE, nargs=-1, required=True)
@click.option("-r", "-R", "--recursive", is_flag=True, help="Every file in a directory.")
@config_option
def copies(count: int, paths: tuple[bytes, ...], recursive: bool) -> None:
    """Change how many copies of a file are kept.

    The servers make or remove the copies in the background. `pfs status` says healthy once they
    have. New files get the cluster's `copies`, whichever directory they are in.
    """
    files = run_with_volume(lambda volume: _Change(volume, count, recursive).apply(paths))
    say(
        f"{count_text(files, 'file')} will have {count_text(count, 'copy', 'copies')}; "
        "`pfs status` shows the progress."
    )


class _Change:
    def __init__(self, volume: Volume, count: int, recursive: bool) -> None:
        self._volume = volume
        self._count = count
        self._recursive = recursive
        self._progress = Progress("copies")

    async def apply(self, paths: tuple[bytes, ...]) -> int:
        failures = Failures()
        with self._progress:
            await run_jobs([partial(self._operand, path) for path in paths], failures)
        failures.check()
        return self._progress.files

    async def _operand(self, path: bytes) -> list[Job]:
        with naming(path):
            entry = await timed(self._volume, resolve(self._volume, path))
            if entry.kind == stat.S_IFDIR and not self._recursive:
                raise IsADirectory("it is a directory; use -r")
        return await self._entry(entry, path)

    async def _entry(self, entry: Entry, path: bytes) -> list[Job]:
        volume = self._volume
        with naming(path), suppress(Gone):
            if entry.kind == stat.S_IFDIR:
                return [
                    partial(self._entry, it, path.rstrip(b"/") + b"/" + it.name)
                    for it in await timed(volume, volume.entries(entry.file))
                    if it.kind in (stat.S_IFDIR, stat.S_IFREG)
                ]
            await timed(volume, volume.ask(SetCopies(entry.file, self._count)))
            self._progress.advance(files=1)
        return []
