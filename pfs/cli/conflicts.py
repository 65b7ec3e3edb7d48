"""Listing and settling conflict copies."""

import posixpath

import click

from pfs.cli.errors import naming
from pfs.cli.offline import offline_status
from pfs.cli.options import REMOTE, chosen_config, config_option, json_option
from pfs.cli.output import say, say_json, say_table, time_text
from pfs.cli.running import run_with_client, run_with_volume
from pfs.client.paths import Place, locate
from pfs.client.results import conflict_of
from pfs.client.volume import Volume, timed
from pfs.config import load_client
from pfs.core.errors import Invalid, LinkLoop, NotADirectory, NotFound, Owned
from pfs.core.names import to_text
from pfs.wire.metadata.feed import ConflictRecord, ForgetConflict, GetConflicts


@click.command()
@json_option
@config_option
def conflicts(as_json: bool) -> None:
    """List the conflict copies that have yet to be settled."""
    try:
        found = run_with_client(lambda client: client.conflicts())
    except Owned:
        local = offline_status(load_client(chosen_config()).settings.offline_dir)
        found = list(map(conflict_of, local.conflicts if local else ()))
    if as_json:
        say_json(found)
    elif not found:
        say("No conflicts.")
    else:
        rows = [
            (
                time_text(it.created_ns),
                it.client,
                "partial" if it.partial else "whole",
                it.original,
                it.path,
            )
            for it in found
        ]
        say_table([("WHEN", "CLIENT", "KIND", "ORIGINAL", "COPY"), *rows], "<<<<<")
        say("", "Settle each with `pfs resolve COPY --keep copy|original|both`.")
        if any(it.partial for it in found):
            say("A partial copy has the client's bytes laid over the server's content.")


@click.command()
@click.argument("copy", type=REMOTE)
@click.option(
    "--keep",
    type=click.Choice(["copy", "original", "both"]),
    required=True,
    help="The copy replaces the original, is deleted, or stays as an ordinary file.",
)
@config_option
def resolve(copy: bytes, keep: str) -> None:
    """Settle a conflict copy."""

    async def settle(volume: Volume) -> None:
        with naming(copy):
            await timed(volume, _settle(volume, copy, keep))

    run_with_volume(settle)


async def _settle(volume: Volume, copy: bytes, keep: str) -> None:
    place = await locate(volume, copy, follow=False)
    file = place.existing().file
    page = await volume.ask(GetConflicts(after=file - 1))
    if not page or page[0].file != file:
        raise Invalid("it is not an open conflict copy; `pfs conflicts` lists them")
    if keep == "copy":
        name, sure = await _original_name(volume, place, page[0])
        directory = place.directory
        await volume.rename(directory, place.name, directory, name, replace=sure, source=file)
    elif keep == "original":
        name, _ = await _original_name(volume, place, page[0])
        gone = name == place.name or await volume.lookup(place.directory, name) is None
        if gone or await _leads_to(volume, name, place):
            raise NotFound(
                "its original is gone, so this may be the only version; "
                "use --keep copy, or delete it with `pfs rm`"
            )
        await volume.remove(place.directory, place.name, False)
    await volume.ask(ForgetConflict(file))


async def _leads_to(volume: Volume, name: bytes, copy: Place) -> bool:
    """Whether a name beside the copy leads to the copy itself."""
    path = posixpath.join(posixpath.dirname(copy.path), name)
    try:
        return (await locate(volume, path)).path == copy.path
    except (NotFound, NotADirectory, LinkLoop):
        return False


async def _original_name(
    volume: Volume, place: Place, record: ConflictRecord
) -> tuple[bytes, bool]:
    """The original's name beside the copy, and whether a file of that name is the original."""
    folder, name = posixpath.split(record.original)
    try:
        old = (await locate(volume, folder)).entry
    except (NotFound, NotADirectoryError):
        old = None
    if old is not None:
        sure = usable = old.file == place.directory
    else:
        # Moving the copy changes its inode, and renaming its directory does not.
        sure = (await volume.stat(record.file)).changed_ns <= record.created_ns
        usable = sure or await volume.lookup(place.directory, name) is None
    if not usable:
        raise Invalid(
            f"it may no longer be beside {to_text(record.original)}; "
            "settle it with `pfs mv` or `pfs rm`, or use --keep both"
        )
    return name, sure
