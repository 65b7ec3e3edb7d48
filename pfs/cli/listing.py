"""`ls` and `stat`."""

import stat as modes
import sys
from collections.abc import Sequence
from functools import cache

import click
from attrs import asdict, evolve

from pfs.cli.errors import Failures
from pfs.cli.options import REMOTE, config_option, json_option
from pfs.cli.output import say, say_json, say_table, time_text, write_bytes
from pfs.cli.running import run_with_client
from pfs.client.api import Client
from pfs.client.results import Stat
from pfs.core.errors import LinkLoop, NotFound
from pfs.core.names import printable, to_bytes, to_text
from pfs.core.wording import size_text

_KINDS = {
    modes.S_IFREG: "file",
    modes.S_IFDIR: "directory",
    modes.S_IFLNK: "symlink",
    modes.S_IFIFO: "fifo",
    modes.S_IFSOCK: "socket",
    modes.S_IFCHR: "character device",
    modes.S_IFBLK: "block device",
}


@click.command()
@click.argument("paths", metavar="[PATH]...", type=REMOTE, nargs=-1)
@click.option("-l", "long", is_flag=True, help="With mode, owner, size and time.")
@click.option("-h", "rounded", is_flag=True, help="Sizes in KiB, MiB and so on.")
@click.option("-a", is_flag=True, expose_value=False, help="Dot files are listed anyway.")
@click.option("-0", "--zero", is_flag=True, help="Exact names, each ended by a NUL byte.")
@json_option
@config_option
def ls(paths: tuple[bytes, ...], long: bool, rounded: bool, zero: bool, as_json: bool) -> None:
    """List directories, or the root.

    A pipe gets the exact bytes of each name, one a line; only a name that would break the line
    is escaped. A terminal gets escapes for all that is not printable.
    """
    if zero and (long or as_json):
        raise click.UsageError("--zero lists names only, without -l or --json")
    failures = Failures()
    described: list[dict[str, object]] = []

    async def list_all(client: Client) -> None:
        for number, path in enumerate(paths or (b"/",)):
            with failures:
                alone = await _unless_directory(client, path, follow=not long)
                if len(paths) > 1 and alone is None and not (as_json or zero):
                    say(*[""] * bool(number), f"{to_text(path)}:")
                if not (long or as_json):
                    _say_names([alone.name] if alone else await client.listdir(path), zero)
                    continue
                found = [alone] if alone else await client.scandir(path)
                if as_json:
                    folder = "" if alone else to_text(path).rstrip("/") + "/"
                    described.extend(_described(it, folder + it.name) for it in found)
                else:
                    say_table((_long_row(it, rounded) for it in found), "<><<><<")

    run_with_client(list_all)
    if as_json and (described or not failures.count):
        say_json(described)
    failures.check()


async def _unless_directory(client: Client, path: bytes, follow: bool) -> Stat | None:
    try:
        if (await client.stat(path, follow_symlinks=follow or path.endswith(b"/"))).is_directory:
            return None
    except (NotFound, LinkLoop):
        pass  # A link that leads nowhere is still listed.
    return evolve(await client.stat(path, follow_symlinks=False), name=to_text(path))


def _say_names(names: Sequence[str], zero: bool) -> None:
    if sys.stdout.isatty():
        say(*names)
    elif zero:
        write_bytes(b"".join(to_bytes(name) + b"\0" for name in names))
    else:
        lines = (printable(name) if "\n" in name else name for name in names)
        write_bytes(b"".join(to_bytes(line) + b"\n" for line in lines))


def _long_row(found: Stat, rounded: bool) -> tuple[object, ...]:
    return (
        modes.filemode(found.mode),
        found.links,
        *_owner(found.uid, found.gid),
        size_text(found.size) if rounded else found.size,
        time_text(found.modified_ns),
        found.name if found.target is None else f"{found.name} -> {found.target}",
    )


@cache
def _owner(uid: int, gid: int) -> tuple[str, str]:
    import grp
    import pwd

    try:
        return pwd.getpwuid(uid).pw_name, grp.getgrgid(gid).gr_name
    except KeyError:
        return str(uid), str(gid)


def _kind(found: Stat) -> str:
    return _KINDS.get(modes.S_IFMT(found.mode), "unknown")


def _described(found: Stat, path: str) -> dict[str, object]:
    return {"path": path, "type": _kind(found), **asdict(found)}


@click.command()
@click.argument("path", type=REMOTE)
@click.option("-L", "--dereference", is_flag=True, help="Follow a link.")
@click.option("--checksum", is_flag=True, help="Read the file if its checksum is not known.")
@json_option
@config_option
def stat(path: bytes, dereference: bool, checksum: bool, as_json: bool) -> None:
    """Show a file's attributes, version, checksum and recipe."""

    async def look(client: Client) -> Stat:
        found = await client.stat(path, follow_symlinks=dereference or path.endswith(b"/"))
        if checksum and found.is_file and found.checksum is None:
            known = await client.checksum(path)
            return evolve(await client.stat(path), checksum=known)
        return found

    found = run_with_client(look)
    if as_json:
        say_json(_described(found, to_text(path)))
    else:
        say_table([("path", path), *_facts(found)], "<<")


def _facts(found: Stat) -> list[tuple[str, object]]:
    times = {
        "created": found.created_ns,
        "modified": found.modified_ns,
        "changed": found.changed_ns,
        "closed": found.closed_ns,
    }
    facts: list[tuple[str, object]] = [
        ("type", _kind(found) + ("" if found.target is None else f" to {found.target}")),
        ("size", f"{found.size} ({size_text(found.size)})"),
        ("mode", f"{modes.S_IMODE(found.mode):04o} ({modes.filemode(found.mode)})"),
        ("owner", ":".join(_owner(found.uid, found.gid))),
        ("links", found.links),
        *((name, time_text(when, exact=True)) for name, when in times.items() if when),
        ("id", found.id),
        ("version", found.version),
    ]
    if (recipe := found.recipe) is not None:
        unknown = "not known for this version; --checksum works it out"
        unit = size_text(recipe.stripe_unit)
        facts += [
            ("checksum", unknown if found.checksum is None else f"{found.checksum:08x} (CRC-32C)"),
            ("recipe", f"stripe width {recipe.stripe_width}, unit {unit}, copies {recipe.copies}"),
            *((f"slot {slot}", ", ".join(names)) for slot, names in enumerate(recipe.slots)),
        ]
    return facts
