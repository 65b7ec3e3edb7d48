"""Making, moving and removing names."""

import posixpath
import stat
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import click

from pfs.cli.batch import targets
from pfs.cli.errors import Failures, naming
from pfs.cli.jobs import Job, run_jobs
from pfs.cli.options import REMOTE, config_option
from pfs.cli.progress import Progress
from pfs.cli.running import run_with_client, run_with_volume
from pfs.client.api import Client
from pfs.client.paths import Place, locate
from pfs.client.volume import Volume, timed
from pfs.core.errors import Gone, Invalid, IsADirectory, LinkLoop, NotADirectory, NotFound
from pfs.core.names import to_text


@click.command()
@click.argument("paths", metavar="PATH...", type=REMOTE, nargs=-1, required=True)
@click.option("-p", "--parents", is_flag=True, help="Make parents too; it may exist already.")
@config_option
def mkdir(paths: tuple[bytes, ...], parents: bool) -> None:
    """Make directories."""

    async def make(client: Client) -> None:
        failures = Failures()
        for path in paths:
            with failures:
                try:
                    await client.mkdir(path, parents=parents)
                except NotFound:
                    raise NotFound("its parent does not exist; use -p", to_text(path)) from None
        failures.check()

    run_with_client(make)


@click.command()
@click.argument("sources", metavar="SOURCE...", type=REMOTE, nargs=-1, required=True)
@click.argument("target", type=REMOTE)
@click.option("-n", "--no-clobber", is_flag=True, help="Fail rather than replace a file.")
@config_option
def mv(sources: tuple[bytes, ...], target: bytes, no_clobber: bool) -> None:
    """Rename a file or directory, or move several into a directory."""

    async def move(client: Client) -> None:
        failures, into = Failures(), False
        with suppress(NotFound):
            into = (await client.stat(target)).is_directory
        for source, new in zip(sources, targets(sources, target, into), strict=True):
            with failures:
                _refuse_dots(source)
                found = await client.stat(source, follow_symlinks=False)
                if new.endswith(b"/") and not found.is_directory:
                    raise NotADirectory("no such directory; make it with `pfs mkdir`", to_text(new))
                if found.is_symlink and await _leads_to(client, source, new):
                    raise Invalid(
                        f"it is a link to {to_text(new)}, which would be lost", to_text(source)
                    )
                try:
                    await client.rename(source, new, replace=not no_clobber)
                except OSError as error:
                    error.filename = source + b" to " + new
                    raise
        failures.check()

    run_with_client(move)


@click.command()
@click.argument("paths", metavar="PATH...", type=REMOTE, nargs=-1, required=True)
@click.option("-r", "-R", "--recursive", is_flag=True, help="Remove directories and all in them.")
@click.option("-f", "--force", is_flag=True, help="A path that is not there is no error.")
@config_option
def rm(paths: tuple[bytes, ...], recursive: bool, force: bool) -> None:
    """Remove files. Links are removed, never followed."""
    run_with_volume(lambda volume: _Removal(volume, recursive, force).remove(paths))


async def _leads_to(client: Client, link: bytes, path: bytes) -> bool:
    try:
        return (await client.stat(link)).id == (await client.stat(path, follow_symlinks=False)).id
    except (NotFound, NotADirectory, LinkLoop):
        return False


def _refuse_dots(path: bytes) -> None:
    if posixpath.basename(path.rstrip(b"/")) in (b"", b".", b".."):
        raise Invalid("the root, . and .. stay where they are; name what is in them", to_text(path))


class _Removal:
    def __init__(self, volume: Volume, recursive: bool, force: bool) -> None:
        self._volume = volume
        self._recursive = recursive
        self._force = force
        self._progress = Progress("rm")
        self._directories_by_depth: dict[int, list[Job]] = defaultdict(list)

    async def remove(self, paths: Sequence[bytes]) -> None:
        failures = Failures()
        with self._progress:
            await run_jobs([partial(self._operand, path) for path in paths], failures)
            for depth in sorted(self._directories_by_depth, reverse=True):
                await run_jobs(self._directories_by_depth[depth], failures)
        failures.check()

    async def _operand(self, path: bytes) -> list[Job]:
        _refuse_dots(path)
        with naming(path), suppress(*[NotFound] * self._force):
            place = await timed(self._volume, locate(self._volume, path, follow=False))
            if place.existing().kind == stat.S_IFDIR and not self._recursive:
                raise IsADirectory("it is a directory; use -r")
            return await self._entry(place)
        return []

    async def _entry(self, place: Place) -> list[Job]:
        entry, inner = place.existing(), []
        if entry.kind != stat.S_IFDIR:
            await self._unlink(place)
            return []
        with naming(place.path), suppress(Gone):
            inner = await timed(self._volume, self._volume.entries(entry.file))
        self._directories_by_depth[place.path.count(b"/")].append(partial(self._unlink, place))
        return [
            partial(self._entry, Place(entry.file, it.name, it, place.path + b"/" + it.name))
            for it in inner
        ]

    async def _unlink(self, place: Place) -> None:
        volume, is_directory = self._volume, place.existing().kind == stat.S_IFDIR
        with naming(place.path), suppress(NotFound, Gone):
            await timed(volume, volume.remove(place.directory, place.name, is_directory))
        self._progress.advance(files=1)
